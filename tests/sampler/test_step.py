"""The step knows nothing of the wrappers and recorders around it."""

from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax
from smcjax._backend import pytree
from smcjax._running import first_state, last_state, next_state, read_result
from smcjax._sampler import Wrapper
from smcjax.paths import PathWrapper
from tests.support import KEY, WALK, assert_identical, gaussian


@pytree
class _Short(PathWrapper):
    def advance(self, *inputs):
        own = self.inner.advance(*inputs)
        return replace(own, log_increments=own.log_increments[:1])


@pytree
class _Counting(Wrapper):
    def init(self, plan, key):
        return self.inner.init(plan, key).with_extras(count=jnp.int32(0))

    def step(self, plan, state):
        return self.inner.step(plan, state).with_extras(count=state.extras["count"] + 1)


@pytest.fixture(scope="module")
def plan():
    return smcjax.Sampler(gaussian(scale=0.1), 400, max_stages=20, **WALK)._plan


def test_a_wrapper_carries_its_own_state_and_leaves_the_run_alone(plan):
    wrapped = replace(plan, algorithm=_Counting(plan.algorithm))
    own, plain = (jax.jit(last_state)(x, KEY) for x in (wrapped, plan))
    assert own.extras["count"] == own.num_stages > 1 and plain.extras == {}
    assert_identical(read_result(wrapped, own), read_result(plan, plain))


def test_weights_of_the_wrong_shape_are_caught_and_not_broadcast(plan):
    state = jax.eval_shape(first_state, plan, KEY)
    with pytest.raises(AssertionError, match="assert_equal_shape"):
        jax.eval_shape(next_state, replace(plan, path=_Short(plan.path)), state)


class TestStepping(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_step_keeps_the_states_form_and_is_traced_once(self):
        chex.clear_trace_counter()
        step = self.variant(chex.assert_max_traces(smcjax.Sampler.step, n=1))
        for datum in (1.0, 2.0):
            sampler = smcjax.Sampler(gaussian(datum, 0.1), 400, max_stages=20, **WALK)
            first = sampler.init(KEY)
            second = step(sampler, step(sampler, first))
            chex.assert_trees_all_equal_shapes_and_dtypes(first, second)
            assert second.num_stages == 2 and np.all(np.diff(second.history.temperature[:2]) > 0)
