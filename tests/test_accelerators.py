"""The branch that a GPU or a TPU takes, lowered for it and read. Its sizes are run here."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from benchmarks.problems import PROBLEMS
from smcjax import abc, ssm
from smcjax._backend import _memory as memory
from smcjax._backend import _platform as platform
from smcjax.phases import _ladder
from tests.support import KEY, WALK, assert_evidence, mesh_of

X = np.linspace(-1, 1, 60).reshape(20, 3)
Y = X.sum(axis=1)
PRIOR = dist.Normal(np.zeros(3))
slow = pytest.mark.slow


def regression():
    return smcjax.Model(PRIOR, lambda beta, x, y: dist.Normal(x @ beta).log_prob(y), (X, Y))


def simulator():
    return abc.Model(PRIOR, lambda key, beta: X @ beta + jax.random.normal(key, (20,)), Y)


def series(scale=1.0):
    return ssm.Model(
        lambda: PRIOR,
        lambda x, t: dist.Normal(X[:3] @ x, scale),
        lambda x, t: dist.Normal(X[0] @ x),
    )


def fitted_series():
    return ssm.parameter_model(dist.LogNormal(), series, Y, 20)


def smoothed(key):
    return ssm.smooth(key, ssm.particle_filter(key, series(), Y, history=True))


def coupled(key):
    sampler = smcjax.Sampler(regression(), 400, max_stages=20, kernel=smcjax.kernels.mala())
    return smcjax.unbiased_mean(key, sampler.frozen(sampler.run(key), num_stages=20), 10)


RUNS = {
    "default": lambda key: smcjax.sample(key, regression()),
    "abc": lambda key: abc.sample(key, simulator(), 1.0),
    "abc by a kernel": lambda key: abc.sample(key, simulator(), 1.0, kernel=abc.one_hit()),
    "smoother": smoothed,
    "prior": lambda key: smcjax.sample(key, regression(), start="prior"),
    "copula": lambda key: smcjax.sample(
        key,
        regression(),
        kernel=smcjax.kernels.copula(),
        start="laplace",
        recycle=smcjax.estimators.recycling(),
    ),
    "orthant": lambda key: smcjax.orthant_probability(key, np.eye(3) + 1),
    "levels": lambda key: smcjax.sample(key, regression(), path=smcjax.paths.levels(-20.0)),
    "data": lambda key: smcjax.sample(
        key, regression(), path=smcjax.paths.data_tempering(), move=smcjax.moves.resample_move()
    ),
    "unadjusted": lambda key: smcjax.sample(key, regression(), move=smcjax.moves.unadjusted_hmc()),
    "discrete": lambda key: smcjax.sample(
        key, smcjax.Model(dist.Poisson(np.ones(3)), lambda n: -(X @ n))
    ),
    "coupled": coupled,
    "abc chains": lambda key: abc.mcmc(
        key, simulator(), 1.0, kernel=abc.r_hit(multiple_proposals=True)
    ),
    "population": lambda key: abc.population_monte_carlo(key, simulator(), 1.0),
    "replicas": lambda key: ssm.sample_paths(key, series(), Y, num_replicas=3),
    "smc2": lambda key: ssm.smc2(key, fitted_series()),
    "pmmh": lambda key: ssm.pmmh(key, fitted_series()),
    "particle_gibbs": lambda key: ssm.particle_gibbs(key, fitted_series()),
}
QUICK = {("default", "cuda", 32), ("abc", "tpu", 64), ("smoother", "tpu", 32)}
CASES = [
    pytest.param(*case, marks=() if case in QUICK else slow)
    for name in RUNS
    for case in [(name, "cuda", 32), (name, "tpu", 32), (name, "tpu", 64)]
]


def lowered(run, kind):
    return jax.jit(lambda key: run(key)).trace(KEY).lower(lowering_platforms=(kind,)).as_text()


def products(text):
    return [
        line for line in text.splitlines() if "dot_general" in line and re.search(r"f\d\d>", line)
    ]


@pytest.mark.parametrize(("name", "kind", "bits"), CASES)
def test_the_program_is_one_that_the_device_can_run_well(pretend, name, kind, bits):
    pretend("gpu" if kind == "cuda" else kind)
    with jax.enable_x64(bits == 64):
        text = lowered(RUNS[name], kind)
    assert products(text) and all("[HIGHEST, HIGHEST]" in line for line in products(text))
    lacking = ["callback", "lapack", "next_after", "complex<f64>", "f16", "stablehlo.send"]
    assert not [
        word
        for word in lacking + ["f64"] * (bits == 32)
        if re.search(rf"{word}(?![\dA-Fa-f])", text)
    ]


def test_a_precision_that_the_user_chose_holds():
    def rough(beta):
        return -jnp.sum(jnp.matmul(X, beta, precision="default") ** 2)

    def text(model):
        return lowered(smcjax.Sampler(model, 400, **WALK).init, "tpu")

    assert any("DEFAULT" in line for line in products(text(smcjax.Model(PRIOR, rough))))
    model = regression()
    with jax.default_matmul_precision("high"):
        assert any("[HIGH, HIGH]" in line for line in products(text(model)))


def test_choices_follow_the_device_in_use(pretend):
    def chunk_size(**options):
        return smcjax.Sampler(regression(), **WALK, **options)._plan.model.chunk_size

    pretend("gpu")
    assert chunk_size() == 65_536 and chunk_size(mesh=mesh_of(2)) == 1024
    for choice in ("cpu", jax.devices("cpu")[1]):
        with jax.default_device(choice):
            assert platform.on_cpu() and chunk_size() == 1024
    starts = [smcjax.Sampler(regression(), 400, mesh=x, **WALK).init for x in (None, mesh_of(1))]
    for_gpu, for_cpu = (lowered(start, "cpu").count("optimization_barrier") for start in starts)
    assert for_gpu < for_cpu


def test_an_accelerator_gets_many_short_chains(pretend):
    def sizes(model, *args, **options):
        plan = smcjax.Sampler(model, *args, **options)._plan
        return plan.num_chains, plan.num_particles // plan.num_chains

    assert sizes(regression()) == (128, 100)
    pretend("gpu")
    assert sizes(regression()) == (8192, 32) and sizes(tall()) == (1024, 32)
    wide = (smcjax.Model(dist.Normal(np.zeros(size)), jnp.sum) for size in (300, 3000))
    assert list(map(sizes, wide)) == [(4096, 32), (128, 87)]
    assert sizes(regression(), 12_800) == sizes(regression(), mesh=mesh_of(2)) == (128, 100)
    assert sizes(smcjax.Model(PRIOR, smcjax.on_host(np.sum))) == (128, 100)


@pytest.fixture
def narrower(monkeypatch):
    """Twice the least number of chains, since a CPU would take long over a GPU's most."""
    monkeypatch.setattr(_ladder, "_MOST_WIDENINGS", 1)


@slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", ["eight_schools", "modes_10", "banana_2", "funnel_10"])
def test_those_sizes_and_forms_give_right_answers(name, pretend, narrower):
    pretend("gpu")
    problem = PROBLEMS[name]()
    for key in jax.random.split(KEY, 3):
        result = smcjax.sample(key, problem.model)
        assert result.trusted and result.weights.size == 65_536
        assert_evidence(result, problem.log_evidence)


@slow
@pytest.mark.parametrize(("wide", "size"), [(False, 12_800), (True, 65_536)])
def test_a_checkpoint_keeps_its_sizes_on_another_device(wide, size, pretend, narrower, tmp_path):
    pretend("gpu" if wide else "cpu")
    with pytest.warns(smcjax.SamplingWarning, match="ran out"):
        smcjax.sample(KEY, regression(), checkpoint=tmp_path / "run", max_evaluations=size + 32_000)
    pretend("cpu" if wide else "gpu")
    result = smcjax.sample(KEY, regression(), checkpoint=tmp_path / "run")
    assert result.trusted and result.weights.size == size


def tall():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(200_000, 10)), rng.integers(2, size=200_000)
    return smcjax.Model(
        dist.Normal(np.zeros(10)),
        lambda beta, x, y: dist.Bernoulli(logits=x @ beta).log_prob(y),
        data,
    )


def test_chunks_are_sized_to_the_devices_memory(pretend, monkeypatch):
    def chunk_size(gigabytes):
        device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": gigabytes * 1e9})
        monkeypatch.setattr(memory, "device", lambda: device)
        return smcjax.Sampler(tall(), **WALK)._plan.model.chunk_size

    pretend("gpu")
    assert 8 * chunk_size(10) == chunk_size(80) < 10_000


@slow
def test_tall_data_need_under_4_gb_on_a_gpu(pretend):
    pretend("gpu")
    program = jax.jit(smcjax.sample).lower(KEY, tall()).compile()
    print(f"{(size := program.memory_analysis().temp_size_in_bytes) / 1e9:.2f} GB")
    assert size < 4e9
