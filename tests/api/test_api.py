import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from smcjax import Status, densities, estimators, kernels, moves, paths
from tests.support import KEY, assert_evidence, gaussian, gaussian_copies, normal_terms

MODEL, LOG_EVIDENCE = gaussian_copies(2, scale=0.2)
OPTIONS = {"num_particles": 5000, "kernel": kernels.random_walk()}


@pytest.fixture(scope="module")
def result():
    return smcjax.sample(KEY, MODEL, **OPTIONS)


def test_stepping_by_hand_gives_the_same_run(result):
    sampler = smcjax.Sampler(MODEL, **OPTIONS)
    state = sampler.step(sampler.init(KEY))
    unfinished = sampler.result(state)
    assert unfinished.status == Status.RUNNING and np.isnan(unfinished.log_evidence)
    while not sampler.done(state):
        state = sampler.step(state)
    state = sampler.step(state)  # changes nothing
    assert state.num_stages == result.num_stages
    np.testing.assert_allclose(state.history.ess, result.history.ess, rtol=0.05)
    assert sampler.result(state).log_evidence == pytest.approx(float(result.log_evidence), abs=0.05)


def test_a_key_of_either_style_fixes_the_run(result):
    assert_evidence(result, LOG_EVIDENCE)
    old_style = smcjax.sample(jax.random.PRNGKey(0), MODEL, **OPTIONS)
    np.testing.assert_array_equal(old_style.particles, result.particles)
    assert smcjax.sample(jax.random.key(1), MODEL, **OPTIONS).log_evidence != result.log_evidence


def test_a_batch_of_models_under_jit_and_vmap():
    models = jax.vmap(lambda y: gaussian(y=y))(jnp.array([-2.0, 0.0, 3.0]))
    runs = jax.jit(jax.vmap(lambda model: smcjax.sample(KEY, model, **OPTIONS)))(models)
    np.testing.assert_array_less(np.abs(runs.mean() - np.array([-1, 0, 1.5])), 4 * runs.mean_se())
    assert runs.resample(KEY, 7).shape == (3, 7) and runs.num_evaluations.shape == (3,)
    assert repr(runs) == "Result(a batch of shape (3,), 3 ok, 3 trusted)"
    with pytest.raises(ValueError, match="one run, not a batch"):
        runs.summary()


def test_the_history_describes_each_stage(result):
    count = int(result.num_stages)
    history = jax.tree.map(lambda x: np.asarray(x[:count]), result.history)
    assert np.all(np.diff(history.temperature) > 0) and history.temperature[-1] == 1
    assert np.all(np.diff(history.num_roots) <= 0) and 1 < history.num_roots[0] <= 100
    assert np.all((history.acceptance > 0.2) & (history.acceptance < 0.5))
    assert history.log_evidence[-1] == result.smc_log_evidence
    assert history.log_evidence_se[-1] == result.smc_log_evidence_se
    assert np.all(np.isnan(result.history.temperature[count:]))


@pytest.mark.parametrize(
    ("move", "kernel"),
    [(moves.waste_free(20), None), (moves.resample_move(), kernels.random_walk())],
)
def test_each_point_is_evaluated_once_counted_and_in_a_bounded_batch(move, kernel):
    batches = []

    def record(x):
        batches.append(np.array(x))
        return np.zeros(len(x), np.float32)

    def log_likelihood(x):
        zero = jax.pure_callback(record, x[0], jax.lax.stop_gradient(x), vmap_method="expand_dims")
        return zero + normal_terms(x, 1.0)

    model = smcjax.Model(dist.Normal(jnp.zeros(3)), log_likelihood)
    result = smcjax.sample(KEY, model, 400, move=move, kernel=kernel, chunk_size=16)
    points = np.concatenate(batches)
    assert result.num_evaluations == len(points) == len(np.unique(points, axis=0))
    assert max(map(len, batches)) <= 16


def test_a_single_pass_of_a_prime_population_gets_resample_move():
    state = jax.eval_shape(smcjax.Sampler(MODEL, 1009, start="prior").init, KEY)
    assert state.population.num_chains == 1009


def test_the_program_is_one_loop_in_32_bits_without_callbacks():
    text = jax.jit(smcjax.sample).lower(KEY, MODEL).as_text()
    assert "stablehlo.while" in text and "callback" not in text and "f64" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_a_batch_of_runs_makes_no_batched_lapack_call():
    """Two of them at once can deadlock XLA's thread pool."""
    model = smcjax.Model(dist.Uniform(jnp.zeros(3), 1.0), normal_terms, (1.0,))
    kernel = kernels.mixture(kernels.hmc(), kernels.copula())
    run = smcjax.Sampler(model, 1000, kernel=kernel, start="laplace").run
    text = jax.jit(jax.vmap(run)).lower(jax.random.split(KEY)).as_text()
    calls = [line for line in text.splitlines() if "@lapack_" in line]
    assert calls and all("(tensor<3x3xf32>" in line for line in calls)


