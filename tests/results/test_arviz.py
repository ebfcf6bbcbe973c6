import dataclasses
import pickle
import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray
from numpyro.contrib.control_flow import scan
from scipy import stats

import smcjax
from smcjax import SamplingError, Status, abc, ssm
from smcjax._results import Kept
from tests.ssm.series_models import random_walk
from tests.support import KEY, WALK, normal_terms

Y = np.array([[0.3, 1.2, -0.4], [1.5, 0.8, 2.1], [0.0, 0.4, 0.9], [1.1, -0.2, 0.5]])
USUAL_GROUPS = {"posterior", "log_likelihood", "log_prior", "observed_data", "sample_stats"}
SERIES = np.array([0.5, np.nan, 1.5, 1.0])


def grouped(y):
    with numpyro.plate("group", 3):
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.deterministic("doubled", 2 * mean)
        with numpyro.plate("row", 4):
            numpyro.sample("y", dist.Normal(mean), obs=y)
    numpyro.factor("penalty", 0.0)


@pytest.fixture(scope="module")
def result():
    return smcjax.sample(KEY, smcjax.from_numpyro(grouped, Y), 20_000, **WALK)


def groups_of(data):
    if isinstance(data, xarray.DataTree):
        return {name: node.to_dataset() for name, node in data.children.items()}
    return dict(data.items())


def assert_survives_netcdf(data, folder):
    data.to_netcdf(str(folder / "data.nc"))
    before, after = groups_of(data), groups_of(az.from_netcdf(str(folder / "data.nc")))
    assert before.keys() == after.keys()
    for group, dataset in before.items():
        xarray.testing.assert_identical(dataset, after[group])
        assert dict(dataset.dtypes) == dict(after[group].dtypes)


def test_sites_keep_their_names_axes_and_labels(result, tmp_path):
    data = result.to_arviz(coords={"group": ["a", "b", "c"]})
    assert set(groups_of(data)) == USUAL_GROUPS
    for name in ("mean", "doubled"):
        assert data.posterior[name].dims == ("chain", "draw", "group")
    assert list(data.log_likelihood.data_vars) == ["y"]
    assert data.log_likelihood["y"].dims == ("chain", "draw", "row", "group")
    np.testing.assert_allclose(data.observed_data["y"].sel(group="b"), Y[:, 1], rtol=1e-6)
    np.testing.assert_array_equal(data.posterior["doubled"], 2 * data.posterior["mean"])
    assert az.extract(data, group="sample_stats")["log_evidence"].size == 20_000
    expected = normal_terms(0.0, data.posterior["mean"].values).sum(axis=-1)
    np.testing.assert_allclose(data.log_prior["mean"], expected, rtol=1e-5)
    figures = data.sample_stats.sel(chain=0)
    assert figures["log_evidence"] == result.log_evidence
    assert figures["log_evidence_se"] == result.log_evidence_se
    np.testing.assert_array_equal(figures["stage_ess"], result.history.ess[: result.num_stages])
    assert_survives_netcdf(data, tmp_path)


def test_loo_is_the_exact_one(result):
    others = (Y.sum(axis=0) - Y) / 4
    exact = stats.norm.logpdf(Y, others, np.sqrt(1 + 1 / 4)).sum()
    loo = az.loo(result.to_arviz())
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(exact, abs=0.2)


def test_arviz_sees_the_dependence_of_the_particles(result):
    own = 0.2 / np.asarray(result.mean_se()["mean"]) ** 2
    ratios = az.ess(result.to_arviz(), var_names=["mean"])["mean"].values / own
    assert np.all((ratios > 0.5) & (ratios < 2)) and np.all(own < 5000)


