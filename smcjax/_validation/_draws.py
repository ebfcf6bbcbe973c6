"""A run's draws as cross-validation reads them: equally weighted, and in independent blocks."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import PyTree, compiled, to_numpy
from .._core import Point
from .._models import FlatModel, Likelihood
from .._results import Result, evenly_spaced
from ._folds import Folds, fold_terms
from ._probes import Probes

_MOST_TERMS, _FEWEST_DRAWS = 2**26, 2048  # in memory at once
_MOST_BLOCKS = 64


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

    def terms(self, folds: Folds, probes: Probes) -> Iterator[tuple[np.ndarray, bool]]:
        """Each fold's log-likelihood by [block, draw], and whether it hides mass from the draws."""
        width = min(max(_MOST_TERMS // self.size, 1), folds.labels.size)
        for begin in range(0, folds.labels.size, width):
            indices = {name: x - begin for name, x in folds.indices.items()}
            terms, far = (
                np.asarray(self._read(indices, x, count=width))
                for x in (self.values, probes.values)
            )
            self.num_evaluations += len(terms) + len(far)
            blocks = np.ascontiguousarray(terms.T).reshape(width, self.num_blocks, -1)
            hiding = probes.hiding(far, terms, is_whole=width == folds.labels.size)
            yield from zip(blocks[: folds.labels.size - begin], hiding, strict=False)

    def points_of(self, model: FlatModel) -> Point:
        """In the terms of a model that may have integers summed out, or more digits."""
        position, real = self.points.position, jnp.result_type(float)
        alike = model.layout.size == sum(len(x) for x in self.points if x is not None)
        if not model.has_inverse or (alike and position.dtype == real):
            return self.points._replace(position=position.astype(real))
        return jax.device_get(_located(model, self.values))


@compiled()
def _located(model: FlatModel, values: PyTree) -> Point:
    return model.map(FlatModel.locate, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), values))
