"""Priors that are NumPy maps of the unit cube, as nested samplers take them.

The sampler moves the logits of a point of the cube. A function on the host gets the map's values
straight from NumPy, so they keep all 64 bits whatever JAX's precision.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .._backend import PyTree, check, pytree, static
from ._arguments import with_arrays
from ._host import Deferred, call_on_host
from ._sites import Traits

_EDGE, _LEAST = 2.0**-53, 1e-300  # the nearest that a coordinate can come to 1, and to 0
_MARGIN = 1 / 8

Batched = Callable[[Any], PyTree]  # a function of many points, on a first axis


def prior_transform(
    function: Callable[[np.ndarray], PyTree],
    dimension: int,
    *,
    periodic: Sequence[int] = (),
    batched: bool = False,
) -> "Transform":
    """A prior for `smcjax.Model`, as the map from the unit cube that dynesty or nautilus takes.

    It has no gradient, and no inverse, which a `start` or a kernel of your own would need.

    Args:
        function: It takes a NumPy vector of numbers between 0 and 1, which it may overwrite, and
            returns the parameters as an array or a dictionary. It must not call JAX.
        dimension: The length of that vector.
        periodic: The entries of the vector for which 0 and 1 are the same point, as for a phase.
        batched: Whether the function takes many points, on a first axis.

    Example:
        >>> import numpy as np, smcjax
        >>> prior = smcjax.prior_transform(lambda u: u * [10, 2 * np.pi], 2, periodic=[1])
        >>> model = smcjax.Model(prior, smcjax.on_host(lambda x: x[0] * np.cos(x[1])))
    """
    check.function("function", function)
    size = check.count("dimension", dimension)
    entries = np.asarray(periodic if periodic is not None else ())
    if entries.size and (entries.dtype.kind not in "iu" or np.any(abs(entries + 0.5) > size)):
        raise ValueError(f"periodic must list indices below dimension={size}, not {periodic!r}.")
    marks = np.isin(np.arange(size), entries % size)
    own = function if check.flag("batched", batched) else _ByPoint(function)
    cube = OnCube(own, (size,))
    return Transform(cube, (size,), tuple(marks.tolist()), cube.reach)


class OnCube:
    """A map of many points of the cube, as a function of their logits."""

    def __init__(self, function: Batched, shape: tuple[int, ...]) -> None:
        self._function = function
        middle = function(np.full((1, *shape), 0.5))
        if not _is_finite(middle):
            raise ValueError(
                f"At the middle of the unit cube the prior gives {middle!r}. It must return "
                "finite numbers, as an array or a dictionary."
            )
        self._least = _LEAST if self._resolves_zero(shape) else _EDGE

    @property
    def reach(self) -> tuple[float, float]:
        """The logits beyond which the map gets too few digits to tell its points apart."""
        return math.log(self._least / _MARGIN), -math.log(_EDGE / _MARGIN)

    def __call__(self, logits: np.ndarray) -> PyTree:
        return self._function(np.clip(special.expit(logits), self._least, 1 - _EDGE))

    def _resolves_zero(self, shape: tuple[int, ...]) -> bool:
        """A map that takes 2 u - 1, say, is infinite for a smaller u than `_EDGE`."""
        try:
            with np.errstate(all="ignore"):
                return _is_finite(self._function(np.full((1, *shape), _LEAST)))
        except (ArithmeticError, ValueError):
            return False


def _is_finite(values: PyTree) -> bool:
    leaves = jax.tree.leaves(values)
    return bool(leaves) and all(x.dtype.kind in "biuf" and np.isfinite(x).all() for x in leaves)


class _ByPoint:
    def __init__(self, function: Callable[[np.ndarray], PyTree]) -> None:
        self._function = function

    def __call__(self, points: np.ndarray) -> PyTree:
        values = [copy.deepcopy(self._function(point)) for point in points]  # it may be a buffer
        if isinstance(values[0], np.ndarray | list | tuple) and not hasattr(values[0], "_fields"):
            return np.array(values)
        return jax.tree.map(lambda *rows: np.stack(rows), *map(with_arrays, values))


@pytree
class Transform:
    """One factor of a prior. Only those of SciPy's continuous distributions have an inverse."""

    forward: Batched = static()  # of logits
    shape: tuple[int, ...] = static()
    periodic: tuple[bool, ...] = static()
    reach: tuple[float, float] | None = static()
    inverse: Batched | None = static(default=None)  # to logits
    log_density: Batched | None = static(default=None)

    def draw(self, key: Array) -> tuple[Array, Traits]:
        free = jax.random.logistic(key, self.shape)
        return free, Traits(bounded=True, proper=True, periodic=self.periodic, reach=self.reach)

    def at(self, free: Array) -> tuple[PyTree, Array, Array, Deferred]:
        example = jax.tree.map(lambda x: x[0], self.forward(np.zeros((1, *self.shape))))
        value = call_on_host(self.forward, example, free)
        log_prior = jnp.sum(jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free))
        own = call_on_host(self.log_density, free, value) if self.log_density else 0
        return value, log_prior - jnp.sum(own), log_prior, Deferred(free, self.forward)

    def unconstrain(self, value: PyTree) -> Array | None:
        return call_on_host(self.inverse, value, value) if self.inverse else None
