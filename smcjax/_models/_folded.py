"""A model whose labels can be swapped, or signs flipped, with one copy of each of its modes."""

import math
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, leaf_names, pytree, static, xp
from ._joint import Layout
from ._likelihood import Likelihood
from ._reduced import key_of_digits

Axis = tuple[str, int]  # of a site


class Symmetry(NamedTuple):
    """Changes of the parameters that leave both the prior and the likelihood as they are."""

    permuted: tuple[Axis, ...]  # these axes have an entry for each label, in any order
    flipped: tuple[Axis, ...]  # a label's entries on these can change their signs together
    line: tuple[int, ...]  # for each label, a coordinate that follows both changes

    @classmethod
    def of(cls, stored: Any) -> Self:
        """From the lists of a checkpoint."""
        permuted, flipped = (tuple(map(tuple, axes)) for axes in stored[:2])
        return cls(permuted, flipped, tuple(stored[2]))

    @property
    def log_order(self) -> float:
        """The log of the number of changes."""
        count = len(self.line)
        return bool(self.permuted) * math.lgamma(count + 1) + bool(self.flipped) * count * math.log(
            2
        )

    def changed(self, values: PyTree, order: Array, signs: Array) -> PyTree:
        """The user's values with these signs for the labels, and then with those in this order."""

        def change(name: str, value: Array) -> Array:
            for axis in (axis for site, axis in self.flipped if site == name):
                value = value * signs.reshape(-1, *[1] * (value.ndim - axis - 1))
            for axis in (axis for site, axis in self.permuted if site == name):
                value = xp.take(value, order, axis)
            return value

        leaves, structure = jax.tree.flatten(values)
        return jax.tree.unflatten(structure, map(change, leaf_names(values), leaves))


@pytree
class Folded:
    """A `Joint` on which the line's coordinates rise from label to label, or are positive, or both.

    It holds the logs of the rises. Its prior is multiplied by the number of changes, so the
    evidence stays the same, and `constrain` makes one of the changes at random.
    """

    inner: Any
    layout: Layout = static()  # of both
    symmetry: Symmetry = static()

    keeps_steps: ClassVar[bool] = True
    on_host: ClassVar[bool] = False

    @property
    def likelihood(self) -> Likelihood | None:
        return self.inner.likelihood

    def make_calls(self) -> None:
        self.inner.make_calls()

    def workload(self, free: PyTree) -> tuple[Array, Array]:
        return self.log_densities(free)

    def draw(self, key: Array) -> tuple[PyTree, PyTree]:
        free, traits = self.inner.draw(key)
        return self._folded(free), traits

    def log_densities(self, free: PyTree) -> tuple[Array, Array]:
        unfolded, log_jacobian = self._unfolded(free)
        log_prior, log_likelihood = self.inner.log_densities(unfolded)
        return log_prior + log_jacobian + self.symmetry.log_order, log_likelihood

    def log_terms(self, free: PyTree) -> tuple[Array, Array]:
        return self.log_densities(free)

    def constrain(self, free: PyTree) -> PyTree:
        count, symmetry = len(self.symmetry.line), self.symmetry
        draws = jax.random.uniform(key_of_digits(free), (2, count))
        order, signs = jnp.argsort(draws[0]), jnp.where(draws[1] < 0.5, 1.0, -1.0)
        values = symmetry.changed(self.inner.latent(self._unfolded(free)[0])[0], order, signs)
        return self.inner.constrain(self.inner.unconstrain(values))

    def latent(self, free: PyTree) -> tuple[PyTree, Array]:
        unfolded, own = self._unfolded(free)
        values, log_jacobian = self.inner.latent(unfolded)
        return values, log_jacobian + own

    def unconstrain(self, value: PyTree) -> PyTree:
        return self._folded(self.inner.unconstrain(value))

    def around(self, whole: object) -> Self:
        """The same of another form of the user's model."""
        inner = self.inner.around(whole) if hasattr(self.inner, "around") else whole
        return replace(self, inner=inner)

    @property
    def whole(self) -> Any:
        """The user's model."""
        return getattr(self.inner, "whole", self.inner)

    def _unfolded(self, free: PyTree) -> tuple[PyTree, Array]:
        logs, are_logs = self._line_of(free), self._are_logs
        rises = jnp.where(are_logs, jnp.exp(jnp.where(are_logs, logs, 0)), logs)
        line = jnp.cumsum(rises) if self.symmetry.permuted else rises
        return self._with_line(free, line), jnp.sum(logs, where=are_logs)

    def _folded(self, free: PyTree) -> PyTree:
        symmetry, line = self.symmetry, self._line_of(free)
        signs = jnp.where((line < 0) & bool(symmetry.flipped), -1.0, 1.0)
        order = jnp.argsort(signs * line) if symmetry.permuted else jnp.arange(line.size)
        line = (signs * line)[order]
        rises = jnp.diff(line, prepend=0) if symmetry.permuted else line
        free = self.inner.unconstrain(symmetry.changed(self.inner.latent(free)[0], order, signs))
        return self._with_line(free, jnp.where(self._are_logs, jnp.log(rises), rises))

    @property
    def _are_logs(self) -> np.ndarray:
        return (np.arange(len(self.symmetry.line)) > 0) | bool(self.symmetry.flipped)

    def _line_of(self, free: PyTree) -> Array:
        return self.layout.flatten(free).position[np.array(self.symmetry.line)]

    def _with_line(self, free: PyTree, line: Array) -> PyTree:
        point = self.layout.flatten(free)
        position = point.position.at[np.array(self.symmetry.line)].set(line)
        return self.layout.unflatten(point._replace(position=position))
