"""A model is what the user's code computes when it is built, however that code finds its values."""

import copy
import dataclasses
import functools
import gc
import importlib
import pickle
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import smcjax
from smcjax import abc, ssm
from tests.support import KEY, WALK, assert_mean, compilations, nothing_new

MODULE = types.ModuleType("settings")
CENTRE = 1.0


class Settings:
    centre = 1.0


@dataclasses.dataclass
class Record:
    centre: float = 1.0


class Shifted(dist.Distribution):
    support = dist.constraints.real

    def sample(self, key, sample_shape=()):
        return Settings.centre + 0.1 * jax.random.normal(key, sample_shape)

    def log_prob(self, value):
        return dist.Normal(Settings.centre, 0.1).log_prob(value)


RECORD, OPTIONS, ARRAY = Record(), {"centre": 1.0}, np.ones(1)
WIDE = dist.Normal(0.0, 10.0)


def near(x, centre):
    return -50 * (x - centre) ** 2


def by_global(x):
    return near(x, CENTRE)


def by_class():
    numpyro.factor("y", near(numpyro.sample("x", WIDE), Settings.centre))


def move_to(centre):
    global CENTRE
    CENTRE = Settings.centre = MODULE.centre = RECORD.centre = OPTIONS["centre"] = ARRAY[0] = centre


def mean_of(model, sample=smcjax.sample):
    return float(jax.tree.leaves(sample(KEY, model, 4000, **WALK).mean())[0])


