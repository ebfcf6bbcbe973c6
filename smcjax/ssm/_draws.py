"""Markov chains of parameters."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.checks import is_traced
from smcjax.core.chunks import merge_runs
from smcjax.core.outcome import FLAG_ADVICE
from smcjax.core.platform import default_chunk_size
from smcjax.core.population import Point
from smcjax.core.pytree import PyTree, leaf_names, pytree
from smcjax.core.rounding import standard_deviation
from smcjax.core.status import Flag, Status
from smcjax.estimators._expectation import values_of
from smcjax.io.inference_data import DRAWS, Coords, Dims, Groups, variables
from smcjax.io.summary import ROWS_SHOWN, summarise
from smcjax.io.table import Table
from smcjax.models.flat import FlatModel
from smcjax.models.joint import Layout
from smcjax.sampler import exporting
from smcjax.ssm._mixing import LEAST_ESS, times_of
from smcjax.ssm._outcomes import Report
from smcjax.ssm._series import length


@pytree
class Draws(Report):
    """Markov chains of a model's parameters.

    It also has `status`, `flags`, `ok`, `trusted` and `message`, as a `smcjax.Result` does.

    Attributes:
        draws: The prior's pytree, by [draw, chain, ...].
        acceptance: The mean acceptance probability of proposed parameters.
        paths: From particle Gibbs, what `keep` made of each path, by [draw, chain, ...].
    """

    draws: PyTree
    acceptance: Array
    paths: PyTree
    _last: PyTree  # the chains as they ended, to go on from

    _status_advice: ClassVar = {
        status: (
            f"The run that starts the chains failed with {status.name}; smcjax.sample on this "
            "model gives the remedy."
        )
        for status in Status
    } | Report._status_advice
    _flag_advice: ClassVar = FLAG_ADVICE | {
        Flag.NAN_LIKELIHOOD: "Some filters met NaN weights, and counted them as zero.",
        Flag.POOR_MIXING: (
            f"Poor mixing: the chains are worth fewer than {LEAST_ESS} independent draws of some "
            "parameter, or they disagree. Use more draws, or more particles in parameter_model."
        ),
    }

    def mean(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The posterior mean of `fn(parameters)`, or of the parameters."""
        return self._reduce(fn, lambda values: jnp.mean(values, axis=(0, 1)))

    def mean_se(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The Monte Carlo standard error of `mean(fn)`."""

        def error(values: Array) -> Array:
            spread = standard_deviation(values, (0, 1)) / (len(values) * values.shape[1]) ** 0.5
            return jnp.where(spread == 0, 0, spread * jnp.sqrt(times_of(values)))

        return self._reduce(fn, error)

    def summary(self) -> Table:
        """Statistics of every scalar, as a dictionary that prints as a table."""
        self._check_readable("summary")
        return self._summarised(None)

    def to_arviz(self, *, coords: Coords = None, dims: Dims = None) -> Any:
        """The chains in ArviZ's container, with what was kept of the paths in the group `paths`.

        Args:
            coords, dims: As for `smcjax.Result.to_arviz`.
        """
        exporting.check_exportable(self)
        return exporting.exported(self, Draws._groups, coords, dims)

    def _groups(self) -> Groups:
        draws, paths = jax.tree.map(lambda x: x.swapaxes(0, 1), (self.draws, self.paths))
        return {
            "posterior": variables(draws, *DRAWS),
            "paths": variables(paths, *DRAWS),
            "sample_stats": exporting.statistics(self, length(draws), acceptance=self.acceptance),
        }

    def _summarised(self, limit: int | None) -> Table:
        flat = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), self.draws)
        return summarise(flat, jnp.ones(length(flat)), self.mean_se(), self._notes(), limit)

    def _table(self) -> Table | None:
        return self._summarised(ROWS_SHOWN) if self.ok else None

    def _headline(self) -> str:
        num_draws, num_chains = jax.tree.leaves(self.draws)[0].shape[:2]
        return f"{num_chains} chains of {num_draws:,} draws, acceptance {self.acceptance:.2f}"

    def _reduce(self, fn: Any, reduce: Callable[[Array], Array]) -> PyTree:
        def of_run(draws: PyTree) -> PyTree:
            shape = jax.tree.leaves(draws)[0].shape[:2]
            flat = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), draws)
            values = values_of(fn, flat, default_chunk_size())
            return jax.tree.map(lambda x: reduce(x.reshape(*shape, *x.shape[1:])), values)

        for _ in self.status.shape:
            of_run = jax.vmap(of_run)
        return of_run(self.draws)


def last_of(draws: Draws, kind: type, layout: Layout, num_chains: int) -> Any:
    """The chains of an earlier call, which is to be continued."""
    draws._check_single("start")
    if not isinstance(draws._last, kind):
        raise ValueError(
            "start holds the draws of another sampler; go on with the one that made it."
        )
    shapes = [x.shape for x in jax.tree.leaves(draws.draws)]
    if leaf_names(draws.draws) != layout.names or shapes[0][1] != num_chains:
        raise ValueError(
            f"start has {shapes[0][1]} chains of {leaf_names(draws.draws)}, not {num_chains} of "
            f"{layout.names}; pass the same model and num_chains."
        )
    if not is_traced(draws.status) and not draws.ok:
        raise ValueError(f"The run given as start failed: {draws.message}")
    return draws._last


def constrained(model: FlatModel, points: Point) -> PyTree:
    """The user's view, by [draw, chain, ...], of points by [draw, coordinate, chain]."""
    shape = points.position.shape[::2]
    values = model.constrain(jax.tree.map(merge_runs, points))
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), values)
