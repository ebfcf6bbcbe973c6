import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from smcjax import Flag, SamplingError, SamplingWarning, abc, compare
from tests.support import KEY, WALK, assert_honest, gaussian, normal_terms

LOG_FACTOR = float(normal_terms(3.0, 1.0, 2**0.5) - normal_terms(0.0, 1.0, 2**0.5))


def fit(seed, location):
    return smcjax.sample(jax.random.key(seed), gaussian(location=location), 4000, **WALK)


@pytest.mark.slow
def test_factors_and_probabilities_have_honest_errors():
    tables = [compare({"far": fit(2 * i, 3.0), "near": fit(2 * i + 1, 0.0)}) for i in range(100)]
    assert list(tables[0]) == ["near", "far"]
    assert tables[0]["near"]["log_bayes_factor"] == tables[0]["near"]["log_bayes_factor_se"] == 0
    truths = {"log_bayes_factor": LOG_FACTOR, "probability": 1 / (1 + np.exp(-LOG_FACTOR))}
    for name, truth in truths.items():
        values, errors = np.array([[x["far"][name], x["far"][f"{name}_se"]] for x in tables]).T
        assert_honest(values, errors, truth)


def test_prior_odds_change_the_probabilities_and_not_the_factors():
    runs = {"far": fit(0, 3.0), "near": fit(1, 0.0)}
    even, odd = compare(runs), compare(runs, prior_probabilities={"near": 1, "far": 9})
    assert list(odd) == ["far", "near"]
    assert odd["near"]["log_bayes_factor"] == -even["far"]["log_bayes_factor"]
    odds = 9 * np.exp(even["far"]["log_bayes_factor"])
    assert odd["far"]["probability"] == pytest.approx(odds / (1 + odds))


def test_huge_differences_do_not_overflow():
    run = fit(0, 0.0)
    table = compare({"a": dataclasses.replace(run, log_evidence=jnp.array(-1e5)), "<b>": run})
    assert [row["probability"] for row in table.values()] == [1, 0]
    assert "nan" not in repr(table) and "&lt;b&gt;" in table._repr_html_()


def test_doubts_are_passed_on():
    run = fit(0, 0.0)
    flat = run._layout._replace(sites=(run._layout.sites[0]._replace(proper=False),))

    def given(count):
        ending = dataclasses.replace(run._final, num_observations=jnp.int32(count))
        return dataclasses.replace(run, _final=ending)

    for words, other in {
        "b: Poor mixing": dataclasses.replace(run, flags=jnp.int32(Flag.POOR_MIXING)),
        "b: The prior of 'x' is improper": dataclasses.replace(run, _layout=flat),
        "different numbers of observations": given(4),
    }.items():
        with pytest.warns(SamplingWarning, match=words):
            assert words in repr(compare({"a": given(3), "b": other}))


def test_bad_arguments():
    run = fit(0, 0.0)
    for error, words, results, prior in [
        (TypeError, "dictionary by name", [run, run], None),
        (ValueError, "at least two", {"a": run}, None),
        (TypeError, r"results\['b'\] must be", {"a": run, "b": 1.0}, None),
        (ValueError, "not a batch", {"a": run, "b": jax.tree.map(lambda x: x[None], run)}, None),
        (ValueError, "with the keys", {"a": run, "b": run}, {"a": 1}),
        (ValueError, r"prior_probabilities\['b'\]=-1", {"a": run, "b": run}, {"a": 1, "b": -1}),
    ]:
        with pytest.raises(error, match=words):
            compare(results, prior_probabilities=prior)
    with pytest.raises(SamplingError) as caught:
        smcjax.sample(KEY, gaussian(nan_below=np.inf), 4000, **WALK)
    with pytest.raises(SamplingError, match="no evidence to compare"):
        compare({"a": run, "b": caught.value.result})


def test_rare_events_compare_only_at_one_threshold():
    run = fit(0, 0.0)

    def above(threshold):
        path = smcjax.paths.levels(threshold).name
        source = dataclasses.replace(run._provenance, path=path, end=jnp.array(threshold))
        return dataclasses.replace(run, _provenance=source)

    assert compare({"a": above(2.0), "b": above(2.0)})["b"]["probability"] == 0.5
    for words, other in {"their threshold": above(3.0), "paths.levels": run}.items():
        with pytest.raises(ValueError, match=words):
            compare({"a": above(2.0), "b": other})


def test_abc_runs_must_share_their_tolerance():
    def simulated(epsilon, scales=1.0):
        model = abc.Model(dist.Normal(), lambda key, x: x, 0.0, scales=scales)
        return abc.rejection(KEY, model, epsilon)

    assert compare({"a": simulated(0.5), "b": simulated(0.5)})["b"]["probability"] == 0.5
    others = {"epsilon": simulated(0.4), "scales": simulated(0.5, 2.0), "from ABC": fit(0, 0.0)}
    for words, other in others.items():
        with pytest.raises(ValueError, match=words):
            compare({"a": simulated(0.5), "b": other})
