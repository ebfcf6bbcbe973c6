"""Draw from and evaluate what users' functions return: a distribution, or a pytree of them."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from .._backend import (
    PyTree,
    call_with_key,
    cholesky,
    holds_nan,
    leaf_names,
    solve_lower,
    split,
    with_faster_samplers,
)
from .._models import forms
from ._own_laws import OwnLaw, kind_of, portable

Law = Any

_FAR = 1000  # times its size, by which a coordinate is shifted to see if the density notices


def checked(name: str, law: Law, like: PyTree = None) -> Law:
    """What the function `name` returned, as a pytree. It will be asked of values like `like`."""
    factors = jax.tree.leaves(law, _is_factor)
    if not factors or not all(map(_is_factor, factors)):
        found = f"not {type(law).__name__}."
        for entry, factor in zip(leaf_names(law, _is_factor), factors, strict=True):
            if factor is not law and not _is_factor(factor):
                found = f"but {entry!r} is none. Write a fixed part as numpyro.distributions.Delta."
        raise TypeError(
            f"{name} must return a distribution, with sample(key) and log_prob(value), or a "
            f"pytree of them, {found}"
        )
    if like is None:
        return jax.tree.map(portable, law, is_leaf=_is_factor)
    structure = jax.tree.structure(law, _is_factor)
    return jax.tree.unflatten(structure, list(map(portable, factors, _parts(law, like))))


def draw(law: Law, key: Array) -> PyTree:
    """One value."""
    factors, structure = jax.tree.flatten(law, _is_factor)

    keys = [key] if len(factors) == 1 else split(key, len(factors))
    values = [call_with_key(factor.sample, key) for factor, key in zip(factors, keys, strict=True)]
    return jax.tree.map(jnp.asarray, jax.tree.unflatten(structure, values))


def draw_fast(law: Law, key: Array) -> PyTree:
    """`draw` for one of many particles. Counts and gammas have their usual law, but other bits."""
    return jax.tree.map(jnp.asarray, with_faster_samplers(functools.partial(draw, law), key))


def log_density(law: Law, value: PyTree, slack: PyTree = None) -> Array:
    """The log density of a whole value, which may miss a point mass by `slack`."""
    rest = () if slack is None else (slack,)
    return _total(jax.tree.map(_log_terms, law, value, *rest, is_leaf=_is_factor))


def log_observed(law: Law, observation: PyTree) -> Array:
    """The log density of the entries that are not NaN, or NaN if it cannot be found."""
    factors = jax.tree.leaves(law, _is_factor)
    return _total(list(map(_log_observed, factors, _parts(law, observation))))


def by_factor(
    function: Callable[[Law, PyTree], tuple[PyTree, Array]], law: Law, value: PyTree
) -> tuple[PyTree, tuple[Array, ...]]:
    """A new value and a term for each factor, from `function(factor, its part of the value)`."""
    factors, structure = jax.tree.flatten(law, _is_factor)
    parts, terms = zip(*map(function, factors, _parts(law, value)), strict=True)
    return jax.tree.unflatten(structure, parts), terms


def point_mass(factor: Law, like: PyTree) -> Array | None:
    """Where a `Delta` lies, in the shape and the type of a value. None for any other factor."""
    if not isinstance(mass := _core(factor), dist.Delta):
        return None
    return jnp.broadcast_to(mass.v, like.shape).astype(like.dtype)


def has_density(law: Law) -> bool:
    """Whether every factor has a `log_prob`."""
    return all(hasattr(factor, "log_prob") for factor in jax.tree.leaves(law, _is_factor))


def overlooks_constraint(law: Law, key: Array) -> Array:
    """Whether a user's own density ignores a real coordinate, which the draws must then fix."""
    if all(kind_of(x).__module__.startswith("numpyro.") for x in jax.tree.leaves(law, _is_factor)):
        return jnp.array(False)
    leaves, structure = jax.tree.flatten(draw(law, key))

    def ignores(place: int, index: Array) -> Array:
        flat = leaves[place].ravel()
        value = flat[index]

        def shifted(sign: Array) -> Array:
            leaf = flat.at[index].add(sign * _FAR * (1 + abs(value))).reshape(leaves[place].shape)
            changed = [leaf if other == place else x for other, x in enumerate(leaves)]
            return log_density(law, jax.tree.unflatten(structure, changed))

        densities = jax.vmap(shifted)(jnp.array([0, -1, 1], flat.dtype))
        # A whole number may stand for a category, whose index is clipped.
        return jnp.all(densities == densities[0]) & jnp.isfinite(densities[0]) & (value % 1 != 0)

    found = [
        jax.lax.map(functools.partial(ignores, place), jnp.arange(leaf.size)).any()
        for place, leaf in enumerate(leaves)
        if leaf.size and jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    return jnp.array(found, bool).any()


def gaussian_form(law: Law) -> tuple[Array, Array] | None:
    """The mean, as a vector, and the Cholesky factor of a NumPyro normal. None for any other."""
    if type(core := _core(law)) is dist.Normal:
        mean, scale = map(jnp.ravel, normal_form(law))
        return mean, jnp.diag(scale)
    if type(core) is dist.MultivariateNormal and law.shape() == core.event_shape:
        return normal_form(law)
    return None


def noise_size(law: Law) -> int:
    """The number of coordinates of a value. It raises where `normal_form` does."""
    return sum(normal_form(x)[0].size for x in jax.tree.leaves(law, _is_factor))


def from_noise(law: Law, noise: Array) -> PyTree:
    """The value that a vector of standard normals gives. It raises where `normal_form` does."""
    factors, structure = jax.tree.flatten(law, _is_factor)
    values = []
    for mean, spread in map(normal_form, factors):
        own, noise = noise[: mean.size].reshape(mean.shape), noise[mean.size :]
        is_dense = spread.ndim > mean.ndim
        values.append(mean + (jnp.einsum("...ij,...j", spread, own) if is_dense else spread * own))
    return jax.tree.unflatten(structure, values)


def to_noise(law: Law, value: PyTree) -> Array:
    """The inverse of `from_noise`, with zeros for a point mass."""

    def of_factor(factor: Law, own: Array) -> Array:
        mean, spread = normal_form(factor)
        if spread.ndim > mean.ndim:
            return solve_lower(spread, (own - mean)[..., None])
        return jnp.where(spread > 0, (own - mean) / spread, 0)

    parts = map(of_factor, jax.tree.leaves(law, _is_factor), _parts(law, value))
    return jnp.hstack([x.ravel() for x in parts])


def variances(law: Law) -> Array:
    """Those of all the coordinates. It raises where `normal_form` does."""
    forms = map(normal_form, jax.tree.leaves(law, _is_factor))
    return jnp.hstack([jnp.sum(spread.reshape(mean.size, -1) ** 2, 1) for mean, spread in forms])


def made_normal(law: Law) -> Law:
    """The law itself if `normal_form` takes every factor, or else one with the same moments.

    Raises:
        NotImplementedError: Unless the others are continuous ones of NumPyro's, with moments.
    """

    def of_factor(factor: Law) -> Law:
        with contextlib.suppress(NotImplementedError):
            normal_form(factor)
            return factor
        core = _core(factor)
        if not isinstance(core, dist.Distribution) or core.event_shape or core.support.is_discrete:
            raise NotImplementedError
        return dist.Normal(factor.mean, jnp.sqrt(factor.variance))

    factors, structure = jax.tree.flatten(law, _is_factor)
    made = list(map(of_factor, factors))
    return law if all(map(operator.is_, made, factors)) else jax.tree.unflatten(structure, made)


def normal_form(factor: Law) -> tuple[Array, Array]:
    """Its mean, and its scales, which are 0 for a point mass, or with one more axis its factor.

    Raises:
        NotImplementedError: Unless it is one of NumPyro's normals, or a real `Delta`.
    """
    if type(core := _core(factor)) is dist.Normal:
        mean, spread, extra = core.loc, core.scale, ()
    elif type(core) is dist.MultivariateNormal:
        mean, spread, extra = core.loc, core.scale_tril, core.event_shape
    elif type(core) is dist.Delta and jnp.issubdtype(jnp.result_type(core.v), jnp.floating):
        mean, spread, extra = core.v, 0.0, ()
    else:
        raise NotImplementedError
    mean = jnp.broadcast_to(mean, factor.shape()).astype(float)
    return mean, jnp.broadcast_to(spread, (*mean.shape, *extra)).astype(float)


def _parts(law: Law, observation: PyTree) -> list[PyTree]:
    """That of each factor."""
    try:
        return jax.tree.structure(law, _is_factor).flatten_up_to(observation)  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(
            f"observations have the structure {jax.tree.structure(observation)}, but observation "
            f"returns {jax.tree.structure(law, _is_factor)}; they must be the same."
        ) from None


def _is_factor(node: object) -> bool:
    return isinstance(node, OwnLaw) or hasattr(node, "sample") or hasattr(node, "log_prob")


def _core(law: Law) -> Law:
    wrapped = isinstance(law, dist.Independent | dist.ExpandedDistribution)
    return _core(law.base_dist) if wrapped else law


def _total(terms: PyTree) -> Array:
    return sum((jnp.sum(x, dtype=float) for x in jax.tree.leaves(terms)), start=jnp.zeros(()))


def _log_terms(factor: Law, value: PyTree, slack: PyTree = None) -> Array:
    if slack is not None and isinstance(mass := _core(factor), dist.Delta):
        near = (value == mass.v) | (abs(value - jnp.asarray(mass.v, float)) <= slack)
        return jnp.where(near, 0, -jnp.inf)
    try:
        terms = forms.log_prob(factor, value) if getattr(factor, "log_prob", None) else None
    except NotImplementedError:
        terms = None
    if terms is None:
        raise TypeError(
            f"A {kind_of(factor).__name__} has no log_prob. Backward and ancestor sampling, "
            "proposals, replicas and particle Gibbs need the transition density. Give it one, or "
            'use the bootstrap filter and method="genealogy".'
        )
    if issubclass(kind_of(factor), dist.Distribution) and not _core(factor)._validate_args:
        return jnp.where(factor.support(value), terms, -jnp.inf)  # NumPyro has not looked
    return jnp.asarray(terms)


def _log_observed(factor: Law, value: PyTree) -> Array:
    if not hasattr(factor, "log_prob"):
        raise TypeError("observation must return a distribution that has log_prob.")
    _check_shape(factor, value)
    if not issubclass(kind_of(factor), dist.Distribution):
        terms = _log_terms(factor, value)
        if isinstance(value, Array) and terms.shape == value.shape:
            return jnp.where(jnp.isnan(value), 0, terms)
        absent = jnp.stack([jnp.isnan(x).all() for x in jax.tree.leaves(value)]).all()
        return jnp.where(absent, 0, jnp.where(holds_nan(value), jnp.nan, terms))
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return _log_terms(factor, value)
    while isinstance(factor, dist.Independent):
        factor = factor.base_dist
    missing, event = jnp.isnan(value), range(-factor.event_dim, 0)
    absent, incomplete = missing.all(axis=event), missing.any(axis=event)

    def whole() -> Array:
        filled = jnp.where(missing, 0, value)
        if factor.has_enumerate_support:  # its values may serve as indices
            fits = jnp.all(filled == filled.astype(int), axis=event)
            terms = jnp.where(fits, _log_terms(factor, filled.astype(int)), -jnp.inf)
        else:
            terms = _log_terms(factor, filled)
        return _total(jnp.where(absent, 0, jnp.where(incomplete, jnp.nan, terms)))

    normal = isinstance(factor, dist.MultivariateNormal | dist.LowRankMultivariateNormal)
    if not normal:
        return whole()

    def margins() -> Array:
        each = jnp.vectorize(_normal_margin, signature="(d),(d,d),(d)->()")
        return _total(each(value - factor.mean, factor.covariance_matrix, missing))

    return jax.lax.cond(jnp.any(incomplete & ~absent), margins, whole)


def _normal_margin(gaps: Array, covariance: Array, missing: Array) -> Array:
    """Stand an independent standard normal, seen at 0, in the place of each missing entry."""
    factor = cholesky(jnp.where(missing | missing[:, None], jnp.eye(gaps.size), covariance))
    white = solve_lower(factor, jnp.where(missing, 0, gaps)[:, None])
    constant = jnp.sum(~missing) * math.log(2 * math.pi) / 2 + jnp.sum(jnp.log(jnp.diag(factor)))
    return -jnp.sum(white**2) / 2 - constant


def _check_shape(factor: Law, value: PyTree) -> None:
    """Broadcasting would otherwise give a wrong likelihood in silence."""
    if issubclass(kind_of(factor), dist.Distribution):
        expected = factor.shape()
    else:
        try:
            drawn = jax.eval_shape(lambda: factor.sample(jax.random.key(0)))
        except (AttributeError, NotImplementedError):
            return
        expected = jax.tree.map(jnp.shape, drawn)
    if (given := jax.tree.map(jnp.shape, value)) != expected:
        raise ValueError(
            f"Each of observations has shape {given}, but observation gives a distribution of "
            f"shape {expected}. Time must be the first axis, and the other axes must match."
        )
