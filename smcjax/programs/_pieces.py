"""One traced function as several programs, which the host calls in turn.

XLA optimises a program on one core, and runs its loops one after the other. Cut at its large loops
and branches, a function compiles on several cores, and begins to run before all of it is ready. A
piece that does not call the model serves all models of one shape, and the rounds of a short
`jax.lax.map` run in threads. None of this alters what is computed.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..backend import is_traced
from ._executables import Compiler, Executable
from ._jaxprs import all_equations, apply, live_equations, opened, scan_counts, steps_key, variables

_LARGE = 200  # equations, with those nested, in a loop or a branch that is set apart
_MAX_THREADS = 4
_BLOCKING = {  # these wait, on a thread of XLA's pool, for its other threads
    *("cholesky", "cholesky_update", "eig", "eigh", "fft", "geqp3", "geqrf", "hessenberg", "lu"),
    *("householder_product", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"),
    "tridiagonal_solve",
}


class _Call(NamedTuple):
    program: Executable

    def __call__(self, *inputs: Any) -> Sequence[Any]:
        return self.program.ready()(*inputs)


class _Branch(NamedTuple):
    cases: list["Pieces"]

    def __call__(self, index: Any, *inputs: Any) -> Sequence[Any]:
        return self.cases[int(index)](*inputs)


class _Threads(NamedTuple):
    """The rounds of a map, by a program that first takes the index of its round."""

    program: Executable
    length: int

    def __call__(self, *inputs: Any) -> Sequence[Any]:
        take, indices = self.program.ready(), np.arange(self.length, dtype=np.int32)
        with ThreadPoolExecutor(self.length) as pool:
            done = pool.map(lambda index: jax.block_until_ready(take(index, *inputs)), indices)
            return list(itertools.chain(*done))


class _Step(NamedTuple):
    inputs: list[Any]
    outputs: list[Any]
    run: _Call | _Branch | _Threads


class Pieces:
    """A closed jaxpr, as a function of its flat inputs. Its variables are known by number."""

    def __init__(self, program: Any, compiler: Compiler) -> None:
        jaxpr, constants = opened(program)
        self.closes_over_tracers = any(map(is_traced, constants))  # and so cannot run
        self._constants: dict[int, Any] = {}
        names: dict[Any, int] = {}

        def number(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return names.setdefault(atom, len(names))
            self._constants[len(names)] = _as_array(atom)
            return number(object())

        given = zip(map(number, jaxpr.constvars), jax.device_put(list(constants)), strict=True)
        self._constants.update(given)
        self._inputs = list(map(number, jaxpr.invars))
        self._outputs = list(map(number, jaxpr.outvars))
        self._steps: list[tuple[_Step, set[int]]] = []  # with the variables that outlive each
        needed = set(self._outputs)
        for equations in reversed(list(_runs(_with_stacking(live_equations(jaxpr))))):
            made = (x for equation in equations for x in equation.outvars)
            step = _step(equations, [x for x in made if number(x) in needed], compiler)
            step = _Step([*map(number, step.inputs)], [*map(number, step.outputs)], step.run)
            self._steps.insert(0, (step, needed))
            needed = needed.difference(step.outputs).union(step.inputs)

    @property
    def programs(self) -> Iterator[Executable]:
        """In the order of their use."""
        for step, _ in self._steps:
            if isinstance(step.run, _Branch):
                yield from (program for case in step.run.cases for program in case.programs)
            else:
                yield step.run.program

    def prepare(self, pool: Executor) -> None:
        """Begin to compile every piece: the largest first, so that no core is left with one."""
        for program in sorted(self.programs, key=lambda program: -program.size):
            program.prepare(pool)

    def __call__(self, *inputs: Any) -> list[Any]:
        values = self._constants | dict(zip(self._inputs, inputs, strict=True))
        for step, needed in self._steps:
            outputs = step.run(*(values[name] for name in step.inputs))
            values.update(zip(step.outputs, outputs, strict=True))
            values = {name: x for name, x in values.items() if name in needed}
        return [values[name] for name in self._outputs]


def _with_stacking(equations: list[Any]) -> Iterator[Any]:
    """A short map gives each round's outputs apart, and the next piece stacks them as it reads."""
    for equation in equations:
        if not _is_short_map(equation):
            yield equation
            continue
        row = [x.aval for x in opened(equation.params["jaxpr"])[0].outvars]
        rows = [row] * equation.params["length"]
        stacking = jax.make_jaxpr(lambda rows: _stacked(rows))(rows).jaxpr  # with new variables
        names = dict(zip(stacking.outvars, equation.outvars, strict=True))
        yield equation.replace(outvars=stacking.invars)
        yield from (x.replace(outvars=[names.get(v, v) for v in x.outvars]) for x in stacking.eqns)


