import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from smcjax.densities import Components, Radial
from smcjax.densities._copula import Copula
from smcjax.densities._marginals import (
    Margins,
    knot_scores,
    logit_beta_quantiles,
    mixture_quantiles,
)
from smcjax.densities._mixture import Mixture

of_mixture, of_beta = jax.jit(mixture_quantiles), jax.jit(logit_beta_quantiles)
SCORES = np.float64(knot_scores())
SIGNS, LOG_TAILS = np.where(SCORES > 0, -1, 1), special.log_ndtr(-np.abs(SCORES))


def triples(low, high):
    return st.lists(st.floats(low, high, width=16), min_size=3, max_size=3).map(np.array)


@given(triples(-6, 0), triples(-5, 5), triples(-3, 1))
def test_mixture_quantiles_hold_in_both_tails(logits, means, log_scales):
    log_weights, scales = special.log_softmax(logits), np.exp(log_scales)
    quantiles = np.float64(of_mixture(log_weights, means, scales))
    each = special.log_ndtr(SIGNS[:, None] * (quantiles[:, None] - means) / scales)
    np.testing.assert_allclose(special.logsumexp(each + log_weights, axis=1), LOG_TAILS, atol=3e-3)


@given(st.floats(-1, 6), st.floats(-1, 6))
def test_beta_quantiles_hold_in_both_tails(log_a, log_b):
    a, b = np.exp([log_a, log_b])
    logits = np.float64(of_beta(a, b))
    near, far = np.where(SIGNS > 0, a, b), np.where(SIGNS > 0, b, a)
    tails = special.betainc(near, far, special.expit(SIGNS * logits))
    np.testing.assert_allclose(np.log(tails), LOG_TAILS, atol=1e-2)


def test_scores_and_positions_are_inverses_even_past_the_table():
    table = of_mixture(np.log([0.2, 0.5, 0.3]), np.array([-4.0, 0, 3]), np.array([0.1, 1, 2]))
    margins = Margins.of(jnp.ones((1, 1)), jnp.full((1, 1), 2.0), table[None])
    scores = jnp.linspace(-9, 9, 500)[None]
    position, slopes = jax.jvp(margins.from_scores, (scores,), (jnp.ones_like(scores),))
    recovered, log_jacobian = margins.to_scores(position)
    np.testing.assert_allclose(recovered, scores, atol=1e-4)
    np.testing.assert_allclose(log_jacobian, -np.log(slopes[0]), atol=1e-4)


@pytest.mark.parametrize("corner", [6.0, -6.0])
def test_a_gaussian_copula_does_not_saturate_in_32_bits(corner):
    table = of_mixture(np.log(np.full(3, 1 / 3)), np.zeros(3), np.ones(3))
    margins = Margins.of(jnp.zeros((2, 1)), jnp.ones((2, 1)), jnp.stack([table, table]))
    root, radial = np.linalg.cholesky([[[1, 0.5], [0.5, 1]]]), Radial(2, None)
    components = Components.of(jnp.zeros(1), jnp.zeros((1, 2)), jnp.array(root), radial)
    dependence = dataclasses.replace(Mixture.unfitted(1, radial), components=components)
    log_density = Copula(None, margins, dependence, ()).log_prob(jnp.full((2, 1), corner))
    assert log_density.dtype == jnp.float32
    assert log_density[0] == pytest.approx(-25.6940, abs=1e-3)
    exact = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).logpdf([corner, corner])
    assert log_density[0] == pytest.approx(exact, abs=1e-3)
