"""Priors: NumPyro distributions, pairs of functions, and pytrees of either."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from ..backend import PyTree, check, leaf_names, pytree, static
from . import _sites as sites
from ._bound import Bound


@pytree
class Prior:
    """A prior given by two functions of one particle.

    The built-in kernels move in the space that `sample` draws from, so its real arrays must have
    no equality constraint, such as a sum of one. `log_prob` must be -inf outside the support.

    Args:
        sample: `sample(key)` draws one value, which may be any pytree of real, integer or
            boolean arrays.
        log_prob: `log_prob(value)` is its normalised log density, a scalar.

    Example:
        >>> import jax, smcjax
        >>> prior = smcjax.Prior(jax.random.logistic, jax.scipy.stats.logistic.logpdf)
    """

    sample: Callable[[Array], PyTree] = static()
    log_prob: Callable[[PyTree], Array] = static()

    def __init__(
        self, sample: Callable[[Array], PyTree], log_prob: Callable[[PyTree], Array]
    ) -> None:
        check.function("Prior's sample", sample)
        check.function("Prior's log_prob", log_prob)
        vars(self).update(sample=sample, log_prob=log_prob)


def check_prior(prior: PyTree, argument: str = "prior") -> None:
    """Refuse anything but a pytree of usable factors."""
    factors = jax.tree.leaves(prior, is_factor)
    if not factors:
        raise ValueError(f"{argument} is empty; give it at least one distribution.")
    for name, factor in zip(leaf_names(prior, is_factor), factors, strict=True):
        if not is_factor(factor):
            raise TypeError(
                f"{argument} must be a NumPyro distribution, a smcjax.Prior or a pytree of them, "
                f"but {name!r} is a {type(factor).__name__}."
            )
        if isinstance(factor, Distribution):
            sites.check_site(name, factor)


def bind_prior(prior: PyTree, argument: str = "prior") -> Bound:
    """Check a prior, and hold it as a function of no inputs, since it may run the user's code."""
    check_prior(prior, argument)
    return Bound.of(given, prior)


def given(prior: PyTree) -> PyTree:
    """The function that `bind_prior` binds."""
    return prior


def is_factor(node: Any) -> bool:
    """Whether a node of a prior's pytree is one distribution."""
    return isinstance(node, Prior | Distribution)


def sample(prior: PyTree, key: Array) -> PyTree:
    """One draw."""
    factors, structure = jax.tree.flatten(prior, is_factor)
    keys = jax.tree.unflatten(structure, list(jax.random.split(key, len(factors))))
    return _each(prior, keys, sites.sample, _custom_sample)


def traits(prior: PyTree, value: PyTree) -> PyTree:
    """The `Traits` of each array of a value."""
    custom = sites.Traits(bounded=False, proper=True)
    return _each(
        prior, value, lambda x, _: sites.traits(x), lambda _, x: jax.tree.map(lambda _: custom, x)
    )


def unconstrain(prior: PyTree, value: PyTree) -> PyTree:
    """The unconstrained point of a user's value."""
    return _each(prior, value, sites.unconstrain, lambda _, part: part)


def constrain(prior: PyTree, free: PyTree) -> tuple[PyTree, Array]:
    """The user's value at an unconstrained point, and the log Jacobian."""
    value = _each(prior, free, sites.constrain, lambda _, part: part)
    return value, _total(_each(prior, free, sites.log_jacobian, lambda *_: 0))


def log_prob(prior: PyTree, value: PyTree) -> Array:
    """The log density of a value in the support."""
    return _total(_each(prior, value, sites.log_density, _custom_log_prob))


def supports(prior: PyTree, value: PyTree) -> Array:
    """Whether a value lies in the support of every NumPyro distribution."""
    outside = _each(prior, value, lambda factor, x: ~jnp.all(factor.support(x)), lambda *_: 0)
    return _total(outside) == 0


def _custom_sample(factor: Prior, key: Array) -> PyTree:
    return jax.tree.map(jnp.asarray, factor.sample(key))


def _custom_log_prob(factor: Prior, value: PyTree) -> Array:
    log_prob = jnp.asarray(factor.log_prob(value))
    if log_prob.shape:
        raise ValueError(
            f"Prior's log_prob returned shape {log_prob.shape}; it must return a scalar, so "
            "sum over the coordinates."
        )
    return log_prob


def _each(
    prior: PyTree, tree: PyTree, of_numpyro: Callable[..., Any], of_custom: Callable[..., Any]
) -> PyTree:
    """Apply one of two functions to each factor and its part of `tree`."""

    def apply(factor: Prior | Distribution, part: PyTree) -> PyTree:
        return (of_custom if isinstance(factor, Prior) else of_numpyro)(factor, part)

    return jax.tree.map(apply, prior, tree, is_leaf=is_factor)


def _total(terms: PyTree) -> Array:
    return sum(jax.tree.leaves(terms), start=jnp.zeros(()))
