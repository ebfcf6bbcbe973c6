"""Markov chains of parameters, and how fast they mix."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import (
    PyTree,
    default_chunk_size,
    is_traced,
    leaf_names,
    merge_runs,
    pytree,
    scaled_std,
)
from .._core import Flag, Point, Status, autocovariance, flags_of
from .._models import FlatModel, Layout
from .._results import (
    DRAWS,
    FLAG_ADVICE,
    ROWS_SHOWN,
    Coords,
    Dims,
    Groups,
    Table,
    exporting,
    summarise,
    variables,
)
from ..estimators import values_of
from ._outcomes import Report
from ._series import as_arrays, length

LEAST_ESS = 50
_FAILED = (
    "The run that starts the chains failed with {}; smcjax.sample on this model gives the remedy."
)
_VALUES_AT_ONCE = 2**20


@pytree
class Draws(Report):
    """Markov chains of a model's parameters.

    It also has `status`, `flags`, `ok`, `trusted` and `message`, as a `smcjax.Result` does.

    Attributes:
        draws: The prior's pytree, by [draw, chain, ...].
        acceptance: The mean acceptance probability of proposed parameters.
        paths: What `keep` made of each path, by [draw, chain, ...].
    """

    draws: PyTree
    acceptance: Array
    paths: PyTree
    _last: PyTree  # the chains as they ended, to go on from

    _status_advice: ClassVar = {x: _FAILED.format(x.name) for x in Status} | Report._status_advice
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
            spread = scaled_std(values, (0, 1)) / (len(values) * values.shape[1]) ** 0.5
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


def autocorrelation_time(draws: PyTree) -> PyTree:
    """How many draws are worth an independent one: 1 + 2 x the sum of the autocorrelations.

    The runs' autocovariances are taken about their common mean and averaged, so runs that disagree
    give a long time. Geyer's initial monotone sequence ends the sum.

    Args:
        draws: Arrays indexed by [draw, run, ...], such as `Paths.paths`.

    Returns:
        A time for each of the other indices, or infinity where all draws are equal.

    Example:
        >>> import jax
        >>> from smcjax import ssm
        >>> each_twice = jax.random.normal(jax.random.key(0), (5000, 4)).repeat(2, axis=0)
        >>> print(f"{ssm.autocorrelation_time(each_twice):.0f}")
        2

    Reference: Shestopaloff and Doucet, "Replica conditional sequential Monte Carlo", section 4.
    """
    draws = as_arrays("draws", draws)
    if any(x.ndim < 2 or len(x) < 2 or not x.shape[1] for x in jax.tree.leaves(draws)):
        raise ValueError(
            f"draws has shape {jax.tree.map(jnp.shape, draws)}; index it by [draw, run, ...], with "
            "at least two draws. For a single run, pass draws[:, None]."
        )
    return jax.tree.map(times_of, draws)


@jax.jit
def times_of(draws: Array) -> Array:
    """`autocorrelation_time` of one array."""

    def of_scalar(chains: Array) -> Array:
        time = 2 * autocovariance.half_autocorrelation_time(chains.T.astype(float))
        time = jnp.where(jnp.all(chains == chains[0, 0]), jnp.inf, time)
        return jnp.where(jnp.isfinite(chains).all(), time, jnp.nan)

    scalars = draws.reshape(*draws.shape[:2], -1).T
    batch = max(1, _VALUES_AT_ONCE // scalars[0].size)
    return jax.lax.map(of_scalar, scalars, batch_size=batch).reshape(draws.shape[2:])


def doubts(points: Point) -> Array:
    """The flags of points by [draw, coordinate, chain]. All may agree on an integer."""
    times = times_of(points.position.mT) if points.position.size else jnp.zeros(0)
    if points.discrete is not None:
        times = jnp.append(times, jnp.nan_to_num(times_of(points.discrete.mT), posinf=1))
    worth = len(points.position) * points.position.shape[-1] / jnp.max(times)
    return flags_of((~(worth >= LEAST_ESS), Flag.POOR_MIXING))
