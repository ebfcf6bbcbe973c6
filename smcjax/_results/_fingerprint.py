"""What ties a result to its model and its data once it no longer holds them."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from .._backend import compiled, key_of, precision
from .._models import Axes, FlatModel, Model, users_errors
from ._history import FinalPopulation

_PROBES = 16
_nudged_heights = compiled()(FlatModel.nudged_heights)


@dataclasses.dataclass(frozen=True, eq=False)
class Observed:
    """The data of a model's observed sites, and the names of the axes of all its sites."""

    values: dict[str, np.ndarray]
    axes: dict[str, Axes]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Observed) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def differs_from(self, other: "Observed") -> bool:
        """Whether both have data, and no renaming or reordering would make those the same."""
        own, theirs = self._numbers, other._numbers
        same = own.shape == theirs.shape and np.allclose(own, theirs, 1e-5, 0)
        return bool(own.size and theirs.size) and not same

    @property
    def _key(self) -> Hashable:
        return key_of(sorted(self.values.items())), tuple(sorted(self.axes.items()))

    @property
    def _numbers(self) -> np.ndarray:
        numbers = np.concatenate([[], *map(np.ravel, self.values.values())])
        return np.sort(numbers[~np.isnan(numbers)])


def check_is_its_model(final: FinalPopulation, model: Model) -> None:
    """The last particles carry their log densities, which only their own model gives again."""
    probes = final.sample(_PROBES)
    with users_errors():
        heights = np.asarray(_nudged_heights(FlatModel.of(model._joint), probes.point), float)
    with np.errstate(invalid="ignore"):
        noise = np.nanmax(abs(np.nan_to_num(heights - heights[0], posinf=0, neginf=0)))
        gaps = abs(heights[0] - probes.log_prior) - 16 * precision() * abs(probes.log_prior)
    if np.mean(gaps < 0.01 + 4 * noise) < 0.75:
        raise ValueError(
            "model is not the one that this run sampled: its log density at the particles differs "
            f"by {np.median(gaps):.3g}. Pass the same prior, likelihood and data."
        )
