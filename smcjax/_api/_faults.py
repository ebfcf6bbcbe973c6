"""Look at the points where a log density is not finite, to see whether rounding put them there."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar, cast

import jax
import numpy as np
from jax import Array

from .._backend import compiled
from .._core import Point
from .._models import NUM_POINTS, FlatModel, WideDensity, users_errors
from .._results import Result

T = TypeVar("T")

_POOL = 1024  # of the particles
_ROUNDS, _ROUNDS_ON_HOST = 256, 32  # of `NUM_POINTS` trials, which seek faults
_BISECTIONS = 40
_BEYOND = 0.02  # of the way to an edge, by which a point is clear of its rounding
_NEAR = 15.0  # in log density, below the lowest of the posterior's particles

_compiled_heights = compiled()(FlatModel.heights)


@compiled()
def _draws(model: FlatModel, seed: int) -> Point:
    return model.on_one_device().draw(jax.random.key(seed), NUM_POINTS)


class Faults(NamedTuple):
    """Points with a fault, each paired with a particle whose integers it shares."""

    model: FlatModel
    particles: Point
    points: Point

    @classmethod
    def find(
        cls, model: FlatModel, result: Result, is_fault: Callable[[np.ndarray], np.ndarray]
    ) -> Self | None:
        """On lines from the result's particles through other ones, and through prior draws."""
        rng, found = np.random.default_rng(0), []
        pool = result._final.sample(_POOL).point
        for seed in range(_ROUNDS_ON_HOST if model.joint.on_host else _ROUNDS):
            own, other = (_columns(pool, x) for x in rng.choice(_POOL, (2, NUM_POINTS)))
            goals, powers = (other, (-5, 5)) if seed % 2 else (_draws(model, seed), (-1, 2))
            lengths = 2 ** rng.uniform(*powers, NUM_POINTS)
            trials = _at(own, own.position + (np.asarray(goals.position) - own.position) * lengths)
            found.append(_columns((own, trials), is_fault(_heights(model, trials))))
            if (count := sum(x.position.shape[1] for x, _ in found)) >= NUM_POINTS:
                break
        pairs = jax.tree.map(lambda *x: np.hstack(x), *found)
        return cls(model, *_columns(pairs, np.arange(NUM_POINTS) % count)) if count else None

    def vanish_in(self, wide: WideDensity) -> bool:
        """Whether 64 bits give some of them a finite density."""
        return np.isfinite(wide(self.points)).mean() > 0.25

    def at_edge(self) -> Self:
        """For faults of +inf: those just past where they begin, on the way from the particles."""
        outer = self._edges()[1].position
        beyond = _at(self.points, outer + _BEYOND * (outer - self.particles.position))
        return self._replace(points=self._if_infinite(beyond, beyond, self.points))

    def touch_posterior(self) -> bool:
        """Whether faults of +inf begin where the particles' posterior could have mass."""
        lowest = _heights(self.model, self.particles).min()
        return bool(np.any(_heights(self.model, self._edges()[0]) > lowest - _NEAR))

    def _edges(self) -> tuple[Point, Point]:
        """The last point that is not infinite, and the first that is."""
        inner, outer = self.particles, self.points
        for _ in range(_BISECTIONS):
            middle = _at(inner, inner.position / 2 + outer.position / 2)
            inner, outer = self._if_infinite(middle, (inner, middle), (middle, outer))
        return inner, outer

    def _if_infinite(self, points: Point, chosen: T, otherwise: T) -> T:
        infinite = _heights(self.model, points) == np.inf
        return jax.tree.map(lambda x, y: np.where(infinite, x, y), chosen, otherwise)


def _heights(model: FlatModel, points: Point) -> np.ndarray:
    with users_errors():
        return np.asarray(_compiled_heights(model, points))


def _at(points: Point, position: Array) -> Point:
    return Point(cast(Array, np.asarray(position, points.position.dtype)), points.discrete)


def _columns(tree: T, chosen: np.ndarray) -> T:
    return jax.tree.map(lambda x: x[:, chosen], tree)
