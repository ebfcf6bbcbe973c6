"""What a reference problem consists of."""

from typing import Any, NamedTuple

import jax

import smcjax


class Problem(NamedTuple):
    """A model, and what is known of its posterior. Means are keyed as in `Result.summary`."""

    model: smcjax.Model
    log_evidence: float | None
    means: dict[str, float]
    reference_se: float = 0.0  # of `log_evidence`
    start: str | None = None

    def run(self, key: jax.Array, model: smcjax.Model, **options: Any) -> smcjax.Result:
        """Sample the model, which is an argument so that its data are not compiled in."""
        return smcjax.sample(key, model, None, **({"start": self.start} | options))

    def worst_mean_error(self, result: smcjax.Result) -> float:
        """The largest error among the known means, in posterior standard deviations."""
        summary = result.summary() if self.means else {}
        errors = (abs(summary[n]["mean"] - m) / summary[n]["sd"] for n, m in self.means.items())
        return max(errors, default=0.0)
