"""What a warm start takes from an earlier run, and how its particles become another model's."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import leaf_names, pytree, split, xp
from .._core import Particles, Point, systematic
from .._models import Counts, FlatModel, Joint, latent_shapes
from ._climbing import heights_of

LOG_HEAVIEST = math.log(20)  # the new posterior over the old, beyond which an edit is large
_NEAR, _FAR = 32, 224  # old particles, and draws of the prior
_ROUNDING = 0.1


@pytree
class Previous:
    """An earlier run's particles, one whole chain after another."""

    values: dict[str, Array]  # as users see them, by site, with particles on the first axis
    position: Array
    heights: Array  # its unnormalised log posterior there
    weights: Array
    log_evidence: Array
    log_evidence_se: Array
    joint: Joint | None  # its model, if a small edit may spare part of the new run

    def placed(self, key: Array, model: FlatModel, count: int) -> Point:
        """So many as points of this model."""
        draw_key, fill_key = split(key)
        drawn = systematic(draw_key, self.weights, count)
        if not model.has_inverse:
            return model.draw(fill_key, count)._replace(position=self.position[:, drawn])
        values = {x: _fitted(self.values[x][drawn], own) for x, own in self._shared(model)}
        return model.map(_located, (split(fill_key, count), values))

    def located(self, key: Array, model: FlatModel, count: int) -> tuple[Particles, Counts]:
        """The same, evaluated. Those that the model rules out give way to the others."""
        particles, cost = model.evaluate(self.placed(key, model, count))
        possible = particles.log_likelihood > -xp.inf
        kept = systematic(key, xp.asarray(possible | ~possible.any(), float), count)
        return model.shards.take(particles, kept), cost

    def bounds(self, key: Array, model: FlatModel) -> tuple[Array, Counts]:
        """Whether a modest multiple of the old posterior lies above the new at prior draws.

        The edit has then made no new mode. A function on the host may have changed since its run,
        so the old model must also give the old particles their densities.
        """
        assert self.joint is not None
        old, drawn = replace(model, joint=self.joint), systematic(key, self.weights, _NEAR)
        again, cost = old.evaluate(Point(self.position[:, drawn]))
        both = self.placed(key, model, _NEAR), model.draw(key, _FAR)
        points = own = jax.tree.map(lambda *x: xp.hstack(x), *both)
        log_jacobian = xp.zeros(())
        if model.has_inverse and old.has_inverse:
            own, log_jacobian = model.map(_in_terms_of, points, old)
        (new, first), (before, second) = model.evaluate(points), old.evaluate(own)
        gains = heights_of(new) - heights_of(before) - log_jacobian
        heaviest = xp.max(gains, where=heights_of(new) > -xp.inf, initial=-xp.inf)
        is_same = xp.all(abs(heights_of(again) - self.heights[drawn]) < _ROUNDING)
        return is_same & (heaviest - xp.median(gains[:_NEAR]) < LOG_HEAVIEST), cost + first + second

    def check_suits(self, model: FlatModel) -> None:
        """Refuse a run that has nothing to give."""
        if not (
            self._shared(model) if model.has_inverse else len(self.position) == model.dimension
        ):
            raise ValueError(
                f"The run given as start has the sites {_shapes(self.values)}, none of which "
                f"matches the model's {model.layout.shapes}. Keep their names, or leave start out."
            )

    def _shared(self, model: FlatModel) -> list[tuple[str, tuple[int, ...]]]:
        """The model's sites that can take an old one's values, and their shapes."""
        new = latent_shapes(model.joint)
        pairs = zip(leaf_names(new), jax.tree.leaves(new), strict=True)
        return [
            (name, own.shape)
            for name, own in pairs
            if (old := self.values.get(name)) is not None
            and old.size
            and old.ndim - 1 in (0, own.ndim)
            and (old.dtype.kind == "f") == (own.dtype.kind == "f")
        ]


def _shapes(values: dict[str, Array]) -> dict[str, tuple[int, ...]]:
    return {name: x.shape[1:] for name, x in values.items()}


def _fitted(values: Array, shape: tuple[int, ...]) -> Array:
    """In this shape, with particles last. A new entry is an old one of another particle."""
    count, old = len(values), values.shape[1:] or (1,) * len(shape)
    indices = np.indices(shape, sparse=True)
    laps = sum((x // size for x, size in zip(indices, old, strict=True)), np.zeros(shape, int))
    entries = (x[..., None] % size for x, size in zip(indices, old, strict=True))
    return values.reshape(count, *old)[
        ((np.arange(count) + 37 * laps[..., None]) % count, *entries)
    ]


def _in_terms_of(model: FlatModel, other: FlatModel, point: Point) -> tuple[Point, Array]:
    """The other model's point with the same values, and the log Jacobian of that change."""
    value, log_jacobian = model.latent(point)
    return (own := other.locate(value)), log_jacobian - other.latent(own)[1]


def _located(model: FlatModel, item: tuple[Array, dict[str, Array]]) -> Point:
    """A draw from the prior supplies new sites, and any coordinate that has left the support."""
    key, old = item
    drawn = model.layout.flatten(model.joint.draw(key)[0])
    leaves, structure = jax.tree.flatten(fresh := model.latent(drawn)[0])
    pairs = zip(leaf_names(fresh), leaves, strict=True)
    merged = [old.get(name, x).astype(x.dtype) for name, x in pairs]
    position, integers = model.locate(jax.tree.unflatten(structure, merged))
    return Point(jnp.where(jnp.isfinite(position), position, drawn.position), integers)
