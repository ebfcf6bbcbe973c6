"""One random variable with a NumPyro distribution, seen from the unconstrained space."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from smcjax.core.pytree import pytree, static

_WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)


@pytree
class Traits:
    """What is known of a site at compile time."""

    bounded: bool = static()  # on both sides, so that its unconstrained form is a logit
    proper: bool = static()


def check_site(name: str, distribution: dist.Distribution) -> None:
    """Refuse a prior that no kernel can move in."""
    if isinstance(_layers(distribution)[-1], dist.Delta):
        raise ValueError(
            f"The prior of {name!r} is a point mass. Pass the value as an argument, or record it "
            "with numpyro.deterministic."
        )
    if distribution.support.is_discrete:
        raise discrete_error(name)
    try:
        dist.biject_to(distribution.support)
    except NotImplementedError:
        raise ValueError(
            f"The support of {name!r}, {distribution.support}, has no unconstrained form. "
            "Reparametrise it, for example with numpyro.handlers.reparam."
        ) from None


def discrete_error(name: str) -> ValueError:
    """The refusal of a discrete parameter."""
    return ValueError(
        f"{name!r} is discrete, and only continuous parameters can be sampled. Sum it out of the "
        "likelihood, or pass its observed value if it is data."
    )


def is_improper(distribution: dist.Distribution) -> bool:
    """Whether the density is flat, in either of the ways that NumPyro has to say so."""
    *wrappers, core = _layers(distribution)
    switched_off = any(getattr(wrapper, "_mask", None) is False for wrapper in wrappers)
    return switched_off or isinstance(core, dist.ImproperUniform)


def traits(distribution: dist.Distribution) -> Traits:
    """Those of a site with this distribution."""
    support = distribution.support
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    return Traits(isinstance(support, dist.constraints.interval), not is_improper(distribution))


def sample(distribution: dist.Distribution, key: Array, shape: tuple[int, ...] = ()) -> Array:
    """A draw. An improper prior gives only a point from which to search for a mode."""
    if not is_improper(distribution):
        return distribution.sample(key, shape)
    free_shape = dist.biject_to(distribution.support).inverse_shape(distribution.shape(shape))
    return constrain(distribution, jax.random.uniform(key, free_shape, minval=-2, maxval=2))


def constrain(distribution: dist.Distribution, free: Array) -> Array:
    """Map an unconstrained array into the support."""
    return dist.biject_to(distribution.support)(free)


def unconstrain(distribution: dist.Distribution, value: Array) -> Array:
    """The inverse of `constrain`."""
    return dist.biject_to(distribution.support).inv(value)


def log_density(distribution: dist.Distribution, value: Array) -> Array:
    """The log density from which the site is drawn, which no array mask changes."""
    if is_improper(distribution):
        return jnp.zeros(())
    return jnp.sum(_layers(distribution)[-1].log_prob(value))


def log_jacobian(distribution: dist.Distribution, free: Array) -> Array:
    """The change of volume in `constrain`."""
    transform = dist.biject_to(distribution.support)
    return jnp.sum(transform.log_abs_det_jacobian(free, transform(free)))


def _layers(distribution: dist.Distribution) -> list[dist.Distribution]:
    if isinstance(distribution, _WRAPPERS):
        return [distribution, *_layers(distribution.base_dist)]
    return [distribution]