def test_r_hat_tells_chains_that_agree_from_chains_that_do_not(result):
    assert az.rhat(result.to_arviz())["mean"].max() < 1.02
    chain = np.arange(20_000) % result._final.num_chains
    apart = result.particles["mean"] + (chain < chain.max() / 4)[:, None]
    stuck = dataclasses.replace(result, particles={"mean": apart, "doubled": 2 * apart})
    assert az.rhat(stuck.to_arviz())["mean"].min() > 1.2


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_predictive_groups_have_the_exact_laws_and_serve_arviz(result, tmp_path):
    smcjax.save(tmp_path / "result", result)
    loaded, model = smcjax.load(tmp_path / "result"), smcjax.from_numpyro(grouped, Y)
    with pytest.raises(ValueError, match="Pass it as model="):
        loaded.to_arviz(predictive=KEY)
    data = loaded.to_arviz(predictive=KEY, model=model, num_draws=8000)
    own = result.to_arviz(predictive=KEY, num_draws=8000)
    assert data.posterior_predictive["y"].equals(own.posterior_predictive["y"])
    assert data.prior["mean"].dims == ("chain", "draw", "group")
    laws = {"prior_predictive": (0, 2), "posterior_predictive": (Y.sum(axis=0) / 5, 1.2)}
    for group, (mean, variance) in laws.items():
        new = data[group]["y"]
        assert new.dims == ("chain", "draw", "row", "group")
        np.testing.assert_allclose(new.mean(["chain", "draw"]) - mean, 0, atol=0.07)
        np.testing.assert_allclose(new.var(["chain", "draw"]), variance, rtol=0.07)
    assert_survives_netcdf(data, tmp_path)
    az.summary(data), az.loo(data)
    if hasattr(az, "psense_summary"):
        assert np.isfinite(az.psense_summary(data)["prior"]).all()
        az.plot_ppc_dist(data)
    else:
        az.plot_ppc(data, num_pp_samples=5)


def test_simulated_data_feed_the_sites_that_read_them():
    def series(y):
        step = numpyro.sample("step", dist.ImproperUniform(dist.constraints.real, (), ()))

        def advance(last, seen):
            return numpyro.sample("y", dist.Normal(last + step), obs=seen), None

        scan(advance, 0.0, y)

    result = smcjax.sample(KEY, smcjax.from_numpyro(series, 100 + Y[0]), start="laplace", **WALK)
    data = result.to_arviz(predictive=KEY)
    assert "prior" not in groups_of(data)
    noise = data.posterior_predictive["y"][..., 2] - 3 * data.posterior["step"]
    assert float(noise.mean()) == pytest.approx(0, abs=0.1)
    assert float(noise.var()) == pytest.approx(3, rel=0.1)


def test_a_censored_observation_has_one_term():
    def censored(y):
        law = dist.Normal(numpyro.sample("x", dist.Normal()))
        numpyro.sample("y", law.mask(y < 1), obs=y)
        numpyro.factor("beyond", jnp.where(y < 1, 0, jnp.log1p(-law.cdf(1.0))))

    y = np.minimum(Y.ravel(), 1)
    data = smcjax.sample(KEY, smcjax.from_numpyro(censored, y), 2000, **WALK).to_arviz()
    x = data.posterior["x"].values[..., None]
    expected = np.where(y < 1, stats.norm.logpdf(y, x), stats.norm.logsf(1, x))
    np.testing.assert_allclose(data.log_likelihood["y"], expected, rtol=1e-4)
    assert az.loo(data, pointwise=True).pareto_k.shape == (12,)


def test_a_model_that_has_changed_is_not_simulated():
    held = {"scale": 1.0}

    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), held["scale"]), obs=y)

    result = smcjax.sample(KEY, smcjax.from_numpyro(model, 1.0), 2000, **WALK)
    held["scale"] = 2.0
    with pytest.raises(ValueError, match="changed since the model was built"):
        result.to_arviz(predictive=KEY)


def test_a_scalar_likelihood_still_has_its_prior():
    result = smcjax.sample(KEY, smcjax.Model(dist.Exponential(2.0), lambda x: -x), 2000, **WALK)
    data = result.to_arviz(predictive=KEY)
    np.testing.assert_allclose(data.log_prior["x"], np.log(2) - 2 * data.posterior["x"], atol=1e-5)
    assert float(data.prior["x"].mean()) == pytest.approx(0.5, abs=0.05)


def test_a_pool_keeps_relatives_side_by_side(result):
    other = smcjax.sample(jax.random.key(1), smcjax.from_numpyro(grouped, Y), 20_000, **WALK)
    runs = result, other, smcjax.pool([result, other])
    first, second, both = (az.ess(run.to_arviz(), var_names=["mean"])["mean"] for run in runs)
    np.testing.assert_allclose(both, first + second, rtol=0.3)


def test_draws_are_thinned_only_to_fit_the_log_likelihood(result, monkeypatch):
    monkeypatch.setattr("smcjax._results._exporting._MAX_TERMS", 1500 * Y.size)
    assert result.to_arviz().log_likelihood["y"].shape == (4, 375, 4, 3)
    assert result.to_arviz(log_likelihood=False).posterior.sizes["draw"] == 5000


