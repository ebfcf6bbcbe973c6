"""A result knows its own model and data, also once it has been saved."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import smcjax
from tests.support import KEY

TIMES = np.array([1.5, 0.7, 3.2, 2.4])


def timing(y, family=dist.Normal):
    centre = numpyro.sample("centre", dist.Normal())
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", family(centre), obs=y)


def stored(folder, *args):
    smcjax.save(folder / "run.zip", smcjax.sample(KEY, smcjax.from_numpyro(timing, *args)))
    return smcjax.load(folder / "run.zip")


def test_a_stored_result_has_its_data_and_refuses_another_model(tmp_path):
    result = stored(tmp_path, TIMES)
    np.testing.assert_allclose(result.to_arviz().observed_data["y"].sel(rows=range(4)), TIMES, 1e-6)
    assert result.to_arviz(model=smcjax.from_numpyro(timing, TIMES)).log_likelihood["y"].size
    for other in ((TIMES, dist.Laplace), (TIMES + 0.1,)):
        with pytest.raises(ValueError, match="not the one that this run sampled"):
            result.to_arviz(model=smcjax.from_numpyro(timing, *other))


def test_evidences_of_other_data_are_not_compared_in_silence(tmp_path):
    plain = smcjax.sample(KEY, smcjax.from_numpyro(timing, TIMES))
    smcjax.compare({"plain": plain, "reversed": stored(tmp_path, TIMES[::-1])})
    with pytest.warns(smcjax.SamplingWarning, match="plain and logs observe different data"):
        smcjax.compare({"plain": plain, "logs": stored(tmp_path, np.log(TIMES))})


def test_a_term_of_exactly_zero_is_no_missing_observation():
    def classes(x, y):
        slope = numpyro.sample("slope", dist.Normal(2, 0.1))
        law = dist.Bernoulli(logits=2 * slope * x)
        numpyro.sample("y", law.mask(np.array([True, True, False, True])), obs=y)

    model = smcjax.from_numpyro(classes, np.array([0.1, 50, 1, -0.2]), np.array([1, 1, 0, 0]))
    data = smcjax.sample(KEY, model).to_arviz(num_draws=500)
    terms = data.log_likelihood["y"]
    assert terms["y_dim_0"].values.tolist() == [0, 1, 3]
    assert (
        abs(terms.sel(y_dim_0=1)).max() < 1e-20 and az.loo(data, pointwise=True).n_data_points == 3
    )
