"""A traced function computes what the function does, and its numbers are data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.ode import odeint
from jax.scipy.special import gammaln

from smcjax._backend import Program, Signature

X = np.array([0.3, 1.2, 2.0], np.float32)


def traced(function):
    return Program.of(function, Signature.split((X,))[0])


def scanned(a, y):
    return lambda x: jax.lax.scan(lambda c, u: (a * c + u * y, c), x, x, reverse=True)


def looped(a, y):
    return lambda x: jax.lax.while_loop(lambda c: c[0] < 3 * a, lambda c: c + a + y**2, x)


def branched(a, y):
    return lambda x: jax.lax.cond(x[0] > a - 1, lambda: x * a, lambda: x * y)


def elementwise(a, y):
    return lambda x: jnp.logaddexp(x, a) + gammaln(y + a) * jnp.log(a) + x ** (a / 7) + y.mean()


def indexed(a, y):
    return lambda x: x[np.argsort(y)].at[1].add(a) * int(10 * a) + jnp.where(y[0] > a, x, 0)


def solved(a, y):
    return lambda x: odeint(lambda z, t, rate: -rate * z, x, jnp.array([0.0, a]), y)


@pytest.mark.parametrize("make", [scanned, looped, branched, elementwise, indexed, solved])
def test_new_constants_are_new_data_for_the_same_code(make):
    first = traced(make(1.0, np.array([1.0, 2.0, 3.0])))
    second = traced(function := make(1.7, np.array([2.5, 0.5, 0.0])))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    mixed = jax.tree.unflatten(jax.tree.structure(first), jax.tree.leaves(second))
    ours, own = jax.jit(lambda program, x: (program(x), function(x)))(mixed, X)
    np.testing.assert_allclose(
        np.hstack(jax.tree.map(np.ravel, ours)), np.hstack(jax.tree.map(np.ravel, own)), 1e-5
    )


def test_other_operations_or_operands_are_other_code():
    functions = [
        lambda x: x - 2 * x,
        lambda x: 2 * x - x,
        lambda x: x[:2],
        lambda x: x[1:],
        jax.jit(lambda x: x * 2),
        jax.jit(lambda x: x * 3),
        jax.checkpoint(lambda x: x * X),
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: jax.pure_callback(np.cos, x, x),
    ]
    assert len({traced(function).code for function in functions}) == len(functions)


@pytest.mark.parametrize("kind", ["forward", "backward"])
def test_a_custom_derivative_is_never_stale(kind):
    def with_slope(slope):
        if kind == "forward":
            function = jax.custom_jvp(lambda x: jnp.sum(x))
            function.defjvps(lambda dx, value, x: jnp.sum(slope * dx))
        else:
            function = jax.custom_vjp(lambda x: jnp.sum(x))
            function.defvjp(lambda x: (jnp.sum(x), None), lambda _, dy: (slope * dy,))
        return traced(lambda x: function(x))

    slopes = jax.jit(lambda program, x: jax.grad(program)(x))
    assert with_slope(X).code is with_slope(X.copy()).code
    for slope in (X, 2 * X):
        np.testing.assert_array_equal(slopes(with_slope(slope), X), slope)


def test_a_part_runs_only_what_it_needs():
    program = traced(lambda x: {"a": (jnp.sin(x), "text"), "b": [jnp.cos(x), 2], "c": jnp.tan(x)})
    text = str(jax.make_jaxpr(lambda x: program(x, part="b")[0])(X))
    assert "cos" in text and "sin" not in text and "tan" not in text
    assert program(X, part="b")[1] == 2


def _of_constants(a, b):
    a, b = jnp.float32(a), jnp.asarray(b)
    reals = [jnp.log1p(abs(a)), gammaln(abs(b) + 1), a / b, jnp.maximum(a, b) ** 3, jnp.sqrt(b)]
    return jnp.stack([*reals, jnp.exp(-jnp.square(a)) - b * a, (a < b) & ~(b >= 1)])


_BY_XLA = jax.jit(_of_constants)
_RUN = jax.jit(lambda program: program(X))
_REALS = st.floats(-50, 50, width=32).filter(lambda x: x == 0 or abs(x) > 1e-6)


@given(_REALS, _REALS)
def test_arithmetic_on_constants_is_done_on_the_host_as_xla_would(a, b):
    program = traced(lambda x: _of_constants(a, b))
    assert "lgamma" not in str(jax.make_jaxpr(lambda own: own(X))(program))
    np.testing.assert_allclose(_RUN(program), _BY_XLA(a, b), rtol=1e-5, atol=1e-5)


def test_a_broadcast_that_transposes_a_constant():
    matrix = np.arange(6.0).reshape(2, 3)
    form = Signature.split((1.0,))[0]
    program = Program.of(lambda x: x * jax.lax.broadcast_in_dim(matrix, (3, 2), (1, 0)), form)
    np.testing.assert_array_equal(program(1.0), matrix.T)
