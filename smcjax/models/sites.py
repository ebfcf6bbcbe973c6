"""One random variable with a NumPyro distribution, seen from the unconstrained space."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

_WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)


def check_site(name: str, distribution: dist.Distribution) -> None:
    """Refuse a prior that a run cannot start from, or that no kernel can move in."""
    *wrappers, core = _layers(distribution)
    switched_off = any(getattr(wrapper, "_mask", None) is False for wrapper in wrappers)
    if switched_off or isinstance(core, dist.ImproperUniform):
        raise ValueError(
            f"The prior of {name!r} is improper, so there are no prior draws to start from and "
            "no evidence. Give it a proper distribution, however wide."
        )
    if isinstance(core, dist.Delta):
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


def constrain(distribution: dist.Distribution, free: Array) -> Array:
    """Map an unconstrained array into the support."""
    return dist.biject_to(distribution.support)(free)


def unconstrain(distribution: dist.Distribution, value: Array) -> Array:
    """The inverse of `constrain`."""
    return dist.biject_to(distribution.support).inv(value)


def log_density(distribution: dist.Distribution, value: Array) -> Array:
    """The log density from which the site is drawn, which no mask changes."""
    return jnp.sum(_layers(distribution)[-1].log_prob(value))


def log_jacobian(distribution: dist.Distribution, free: Array, value: Array) -> Array:
    """The change of volume from `free` to `value`."""
    return jnp.sum(dist.biject_to(distribution.support).log_abs_det_jacobian(free, value))


def _layers(distribution: dist.Distribution) -> list[dist.Distribution]:
    if isinstance(distribution, _WRAPPERS):
        return [distribution, *_layers(distribution.base_dist)]
    return [distribution]
