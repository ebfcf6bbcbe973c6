import dataclasses
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from tests.support import KEY, assert_mean, normal_terms

POSTERIOR = stats.truncnorm(-1, 0, loc=1)


@pytest.fixture(scope="module")
def result():
    """Importance sampling from the prior: the answer is all in the weights."""
    model = smcjax.Model({"theta": dist.Uniform()}, lambda x: normal_terms(x["theta"], 1.0))
    move = smcjax.moves.resample_move(1, ess_fraction=0)
    kernel = smcjax.kernels.random_walk(step_size=1e-6)
    result = smcjax.sample(KEY, model, 50_000, move=move, kernel=kernel, refine=False)
    assert result.particles["theta"].mean() == pytest.approx(0.5, abs=0.006)
    return result


def test_the_mean_is_weighted(result):
    assert result.weights.sum() == pytest.approx(1, abs=1e-5)
    assert_mean(result, 0.5401, lambda x: x["theta"])
    assert result.mean()["theta"] == result.mean(lambda x: x["theta"])
    assert_mean(result, POSTERIOR.sf(0.5), lambda x: x["theta"] > 0.5)
    assert result.mean(lambda x: {"two": jnp.full(2, x["theta"])})["two"].shape == (2,)


def test_the_summary_is_weighted(result):
    row = result.summary()["theta"]
    expected = [0.5401, POSTERIOR.std(), *POSTERIOR.ppf([0.05, 0.5, 0.95])]
    assert list(row) == ["mean", "sd", "5%", "50%", "95%", "mean_se", "ess"]
    assert list(row.values())[:5] == pytest.approx(expected, abs=0.009)
    text = str(result.summary())
    assert f"theta  {row['mean']:.3f}" in text and f"log Z = {result.log_evidence:.3f} +/-" in text


def test_draws_are_weighted_and_in_random_order(result):
    draws = np.asarray(result.resample(KEY, 20_000)["theta"])
    assert draws.mean() == pytest.approx(0.5401, abs=0.01)
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / np.sqrt(draws.size)


def test_bad_arguments(result):
    with pytest.raises(ValueError, match="n=0"):
        result.resample(KEY, 0)
    with pytest.raises(TypeError, match="random key"):
        result.resample(3, 10)
    with pytest.raises(TypeError, match="fn must be a function"):
        result.mean("theta")


def test_a_result_prints_as_its_summary(result):
    assert repr(result) == str(result) == repr(result.summary())
    assert result._repr_html_() == result.summary()._repr_html_()
    doubted = dataclasses.replace(result, flags=jnp.int32(smcjax.Flag.POOR_MIXING))
    assert "Poor mixing" in repr(doubted) and "<p>Poor mixing" in doubted._repr_html_()
    assert repr(jax.tree.map(jnp.shape, result)) == "Result(...)"


def test_a_printed_result_shows_ten_rows_of_each_array(result):
    theta = result.particles["theta"]
    wide = {"many": theta[:, None] * jnp.arange(25), "one": theta}
    wide = dataclasses.replace(result, particles=wide)
    assert "many[9]" in repr(wide) and "many[10]" not in repr(wide) and "\none " in repr(wide)
    assert "15 more rows" in repr(wide) and len(wide.summary()) == 26


def test_a_name_stays_text(result):
    name = "<script>alert('&')</script>$x$\n\x1b[2J"
    result = dataclasses.replace(result, particles={name: result.particles["theta"]})
    page = ElementTree.fromstring(result._repr_html_())
    assert page.find(".//script") is None and "tex2jax_ignore" in page.get("class")
    assert page.find(".//tbody//th").text == "<script>alert('&')</script>$x$\\n\\x1b[2J"
    assert "\x1b" not in repr(result) and name in result.summary()
