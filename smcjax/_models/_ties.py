"""Learn from draws of the prior what ties together the entries of integer arrays."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from .._backend import compiled, held_fixed, is_traced
from ._integers import largest_integer
from ._joint import Joint, layout_of, traits_of
from ._sites import Traits

T = TypeVar("T")

_NUM_DRAWS = 256
_WIDEST_PERMUTATION = 256  # from its least entry to its greatest
_LEAST_SHARE = 0.02  # of a reference's draws, that the prior must allow


def at_once(function: Callable[..., T], joint: Joint, *inputs: object) -> T:
    """A compiled call that is made within a trace too, unless the model's numbers are traced."""
    if any(map(is_traced, jax.tree.leaves(joint))):
        return function(held_fixed(joint), *inputs)
    with jax.core.eval_context():
        return function(joint, *inputs)


def learnt_traits(joint: Joint) -> tuple[Traits, ...] | None:
    """Those of each site, with any permutations marked.

    None if no reference could draw the integers, because they are too large or too closely tied.
    """
    sites, traits = layout_of(joint).sites, list(traits_of(joint))
    bounds = np.abs([x.bounds for x in traits if x.bounds])
    if np.any(np.isfinite(bounds) & (bounds > largest_integer())):
        return None
    arrays = (i for i, site in enumerate(sites) if site.integer_type is not None and site.size > 1)
    if not (unknown := [index for index in arrays if traits[index].bounds is None]):
        return tuple(traits)
    if is_traced((draws := at_once(_draws, joint))[0]):
        return None
    draws, rng = jax.device_get(draws), np.random.default_rng(0)
    mixed = list(draws)
    for index in unknown:
        if entries := _entries(joint, draws, index):
            traits[index] = replace(
                traits[index], bounds=(entries[0], entries[-1]), entries=entries
            )
        mixed[index] = rng.permuted(draws[index], axis=1 if entries else 0)
    is_loose = np.mean(_log_priors(joint, mixed) > -np.inf) >= _LEAST_SHARE
    return tuple(traits) if is_loose else None


def _entries(joint: Joint, draws: list[Array], index: int) -> tuple[int, ...] | None:
    """Those of a vector that has the same in every draw, unless others are merely rare."""
    own = np.asarray(draws[index], int)
    entries = np.sort(own)
    if own.ndim != 2 or (entries != entries[0]).any() or not 0 < np.ptp(own) < _WIDEST_PERMUTATION:
        return None
    before, ranks = _log_priors(joint, draws), np.argsort(np.argsort(own))
    last = own.shape[1] - 1
    for changed in (own + (ranks == 0), own + (ranks == last) - (ranks == last - 1)):
        others = [*draws[:index], changed.astype(draws[index].dtype), *draws[index + 1 :]]
        after, is_new = _log_priors(joint, others), (np.sort(changed) != entries).any(axis=1)
        if np.any(is_new & (after > -np.inf) & (after != before)):
            return None
    return tuple(entries[0].tolist())


@compiled()
def _draws(joint: Joint) -> list[Array]:
    keys = jax.random.split(jax.random.key(0), _NUM_DRAWS)
    return jax.tree.leaves(jax.lax.map(lambda key: joint.draw(key)[0], keys))


def _log_priors(joint: Joint, draws: object) -> np.ndarray:
    return np.asarray(at_once(_compiled_log_priors, joint, draws))


@compiled()
def _compiled_log_priors(joint: Joint, draws: list[Array]) -> Array:
    free = jax.tree.unflatten(layout_of(joint).structure, draws)
    return jax.lax.map(lambda x: joint.log_densities(x)[0], free)
