"""Sites whose prior is located or scaled by other sites, and coordinates that follow them.

Take such a coordinate x, whose prior has the location a and the scale b. If the data said of it
what a normal observation does, its law given the other sites would be normal too, with a mean m
and a standard deviation s that follow from a and b. The coordinate (x - m) / s is then free of the
funnel: it is the non-centred one where the data say little, and the centred one where they say
much (Kleppe, "Dynamically rescaled Hamiltonian Monte Carlo for Bayesian hierarchical models").
"""

from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from .._backend import PyTree, cached_by_shape, pytree, xp
from .._core import Point
from . import _sites as sites
from ._flat import FlatModel, View
from ._joint import Joint, free_shapes, layout_of

_LOCATED = dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic, dist.Gumbel
_ROUNDINGS = 8  # that a scale must span
_WIDEST = 1e15  # of scales, so that their squares stay finite


class Frame(NamedTuple):
    """A location and a scale for each unconstrained coordinate."""

    location: Array
    scale: Array
    finest: Array | float = 0.0  # the scale below which rounding swamps the prior's density

    @property
    def precision(self) -> Array:
        """The reciprocal of the variance."""
        return 1 / xp.clip(self.scale, 1 / _WIDEST, _WIDEST) ** 2


class Observation(NamedTuple):
    """What the data say of each coordinate x: a log-likelihood quadratic in x - anchor."""

    anchor: Array
    slope: Array
    precision: Array

    def update(self, prior: Frame) -> Frame:
        """The mean and standard deviation that a normal prior has after it."""
        variance = 1 / (prior.precision + self.precision)
        pull = self.slope + self.precision * (self.anchor - prior.location)
        return Frame(prior.location + variance * pull, xp.sqrt(variance))


class Standardised(NamedTuple):
    """A site's value, given in the frame that its prior has after an observation."""

    value: Array
    observation: Observation

    def free(self, distribution: dist.Distribution) -> Array:
        """The usual unconstrained value."""
        prior = frame_of(distribution)
        assert prior is not None
        location, scale, _ = self.observation.update(prior)
        return location + scale * self.value


@runtime_checkable
class Hierarchical(Protocol):
    """A model whose sites can depend on each other."""

    def frames(self, free: PyTree) -> dict[str, Frame]:
        """Each site's, if it has one, at a point some of whose sites may be `Standardised`."""


def frame_of(distribution: dist.Distribution) -> Frame | None:
    """Roughly where its unconstrained value lies. Any answer is valid, and a close one is fast."""
    law: Any = sites.unwrapped(distribution)
    rounding = _ROUNDINGS * float(jnp.finfo(jnp.result_type(float)).eps)
    if isinstance(law, (*_LOCATED, dist.LogNormal)):
        return Frame(
            law.loc, law.scale, rounding * (abs(law.loc) + isinstance(law, dist.LogNormal))
        )
    if isinstance(law, dist.MultivariateNormal | dist.MultivariateStudentT):
        return Frame(law.loc, jnp.linalg.norm(law.scale_tril, axis=-1), rounding * abs(law.loc))
    if isinstance(law, dist.GaussianRandomWalk | dist.ZeroSumNormal):
        scale = jnp.asarray(law.scale)
        return Frame(jnp.zeros(()), scale.reshape(scale.shape + (1,) * law.event_dim))
    # These densities are differences of log-gamma functions of about 1 / scale^2.
    if isinstance(law, dist.Beta):
        first, second = law.concentration1, law.concentration0
        return Frame(
            jnp.log(first / second), jnp.sqrt(1 / first + 1 / second), (2 * rounding) ** 0.5
        )
    if isinstance(law, dist.Gamma):
        shape = law.concentration
        return Frame(jnp.log(shape / law.rate), shape**-0.5, (2 * rounding) ** 0.5)
    return None


def dependent_sites(joint: Joint) -> tuple[str, ...]:
    """The names of those whose frame depends on the real parameters."""
    return tuple(_dependence(joint))


@cached_by_shape
def _dependence(joint: Joint) -> dict[str, bool]:
    """For each dependent site, whether its scale is."""
    if not isinstance(joint, Hierarchical):
        return {}
    layout, found = layout_of(joint), {}

    def look(joint: Any, position: Array, integers: Array | None) -> None:
        # Under `vmap`, just what depends on the position is a tracer of its kind.
        for name, frame in joint.frames(layout.unflatten(Point(position, integers))).items():
            if any(isinstance(part, type(position)) for part in frame):
                found[name] = isinstance(frame.scale, type(position))

    positions = jax.ShapeDtypeStruct((1, layout.dimension), jnp.result_type(float))
    integers = jax.eval_shape(layout.flatten, free_shapes(joint)).discrete
    jax.eval_shape(jax.vmap(look, (None, 0, None)), joint, positions, integers)
    return found


def scaled_coordinates(joint: Joint) -> np.ndarray:
    """Those whose prior's scale depends on the parameters."""
    scaled = _dependence(joint)
    return np.array([scaled.get(x.name, False) for x in layout_of(joint).real_coordinates])


@jax.jit  # traced once for all its uses
def prior_frame(joint: Any, point: Point, observation: Observation | None = None) -> Frame:
    """The flat frame of the dependent sites at one point, and (0, 1) for the other sites.

    With an observation, the position's dependent sites are read as `Standardised`.
    """
    layout, names = layout_of(joint), dependent_sites(joint)
    free = layout.unflatten(point)
    given = dict(free)
    if observation is not None:
        parts = [layout.unflatten(Point(part, point.discrete)) for part in observation]
        given |= {x: Standardised(free[x], Observation(*(p[x] for p in parts))) for x in names}
    found = joint.frames(given)

    def joined(index: int) -> Array:
        own = {x: found[x][index] if x in names else float(index == 1) for x in free}
        return layout.flatten({x: jnp.broadcast_to(own[x], free[x].shape) for x in free}).position

    return Frame(*map(joined, range(len(Frame._fields))))


@pytree
class ResolvedModel(FlatModel):
    """It rules out the tips of funnels, where a site's scale is lost in its rounding.

    They seldom hold any mass, but their computed density has no bound, and coordinates that undo
    the funnel bring them within a step of the chains.
    """

    def seen_by(self, view: View) -> Self:
        """All the default's targets read it alike, so they share its compiled functions."""
        return self

    def log_densities(self, point: Point) -> tuple[Array, Array]:
        log_prior, log_likelihood = super().log_densities(point)
        if not (scaled := scaled_coordinates(self.joint)).any():
            return log_prior, log_likelihood
        prior = prior_frame(self.joint, jax.lax.stop_gradient(point))
        in_tip = jnp.any(scaled & (prior.scale < prior.finest))
        return log_prior, jnp.where(in_tip, -jnp.inf, log_likelihood)
