"""`Model`: a prior and a likelihood."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.checks import calling
from smcjax.core.pytree import PyTree, pytree
from smcjax.models import prior as priors
from smcjax.models.bound import Bound, bind
from smcjax.models.host import USE_ON_HOST, OnHost, bind_on_host
from smcjax.models.joint import Joint, layout_of
from smcjax.models.likelihood import Likelihood, Reading

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    TypeError,  # a traced shape
)


@pytree
class Model:
    """A Bayesian model. It is a pytree whose leaves are the data and the prior's parameters.

    Args:
        prior: A NumPyro distribution, a `smcjax.Prior`, or a pytree of them. Particles have the
            same structure.
        log_likelihood: `log_likelihood(x, *args)` for one particle `x`: a scalar, or a vector
            with one term for each observation. Wrap one that JAX cannot trace in `smcjax.on_host`.
        args: The data. New arrays or floats of the same shapes reuse the compiled sampler.

    Example:
        >>> import numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x, y: dist.Normal(x).log_prob(y), (1.0,))
    """

    _joint: Joint

    def __init__(
        self, prior: PyTree, log_likelihood: Callable[..., Array], args: Sequence[Any] = ()
    ) -> None:
        priors.check_prior(prior)
        if isinstance(log_likelihood, OnHost):
            joint: Explicit = Hosted(prior, bind_on_host(log_likelihood, 0.0, args))
        else:
            joint = Explicit(prior, bind("log_likelihood", log_likelihood, args))
        vars(self).update(_joint=traceable(joint))


def model_of(joint: Joint) -> Model:
    """Wrap another kind of definition as a `Model`."""
    model = object.__new__(Model)
    vars(model).update(_joint=traceable(joint))
    return model


def traceable(joint: Any, check: Callable[[Any], Any] = layout_of) -> Any:
    """Check the model, and fix its data at compile time if it needs their values."""
    try:
        check(joint)
    except _NEEDS_VALUES:
        joint = dataclasses.replace(joint, function=joint.function.with_constant_data())
    check(joint)
    return joint


@pytree
class Explicit:
    """A `Joint` given by its two parts."""

    prior: PyTree
    function: Bound

    @property
    def likelihood(self) -> Likelihood | None:
        pointwise = layout_of(self).num_observations
        return Likelihood(self.function, _read, only_terms=True) if pointwise else None

    def draw(self, key: Array) -> tuple[PyTree, PyTree]:
        value = priors.sample(self.prior, key)
        return self.unconstrain(value), priors.traits(self.prior, value)

    def latent(self, free: PyTree) -> tuple[PyTree, Array]:
        return priors.constrain(self.prior, free)

    def constrain(self, free: PyTree) -> PyTree:
        return self.latent(free)[0]

    def unconstrain(self, value: PyTree) -> PyTree:
        return priors.unconstrain(self.prior, value)

    def log_densities(self, free: PyTree) -> tuple[Array, Array]:
        log_prior, terms = self.log_terms(free)
        return log_prior, jnp.sum(terms)

    def with_log_prior(self, free: PyTree) -> tuple[PyTree, Array]:
        value, log_jacobian = self.latent(free)
        return value, priors.log_prob(self.prior, value) + log_jacobian

    def terms(self, value: PyTree, log_prior: Array) -> Any:
        with calling("log_likelihood(x, *args)", USE_ON_HOST):
            return self.function(value)

    def log_terms(self, free: PyTree) -> tuple[Array, Array]:
        value, log_prior = self.with_log_prior(free)
        terms = self.terms(value, log_prior)
        if not isinstance(terms, Array | float | int) and not hasattr(terms, "dtype"):
            raise TypeError(f"log_likelihood must return an array, not a {type(terms).__name__}.")
        terms = jnp.asarray(terms)
        if terms.ndim > 1:
            raise ValueError(
                f"log_likelihood returned shape {terms.shape}; it must return a scalar, or a "
                "vector with one term for each observation. Check for unintended broadcasting, "
                "then sum the other axes."
            )
        if terms.dtype.kind in "bc":
            raise TypeError(
                f"log_likelihood returned {terms.dtype}; it must return real numbers. For a "
                "constraint, use jnp.where(condition, 0.0, -jnp.inf)."
            )
        return log_prior, terms.astype(float)


@pytree
class Hosted(Explicit):
    """Its likelihood runs on the host, and only where the prior allows."""

    @property
    def likelihood(self) -> Likelihood | None:
        return super().likelihood and Likelihood(self.function, _read_on_host, only_terms=True)

    def terms(self, value: PyTree, log_prior: Array) -> Any:
        return self.function(None, value, jnp.isfinite(log_prior))


def _read(function: Callable[[PyTree], Any], value: PyTree) -> Reading:
    return Reading({"y": jnp.asarray(function(value), float)}, {})


def _read_on_host(function: Bound, value: PyTree) -> Reading:
    return _read(lambda x: function(None, x), value)
