"""The count of a model's evaluations, and of their faults."""

from typing import Self

from jax import Array

from .._backend import at, pytree, xp


@pytree
class Counts:
    """Evaluations of the likelihood, and how many were NaN, +inf, or cut off by a start.

    A kernel that loops also counts its surplus, and the times that the budget cut it short.
    """

    totals: Array  # one array, since every array costs a step an operation

    @classmethod
    def zero(cls) -> Self:
        """No evaluations."""
        return cls(xp.zeros(6, xp.int32))

    @classmethod
    def of(cls, nans: Array, infinities: Array, uncovered: Array) -> Self:
        """Count a batch of evaluations, given a mask of each fault."""
        none = xp.zeros_like(nans)
        masks = xp.array([~none, nans, infinities, uncovered, none, none])
        return cls(masks.sum(axis=1, dtype=xp.int32))

    def with_waste(self, surplus: Array | int = 0, cut_short: Array | bool = False) -> Self:
        """Note the evaluations that a loop turned out not to need, or that it did not finish."""
        return type(self)(at(self.totals)[4:].add(xp.array([surplus, cut_short], xp.int32)))

    @property
    def evaluations(self) -> Array:
        return self.totals[0]

    @property
    def nans(self) -> Array:
        return self.totals[1]

    @property
    def infinities(self) -> Array:
        return self.totals[2]

    @property
    def uncovered(self) -> Array:
        return self.totals[3]

    @property
    def surplus(self) -> Array:
        return self.totals[4]

    @property
    def cut_short(self) -> Array:
        return self.totals[5] > 0

    def with_evaluations(self, count: Array | int) -> Self:
        """The same faults, in so many evaluations."""
        return type(self)(at(self.totals)[0].set(count))

    def summed(self) -> Self:
        """The sum of a stack of counts."""
        return type(self)(xp.sum(self.totals, axis=0, dtype=xp.int32))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.totals + other.totals)
