"""A map over columns gives what `jax.vmap` does, values and gradients alike."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import bitcast_convert_type as bitcast

from smcjax._backend import over_columns
from smcjax._backend._jaxprs import all_equations

RNG = np.random.default_rng(0)
MATRIX, CUBE = RNG.normal(size=(5, 6)), RNG.normal(size=(2, 3, 4))
INDICES = np.array([4, 0, 0, 5, 2, 9, -1])  # one is out of bounds


@jax.custom_jvp
def odd_slope(x, y):
    return x * y


@functools.partial(odd_slope.defjvp, symbolic_zeros=True)
def _(inputs, changes):
    assert isinstance(changes[1], jax.custom_derivatives.SymbolicZero)
    return inputs[0] * inputs[1], 7 * changes[0]


def mutating(x):
    reference = jax.new_ref(x)
    reference[0] *= 2
    return reference[...]


def looped(x):
    def step(carry, row):
        count, total = carry
        return (count + 1, jnp.sin(total) + x[count] * row[0]), total

    (count, total), totals = jax.lax.scan(step, (0, x[0]), MATRIX)
    return total * x[count] + totals


def hopping(x):
    """Each integer that it carries comes to depend on x one step after the last."""

    def step(carry, value):
        first, second, count = carry
        return (jnp.argmax(x * value), first, count + 1), (x[second], count, value)

    _, (found, counts, values) = jax.lax.scan(step, (0, 0, 0), x, reverse=True)
    return found * counts + values


def drawing(x):
    def step(key, value):
        key, own = jax.random.split(key)
        return key, value * jax.random.normal(own)

    return jax.lax.scan(step, jax.random.key(0), x)[1]


FUNCTIONS = {
    "elementwise": lambda x: jnp.where(x > 0, jnp.exp(x), x[0] * MATRIX) ** 2 + jnp.clip(x, 0, 1),
    "clamp": lambda x: jax.lax.clamp(-1.0, x, 0.5),
    "outer": lambda x: x[:, None] * x[None, :3] + MATRIX[:1, :3],
    "reductions": lambda x: (x * MATRIX).max(0) + x.prod() + jnp.argmin(x) + jnp.cumsum(x[::-1]),
    "joins": lambda x: jnp.stack([jnp.append(x[4:], MATRIX[0, :1]), *jnp.split(jnp.sort(x), 2)]),
    "shapes": lambda x: (
        jnp.pad(x.reshape(2, 3).T, 1).ravel()[1::2] + x.reshape(3, 2, order="F")[1, 0]
    ),
    "padding that varies": lambda x: jnp.pad(x, 2, constant_values=x[0]),
    "gather": lambda x: x[INDICES] + x.at[INDICES].get(mode="fill", fill_value=3),
    "gather of rows": lambda x: x.reshape(3, 2)[INDICES[1:3]] * x.reshape(2, 3)[:, INDICES[1:3]],
    "gather along an axis": lambda x: jnp.take_along_axis(
        x.reshape(3, 2), np.eye(3, 1, dtype=int), 1
    ),
    "indices that vary": lambda x: jnp.asarray(MATRIX[0])[jnp.argsort(x)] + x.at[x.argmax()].set(0),
    "scatter": lambda x: jnp.ones(6).at[INDICES[:6]].add(x) + x.at[np.array([1, 3])].set(2.0),
    "windows": lambda x: jax.lax.dynamic_update_slice(x, jax.lax.dynamic_slice(x, [5], [2]), [1]),
    "products": lambda x: (MATRIX @ x) @ MATRIX + x @ x,
    "paired products": lambda x: jnp.einsum("ijk,ijl->ikl", jnp.tile(x.reshape(2, 3, 1), 5), CUBE),
    "own derivative": lambda x: odd_slope(x, MATRIX[0]) + jnp.logaddexp(x, 0),
    "loop": looped,
    "loop with a key": drawing,
    "loop over integers that vary": hopping,
    "reference": mutating,
    "branch": lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "matrix routine": lambda x: jnp.linalg.cholesky(jnp.diag(jnp.exp(x)) + 1),
    "bits": lambda x: x * bitcast(bitcast(x, jnp.uint32)[::-1], jnp.float64),
    "constant": lambda x: jnp.ones(2),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients(name, x64):
    function, columns = FUNCTIONS[name], jnp.asarray(RNG.normal(size=(6, 16)))

    def total(function):
        return lambda x: jnp.sum(jnp.sin(function(x)))

    def results(mapped):
        within, without = mapped(jax.grad(total(function))), jax.grad(total(mapped(function)))
        return jax.jit(lambda x: (mapped(function)(x), within(x), without(x)))(columns)

    expected = results(lambda function: jax.vmap(function, -1, -1))
    for found, wanted in zip(results(over_columns), expected, strict=True):
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)


def test_under_vmap(x64):
    runs = jnp.asarray(RNG.normal(size=(2, 6, 16)))
    found = jax.vmap(lambda x, shift: over_columns(lambda x: looped(x + shift))(x))(
        runs, runs[:, 0, 0]
    )
    np.testing.assert_allclose(
        found[1], jax.vmap(looped, -1, -1)(runs[1] + runs[1, 0, 0]), atol=1e-5
    )


def test_a_nested_program_that_was_traced_for_another_mesh():
    mesh = jax.sharding.Mesh(jax.devices("cpu")[:2], "devices")
    data = jax.device_put(np.ones(3, np.float32), jax.NamedSharding(mesh, jax.P()))
    program = jax.make_jaxpr(lambda x, data: jnp.where(data > 0, x, 0.0))(1.0, data)

    def on_device(columns, data):
        return over_columns(lambda x: jax.core.eval_jaxpr(program.jaxpr, [], x, data)[0])(columns)

    specs = {"in_specs": (jax.P("devices"), jax.P()), "out_specs": jax.P(None, "devices")}
    found = jax.jit(jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs))
    np.testing.assert_array_equal(found(np.arange(32.0), data), np.tile(np.arange(32), (3, 1)))


@jax.default_device("cpu")
def test_the_columns_stay_last_in_a_hierarchical_gradient(x64):
    gradient = jax.grad(lambda x: jnp.sum(jnp.logaddexp(0, x[INDICES] * x[0] + (MATRIX @ x)[0])))
    program = jax.make_jaxpr(over_columns(gradient))(jnp.zeros((6, 24)))
    shapes = [x.aval.shape for step in all_equations(program.eqns) for x in step.outvars]
    assert (7, 24) in shapes
    assert not any(24 in shape[:-1] for shape in shapes)


def test_long_sums_keep_their_digits():
    data = RNG.normal(size=200_000).astype(np.float32)
    found = jax.jit(over_columns(lambda x: jnp.sum((data - x) ** 2)))(jnp.zeros(16))
    np.testing.assert_allclose(found, np.sum(data.astype(float) ** 2), rtol=3e-7)
