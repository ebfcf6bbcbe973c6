import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax import moves, paths
from tests.support import (
    KEY,
    PLAIN,
    WALK,
    assert_evidence,
    assert_honest,
    assert_mean,
    both_moves,
    many_runs,
    normal_terms,
    nothing_new,
)

COUNTS = np.array([3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 35], float)  # the last needs a bridge


def poisson_terms(rate, counts):
    return dist.Poisson(rate).log_prob(counts)


def poisson(counts=COUNTS):
    return smcjax.Model(dist.Gamma(2.0, 0.1), poisson_terms, (counts,))


def exact(size):
    """The log evidence of the first counts, and the posterior."""
    law = stats.gamma(2 + COUNTS[:size].sum(), scale=1 / (0.1 + size))
    joint = stats.gamma(2, scale=10).logpdf(1) + stats.poisson(1).logpmf(COUNTS[:size]).sum()
    return joint - law.logpdf(1), law


def stream(size=11, counts=COUNTS, start=None):
    path = paths.data_tempering(3, num_observations=size)
    return smcjax.sample(KEY, poisson(counts), 10_000, path=path, start=start, **WALK)


def assert_batches(result, sizes):
    batches = result.batches
    assert batches.num_observations[: batches.num_batches].tolist() == sizes
    assert np.isnan(batches.log_evidence[batches.num_batches :]).all()
    for row, size in enumerate(sizes):
        log_evidence, law = exact(size)
        assert abs(batches.log_evidence[row] - log_evidence) < 4 * batches.log_evidence_se[row]
        # Chains of this kernel leave an effective sample of about 1,000.
        assert batches.means[row] == pytest.approx(law.mean(), abs=4 * law.std() / 1000**0.5)
        assert batches.variances[row] == pytest.approx(law.var(), rel=4 * (2 / 1000) ** 0.5)
    assert_evidence(result, log_evidence)
    assert_mean(result, law.mean(), max_se=0.05)


def test_a_datum_is_counted_once(options):
    model = smcjax.Model(dist.Normal(), normal_terms, (jnp.ones(1),))
    result = smcjax.sample(KEY, model, path=paths.data_tempering(), **options)
    assert_evidence(result, -1.5155)
    assert_mean(result, 0.5)
    assert_mean(result, 0.5, lambda x: (x - 0.5) ** 2)


def test_each_batch_has_its_evidence_and_moments_though_the_size_does_not_divide():
    result = stream()
    assert_batches(result, [3, 6, 9, 11])
    places = result.history.temperature[: result.num_stages]
    assert np.all(np.diff(places) > 0) and np.any((places > 9) & (places < 11))


@both_moves()
@pytest.mark.parametrize("batch_size", [1, pytest.param(50, marks=pytest.mark.slow)])
def test_particles_move_only_when_their_weights_are_uneven(move, batch_size):
    path = paths.data_tempering(batch_size)
    result = smcjax.sample(KEY, poisson(), 10_000, path=path, move=move, **PLAIN)
    assert_batches(result, list(range(1, 12)) if batch_size == 1 else [11])
    history = jax.tree.map(lambda x: x[: result.num_stages - 1], result.history)
    resting = (history.ess >= 5000) & (history.temperature % 1 == 0)
    np.testing.assert_array_equal(history.num_steps == 0, resting)
    assert resting.any() == (batch_size == 1)


def test_a_finished_run_goes_on_and_later_data_compile_nothing():
    padded = np.where(np.arange(11) < 4, COUNTS, 0)
    first = stream(4, padded)
    second = stream(8, start=first)
    with nothing_new():
        third = stream(11, start=second)
    assert_batches(second, [7, 8])
    assert_batches(third, [11])
    assert third.history.temperature[0] > 8
    assert third.log_evidence_se > second.log_evidence_se >= first.log_evidence_se