MODELS = {
    "global": lambda: smcjax.Model(WIDE, by_global),
    "class": lambda: smcjax.Model(WIDE, lambda x: near(x, Settings.centre)),
    "module": lambda: smcjax.Model(WIDE, lambda x: near(x, MODULE.centre)),
    "array": lambda: smcjax.Model(WIDE, lambda x: near(x, ARRAY[0])),
    "dataclass": lambda: smcjax.Model(WIDE, lambda x, own: near(x, own.centre), (RECORD,)),
    "partial": lambda: smcjax.Model(
        WIDE, functools.partial(lambda x, own: near(x, own["centre"]), own=OPTIONS)
    ),
    "numpyro": lambda: smcjax.from_numpyro(by_class),
    "prior": lambda: smcjax.Model(Shifted(), lambda x: 0 * x),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_new_model_reads_the_new_value_and_compiles_nothing(name):
    move_to(1.0)
    assert mean_of(MODELS[name]()) == pytest.approx(1, abs=0.03)
    move_to(3.0)
    with nothing_new():
        assert mean_of(MODELS[name]()) == pytest.approx(3, abs=0.03)


def test_a_reloaded_helper(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for centre in (1.0, 3.0):
        (tmp_path / "helper.py").write_text(f"def near(x):\n    return -50 * (x - {centre}) ** 2\n")
        importlib.invalidate_caches()
        helper = importlib.reload(importlib.import_module("helper"))
        assert mean_of(smcjax.Model(WIDE, helper.near)) == pytest.approx(centre, abs=0.03)
    del sys.modules["helper"]


def test_a_model_keeps_its_values_and_poisons_no_other():
    move_to(1.0)
    model = MODELS["global"]()
    move_to(3.0)
    assert mean_of(model) == pytest.approx(1, abs=0.03)
    move_to(1.0)
    assert mean_of(MODELS["global"]()) == pytest.approx(1, abs=0.03)


def _series(scale):
    return ssm.Model(
        lambda own: dist.Normal(Settings.centre, own),
        lambda x, t, own: dist.Normal(x),
        lambda x, t, own: dist.Normal(x),
        (scale,),
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda y: smcjax.Model(WIDE, lambda x, own: near(x, own + Settings.centre), (y,)),
        lambda y: abc.Model(WIDE, lambda key, x: x * Settings.centre + jax.random.normal(key), y),
        _series,
    ],
)
def test_the_users_own_jit_sees_new_code_and_takes_new_data_as_leaves(make):
    move_to(1.0)
    first, second = make(0.1), make(0.2)
    both = jax.tree.map(lambda *x: np.stack(x), first, second)
    assert any(np.allclose(x, [0.1, 0.2]) for x in jax.tree.leaves(both))
    structure = jax.tree.structure(first)
    move_to(3.0)
    assert jax.tree.structure(make(0.1)) != structure


def test_changing_the_leaves_changes_the_data_and_the_prior_alone():
    model = smcjax.Model(dist.Normal(0.0, 5.0), near, (1.5,))
    assert sorted(jax.tree.leaves(model)) == [0.0, 1.5, 5.0]
    assert mean_of(jax.tree.map(lambda x: 2 * x, model)) == pytest.approx(3, abs=0.03)


def test_a_model_keeps_its_values_in_the_users_jit_too():
    density = jax.jit(lambda model: model._joint.log_densities(jnp.ones(()))[1])
    move_to(1.0)
    model = MODELS["global"]()
    move_to(3.0)
    assert density(model) == 0 and density(MODELS["global"]()) == -200
    move_to(1.0)
    assert density(MODELS["global"]()) == 0


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_models_and_samplers_can_be_copied(copied):
    model = smcjax.Model(WIDE, near, (2.0,))
    assert mean_of(copied(model)) == mean_of(model)
    assert copied(smcjax.Sampler(model, 4000, **WALK)).run(KEY).mean() == mean_of(model)


def test_a_model_follows_the_precision_of_its_run():
    model = smcjax.Model(WIDE, near, (1 + 1e-12,))
    with jax.enable_x64():
        value = model._joint.log_densities(jnp.ones(()))[1]
    assert value == pytest.approx(-5e-23, rel=1e-3, abs=0)


def test_a_kernel_that_is_used_again_reads_the_new_value():
    def update(key, x, power):
        precision = 0.01 + 100 * power
        return (100 * power * Settings.centre + precision**0.5 * jax.random.normal(key)) / precision

    kernel = smcjax.kernels.gibbs(update)
    for centre in (1.0, 3.0):
        move_to(centre)
        assert_mean(
            smcjax.sample(KEY, MODELS["class"](), 2000, kernel=kernel, refine=False), centre
        )


@pytest.mark.parametrize("initial", [lambda: dist.Normal(Settings.centre, 0.1), Shifted])
def test_a_new_state_space_model_reads_the_new_value_and_compiles_nothing(initial):
    for centre in (1.0, 3.0):
        move_to(centre)
        model = ssm.Model(initial, lambda x, t: dist.Normal(x), lambda x, t: dist.Normal(x, 10.0))
        with compilations() as seen:
            result = ssm.particle_filter(KEY, model, np.zeros(2))
        assert result.means[0] == pytest.approx(centre, abs=0.02)
    assert not seen


def _usage():
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return np.array([pages * 4096 / 1e6, len(Path("/proc/self/maps").read_text().splitlines())])


def _on_host(x, y):
    return -np.sum((x[:, None] - y) ** 2, axis=1) / 2


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("hosted", [False, True])
def test_50_fits_compile_once_and_leave_the_process_as_it_was(hosted):
    rng, fixed = np.random.default_rng(0), np.ones(10)

    def fit():
        y = fixed if hosted else rng.normal(size=1000) + rng.normal()
        if hosted:
            near = dist.Normal(1.0, 0.2)  # which spares stages
            model = smcjax.Model(near, smcjax.on_host(_on_host, batched=True), (y,))
        else:
            model = smcjax.Model(WIDE, lambda x: dist.Normal(x).log_prob(y))
        assert float(smcjax.sample(KEY, model, 1600).mean()) == pytest.approx(y.mean(), abs=0.03)

    fit()
    before = _usage()
    with compilations() as seen:
        for _ in range(50):
            fit()
    megabytes, maps = _usage() - before
    print(f"{megabytes:.0f} MB, {maps:.0f} maps")
    assert not seen and megabytes < 17 and maps < 50