def test_tempered_draws_have_no_log_likelihood(result):
    source = dataclasses.replace(result._provenance, end=jnp.array(0.5))
    data = dataclasses.replace(result, _provenance=source).to_arviz()
    assert set(groups_of(data)) == {"posterior", "observed_data", "sample_stats"}


def test_weights_are_respected(result):
    weights = jnp.where(result.particles["mean"][:, 0] > 1, result.weights, 0)
    tilted = dataclasses.replace(result, weights=weights / weights.sum())
    draws = tilted.to_arviz(num_draws=8000).posterior["mean"].values.reshape(-1, 3)
    assert draws.shape == (8000, 3) and draws[:, 0].min() > 1
    np.testing.assert_allclose(draws.mean(axis=0), tilted.mean()["mean"], atol=0.005)


def test_each_run_of_a_batch_is_a_chain_with_its_own_data(result, tmp_path):
    other = smcjax.sample(jax.random.key(1), smcjax.from_numpyro(grouped, Y + 4), 20_000, **WALK)
    batch = jax.tree.map(lambda *x: jnp.stack(x), result, other)
    data = batch.to_arviz(num_draws=100)
    means = data.posterior["mean"].values[:, :, None]
    expected = normal_terms(means, np.stack([Y, Y + 4])[:, None])
    np.testing.assert_allclose(data.log_likelihood["y"], expected, rtol=1e-5)
    assert "observed_data" not in groups_of(data)
    assert data.sample_stats.sizes["stage"] == other.num_stages > result.num_stages
    assert_survives_netcdf(data, tmp_path)
    failed = dataclasses.replace(
        batch,
        status=batch.status.at[1].set(Status.MAX_STAGES),
        log_evidence=batch.log_evidence.at[1].set(np.nan),
    )
    with pytest.raises(SamplingError, match="run 1 of the batch"):
        failed.to_arviz()


def test_a_result_without_its_model_takes_it_as_an_argument(result, tmp_path):
    smcjax.save(tmp_path / "result", result)
    for bare in (smcjax.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert "log_likelihood" not in groups_of(bare.to_arviz())
        whole = bare.to_arviz(model=smcjax.from_numpyro(grouped, Y))
        assert whole.log_likelihood["y"].equals(result.to_arviz().log_likelihood["y"])
    with pytest.raises(ValueError, match="but the run had"):
        result.to_arviz(model=smcjax.Model(dist.Normal(), lambda x: -x))


def test_names_that_arviz_cannot_hold(result, tmp_path):
    def renamed(*names):
        particles = dict.fromkeys(names, result.particles["mean"])
        return dataclasses.replace(result, particles=particles, _likelihood=None, _kept=Kept())

    data = renamed("layer/bias").to_arviz(dims={"layer/bias": ["unit"]})
    assert data.posterior["layer.bias"].dims[2] == "unit"
    assert_survives_netcdf(data, tmp_path)
    with pytest.raises(ValueError, match="both be stored"):
        renamed("a/b", "a.b").to_arviz()
    with pytest.raises(ValueError, match="'draw' names both a site and an axis"):
        renamed("draw").to_arviz()


def test_bad_arguments(result, monkeypatch):
    for error, words, options in [
        (ValueError, "3 entries on the axis 'group', which has 2", {"coords": {"group": [1, 2]}}),
        (ValueError, "but it has 1", {"dims": {"mean": ["a", "b"]}}),
        (TypeError, "dims must be a dictionary", {"dims": ["a"]}),
        (ValueError, "num_draws=0", {"num_draws": 0}),
    ]:
        with pytest.raises(error, match=words):
            result.to_arviz(**options)
    with pytest.warns(UserWarning, match=r"coords has \['grop'\]"):
        result.to_arviz(coords={"grop": [1, 2, 3]})
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda result: result.to_arviz())(result)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ModuleNotFoundError, match=r"pip install '.\[arviz\]'"):
        result.to_arviz()


