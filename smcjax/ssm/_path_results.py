"""What conditional SMC returns."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend import PyTree, check, leaf_names, pytree
from .._models import Likelihood, Named, Reading
from .._results import DRAWS, Coords, Dims, Groups, Variable, exporting
from . import _laws as laws
from ._model import Dynamics
from ._outcomes import Report
from ._series import length, time_indices

_PATHS_AT_ONCE = 64


@pytree
class Paths(Report):
    """Draws of the states given the whole series.

    It also has `status`, `flags`, `ok`, `trusted` and `message`, as a `smcjax.Result` does.

    Attributes:
        paths: By [sweep, replica, time, ...], or what `keep` made of each path.
        means: Of the states over all sweeps, kept or not, by [replica, time, ...].
        variances: The same.
        update_rate: The share of sweeps that renewed each state, by [replica, time].
        last: The replicas' last paths.
    """

    paths: PyTree
    means: PyTree
    variances: PyTree
    update_rate: Array
    last: PyTree
    _likelihood: Likelihood | None

    def to_arviz(
        self, *, coords: Coords = None, dims: Dims = None, log_likelihood: bool = True
    ) -> Any:
        """The paths in ArviZ's container, with a chain for each replica.

        Args:
            coords, dims: As for `smcjax.Result.to_arviz`. A path's first axis is `time`.
            log_likelihood: Whether to evaluate each observation's, given its state. A run that
                had `keep`, or was loaded from a file, has none.
        """
        exporting.check_exportable(self)
        with_terms = check.flag("log_likelihood", log_likelihood)
        return exporting.exported(self, lambda run: run._groups(with_terms), coords, dims)

    @property
    def _keeps_time(self) -> bool:
        """Whether what is stored of a path has a first axis of time."""
        return all(x.shape[1:3] == self.update_rate.shape for x in jax.tree.leaves(self.paths))

    def _groups(self, with_terms: bool) -> Groups:
        draws = jax.tree.map(lambda x: x.swapaxes(0, 1), self.paths)
        ends = exporting.read_ends(self._likelihood, self.last, with_terms)
        groups = exporting.posterior_groups(draws, self._likelihood, ends, _PATHS_AT_ONCE)
        if self._keeps_time:
            states = groups["posterior"].items()
            groups["posterior"] = {name: Variable(x, (*DRAWS, "time")) for name, (x, _) in states}
        rates = {"update_rate": Variable(np.asarray(self.update_rate), ("chain", "time"))}
        return groups | {"sample_stats": rates | exporting.statistics(self, length(draws))}

    def _headline(self) -> str:
        num_replicas, num_times = self.update_rate.shape
        return (
            f"{length(self.paths):,} sweeps x {num_replicas} replicas x {num_times:,} times; the "
            f"slowest state was renewed in {self.update_rate.min():.1%} of sweeps"
        )


def likelihood_of_paths(model: Dynamics, observations: PyTree) -> Likelihood:
    """The density of each observation, given its state in a path."""
    return Likelihood((model, observations), _read)


def _read(source: tuple[Dynamics, PyTree], path: PyTree) -> Reading:
    model, observations = source
    terms = jax.vmap(lambda state, time, y: laws.log_observed(model._sensor(state, time, y), y))(
        path, time_indices(length(path)), observations
    )
    tree = {"y": observations}
    data = dict(zip(leaf_names(tree), jax.tree.leaves(tree), strict=True))
    return Reading(
        {"y": terms}, data, tuple(Named(name, ("time",)) for name in sorted({"y", *data}))
    )
