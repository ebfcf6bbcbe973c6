"""Conditional SMC whose particles stay near the old path, and follow the observations' gradient.

Each sweep draws a mock observation u ~ N(x + g(x) / p, 1 / p) of each old state x, where g is the
gradient of the observation's log density and p a precision. The sweep is then an ordinary one for
the model that has u too. It proposes from the normal transition given u, as if g were zero.

Reference: Corenflos and Finke, "Particle-MALA and Particle-mGRAD", whose Particle-aGRAD this is.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._backend import PyTree, call_with_key, finite, inverse_factor, product, pytree, select
from . import _laws as laws
from ._feynman_kac import Filtering, Pin, Step
from ._series import at, prepend
from ._twisted import Twisted
from ._twisting import can_twist, flattened, triangular, twist_for

_GOAL = 0.75  # of the sweeps in which particles that were all alike would renew a state
_MOST_LOG_STEP = 10.0


class Steps(NamedTuple):
    """The tuning: a step's variance is exp(log_sizes[t]) over the coordinate's curvature."""

    log_sizes: Array
    curvatures: Array  # the mean square of each coordinate's gradient, and its precision in a step

    def adapted(self, renewed: Array, size: int, curvatures: Array, gain: Array) -> "Steps":
        """After a sweep with so many particles, and a path with these curvatures."""
        log_sizes = jnp.minimum(
            self.log_sizes + gain * (renewed - _GOAL * (1 - 1 / size)), _MOST_LOG_STEP
        )
        return Steps(log_sizes, self.curvatures + gain / 2 * (curvatures - self.curvatures))


@pytree
class GradientInformed(Filtering):
    """Its hint is u and p, as vectors. Only a point mass can have p = 0."""

    def check(self) -> None:
        """Refuse a model whose states are not normal given the last."""
        try:
            first = self.model._law(None, jnp.int32(0))
            state = laws.from_noise(first, jnp.zeros(laws.noise_size(first)))
            laws.noise_size(self.model._law(state, jnp.int32(1)))
        except NotImplementedError:
            raise ValueError(
                'proposal="gradient" needs initial and transition to give Normal, '
                "MultivariateNormal or Delta distributions of NumPyro's; leave it out."
            ) from None

    def for_first_path(self, steps: Step) -> Filtering:
        """Short steps would take long to come from a bootstrap filter's."""
        plain = Filtering(**vars(self))
        return Twisted.by(plain, twist_for(plain, steps)) if can_twist(plain, steps) else plain

    def curvatures(self, steps: Step, path: PyTree) -> Array:
        """Those along a path."""

        def precisions(previous: PyTree, time: Array) -> Array:
            return finite(1 / laws.variances(self.model._law(previous, time)))

        later = jax.vmap(precisions)(at(path, slice(-1)), steps.time[1:])
        own = prepend(precisions(None, steps.time[0]), later)
        return jnp.mean(jax.vmap(self._sensed)(path, steps)[1] ** 2 + own, axis=0)

    def informed(self, key: Array, steps: Step, path: PyTree, tuning: Steps) -> Step:
        """The steps, with their mock observations."""
        states, precisions = flattened(path), tuning.curvatures / jnp.exp(tuning.log_sizes)[:, None]
        slopes, variances = jax.vmap(self._sensed)(path, steps)[1], finite(1 / precisions)
        noise = jnp.sqrt(variances) * call_with_key(jax.random.normal, key, states.shape)
        return steps._replace(hint=(states + (slopes * variances + noise), precisions))

    def move(self, key: Array, previous: PyTree, step: Step, pin: Pin) -> tuple[PyTree, Array]:
        assert pin is not None
        (mock, precisions), unravel = step.hint, ravel_pytree(pin[1])[1]
        white = call_with_key(jax.random.normal, key, mock.shape)
        parts = jax.tree.map(lambda *x: x, *map(unravel, (mock, jnp.sqrt(precisions), white)))
        drawn, evidences = laws.by_factor(_given, self.model._law(previous, step.time), parts)
        state = select(*pin, drawn)
        height, slope = self._sensed(state, step)
        gap, slope = mock - ravel_pytree(state)[0], jnp.where(precisions > 0, slope, 0)
        return state, sum(evidences) + height + jnp.sum(
            slope * (gap - finite(slope / precisions) / 2)
        )

    def _sensed(self, state: PyTree, step: Step) -> tuple[Array, Array]:
        height, slope = jax.value_and_grad(self.log_potential, 1)(None, state, step)
        return height, finite(ravel_pytree(slope)[0])


def _given(factor: laws.Law, parts: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """A draw given u, and the log density of u but for a constant."""
    (mean, spread), (mock, roots, white) = laws.normal_form(factor), parts
    draw = _given_dense if spread.ndim > mean.ndim else _given_diagonal
    value, log_densities = draw(mean, spread, roots * (mock - mean), roots, white)
    return value, jnp.sum(log_densities)


def _given_diagonal(
    mean: Array, scale: Array, surprise: Array, roots: Array, white: Array
) -> tuple[Array, Array]:
    total = 1 + (reach := roots * scale) ** 2
    noise = reach * surprise / total + white / jnp.sqrt(total)
    return mean + scale * noise, -(surprise**2 / total + jnp.log(total)) / 2


@functools.partial(jnp.vectorize, signature="(n),(n,n),(n),(n),(n)->(n),()")
def _given_dense(
    mean: Array, factor: Array, surprise: Array, roots: Array, white: Array
) -> tuple[Array, Array]:
    reach = roots[:, None] * factor
    inverse = inverse_factor(triangular(jnp.vstack([jnp.eye(mean.size), reach])).T)
    centre = product(product(surprise, product(reach, inverse.T)), inverse)
    squares = (surprise - product(reach, centre)) ** 2 + centre**2
    value = mean + product(factor, centre + product(white, inverse))
    return value, jnp.sum(jnp.log(jnp.diag(inverse)) - squares / 2)