@pytest.mark.parametrize("bits", [32, 64])
def test_every_option_traces_together(bits):
    with jax.enable_x64(bits == 64):
        model = smcjax.Model(dist.Beta(jnp.ones(2), 2.0), normal_terms, (1.0,))
        sampler = smcjax.Sampler(
            model,
            500,
            move=moves.resample_move(ess_fraction=0.5),
            kernel=kernels.mixture(kernels.hmc(), kernels.copula(quasi_random=True)),
            start="laplace",
            recycle=estimators.recycling(max_particles=1500, max_candidates=1500),
        )
        result = jax.eval_shape(sampler.run, jax.random.key(0, impl="rbg"))
    reals = {x.dtype.itemsize for x in jax.tree.leaves(result) if x.dtype.kind == "f"}
    assert reals == {bits // 8}


def test_an_error_can_cross_to_another_process():
    with pytest.raises(smcjax.SamplingError) as caught:
        smcjax.sample(KEY, gaussian(offset=-np.inf), **OPTIONS)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_importing_changes_no_setting_and_starts_no_backend():
    program = (
        "import jax; before = dict(jax.config.values); import smcjax\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(
    ("key", "error", "words"),
    [
        (0, TypeError, r"not 0; make one from a seed with jax.random.key"),
        (np.array(0), TypeError, "must be a JAX random key"),
        (MODEL, TypeError, "not a smcjax.Model"),
        (jax.random.split(KEY), ValueError, "batch of keys"),
    ],
)
def test_a_bad_key_is_refused(key, error, words):
    with pytest.raises(error, match=words):
        smcjax.sample(key, MODEL)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"num_particles": 0}, ValueError, "num_particles=0 is too small"),
        ({"num_particles": 1e4}, TypeError, "num_particles must be an integer"),
        ({"num_particles": True}, TypeError, "num_particles must be an integer"),
        ({"max_stages": 0}, ValueError, "max_stages=0"),
        ({"chunk_size": -1}, ValueError, "chunk_size=-1"),
        ({"model": jnp.sin}, TypeError, "from_numpyro"),
        ({"kernel": kernels.hmc}, TypeError, "kernel must be made by a call"),
        ({"move": kernels.hmc()}, TypeError, "move must be made by a call"),
        ({"path": "tempering"}, TypeError, "path must be made by a call"),
        ({"refine": "yes"}, TypeError, "refine must be True or False"),
        ({"recycle": True}, TypeError, r"recycle must be made by .*recycling\(\)"),
        ({"recycle": estimators.recycling(max_particles=9)}, ValueError, "cannot hold one stage"),
        (
            {"recycle": estimators.recycling(max_candidates=10**5), **OPTIONS},
            ValueError,
            "one independent proposal",
        ),
        ({"start": "mode"}, ValueError, "start='mode' is unknown; use one of 'prior', 'laplace'"),
        ({"start": np.zeros(2)}, TypeError, "start must be a NumPyro distribution"),
        ({"start": dist.Normal(jnp.zeros(3))}, ValueError, r"draws .*\(3,\).* are .*\(2,\)"),
        ({"start": {"y": dist.Normal()}}, ValueError, "start draws {'y'"),
        ({"start": dist.Normal().mask(False)}, ValueError, "start of 'x' is improper"),
        ({"particles": 10}, TypeError, "particles"),
        ({"num_particles": 1000, "move": moves.waste_free(64)}, ValueError, "use 960 or 1024"),
        ({"num_particles": 100, "move": moves.waste_free(100)}, ValueError, "no room to move"),
        ({"num_particles": 1009, "move": moves.waste_free()}, ValueError, "does not split"),
        (
            {"move": moves.resample_move(), "variance_estimator": estimators.geyer()},
            ValueError,
            "genealogy",
        ),
    ],
)
def test_a_bad_option_is_refused_before_the_run(options, error, words):
    with pytest.raises(error, match=words):
        smcjax.Sampler(**{"model": MODEL} | options)


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        *[(paths.tempering, "ess_fraction", value) for value in (0, 1, -0.5, 50, np.nan, "half")],
        *[(paths.tempering, "schedule", x) for x in ([], [[1]], [0.5], [0.6, 0.3, 1], [-1, 1])],
        (moves.waste_free, "num_chains", 0),
        (moves.waste_free, "resampling", "sorted"),
        (moves.resample_move, "num_steps", 0),
        (moves.resample_move, "max_steps", 2.5),
        (moves.resample_move, "ess_fraction", 1.5),
        (moves.resample_move, "stay_probability", 0),
        (kernels.random_walk, "step_size", 0),
        (kernels.random_walk, "step_size", np.ones(2)),
        (kernels.mala, "preconditioner", "full"),
        (kernels.hmc, "num_leapfrog_steps", 0),
        (kernels.copula, "defensive", 1.0),
        (kernels.copula, "num_components", 0),
        (kernels.copula, "bounded_marginals", "gamma"),
        (kernels.copula, "quasi_random", 1),
        (kernels.independent, "density", dist.Normal()),
        (densities.student_t, "degrees_of_freedom", 2.5),
        (estimators.genealogy, "lag", 0),
        (estimators.recycling, "max_particles", -1),
    ],
)
def test_a_bad_argument_of_a_part_is_refused_by_name(part, name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name}"):
        part(**{name: value})
