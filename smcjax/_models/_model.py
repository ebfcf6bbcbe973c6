"""`Model`: a prior and a likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, call_with_key, calling, pytree
from .._core import Point
from . import _prior as priors
from ._bound import Function, bind
from ._flat import FlatModel
from ._host import USE_ON_HOST, OnHost, bind_on_host
from ._joint import Joint, check_sites, layout_of
from ._likelihood import Likelihood, Reading, to_power
from ._tracing import Definition
from ._watch import NO_TICKET


class Model(Definition):
    """A Bayesian model. It is a pytree whose leaves are the data and the prior's parameters.

    Its functions are traced now, so it keeps the values that they read now.

    Args:
        prior: A NumPyro distribution, a frozen SciPy one, a `smcjax.Prior`, a `prior_transform`,
            or a pytree of them. Particles have the same structure.
        log_likelihood: `log_likelihood(x, *args)` for one particle `x`: a scalar, or a vector
            with one term for each observation. Wrap one that JAX cannot trace in `smcjax.on_host`.
        args: The data, which the function gets as they are. New data of the same shapes reuse the
            compiled sampler.

    Example:
        >>> import numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x, y: dist.Normal(x).log_prob(y), (1.0,))
    """

    def __init__(
        self,
        prior: PyTree,
        log_likelihood: Callable[..., Array] | OnHost,
        args: Sequence[object] = (),
    ) -> None:
        law = priors.bind_prior(prior, on_host=isinstance(log_likelihood, OnHost))
        if isinstance(log_likelihood, OnHost):
            joint: Explicit = Hosted(law, bind_on_host(log_likelihood, 0.0, args))
        else:
            joint = Explicit(law, bind("log_likelihood", log_likelihood, args))
        self._define(joint)

    @property
    def _joint(self) -> Joint:
        return self._traced()

    def _define(self, joint: Joint) -> None:
        vars(self).update(_source=joint)
        layout_of(self._joint)

    @staticmethod
    def _make_calls(source: Joint) -> None:
        source.make_calls()


def model_of(joint: Joint) -> Model:
    """Wrap another kind of definition as a `Model`."""
    model = object.__new__(Model)
    model._define(joint)
    return model


@pytree
class Explicit:
    """A `Joint` given by its two parts."""

    prior: Function
    function: Function
    watcher: Array | None = field(default=None, kw_only=True)  # a ticket, for calls of the host
    powers: Array | None = field(default=None, kw_only=True)  # of the likelihood's terms

    keeps_steps: ClassVar[bool] = True
    on_host: ClassVar[bool] = False

    @property
    def ticket(self) -> Array:
        """By which the host knows whose call it has."""
        return jnp.int32(NO_TICKET) if self.watcher is None else self.watcher

    @property
    def likelihood(self) -> Likelihood | None:
        if not layout_of(self).num_observations:
            return None
        source = self.prior.only(_at_value), self.function
        read = _read_on_host if self.on_host else _read
        return Likelihood(source, read, only_terms=True, on_host=self.on_host)

    def with_powers(self, powers: dict[str, Array]) -> Self:
        """With one for each term, by the name of its site."""
        return replace(self, powers=powers["y"])

    def make_calls(self) -> None:
        free = self.draw(jax.random.key(0))[0]
        check_sites(free)
        self.log_terms(free)
        self.prior.apply(_at_value, self.constrain(free))

    def workload(self, free: PyTree) -> PyTree:
        return self.log_densities(free)

    def draw(self, key: Array) -> tuple[PyTree, PyTree]:
        return self.prior.apply(_draw, key)

    def latent(self, free: PyTree) -> tuple[PyTree, Array]:
        return self.prior.apply(_at_point, free, part="latent")

    def constrain(self, free: PyTree) -> PyTree:
        return self.latent(free)[0]

    def unconstrain(self, value: PyTree) -> PyTree:
        if (free := self.prior.apply(_at_value, value, part="free")) is None:
            raise TypeError(
                "This call must turn parameters back into points of the unit cube, but the prior "
                "has no inverse. Leave out start and any kernel or proposal that works in the "
                "parameters' own units, or write the prior as continuous distributions."
            )
        return free

    def log_densities(self, free: PyTree) -> tuple[Array, Array]:
        log_prior, terms = self.log_terms(free)
        return log_prior, jnp.sum(terms)

    def with_log_prior(self, free: PyTree) -> tuple[PyTree, Array]:
        """The parameters as the likelihood or the simulator takes them, and the log prior."""
        part = "for_host" if self.on_host else "with_log_prior"
        return self.prior.apply(_at_point, free, part=part)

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
        return log_prior, to_power(terms.astype(float), self.powers)


@pytree
class Hosted(Explicit):
    """Its likelihood runs on the host, and only where the prior allows."""

    on_host = True

    def make_calls(self) -> None:
        super().make_calls()
        self.terms(self.constrain(self.draw(jax.random.key(0))[0]), jnp.zeros(()))

    def terms(self, value: PyTree, log_prior: Array) -> Any:
        return self.function(None, value, jnp.isfinite(log_prior) * self.ticket)


def _draw(prior: Callable[[], PyTree], key: Array) -> tuple[PyTree, PyTree]:
    return call_with_key(lambda own: priors.draw(prior(), own), key)


def _at_point(prior: Callable[[], PyTree], free: PyTree) -> dict[str, Any]:
    return priors.at(prior(), free)


def _at_value(prior: Callable[[], PyTree], value: PyTree) -> dict[str, Any]:
    law = prior()
    return {"free": priors.unconstrain(law, value), "densities": priors.log_densities(law, value)}


def log_prior_at(model: FlatModel, point: Point) -> Array:
    """It calls no likelihood."""
    joint, free = model.joint, model.layout.unflatten(point)
    if isinstance(joint, Explicit):
        return joint.with_log_prior(free)[1].astype(float)
    return joint.log_densities(free)[0].astype(float)  # the compiler leaves out the likelihood


def reader_of(joint: Joint) -> Likelihood | None:
    """Its likelihood or, if that has no exact terms, what reads its prior alone."""
    if joint.likelihood or not isinstance(joint, Explicit):
        return joint.likelihood
    return Likelihood(joint.prior.only(_at_value), _read_prior, only_terms=True)


def _read_prior(prior: Function, value: PyTree) -> Reading:
    return Reading({}, {}, log_priors=prior.apply(_at_value, value, part="densities"))


def _read(source: tuple[Function, Callable[[PyTree], object]], value: PyTree) -> Reading:
    terms = {"y": jnp.asarray(source[1](value), float)}
    return replace(_read_prior(source[0], value), log_terms=terms)


def _read_on_host(source: tuple[Function, Function], value: PyTree) -> Reading:
    return _read((source[0], lambda x: source[1](None, x, jnp.int32(NO_TICKET))), value)
