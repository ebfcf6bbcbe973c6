"""Find out which integer sites can be summed out."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import (
    PyTree,
    cached_by_shape,
    chunk_size_for,
    compiled,
    is_traced,
    on_mesh,
)
from ._flat import FlatModel
from ._joint import Site, Term, evaluation_bytes, free_shapes, layout_of, traits_of
from ._reduced import Reduced
from ._summing import Group
from ._ties import at_once, learnt_traits

_MOST_SITES = 8  # of arrays, each of which takes a trace to examine
_MOST_RUNS = 1024  # of the model, in one evaluation
_MOST_SWITCHES = 128
_NUM_PROBES, _NUM_STATES = 8, 8  # points at which groups are tested, and random states at each


def reduced(model: FlatModel) -> FlatModel | None:
    """The model that the default samples, or None if its integers do not suit that."""
    joint, layout = model.joint, model.layout
    if not layout.discrete_sites:
        return model
    if (traits := learnt_traits(joint)) is None:
        return None
    own, groups = Reduced(joint, layout, traits), _groups_of(joint)
    if groups and is_traced(sound := at_once(_are_sound, replace(own, groups=groups))):
        own = replace(own, groups=groups, is_sound=sound.all())
    elif groups:
        own = replace(own, groups=tuple(itertools.compress(groups, np.asarray(sound))))
    if layout.dimension and not own.groups and not any(x.entries for x in traits):
        return model
    with on_mesh(model.shards.mesh):
        size = min(model.chunk_size, chunk_size_for(evaluation_bytes(own)))
    return FlatModel.of(own, size, model.shards)


@cached_by_shape
def _groups_of(joint: Any) -> tuple[Group, ...]:
    """By shapes, and by which terms depend on which sites. The larger come first."""
    layout = layout_of(joint)
    singles = [
        (site, traits)
        for site, traits in zip(layout.sites, traits_of(joint), strict=True)
        if site.size > 1 and traits.bounds and 0 < np.ptp(traits.bounds) < _MOST_RUNS
    ]
    if not hasattr(joint, "site_terms") or not 0 < len(singles) <= _MOST_SITES:
        return ()
    terms = jax.eval_shape(type(joint).site_terms, joint, free_shapes(joint))
    shapes = {name: x.shape for name, x in terms.items()}
    groups: list[Group] = []
    for site, traits in sorted(singles, key=lambda pair: -pair[0].size):
        assert traits.bounds is not None
        low, high = map(int, traits.bounds)
        chained = traits.in_scan and site.shape[0] > 1
        own = Group((site,), (low,), (high - low + 1,), chained, _dependents(joint, site.name))
        alike = [x for x in groups if x.shape == own.shape and x.terms & own.terms]
        wider = [*(x for x in groups if x not in alike), functools.reduce(_merged, alike, own)]
        if not _are_switches(own, layout.sites) and _can_be_summed(wider, shapes):
            groups = wider
    return tuple(groups)


def _dependents(joint: Any, name: str) -> frozenset[Term]:
    found: set[Term] = set()

    def look(joint: Any, free: PyTree, own: Array) -> None:
        # Under `vmap`, just what depends on the site is a tracer of its kind.
        terms = joint.site_terms(free | {name: own})
        found.update(term for term, x in terms.items() if isinstance(x, type(own)))

    free = free_shapes(joint)
    several = jax.ShapeDtypeStruct((1, *free[name].shape), free[name].dtype)
    jax.eval_shape(jax.vmap(look, (None, None, 0)), joint, free, several)
    return frozenset(found)


def _merged(one: Group, other: Group) -> Group:
    values = one.sites + other.sites, one.lows + other.lows, one.sizes + other.sizes
    return Group(*values, one.chained or other.chained, one.terms | other.terms)


def _are_switches(group: Group, sites: Sequence[Site]) -> bool:
    """A sum over entries with real parameters of their own would leave each of those two modes."""
    reals = (x for x in sites if x.integer_type is None)
    few = math.prod(group.shape) <= _MOST_SWITCHES
    return few and any(group.axes_in(x.shape) is not None for x in reals)


def _can_be_summed(groups: Sequence[Group], shapes: dict[Term, tuple[int, ...]]) -> bool:
    """Whether the last can join the others. Groups that share a term must nest, two deep."""
    *others, last = groups
    inner = [x for x in others if x.terms & last.terms]
    if any(x.terms & y.terms for x in inner for y in others if y is not x):
        return False
    runs = last.num_runs * max((x.num_runs for x in inner), default=1)
    lines_up = all(last.axes_in(shapes[term]) is not None for term in last.terms)
    return runs <= _MOST_RUNS and lines_up and all(_nests(x, last, shapes) for x in inner)


def _nests(inner: Group, outer: Group, shapes: dict[Term, tuple[int, ...]]) -> bool:
    """Whether the sums over the inner one line up with the outer just as their terms do."""
    left = inner.shape[inner.chained :]
    if (through := outer.axes_in(left)) is None:
        return False
    long = [axis - inner.chained for axis, size in enumerate(inner.shape) if size > 1]
    places = [long.index(axis) for axis in through]
    return all(
        tuple((inner.axes_in(shapes[term]) or ())[x] for x in places) == outer.axes_in(shapes[term])
        for term in inner.terms & outer.terms
    )


@compiled()
def _are_sound(joint: Reduced) -> Array:
    """For each group, whether its runs give the terms that random states have, and no NaN.

    Shapes and plates can mislead, as when a term depends on the sum of a site's entries. And the
    NaN of one state would spoil the sum of all.
    """

    def passes(group: Group, index: Array) -> Array:
        point_key, state_key = jax.random.split(jax.random.fold_in(jax.random.key(0), index))
        free = _probe(joint, point_key, is_near := index % 2 == 0)
        states = jax.random.randint(state_key, (_NUM_STATES, *group.shape), 0, group.num_states)
        tried = jnp.concatenate([states, jax.vmap(group.states_in)(jnp.arange(group.num_runs))])
        terms = jax.vmap(lambda x: joint.whole.site_terms(free | group.values(x)))(tried)
        return jnp.array([_agree(group, states, terms[x], is_near) for x in group.terms]).all()

    probes = jnp.arange(_NUM_PROBES)
    return jnp.array(
        [jax.lax.map(functools.partial(passes, x), probes).all() for x in joint.groups]
    )


def _probe(joint: Reduced, key: Array, is_near: Array) -> dict[str, Array]:
    """A prior draw, with even odds for few values. Near the origin no term overflows."""
    keys, free = jax.random.split(key, 1 + len(joint.traits)), {}
    drawn = joint.whole.draw(keys[0])[0]
    for site, traits, own in zip(joint.layout.sites, joint.traits, keys[1:], strict=True):
        free[site.name] = x = drawn[site.name]
        if site.integer_type is None:
            free[site.name] = jnp.where(is_near, jnp.sin(jnp.nan_to_num(x)), x)
        elif traits.bounds and not traits.entries and np.ptp(traits.bounds) < _MOST_RUNS:
            low, high = map(int, traits.bounds)
            free[site.name] = jax.random.randint(own, x.shape, low, high + 1).astype(x.dtype)
    return free


def _agree(group: Group, states: Array, term: Array, is_near: Array) -> Array:
    """The term's first rows are at these states, and the others are in each run."""
    at_states, in_runs = jnp.split(term, [len(states)])
    axes = group.axes_in(term.shape[1:]) or ()
    shape = [size if axis in axes else 1 for axis, size in enumerate(term.shape[1:])]
    found = jnp.take_along_axis(in_runs, jax.vmap(group.run_of)(states).reshape(-1, *shape), axis=0)
    spoilt = is_near & jnp.any(jnp.isnan(in_runs) & ~jnp.isnan(in_runs).all(axis=0))
    return jnp.isclose(found, at_states, 1e-5, 1e-4, equal_nan=True).all() & ~spoilt
