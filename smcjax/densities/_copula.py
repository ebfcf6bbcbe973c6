"""The copula-type model of South et al., Algorithm 1."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import check, pytree, repeated, static
from .._core import Population, accurate_mean, weighted_mean
from .._models import Layout
from ._elliptical import Radial
from ._marginals import Margins, fit_beta, knot_scores, logit_beta_quantiles, mixture_quantiles
from ._mixture import Mixture, MixtureFamily, mixture
from ._protocol import Family

# Above this a + b, the beta CDF is too coarse in 32 bits, and a mixture fits the logit as well.
_MAX_CONCENTRATION = 1000.0


def copula(
    num_components: int = 6,
    *,
    num_marginal_components: int = 5,
    bounded_marginals: str = "beta",
    degrees_of_freedom: int | None = None,
) -> Family:
    """Fit each margin, map it to a standard normal, and fit a mixture to what is left.

    Args:
        num_components: In the mixture that models dependence.
        num_marginal_components: In each margin's Gaussian mixture.
        bounded_marginals: "beta" or "mixture", for parameters bounded above and below.
        degrees_of_freedom: A whole number to model dependence by Student t components.

    Reference: South, Pettitt and Drovandi, "Sequential Monte Carlo samplers with independent
    Markov chain Monte Carlo proposals", Algorithm 1 and equation (8).
    """
    dependence = mixture(num_components, degrees_of_freedom=degrees_of_freedom)
    assert isinstance(dependence, MixtureFamily)
    return CopulaFamily(
        dependence,
        check.count("num_marginal_components", num_marginal_components),
        check.choice("bounded_marginals", bounded_marginals, ("beta", "mixture")) == "beta",
    )


@pytree
class CopulaFamily:
    dependence: MixtureFamily
    num_marginal_components: int = static()
    use_beta: bool = static()

    def init(self, layout: Layout, num_particles: int) -> "Copula":
        size = layout.dimension
        marginal = Mixture.unfitted(self.num_marginal_components, Radial(1, None))
        return Copula(
            repeated(size, marginal),
            Margins(jnp.zeros((size, 1)), jnp.tile(knot_scores(), (size, 1))),
            self.dependence.init(layout, num_particles),
            layout.bounded_coordinates if self.use_beta else (),
        )


@pytree
class Copula:
    marginal_fits: Mixture  # one for each standardised coordinate
    margins: Margins
    dependence: Mixture
    beta_coordinates: tuple[int, ...] = static()

    @property
    def noise_size(self) -> int:
        return self.dependence.noise_size

    def draw(self, uniforms: Array) -> Array:
        return self.margins.from_scores(self.dependence.draw(uniforms))

    def log_prob(self, position: Array) -> Array:
        scores, log_jacobian = self.margins.to_scores(position)
        return self.dependence.log_prob(scores) + log_jacobian

    def refit(self, population: Population) -> Self:
        points, weights = population.thinned(self.dependence.fit_size)
        centre = accurate_mean(weights, points)[:, None]
        scale = jnp.sqrt(weighted_mean(weights, (points - centre) ** 2))[:, None]
        scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, 1)
        standard = ((points - centre) / scale)[:, None]
        fits = jax.vmap(Mixture.fit, (0, 0, None))(self.marginal_fits, standard, weights)
        parts = fits.components
        table = jax.vmap(mixture_quantiles)(
            parts.log_weights, parts.locations[..., 0], parts.factors[..., 0, 0]
        )
        if self.beta_coordinates:
            rows = np.array(self.beta_coordinates)
            logits, usable = jax.vmap(_beta_table, (0, None))(points[rows], weights)
            beta = (logits - centre[rows]) / scale[rows]
            table = table.at[rows].set(jnp.where(usable[:, None], beta, table[rows]))
        margins = Margins.of(centre, scale, table)
        dependence = self.dependence.fit(margins.to_scores(points)[0], weights)
        return type(self)(fits, margins, dependence, self.beta_coordinates)


def _beta_table(logits: Array, weights: Array) -> tuple[Array, Array]:
    a, b = fit_beta(logits, weights)
    usable = (a > 0) & (b > 0) & (a + b < _MAX_CONCENTRATION)
    return logit_beta_quantiles(jnp.where(usable, a, 1), jnp.where(usable, b, 1)), usable
