"""Arrays of a result that keep 64 bits, as NumPy's, while JAX has 32."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import numpy as np

from .._backend import PyTree, to_numpy

if TYPE_CHECKING:
    from ._result import Result

ROUNDINGS = 16  # that a spread must span, for the mean to be rounded by under 3% of it
_CONSTANT = 1e-13  # a relative spread, such as that of a sum of shares
_HARMLESS = 0.1  # of a standard error


def is_wide(value: object) -> bool:
    """Whether JAX would round it."""
    wide = isinstance(value, np.ndarray | np.generic) and value.dtype == np.float64
    return wide and not jax.enable_x64.value


class Units(NamedTuple):
    """An origin and a scale, in which wide values fit 32 bits."""

    origin: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """For values on a first axis."""
        usable = np.nan_to_num(values, posinf=0, neginf=0)
        origin = np.median(usable, axis=0)
        scale = np.mean(abs(usable - origin), axis=0)
        return cls(origin, np.where(scale > 0, scale, 1))

    def narrow(self, values: np.ndarray) -> np.ndarray:
        """The values in these units."""
        return np.asarray((np.asarray(values, float) - self.origin) / self.scale, np.float32)

    def widen(self, values: np.ndarray) -> np.ndarray:
        """The inverse."""
        return self.origin + self.scale * np.asarray(values, np.float64)


def units_of(tree: PyTree) -> PyTree:
    """The tree with `Units` in place of each wide leaf, and None in place of the others."""
    return jax.tree.map(lambda x: Units.of(x) if is_wide(x) else None, tree)


def in_units(tree: PyTree, units: PyTree) -> PyTree:
    """With no wide leaf."""
    return jax.tree.map(lambda x, own: own.narrow(x) if own else x, tree, units)


def from_units(tree: PyTree, units: PyTree) -> PyTree:
    """The inverse."""
    return jax.tree.map(lambda x, own: own.widen(x) if own else x, tree, units)


def narrowed(result: "Result") -> "Result":
    """A result of 64 bits in 32, but for the particles and the evidence if that would blur them."""
    with jax.enable_x64():
        narrow = _narrowed(result)
        weights = to_numpy(result.weights)
        particles = jax.tree.map(
            lambda x, y: wide if _would_blur(wide := to_numpy(x), weights) else y,
            result.particles,
            narrow.particles,
        )
    value, plain = np.float64(result.log_evidence), np.float64(result.smc_log_evidence)
    if _rounding(value) > _HARMLESS * float(result.log_evidence_se):
        narrow = replace(narrow, log_evidence=value, smc_log_evidence=plain)  # type: ignore[arg-type]
    return replace(narrow, particles=particles)


@jax.jit
def _narrowed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.astype(f"{x.dtype.kind}4") if x.itemsize == 8 else x, tree)


def _would_blur(values: np.ndarray, weights: np.ndarray) -> bool:
    if values.dtype.kind != "f" or not np.any(weights > 0):
        return False
    values = values[weights > 0]
    with np.errstate(all="ignore"):
        middle = np.median(values, axis=0)
        spread = np.median(abs(values - middle), axis=0)
        coarse = (ROUNDINGS * _rounding(middle) > spread) & (spread > _CONSTANT * abs(middle))
        return bool(coarse.any() or np.any(np.isfinite(values) & np.isinf(np.float32(values))))


def _rounding(values: np.ndarray | np.float64) -> np.ndarray:
    kind = np.finfo(np.float32)
    return np.maximum(float(kind.eps) * np.abs(values), float(kind.tiny))
