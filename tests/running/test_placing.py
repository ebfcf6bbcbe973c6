"""Where a run is made when an accelerator is the default, and what travels to it and from it."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax._src.array import ArrayImpl

import smcjax
from smcjax import abc, ssm
from smcjax._backend import _placing as placing
from smcjax._running import _driver as driver
from tests.support import KEY, WALK, assert_identical, gaussian

DATA = np.linspace(-1, 1, 2000)


def on_host(key):
    model = smcjax.Model(dist.Normal(), smcjax.on_host(lambda x: -((x - 1) ** 2) / 2, batched=True))
    return smcjax.sample(key, model)


def simulated_on_host(key):
    simulate = smcjax.on_host(lambda rng, x: rng.normal(x), batched=True)
    return abc.sample(key, abc.Model(dist.Normal(), simulate, 1.0), 0.5)


@pytest.mark.parametrize("run", [on_host, simulated_on_host])
def test_a_model_on_the_host_gives_what_it_gives_without_a_gpu(pretend, run):
    usual = run(KEY)
    pretend("gpu")
    result = run(jax.device_put(KEY, jax.devices("cpu")[1]))
    assert_identical((usual.particles, usual.weights), (result.particles, result.weights))
    assert result.weights.devices() == {jax.devices("cpu")[0]}


def regression(data):
    return smcjax.Model(dist.Normal(), lambda x, y: dist.Normal(x, 30.0).log_prob(y), (data,))


def sampled():
    sampler = smcjax.Sampler(regression(DATA), 400, **WALK)
    return sampler.run(KEY), sampler.step(sampler.step(sampler.init(KEY))), sampler


def filtered():
    def transition(x, t, drifts):
        return dist.Normal(x + jnp.asarray(drifts)[t])

    model = ssm.Model(lambda _: dist.Normal(), transition, lambda x, t, _: dist.Normal(x), (DATA,))
    tracker = ssm.Filter(model, 100)
    return tracker.step(tracker.step(tracker.init(KEY, 0.0), -1.0), -2.0), tracker


@pytest.mark.parametrize("run", [sampled, filtered])
def test_data_reach_the_device_once_and_leave_it_with_the_model(pretend, monkeypatch, run):
    copies, given = [], []

    def put(leaf):
        own = resident(leaf)
        if np.size(leaf) == DATA.size:
            copies.append(own)
            given.append(isinstance(leaf, np.ndarray))
        return own

    resident, before = placing.resident, set(placing._copies)
    for module in ("_backend._compiling", "_running._driver"):
        monkeypatch.setattr(f"smcjax.{module}.resident", put)
    pretend("gpu")
    kept = run()
    own = [x for x, is_from_host in zip(copies, given, strict=True) if is_from_host]
    assert len(own) >= 2 and all(isinstance(x, jax.Array) for x in own)
    assert len({id(x) for x in own if x.dtype == np.float32}) == 1
    del kept
    jax.clear_caches()
    gc.collect()
    assert set(placing._copies) <= before


def test_an_array_that_can_change_is_sent_afresh(pretend):
    pretend("gpu")
    view = DATA[:]
    view.flags.writeable = False
    assert placing.resident(DATA) is DATA and placing.resident(view) is view


@pytest.mark.parametrize("options", [WALK, pytest.param({}, marks=pytest.mark.slow)])
def test_the_host_reads_the_device_once_between_stages(pretend, monkeypatch, options):
    reads, value, stage = [0], ArrayImpl._value, driver._stage

    def read(array):
        reads[-1] += 1
        return value.fget(array)

    def counted(plan, state):
        after = stage(plan, state)
        reads.append(0)
        return after

    pretend("gpu")
    monkeypatch.setattr(ArrayImpl, "_value", property(read))
    monkeypatch.setattr(driver, "_stage", counted)
    smcjax.sample(KEY, gaussian(scale=0.01), 3200, **options)
    assert len(reads) > 3 and set(reads[1:-1]) == {1}


def test_a_checkpoint_allows_for_the_rounding_of_another_device(pretend, tmp_path):
    def run(error):
        model = smcjax.Model(dist.Normal(), lambda x: -(1 + error) * 500 * (x - 1) ** 2)
        return smcjax.sample(KEY, model, 3200, checkpoint=tmp_path / "run", **WALK)

    first = run(0.0)
    with pytest.raises(ValueError, match="another model"):
        run(2e-5)
    pretend("gpu")
    with pytest.raises(ValueError, match="another model"):
        run(1e-2)
    assert run(2e-5).log_evidence == first.log_evidence
