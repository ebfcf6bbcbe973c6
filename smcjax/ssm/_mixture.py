"""The proposal (17) of Shestopaloff and Doucet: the transition times the look-ahead.

With x = m + L u under the model, and replica j's next state a linear Gaussian view of x, that
product is a mixture of normals with one covariance. A transition whose mean is not linear is
linearised about the other replicas, which changes the proposal and not the chain's target.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, cholesky, inverse_factor, product
from .._core import invert_cdf
from ._laws import gaussian_form
from ._model import Dynamics
from ._series import at, length, prepend, time_indices

_MAX_DIMENSION = 64  # the gains take 4 d^2 numbers a time


class Gains(NamedTuple):
    """All that the particles of one time share."""

    centre: Array
    # Less slope (m - centre), each row holds a replica's whitened surprise, then its whitened mean.
    offsets: Array
    slope: Array
    factor: Array  # of the components' covariance
    inverse: Array
    log_determinant: Array
    usable: Array


class ReplicaProposal:
    """The proposal of one particle."""

    def __init__(self, mean: Array, shape: tuple[int, ...], gains: Gains, log_odds: Array) -> None:
        rows = gains.offsets - product(gains.slope, mean - gains.centre)
        surprises, self.centres = jnp.split(rows, 2, axis=1)
        self.log_shares = jax.nn.log_softmax(log_odds - jnp.sum(surprises**2, axis=1) / 2)
        self.mean, self.shape, self.gains = mean, shape, gains

    def sample(self, key: Array) -> Array:
        centre = self.centres[0]
        if len(self.centres) > 1:
            key, choice_key = jax.random.split(key)
            chosen = invert_cdf(jnp.exp(self.log_shares), jax.random.uniform(choice_key))
            centre = at(self.centres, chosen)
        white = centre + jax.random.normal(key, centre.shape)
        return (self.mean + product(self.gains.factor, white)).reshape(self.shape)

    def log_prob(self, value: Array) -> Array:
        white = product(self.gains.inverse, value.ravel() - self.mean)
        terms = -jnp.sum((white - self.centres) ** 2, axis=1) / 2
        mixed = jax.nn.logsumexp(self.log_shares + terms) if terms.size > 1 else terms[0]
        return mixed - self.gains.log_determinant - white.size * math.log(2 * math.pi) / 2


def gains_for(model: Dynamics, others: PyTree, power: float | Array = 1.0) -> Gains | None:
    """Those of each time, from states by [time, replica]. None unless the transition is normal."""
    if not isinstance(others, Array) or not jnp.issubdtype(others.dtype, jnp.floating):
        return None
    if length(others) < 2 or others[0, 0].size > _MAX_DIMENSION:
        return None
    times, centres = time_indices(length(others)), jnp.mean(others, axis=1)

    def form(state: PyTree, time: Array) -> tuple[Array, Array]:
        if (normal := gaussian_form(model._law(state, time))) is None:
            raise NotImplementedError
        return normal

    def gains(spread: Array, centre: Array, now: Array, following: Array, time: Array) -> Gains:
        def predict(x: Array) -> Array:
            return form(x.reshape(centre.shape), time + 1)[0]

        middle, now, following = centre.ravel(), *(x.reshape(len(x), -1) for x in (now, following))
        slope = jax.jacfwd(predict)(middle)
        whiten = power**0.5 * inverse_factor(form(centre, time + 1)[1])
        views = following - jax.vmap(predict)(now) + product(now - middle, slope.T)
        reach, identity = product(whiten, product(slope, spread)), jnp.eye(middle.size)
        outer = cholesky(identity + product(reach, reach.T))
        inner = cholesky(identity + product(reach.T, reach))
        shrink = inverse_factor(inner)
        readings = product(jnp.vstack([inverse_factor(outer), product(shrink, reach.T)]), whiten)
        parts = (
            middle,
            product(views, readings.T),
            product(readings, slope),
            product(spread, shrink.T),
            product(inner.T, inverse_factor(spread)),
            jnp.sum(jnp.log(jnp.diag(spread) / jnp.diag(inner))),
        )
        return Gains(*parts, jnp.isfinite(sum(map(jnp.sum, parts))))

    def later(previous: Array, centre: Array, now: Array, following: Array, time: Array) -> Gains:
        return gains(form(previous, time)[1], centre, now, following, time)

    # Under `vmap`, what depends on neither the time nor the state is computed once.
    inputs = centres, others, jnp.roll(others, -1, axis=0), times
    try:
        rest = jax.vmap(later)(centres[:-1], *at(inputs, slice(1, None)))
    except (NotImplementedError, TypeError, ValueError):  # not normal, or it has no derivative
        return None
    initial = gaussian_form(model._law(None, times[0]))
    return prepend(at(rest, 0) if initial is None else gains(initial[1], *at(inputs, 0)), rest)