def test_only_observations_seen_are_scored_and_as_they_were():
    y = Y.ravel()
    held = {"y": y}
    model = smcjax.Model(dist.Normal(), lambda x: normal_terms(x, held["y"]))
    path = smcjax.paths.data_tempering(4, num_observations=8)
    result = smcjax.sample(KEY, model, 2000, path=path, **WALK)
    held["y"] = y + 1
    data = result.to_arviz()
    expected = normal_terms(data.posterior["x"].values[..., None], y[:8])
    np.testing.assert_allclose(data.log_likelihood["y"], expected, rtol=1e-5)
    assert "log_likelihood" not in groups_of(result.to_arviz(log_likelihood=False))


@pytest.mark.slow
def test_compiled_pooled_and_hosted_runs():
    def fit(key, y):
        return smcjax.sample(key, smcjax.from_numpyro(grouped, y), 5000, **WALK)

    runs = jax.jit(jax.vmap(fit, (0, None)))(jax.random.split(KEY, 16), Y)
    assert az.rhat(runs.to_arviz())["mean"].max() < 1.05
    assert smcjax.pool(runs).to_arviz().log_likelihood["y"].shape == (4, 20_000, 4, 3)

    def closed_over(y):
        model = smcjax.Model(dist.Normal(), lambda x: normal_terms(x, y))
        return smcjax.sample(KEY, model, 2000, **WALK)

    assert jax.jit(closed_over)(Y[0]).to_arviz().log_likelihood["y"].shape == (4, 500, 3)
    hosted = smcjax.on_host(
        lambda x: stats.norm.logpdf(Y[0], x[:, None]), batched=True, returns=Y[0]
    )
    data = smcjax.sample(KEY, smcjax.Model(dist.Normal(), hosted), 2000, **WALK).to_arviz()
    expected = normal_terms(data.posterior["x"].values[..., None], Y[0])
    np.testing.assert_allclose(data.log_likelihood["y"], expected, rtol=1e-5)


def test_abc(tmp_path):
    result = abc.rejection(KEY, abc.Model(dist.Normal(), lambda key, x: x, 0.0), 0.5)
    data = result.to_arviz()
    np.testing.assert_allclose(data.sample_stats["distances"], abs(data.posterior["x"]), 1e-6)
    assert np.all(data.sample_stats["epsilon"] == 0.5) and "log_likelihood" not in groups_of(data)
    assert_survives_netcdf(data, tmp_path)


def test_a_filter(tmp_path):
    result = ssm.particle_filter(KEY, random_walk(), SERIES, 5000, ess_fraction=0.0)
    data = result.to_arviz(coords={"time": [2020, 2021, 2022, 2023]})
    assert data.posterior["x"].mean() == pytest.approx(float(result.mean()), abs=0.05)
    assert data.filtering_means["x"].sel(chain=0, time=2022) == result.means[2]
    assert data.sample_stats["log_evidence"] == result.log_likelihood
    assert_survives_netcdf(data, tmp_path)


def test_paths(tmp_path):
    result = ssm.sample_paths(KEY, random_walk(), SERIES, 10, 50, 2, num_plain=2)
    data = result.to_arviz()
    assert data.posterior["x"].dims == data.log_likelihood["y"].dims == ("chain", "draw", "time")
    np.testing.assert_array_equal(data.posterior["x"][1], result.paths[:, 1])
    assert data.log_likelihood["time"].values.tolist() == [0, 2, 3]
    assert az.loo(data, pointwise=True).pareto_k.shape == (3,)
    expected = normal_terms(data.posterior["x"].values, SERIES)[..., [0, 2, 3]]
    np.testing.assert_allclose(data.log_likelihood["y"], expected, rtol=1e-5)
    assert_survives_netcdf(data, tmp_path)


@pytest.mark.slow
def test_chains_of_parameters(tmp_path):
    def model_at(x):
        return ssm.Model(
            dist.Normal, lambda *_: dist.Normal(), lambda s, t: dist.Normal(s + x["a"])
        )

    model = ssm.parameter_model({"a": dist.Normal()}, model_at, SERIES, 10)
    result = ssm.particle_gibbs(KEY, model, 500, 3, keep=lambda path: path)
    data = result.to_arviz(dims={"x": ["time"]})
    np.testing.assert_array_equal(data.posterior["a"], result.draws["a"].T)
    assert dict(data.paths["x"].sizes) == {"chain": 3, "draw": 500, "time": 4}
    assert "3 chains of 500 draws" in repr(result) and "mean_se" in repr(result)
    assert_survives_netcdf(data, tmp_path)
    assert smcjax.plots.marginals(result)[0].get_xlabel() == "a"