def test_going_on_with_other_data_or_none_is_refused():
    first = stream(4)
    with pytest.raises(smcjax.SamplingError, match="hold its data unchanged"):
        stream(11, COUNTS[::-1].copy(), start=first)
    with pytest.raises(ValueError, match=r"seen 4 observations.*offers 4"):
        stream(4, start=first)
    with pytest.raises(ValueError, match="has 10000 particles"):
        smcjax.Sampler(poisson(), 5000, path=paths.data_tempering(), start=first)
    with pytest.raises(ValueError, match=r"goes on by smcjax\.paths\.data_tempering"):
        smcjax.Sampler(poisson(), path=paths.tempering(), start=first)
    other = smcjax.Model({"rate": dist.Exponential()}, lambda x: poisson_terms(x["rate"], COUNTS))
    with pytest.raises(ValueError, match="has the parameters"):
        smcjax.Sampler(other, path=paths.data_tempering(), start=first)


@pytest.mark.slow
def test_a_numpyro_model_goes_on_from_tempering_with_longer_data(options):
    def program(counts):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 0.1))
        numpyro.deterministic("wait", 1 / rate)
        with numpyro.plate("days", len(counts)):
            numpyro.sample("counts", dist.Poisson(rate), obs=counts)

    first = smcjax.sample(KEY, smcjax.from_numpyro(program, COUNTS[:6]), **options)
    result = smcjax.sample(KEY, smcjax.from_numpyro(program, COUNTS), start=first, **options)
    log_evidence, law = exact(11)
    assert result.batches.num_batches == 5
    assert_evidence(result, log_evidence)
    assert_mean(result, law.mean(), lambda x: 1 / x["wait"])


def test_observations_that_rule_out_particles():
    def terms(bound, y):
        return jnp.where(y <= bound, -jnp.log(bound), -jnp.inf)

    def run(y):
        model = smcjax.Model(dist.Uniform(0.0, 10.0), terms, (y,))
        return smcjax.sample(KEY, model, 10_000, path=paths.data_tempering(), **WALK)

    assert_evidence(run([1.0, 3.0, 2.0]), np.log((3.0**-2 - 10.0**-2) / 20))
    with pytest.raises(smcjax.SamplingError, match="zero likelihood") as caught:
        run([1.0, 30.0, 2.0])
    assert caught.value.result.batches.num_batches == 1


def summed_program():
    numpyro.factor("all", normal_terms(numpyro.sample("x", dist.Normal()), COUNTS).sum())


def joint_program():
    mean = numpyro.sample("x", dist.Normal())
    numpyro.sample("y", dist.Normal(jnp.full(11, mean)).to_event(), obs=COUNTS)


@pytest.mark.parametrize("program", [None, summed_program, joint_program])
def test_a_scalar_likelihood_is_refused(program):
    summed = smcjax.Model(dist.Normal(), lambda x: normal_terms(x, COUNTS).sum())
    model = smcjax.from_numpyro(program) if program else summed
    with pytest.raises(ValueError, match=r"scalar.*one term for each observation"):
        smcjax.Sampler(model, path=paths.data_tempering())


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="batch_size"):
        paths.data_tempering(0)
    with pytest.raises(ValueError, match="holds only 11"):
        smcjax.Sampler(poisson(), path=paths.data_tempering(num_observations=12))
    with pytest.raises(ValueError, match="start=result"):
        smcjax.Sampler(poisson(), path=paths.data_tempering(), start="laplace")


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("move", [moves.waste_free(50), moves.resample_move(10)])
def test_errors_are_honest_across_stages_without_a_move(move, x64):
    runs = many_runs(poisson(), 200, 5000, path=paths.data_tempering(), move=move, **WALK)
    assert_honest(runs.log_evidence, runs.log_evidence_se, exact(11)[0])
    batches = runs.batches
    assert_honest(batches.log_evidence[:, 7], batches.log_evidence_se[:, 7], exact(8)[0])
