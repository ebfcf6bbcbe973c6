"""The part of a model that a result keeps, in order to score each observation later."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, pytree, static

Axes = tuple[str | None, ...]  # None for an axis without a name


def to_power(log_terms: Array, powers: Array | None) -> Array:
    """At the power 0 a term is gone, even if it rules the point out."""
    if powers is None:
        return log_terms
    return powers * jnp.where(powers > 0, log_terms, 0)


class Named(NamedTuple):
    """The names of an array's axes."""

    name: str
    axes: Axes


@pytree
class Reading:
    """What a model says at one particle, by the name of each site."""

    log_terms: dict[str, Array]
    data: dict[str, Array]
    # Of parameters and data. A site's terms lack the event axes of its data, which come last.
    axes: tuple[Named, ...] = static(default=())
    log_priors: dict[str, Array] = field(default_factory=dict)  # scalars, without Jacobians


@pytree
class Likelihood:
    """A user's function with its data. Files and pickles leave it out, since it holds code."""

    source: PyTree
    read: Callable[[Any, PyTree], Reading] = static()
    only_terms: bool = static(default=False)  # no data and no axes to report
    count: int | None = static(default=None)  # read only this many observations, from the first
    on_host: bool = static(default=False)  # where it must not get a point outside the prior

    def __call__(self, particle: PyTree) -> Reading:
        reading = self.read(self.source, particle)
        terms, data = reading.log_terms, reading.data
        if self.count is None:
            return reading
        rows: dict[str, Any]
        if any(x.ndim for x in terms.values()):
            rows = {name: slice(self.count) if x.ndim else ... for name, x in terms.items()}
        else:  # each site is one observation
            rows = dict.fromkeys(list(terms)[: self.count], ...)
        terms, data = ({k: x[k][rows[k]] for k in rows if k in x} for x in (terms, data))
        return replace(reading, log_terms=terms, data=data)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()

    def __deepcopy__(self, memo: object) -> Self:
        return self