def _stacked(rows: list[list[Any]]) -> list[Any]:
    return [jnp.stack(column) for column in zip(*rows, strict=True)]


def _runs(equations: Iterable[Any]) -> Iterator[list[Any]]:
    """Each large loop or branch alone, and what lies between them."""
    for alone, group in itertools.groupby(equations, _is_large):
        run = list(group)
        yield from [[x] for x in run] if alone else [run]


def _is_large(equation: Any) -> bool:
    controls = equation.primitive.name in ("cond", "while", "scan")
    return controls and len(list(itertools.islice(all_equations([equation]), _LARGE))) == _LARGE


def _step(equations: list[Any], outputs: list[Any], compiler: Compiler) -> _Step:
    first = equations[0]
    if _is_large(first) and first.primitive.name == "cond":
        cases = [Pieces(x, compiler) for x in first.params["branches"]]
        return _Step(first.invars, first.outvars, _Branch(cases))
    if _is_short_map(first):
        return _Step(first.invars, first.outvars, _in_threads(first, compiler))
    made = {x for equation in equations for x in equation.outvars}
    used = dict.fromkeys(variables(x for equation in equations for x in equation.invars))
    inputs = [x for x in used if x not in made]

    def piece(*given: Any) -> list[Any]:
        return _evaluated(equations, dict(zip(inputs, given, strict=True)), outputs)

    key = steps_key(inputs, equations, outputs)
    program = compiler.executable(piece, [x.aval for x in inputs], equations, key)
    return _Step(inputs, outputs, _Call(program))


def _is_short_map(equation: Any) -> bool:
    """Whether it is large, and its rounds can run at once."""
    if equation.primitive.name != "scan" or scan_counts(equation.params)[1] or equation.effects:
        return False
    short = equation.params["length"] <= _MAX_THREADS and _is_large(equation)
    return short and not any(map(_needs_solitude, all_equations([equation])))


def _needs_solitude(equation: Any) -> bool:
    """Python on the host may not be safe in threads, and two batched LAPACK calls can deadlock."""
    name = equation.primitive.name
    if name in _BLOCKING:
        return name == "fft" or any(x.aval.ndim > 2 for x in equation.invars)
    return "callback" in name or name == "ffi_call"


def _in_threads(equation: Any, compiler: Compiler) -> _Threads:
    (body, constants), count = opened(equation.params["jaxpr"]), scan_counts(equation.params)[0]

    def one_round(index: Any, *given: Any) -> list[Any]:
        own = *constants, *given[:count], *(x[index] for x in given[count:])
        values = dict(zip([*body.constvars, *body.invars], own, strict=True))
        return _evaluated(body.eqns, values, body.outvars)

    key = steps_key(variables(equation.invars), [equation], equation.outvars)
    types = [jax.typeof(np.int32(0)), *(x.aval for x in equation.invars)]
    program = compiler.executable(one_round, types, [equation], key)
    return _Threads(program, equation.params["length"])


def _evaluated(equations: list[Any], values: dict[Any, Any], outputs: list[Any]) -> list[Any]:
    for equation in equations:
        made = apply(equation.primitive, equation.params, _read(values, equation.invars))
        values.update(zip(equation.outvars, made, strict=True))
    return _read(values, outputs)


def _as_array(literal: Any) -> Any:
    return jax.device_put(np.asarray(literal.val, literal.aval.dtype))


def _read(values: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
    return [x.val if isinstance(x, Literal) else values[x] for x in atoms]
