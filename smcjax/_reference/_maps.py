"""Bijections that bring a posterior closer to normal, and chains of them. Points are columns.

A map goes from bent points to straight ones and back. Both ways give the log volume,
log |d bent / d straight|.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

from jax import Array
from jax.typing import ArrayLike

from .._backend import finite, xp
from .._core import accurate_mean, average

# From the gradient of a log density of bent points to that of straight ones, given the power to
# which the volume is to count. Maps write it out, so that it needs no compiling.
PullBack = Callable[[Array, ArrayLike], Array]


class Bent(NamedTuple):
    """Points on their way back to the model's coordinates."""

    values: Array
    log_volume: Array
    pull_back: PullBack | None = None  # a map that only serves draws has none

    @classmethod
    def unchanged(cls, values: Array) -> Self:
        """What the identity gives."""
        return cls(values, xp.zeros(()), lambda gradient, power: gradient)

    def scores(self, gradient: Array, power: ArrayLike = 1.0) -> Array:
        """The gradient at the straight points of a log density whose volume has this power."""
        assert self.pull_back is not None
        return finite(self.pull_back(gradient, power))


class Map(Protocol):
    def straighten(self, values: Array) -> tuple[Array, Array]: ...

    def bend(self, values: Array) -> Bent: ...


class Chain(NamedTuple):
    """The maps in the order in which they straighten. None stands for one that is left out."""

    maps: Sequence[Map | None]

    def straighten(self, values: Array) -> tuple[Array, Array]:
        log_volume = xp.zeros(values.shape[1])
        for link in filter(None, self.maps):
            values, own = link.straighten(values)
            log_volume = log_volume + own
        return values, log_volume

    def bend(self, values: Array) -> Bent:
        log_volume, pull_backs = xp.zeros(values.shape[1]), []
        for link in filter(None, reversed(self.maps)):
            values, own, pull_back = link.bend(values)
            log_volume = log_volume + own
            pull_backs.append(pull_back)

        def whole(gradient: Array, power: ArrayLike) -> Array:
            for pull_back in reversed(pull_backs):
                assert pull_back is not None
                gradient = pull_back(gradient, power)
            return gradient

        return Bent(values, log_volume, whole)


class Units(NamedTuple):
    """Each coordinate less its centre, over its scale."""

    centre: Array
    scale: Array

    @classmethod
    def fitted(cls, values: Array, weights: Array) -> Self:
        """The mean and the standard deviation."""
        centre = accurate_mean(weights, values)[:, None]
        scale = xp.sqrt(average(weights, (values - centre) ** 2))[:, None]
        return cls(centre, xp.maximum(scale, 1e-30))

    def straighten(self, values: Array) -> tuple[Array, Array]:
        return (values - self.centre) / self.scale, xp.sum(xp.log(self.scale))

    def bend(self, values: Array) -> Bent:
        return Bent(self.centre + self.scale * values, xp.sum(xp.log(self.scale)))


def standardised(values: Array, weights: Array) -> Array:
    """Each row with the mean 0 and the variance 1."""
    return Units.fitted(values, weights).straighten(values)[0]
