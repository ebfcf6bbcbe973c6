"""What an ABC run returns."""

from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import pytree, static
from .._core import Flag, Point, Status, effective_sample_size
from .._results import FLAG_ADVICE, STATUS_ADVICE, Groups, exporting, total
from .._results import Result as SamplerResult
from ..estimators import for_each_run

_KEPT = "The result is the last finished population, at tolerance {epsilon:.6g}."
_STATUS_ADVICE = STATUS_ADVICE | {
    Status.BUDGET_SPENT: (
        "The budget, max_seconds or max_simulations, ran out, or one stage took 2e9 simulations. "
        f"{_KEPT} Raise the budget or epsilon, or use fewer summaries."
    ),
    Status.STALLED: (
        f"Progress stalled before the tolerance was reached. {_KEPT} The nearest particle is at "
        "distance {nearest:.6g}. If the model can come nearer to the data, use more particles or "
        "a finer schedule; if not, raise epsilon."
    ),
    Status.MAX_STAGES: (
        "The run reached max_stages at tolerance {epsilon:.6g}. Raise max_stages or epsilon, or "
        "lower ess_fraction."
    ),
    Status.NAN_LIKELIHOOD: (
        "Every simulation from the prior failed or lay infinitely far from the data. Look for NaN "
        "in simulate, summary and distance. If success is only rare, raise num_particles."
    ),
    Status.ZERO_LIKELIHOOD: (
        "Every simulation from the prior lay infinitely far from the data. Look for overflow, or "
        "use a distance that stays finite."
    ),
    Status.INFINITE_LIKELIHOOD: "distance returned a negative number; take its absolute value.",
}
_FLAG_ADVICE = FLAG_ADVICE | {
    Flag.NAN_LIKELIHOOD: "{num_nans} simulations failed with NaN, and were counted as misses.",
    Flag.UNEVEN_WEIGHTS: (
        "A few particles carried nearly all the weight of a stage, so the standard errors may be "
        "too small. Use more particles or a finer schedule, or smcjax.abc.sample in place of "
        "population Monte Carlo."
    ),
}


@pytree
class Result(SamplerResult):
    """A `smcjax.Result` for the ABC posterior at the tolerance reached.

    `log_evidence` is the log probability that a simulation from the prior lies within that
    tolerance, `num_nans` counts failed simulations, and `history.temperature` holds the tolerances.
    If the run stopped short of its `epsilon`, `ok` is false, but all estimates hold.

    Attributes:
        epsilon: The tolerance reached.
        distances: How far each particle's simulated data lay from the observed.
        scales: What the default distance divided each statistic by, or None if it did not.
        adjusted: Whether a regression has moved the particles toward a tolerance of zero.
    """

    epsilon: Array
    distances: Array
    scales: Array | None
    adjusted: bool = static()

    _per_particle: ClassVar = ("particles", "distances")
    _status_advice: ClassVar = _STATUS_ADVICE
    _flag_advice: ClassVar = _FLAG_ADVICE

    @property
    def num_simulations(self) -> Any:
        """The number of simulations run, which is also `num_evaluations`."""
        return self.num_evaluations

    @property
    def num_simulations_needed(self) -> Any:
        """Those that the algorithm would have run, had it run one at a time."""
        return self.num_simulations - total(self._surplus)

    @property
    def distinct_ess(self) -> Array:
        """The effective sample size of the weights, after merging particles that are equal."""
        return for_each_run(lambda r: _distinct_ess(r._final.particles.point, r.weights), self)

    def _groups(self, *options: Any) -> Groups:
        groups = super()._groups(*options)
        count = len(groups["sample_stats"]["status"].values)
        groups["sample_stats"] |= exporting.statistics(self, count, epsilon=self.epsilon)
        return groups

    @property
    def _order_of_draws(self) -> np.ndarray:
        """The default's hits are stored by the proposal that made them, so families are mixed."""
        order = self._final.chain_order
        families = np.asarray(self._final.errors.roots.ancestry)[0, order]
        ranks = np.random.default_rng(0).permutation(families.max() + 1)
        return order[np.argsort(ranks[families], kind="stable")]

    def _model(self, use: str, model: object = None) -> NoReturn:
        raise ValueError(
            f"{use} is not for runs of ABC. To check one, call your simulator at each draw of "
            "result.resample(key, n)."
        )

    def _evidence_settings(self) -> dict[str, Any]:
        return {"epsilon": self.epsilon, "scales": 1.0 if self.scales is None else self.scales}

    def _effort(self) -> str:
        adjusted = ", adjusted" if self.adjusted else ""
        return f"{self.num_simulations:,} simulations, tolerance {self.epsilon:.4g}{adjusted}"

    def _details(self) -> dict[str, object]:
        return super()._details() | {"epsilon": self.epsilon, "nearest": abs(self._highest)}


@jax.jit
def _distinct_ess(points: Point, weights: Array) -> Array:
    parts = [part for part in points if part is not None]
    order = jnp.lexsort([row for part in parts for row in part])
    changes = [jnp.any(x[:, order[1:]] != x[:, order[:-1]], axis=0) for x in parts]
    groups = jnp.cumsum(jnp.pad(jnp.any(jnp.stack(changes), axis=0), (1, 0)))
    return effective_sample_size(jnp.zeros_like(weights).at[groups].add(weights[order]))
