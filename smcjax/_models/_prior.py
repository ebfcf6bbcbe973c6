"""Priors: distributions, pairs of functions, maps of the unit cube, and pytrees of those."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from .._backend import PyTree, check, leaf_names, pytree, static
from . import _sites as sites
from ._bound import Bound
from ._cube import Transform
from ._scipy import from_scipy, is_scipy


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


def periodic(distribution: Any) -> "Periodic":
    """Mark a prior whose two bounds are the same point, as those of a phase are.

    A posterior that straddles the bounds is then fitted as one mode, which saves calls of a
    likelihood on the host. The answer does not depend on the mark.

    Args:
        distribution: One of NumPyro's or SciPy's, on an interval.

    Example:
        >>> import numpy as np, scipy.stats, smcjax
        >>> phase = smcjax.periodic(scipy.stats.uniform(0, 2 * np.pi))
        >>> model = smcjax.Model(phase, smcjax.on_host(lambda x: 50 * np.cos(x)))
    """
    if isinstance(distribution, Distribution):
        bounded = sites.traits(distribution).bounded
    else:
        has_support = is_scipy(distribution) and hasattr(distribution, "support")
        bounded = has_support and bool(np.isfinite(distribution.support()).all())
    if not bounded:
        raise ValueError(f"periodic needs a distribution with two bounds, not {distribution!r}.")
    return Periodic(distribution)


@pytree
class Periodic:
    factor: Any

    def draw(self, key: Array) -> tuple[Array, sites.Traits]:
        free, traits = _usable(self.factor).draw(key)
        return free, replace(traits, periodic=(True,))

    def at(self, free: Array) -> tuple[PyTree, Array, Array, PyTree]:
        return _usable(self.factor).at(free)

    def unconstrain(self, value: Array) -> Array | None:
        return _usable(self.factor).unconstrain(value)


class _Site(NamedTuple):
    """A NumPyro distribution, with the methods that every factor has."""

    distribution: Distribution

    def draw(self, key: Array) -> tuple[PyTree, PyTree]:
        """An unconstrained draw, and the `Traits` of each of its arrays."""
        value = sites.sample(self.distribution, key)
        return self.unconstrain(value), sites.traits(self.distribution)

    def at(self, free: Array) -> tuple[PyTree, Array, Array, PyTree]:
        """The value, the log Jacobian, the log density of `free`, and the value for the host."""
        value = sites.constrain(self.distribution, free)
        log_jacobian = jnp.sum(sites.log_jacobians(self.distribution, free))
        return (
            value,
            log_jacobian,
            sites.log_density(self.distribution, value) + log_jacobian,
            value,
        )

    def unconstrain(self, value: Array) -> Array | None:
        """The inverse, if there is one."""
        return sites.unconstrain(self.distribution, value)


class _Custom(NamedTuple):
    prior: Prior

    def draw(self, key: Array) -> tuple[PyTree, PyTree]:
        value, traits = _custom_sample(self.prior, key), sites.Traits(bounded=False, proper=True)
        return value, jax.tree.map(lambda _: traits, value)

    def at(self, free: PyTree) -> tuple[PyTree, Array, Array, PyTree]:
        return free, jnp.zeros(()), _custom_log_prob(self.prior, free), free

    def unconstrain(self, value: PyTree) -> PyTree:
        return value


def checked_prior(prior: PyTree, argument: str = "prior", on_host: bool = False) -> PyTree:
    """A pytree of usable factors, with SciPy's distributions converted."""

    def checked(name: str, factor: object) -> Any:
        if isinstance(factor, Periodic):
            return Periodic(checked(name, factor.factor))
        factor = from_scipy(name, factor, on_host) if is_scipy(factor) else factor
        if not is_factor(factor):
            raise TypeError(
                f"{argument} must be a NumPyro distribution, a frozen SciPy one, a smcjax.Prior, a "
                f"prior_transform or a pytree of them, but {name!r} is a {type(factor).__name__}."
            )
        if isinstance(factor, Distribution):
            sites.check_site(name, factor)
        return factor

    factors, structure = jax.tree.flatten(prior, is_factor)
    if not factors:
        raise ValueError(f"{argument} is empty; give it at least one distribution.")
    return jax.tree.unflatten(structure, map(checked, leaf_names(prior, is_factor), factors))


