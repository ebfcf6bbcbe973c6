"""What JAX's traced programs hold: their live equations, their nested programs, and a key."""

import math
import weakref
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params

from ._sameness import Static, key_of

_RULES = ("custom_jvp_call", "custom_vjp_call")
LAPACK = {
    *("cholesky", "cholesky_update", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "lu", "ormqr"),
    *("householder_product", "qr", "schur", "svd", "triangular_solve", "tridiagonal"),
    "tridiagonal_solve",
}
_SHARED_WORK = 200_000 / 16  # jaxlib shares out 200,000 operations, and none takes over 16 n^3
_known: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def opened(program: Jaxpr | ClosedJaxpr) -> tuple[Any, Sequence[Any]]:
    """A jaxpr, and the values of its constants."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def live_equations(jaxpr: Jaxpr) -> list[Any]:
    """Those that an output or an effect depends on."""
    needed, kept = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def all_equations(equations: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """These, and all that they nest."""
    for equation in equations:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from all_equations(opened(inner)[0].eqns)


def needs_solitude(program: Jaxpr | ClosedJaxpr) -> bool:
    """Python on the host may not be safe in threads, and calls that wait for XLA's can deadlock."""
    names = primitives_in(program)
    waits = "fft" in names or lapack_load(program) > 1
    return waits or "ffi_call" in names or any("callback" in name for name in names)


def lapack_load(program: Jaxpr | ClosedJaxpr) -> float:
    """Above 1, one of its factorisations of a batch of matrices may wait for XLA's threads.

    It waits on one of those threads, so two at once can hold them all for ever.
    """

    def load(equation: JaxprEqn) -> float:
        shapes = [shaped(x).shape for x in equation.invars]
        if equation.primitive.name not in LAPACK or math.prod(shapes[0][:-2]) < 2:
            return 0.0
        return max(math.prod(x) for x in shapes) * min(shapes[0][-2:]) / _SHARED_WORK

    return max(map(load, all_equations(opened(program)[0].eqns)), default=0.0)


def primitives_in(program: Jaxpr | ClosedJaxpr) -> Counter[str]:
    """The names of all its operations."""
    return Counter(x.primitive.name for x in all_equations(opened(program)[0].eqns))


def factorises(program: Jaxpr | ClosedJaxpr) -> bool:
    """Whether it calls LAPACK."""
    return not LAPACK.isdisjoint(primitives_in(program))


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many it carries."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def apply(primitive: Primitive, params: dict[str, object], inputs: Sequence[object]) -> list[Any]:
    """The outputs of one equation."""
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return list(outputs) if primitive.multiple_results else [outputs]


def operation_key(equation: JaxprEqn, with_rules: bool = True) -> Hashable:
    """All that an equation does to its operands, with the numbers in any program that it nests."""
    params, rule = equation.params, None
    if equation.primitive.name in _RULES:
        params = {name: params[name] for name in ("call_jaxpr", "num_consts")}
        rule, with_rules = _rule_key(equation) if with_rules else None, False  # it overrides theirs
    items = ((name, _param_key(value, with_rules)) for name, value in sorted(params.items()))
    return equation.primitive, rule, *items


def _param_key(value: object, with_rules: bool) -> Hashable:
    if isinstance(value, tuple | list):
        return tuple(_param_key(item, with_rules) for item in value)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return key_of(value)
    if not with_rules:
        return _jaxpr_key(value, with_rules)
    if value not in _known:  # JAX reuses the jaxprs of its own functions
        _known[value] = _jaxpr_key(value, with_rules)
    return _known[value]


def _jaxpr_key(program: Jaxpr | ClosedJaxpr, with_rules: bool) -> Hashable:
    jaxpr, constants = opened(program)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers: dict[Var, int] = {}

    def names(atoms: Iterable[Any]) -> tuple[Hashable, ...]:
        return tuple(
            key_of(x.val) if isinstance(x, Literal) else numbers.setdefault(x, len(numbers))
            for x in atoms
        )

    head = names(inputs), tuple(x.aval for x in inputs)
    body = [(operation_key(x, with_rules), names([*x.invars, *x.outvars])) for x in jaxpr.eqns]
    return Static(None, (key_of(list(constants)), head, *body, names(jaxpr.outvars)))


def _rule_key(equation: JaxprEqn) -> Hashable:
    """A custom derivative is Python code, so it is known by the program that it gives."""
    constant = equation.params["num_consts"]
    moving = [
        index
        for index, x in enumerate(equation.invars)
        if index >= constant and jnp.issubdtype(shaped(x).dtype, jnp.inexact)
    ]

    def pulled_back(*inputs: object) -> Any:
        def call(own: dict[int, Any]) -> Any:
            merged = [own.get(index, x) for index, x in enumerate(inputs)]
            outputs = apply(equation.primitive, equation.params, merged)
            return [x for x in outputs if jnp.issubdtype(x.dtype, jnp.inexact)]

        outputs, pullback = jax.vjp(call, {index: inputs[index] for index in moving})
        return pullback(outputs)

    shapes = [jax.ShapeDtypeStruct(shaped(x).shape, shaped(x).dtype) for x in equation.invars]
    try:
        return _jaxpr_key(jax.make_jaxpr(pulled_back)(*shapes), with_rules=False)
    except Exception:  # a rule may raise anything, and then no run differentiates it
        return "no derivative"


def variables(atoms: Iterable[object]) -> list[object]:
    """Those that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def shaped(atom: Var | Literal) -> jax.core.ShapedArray:
    """The type of an operand or an output that is an array."""
    return cast(jax.core.ShapedArray, atom.aval)
