"""Find out which integer sites can be summed out, and which are permutations or otherwise tied."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import (
    PyTree,
    cached_by_shape,
    chunk_size_for,
    compiled,
    held_fixed,
    is_traced,
    on_mesh,
)
from ._flat import FlatModel
from ._joint import Joint, Site, Term, evaluation_bytes, free_shapes, layout_of, traits_of
from ._reduced import Reduced
from ._sites import Traits
from ._summing import Group

T = TypeVar("T")

_MOST_SITES = 8  # of arrays, each of which takes a trace to examine
_MOST_RUNS = 1024  # of the model, in one evaluation
_MOST_SWITCHES = 128
_NUM_PROBES, _NUM_DRAWS = 4, 256
_WIDEST_PERMUTATION = 256  # from its least entry to its greatest
_LEAST_SHARE = 0.02  # of independent draws of each entry, that must be possible together


def reduced(model: FlatModel) -> FlatModel:
    """The model that the default samples."""
    joint, layout = model.joint, model.layout
    if not layout.discrete_sites:
        return model
    own = Reduced(joint, layout, _learnt_traits(joint))
    groups = _groups_of(joint)
    if groups and is_traced(sound := _at_once(_are_sound, replace(own, groups=groups))):
        own = replace(own, groups=groups, is_sound=sound.all())
    elif groups:
        own = replace(own, groups=tuple(x for x, kept in zip(groups, sound, strict=True) if kept))
    if layout.dimension and not own.groups and not any(x.entries for x in own.traits):
        return model
    with on_mesh(model.shards.mesh):
        size = min(model.chunk_size, chunk_size_for(evaluation_bytes(own)))
    return FlatModel.of(own, size, model.shards)


def has_tied_integers(joint: Joint) -> bool:
    """Whether its prior allows so few combinations of values that no reference could draw one."""
    pairs = zip(layout_of(joint).sites, _learnt_traits(joint), strict=True)
    unknown = tuple(_may_be_tied(*pair) for pair in pairs)
    if not any(unknown):
        return False
    share = _at_once(_share_possible, joint, shuffled=unknown)
    return is_traced(share) or bool(share < _LEAST_SHARE)


def _at_once(function: Callable[..., T], joint: Joint, **static: object) -> T:
    """Within a trace too, unless the model's own numbers are being traced."""
    if any(map(is_traced, jax.tree.leaves(joint))):
        return function(held_fixed(joint), **static)
    with jax.core.eval_context():
        return function(joint, **static)


def _may_be_tied(site: Site, traits: Traits) -> bool:
    return site.integer_type is not None and site.size > 1 and traits.bounds is None


def _learnt_traits(joint: Joint) -> tuple[Traits, ...]:
    """A site is taken for a permutation if all of many draws have the same entries."""
    sites, traits = layout_of(joint).sites, list(traits_of(joint))
    for index in [i for i, site in enumerate(sites) if _may_be_tied(site, traits[i])]:
        if is_traced(draws := _at_once(_draws, joint)[index]):
            break
        entries = np.sort(np.asarray(draws, int).reshape(_NUM_DRAWS, -1))
        if (entries == entries[0]).all() and np.ptp(entries) < _WIDEST_PERMUTATION:
            own = tuple(entries[0].tolist())
            traits[index] = replace(traits[index], bounds=(own[0], own[-1]), entries=own)
    return tuple(traits)


@compiled()
def _draws(joint: Joint) -> list[Array]:
    keys = jax.random.split(jax.random.key(0), _NUM_DRAWS)
    return jax.tree.leaves(jax.lax.map(lambda key: joint.draw(key)[0], keys))


@compiled("shuffled")
def _share_possible(joint: Joint, shuffled: tuple[bool, ...]) -> Array:
    """Of prior draws in which each entry of these sites comes from another draw."""

    def apart(x: Array) -> Array:
        return jax.random.permutation(jax.random.key(1), x, independent=True)

    draws = [apart(x) if own else x for x, own in zip(_draws(joint), shuffled, strict=True)]
    free = jax.tree.unflatten(layout_of(joint).structure, draws)
    return jnp.mean(jax.lax.map(lambda x: joint.log_densities(x)[0], free) > -jnp.inf)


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
    """For each group, whether its runs give the terms that random states have.

    Shapes and plates can mislead, as when a term depends on the sum of a site's entries.
    """

    def agrees(group: Group, key: Array) -> Array:
        keys = jax.random.split(key)
        # Near the origin no term overflows, which would hide what it depends on.
        free = {
            name: jnp.sin(jnp.nan_to_num(x)) if x.dtype.kind == "f" else x
            for name, x in joint.whole.draw(keys[0])[0].items()
        }
        states = jax.random.randint(keys[1], group.shape, 0, group.num_states)
        tried = jnp.concatenate(
            [states[None], jax.vmap(group.states_in)(jnp.arange(group.num_runs))]
        )
        terms = jax.vmap(lambda x: joint.whole.site_terms(free | group.values(x)))(tried)
        return jnp.array([_is_in_runs(group, states, terms[x]) for x in group.terms]).all()

    keys = jax.random.split(jax.random.key(0), _NUM_PROBES)
    return jnp.array([jax.lax.map(functools.partial(agrees, x), keys).all() for x in joint.groups])


def _is_in_runs(group: Group, states: Array, term: Array) -> Array:
    """The term's first row is at these states, and the others are in each run."""
    axes = group.axes_in(term.shape[1:]) or ()
    shape = [size if axis in axes else 1 for axis, size in enumerate(term.shape[1:])]
    found = jnp.take_along_axis(term[1:], group.run_of(states).reshape(1, *shape), axis=0)[0]
    return jnp.isclose(found, term[0], 1e-5, 1e-4, equal_nan=True).all()
