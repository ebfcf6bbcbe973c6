"""A run's draws as cross-validation reads them: equally weighted, and in independent blocks."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import PyTree, compiled, to_numpy
from .._core import Point
from .._models import FlatModel, Likelihood, log_prior_at
from .._results import Result, evenly_spaced
from ._folds import Folds, fold_terms

_MOST_TERMS, _FEWEST_DRAWS = 2**26, 2048  # in memory at once
_MOST_BLOCKS = 64
_PROBES, _WIDENING = 1024, 3.0
_WALL = 1e4  # a fall in the log-likelihood of a fold


class Draws:
    """They follow each other chain by chain."""

    def __init__(self, result: Result, likelihood: Likelihood, num_folds: int) -> None:
        final, size = result._final, result.weights.size
        self.num_blocks = min(final.num_chains, _MOST_BLOCKS, size // 2)
        size = min(size, max(_MOST_TERMS // num_folds, _FEWEST_DRAWS))
        order = final.chain_order
        drawn = order[evenly_spaced(to_numpy(result.weights)[order], size - size % self.num_blocks)]
        self.values = jax.tree.map(lambda x: to_numpy(x)[drawn], result.particles)
        self.points = jax.tree.map(lambda x: to_numpy(x)[:, drawn], final.particles.point)
        self.size, self.num_evaluations = drawn.size, 0
        self._read = partial(fold_terms, likelihood, chunk_size=result._chunk_size)

    def terms(self, folds: Folds, model: FlatModel) -> Iterator[tuple[np.ndarray, bool]]:
        """Each fold's log-likelihood by [block, draw], and whether the fold holds up a wall.

        The posterior without such a fold has mass where no draw is. That shows at points which lie
        further out than the draws, if the fold alone rules one out.
        """
        width = min(max(_MOST_TERMS // self.size, 1), folds.labels.size)
        probes = jax.device_get(_spread_out(model, self._some(_PROBES)))
        for begin in range(0, folds.labels.size, width):
            indices = {name: x - begin for name, x in folds.indices.items()}
            terms, far = (
                np.asarray(self._read(indices, x, count=width)) for x in (self.values, probes)
            )
            self.num_evaluations += len(terms) + len(far)
            beyond = ~(far > terms.min(axis=0) - _WALL)
            walls = np.any(beyond & (beyond.sum(axis=1, keepdims=True) == 1), axis=0)
            blocks = np.ascontiguousarray(terms.T).reshape(width, self.num_blocks, -1)
            yield from zip(blocks[: folds.labels.size - begin], walls, strict=False)

    def points_of(self, model: FlatModel) -> Point:
        """In the terms of a model that may have integers summed out, or more digits."""
        position, real = self.points.position, jnp.result_type(float)
        alike = model.layout.size == sum(len(x) for x in self.points if x is not None)
        if not model.has_inverse or (alike and position.dtype == real):
            return self.points._replace(position=position.astype(real))
        return jax.device_get(_located(model, self.values))

    def _some(self, count: int) -> Point:
        chosen = evenly_spaced(np.ones(self.size), count)
        some = jax.tree.map(lambda x: x[:, chosen], self.points)
        return some._replace(position=some.position.astype(jnp.result_type(float)))


@compiled()
def _spread_out(model: FlatModel, points: Point) -> PyTree:
    middle = jnp.median(points.position, axis=1, keepdims=True)
    far = points._replace(position=middle + _WIDENING * (points.position - middle))
    allowed = jnp.isfinite(model.map(log_prior_at, far))
    return model.constrain(far._replace(position=jnp.where(allowed, far.position, points.position)))


@compiled()
def _located(model: FlatModel, values: PyTree) -> Point:
    return model.map(FlatModel.locate, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), values))
