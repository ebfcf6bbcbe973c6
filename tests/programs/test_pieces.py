"""A function that is cut into pieces computes what the whole does."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smcjax.programs import MODEL_SCOPE, compiled
from smcjax.programs import _pieces as pieces
from smcjax.programs._executables import Compiler
from tests.support import KEY, compilations

TABLE = np.arange(3, dtype=np.float32)


@pytest.fixture(autouse=True)
def _every_loop_is_large(monkeypatch):
    monkeypatch.setattr(pieces, "_LARGE", 3)


def stage(model):
    def function(key, x, count):
        with jax.named_scope(MODEL_SCOPE):
            x = jax.lax.fori_loop(0, count, lambda _, x: model(x) + TABLE, x)
        x, mark = jax.lax.cond(count > 1, lambda x: (jnp.sin(2 * x), 1.0), lambda x: (x, 2.0), x)
        rows = jax.lax.map(lambda key: x + jax.random.uniform(key, (3,)), jax.random.split(key))
        return {"rows": rows, "mark": mark, "count": count, "zero": jnp.int32(0)}

    return function


def cut(function, *args):
    return compiled()(function).in_pieces(*args)


@pytest.mark.parametrize("bits", [32, 64])
def test_loops_branches_and_threads(bits):
    with jax.enable_x64(bits == 64):
        function, x = stage(jnp.cos), jnp.ones(3)
        own = cut(function, KEY, x, 0)
        for count in map(jnp.int32, (0, 1, 3)):
            found, expected = own(KEY, x, count), jax.jit(function)(KEY, x, count)
            for name, value in expected.items():
                assert found[name].dtype == value.dtype
                np.testing.assert_allclose(found[name], value, rtol=1e-6)


def test_another_model_compiles_only_its_own_piece():
    args = KEY, jnp.ones(3), jnp.int32(2)
    first, second = (cut(stage(x), *args) for x in (jnp.tanh, jnp.arctan))
    first(*args)
    with compilations() as seen:
        rows = second(*args)["rows"]
    assert len(seen) == 1
    np.testing.assert_allclose(rows, stage(jnp.arctan)(*args)["rows"], rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "threaded"),
    [
        (lambda x: jnp.linalg.cholesky(x[0] + 1), True),
        (lambda x: jnp.linalg.cholesky(x + 1), False),
        (lambda x: jax.pure_callback(np.asarray, x, 2 * x) + 1, False),
    ],
)
def test_what_may_hang_or_race_stays_out_of_threads(function, threaded, monkeypatch):
    callers, wait = set(), jax.block_until_ready
    monkeypatch.setattr(
        jax, "block_until_ready", lambda x: callers.add(threading.current_thread()) or wait(x)
    )
    stacks = jnp.broadcast_to(jnp.eye(2), (2, 3, 2, 2))
    found = cut(lambda x: jax.lax.map(function, x), stacks)(stacks)
    assert bool(callers - {threading.current_thread()}) == threaded
    np.testing.assert_allclose(found[1], function(stacks[1]), rtol=1e-6)


def test_only_what_computes_much_is_optimised():
    compiler = Compiler((("model", 1),), (("rest", 1),), (("brief", 1),), 10, False, None)

    def options(function, size):
        program = jax.make_jaxpr(function)(jnp.ones(size))
        return [x._options[0][0] for x in pieces.Pieces(program, compiler).programs]

    assert options(jnp.sin, 100) == ["brief"]
    assert options(jnp.sin, 100_000) == ["rest"]
    assert options(lambda x: jax.lax.fori_loop(0, 1000, lambda _, x: jnp.sin(x), x), 100) == [
        "rest"
    ]
    assert options(jax.named_scope(MODEL_SCOPE)(jnp.sin), 100) == ["model"]


def test_a_closure_over_a_tracer_runs_whole():
    def given(shift):
        args = KEY, jnp.ones(3), jnp.int32(1)
        return cut(stage(lambda x: x + shift), *args)(*args)["rows"]

    low, high = jax.vmap(given)(jnp.arange(2.0))
    np.testing.assert_allclose(high - low, 1, rtol=1e-5)
