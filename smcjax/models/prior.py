"""Priors: NumPyro distributions, pairs of functions, and pytrees of either."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from smcjax.core.pytree import PyTree, leaf_names, pytree
from smcjax.models import sites
from smcjax.models.bound import Bound


@pytree
class Prior:
    """A prior given by two functions of one particle.

    Particles move in the space that `sample` draws from, so it must have no equality
    constraint, such as a sum of one. Bounds are fine: return -inf outside them.

    Args:
        sample: `sample(key)` draws one value, which may be any pytree of real arrays.
        log_prob: `log_prob(value)` is its log density, a scalar, up to a constant.

    Example:
        >>> prior = Prior(lambda key: jax.random.normal(key, (3,)), lambda x: -0.5 * x @ x)
    """

    sample: Bound
    log_prob: Bound

    def __init__(
        self, sample: Callable[[Array], PyTree], log_prob: Callable[[PyTree], Array]
    ) -> None:
        for name, function in (("sample", sample), ("log_prob", log_prob)):
            if not callable(function):
                raise TypeError(f"Prior's {name} must be a function, not {function!r}.")
        vars(self).update(sample=Bound.of(sample), log_prob=Bound.of(log_prob))


def check_prior(prior: PyTree) -> None:
    """Refuse anything but a pytree of usable factors."""
    factors = jax.tree.leaves(prior, _is_factor)
    if not factors:
        raise ValueError("prior is empty; give it at least one distribution.")
    for name, factor in zip(leaf_names(prior, _is_factor), factors, strict=True):
        if not _is_factor(factor):
            raise TypeError(
                "prior must be a NumPyro distribution, a smcjax.Prior or a pytree of them, but "
                f"{name!r} is a {type(factor).__name__}."
            )
        if isinstance(factor, Distribution):
            sites.check_site(name, factor)


def draw(prior: PyTree, key: Array) -> PyTree:
    """One draw, unconstrained."""

    def draw_factor(factor: Prior | Distribution, key: Array) -> PyTree:
        value = factor.sample(key)
        return value if isinstance(factor, Prior) else sites.unconstrain(factor, value)

    factors, structure = jax.tree.flatten(prior, _is_factor)
    keys = jax.random.split(key, len(factors))
    return jax.tree.unflatten(structure, map(draw_factor, factors, keys))


def constrain(prior: PyTree, free: PyTree) -> tuple[PyTree, Array]:
    """The user's value at an unconstrained point, and the log prior density of that point."""
    structure: Any
    factors, structure = jax.tree.flatten(prior, _is_factor)
    values, terms = zip(*map(_constrain, factors, structure.flatten_up_to(free)), strict=True)
    return jax.tree.unflatten(structure, values), sum(terms, start=jnp.zeros(()))


def _constrain(factor: Prior | Distribution, free: PyTree) -> tuple[PyTree, Array]:
    if isinstance(factor, Prior):
        log_prob = jnp.asarray(factor.log_prob(free))
        if log_prob.shape:
            raise ValueError(
                f"Prior's log_prob returned shape {log_prob.shape}; it must return a scalar, so "
                "sum over the coordinates."
            )
        return free, log_prob
    value = sites.constrain(factor, free)
    return value, sites.log_density(factor, value) + sites.log_jacobian(factor, free, value)


def _is_factor(node: Any) -> bool:
    return isinstance(node, Prior | Distribution)