def bind_prior(prior: PyTree, argument: str = "prior", on_host: bool = False) -> Bound:
    """Check a prior, and hold it as a function of no inputs, since it may run the user's code."""
    return Bound.of(given, checked_prior(prior, argument, on_host))


def given(prior: PyTree) -> PyTree:
    """The function that `bind_prior` binds."""
    return prior


def is_factor(node: object) -> bool:
    """Whether a node of a prior's pytree is one distribution."""
    return isinstance(node, Prior | Distribution | Transform | Periodic)


def draw(prior: PyTree, key: Array) -> tuple[PyTree, PyTree]:
    """One unconstrained draw, and the `Traits` of each of its arrays."""
    return _of_factors(prior, _keys(prior, key), "draw")


def at(prior: PyTree, free: PyTree) -> dict[str, tuple[PyTree, Array]]:
    """The user's value with the log Jacobian, with the log density, and as the host takes it."""
    value, log_jacobians, log_priors, deferred = _of_factors(prior, free, "at")
    return {
        "latent": (value, _total(log_jacobians)),
        "with_log_prior": (value, _total(log_priors)),
        "for_host": (deferred, _total(log_priors)),
    }


def unconstrain(prior: PyTree, value: PyTree) -> PyTree:
    """The unconstrained point of a user's value, or None if a factor has no inverse."""
    structure, parts = _called(prior, value, "unconstrain")
    return None if any(x is None for x in parts) else jax.tree.unflatten(structure, parts)


def log_densities(prior: PyTree, value: PyTree) -> dict[str, Array]:
    """Each factor's at a user's value, by name, or nothing if a factor has no known density."""
    if (free := unconstrain(prior, value)) is None:
        return {}
    found = zip(leaf_names(prior, is_factor), _called(prior, free, "at")[1], strict=True)
    return {name: log_prior - log_jacobian for name, (_, log_jacobian, log_prior, _) in found}


def sample(start: PyTree, key: Array) -> PyTree:
    """One draw from NumPyro's distributions and `Prior`s, in the user's terms."""
    return _each(start, _keys(start, key), sites.sample, _custom_sample)


def log_prob(start: PyTree, value: PyTree) -> Array:
    """Their log density at a value in the support."""
    return _total(_each(start, value, sites.log_density, _custom_log_prob))


def supports(start: PyTree, value: PyTree) -> Array:
    """Whether a value lies in the support of every NumPyro distribution."""
    outside = _each(start, value, lambda factor, x: ~jnp.all(factor.support(x)), lambda *_: 0)
    return _total(outside) == 0


def _usable(factor: object) -> Any:
    if isinstance(factor, Distribution):
        return _Site(factor)
    return _Custom(factor) if isinstance(factor, Prior) else factor


def _called(prior: PyTree, tree: PyTree, method: str) -> tuple[object, list[Any]]:
    """The prior's structure, and what a method of each factor gives for its part of `tree`."""
    factors, structure = jax.tree.flatten(prior, is_factor)
    pairs = zip(factors, structure.flatten_up_to(tree), strict=True)  # type: ignore[attr-defined]
    return structure, [getattr(_usable(factor), method)(part) for factor, part in pairs]


def _of_factors(prior: PyTree, tree: PyTree, method: str) -> tuple[Any, ...]:
    """A pytree for each output of a method of the factors."""
    structure, outputs = _called(prior, tree, method)
    return tuple(jax.tree.unflatten(structure, x) for x in zip(*outputs, strict=True))


def _keys(prior: PyTree, key: Array) -> PyTree:
    factors, structure = jax.tree.flatten(prior, is_factor)
    return jax.tree.unflatten(structure, list(jax.random.split(key, len(factors))))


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
