"""What a run returns."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from .._backend import (
    PyTree,
    as_jax_arrays,
    can_leave_jax,
    check,
    is_traced,
    map_in_turn,
    on_numpy,
    pytree,
    spanned_by,
    split,
    static,
    to_numpy,
    traced_once,
    xp,
)
from .._core import Flag, Status, systematic
from .._models import Layout, Likelihood, Model, layout_of, reader_of
from ..estimators import Errors, Recycled, Refinement, expectation, for_each_run, values_of
from . import _advice as advice
from . import _digits as digits
from . import _exporting as exporting
from ._fingerprint import Observed, check_is_its_model
from ._history import Batches, FinalPopulation, History, Provenance
from ._inference_data import DRAWS, Coords, Dims, Groups, variables
from ._kept import Kept
from ._outcome import Outcome
from ._predictive import check_can_simulate, predictive_groups
from ._summary import ROWS_SHOWN, Table, summarise

_CHAINS = 4, 5, 3, 2, 1  # a run gives ArviZ the first of these that divides its draws


class _Request(NamedTuple):
    """What `to_arviz` asks of each run of a batch."""

    num_draws: int | None
    with_terms: bool
    likelihood: Likelihood | None
    num_runs: int
    num_stages: int
    simulated: Model | None  # for the predictive groups
    keys: Iterator[Array]


@pytree
class Result(Outcome):
    """A weighted sample from the posterior, the evidence, and how the run went.

    It is a pytree, and prints as a table. Under `vmap` every array gains a leading axis of runs,
    which `mean`, `mean_se` and `resample` keep.

    Attributes:
        particles: The prior's pytree, in the constrained space, with particles on the first axis.
        weights: One for each particle. They sum to 1.
        log_evidence: log Z. NaN if the run failed, or -inf if every likelihood was zero.
        log_evidence_se: Its standard error, estimated from this run alone.
        refined: Whether these two come from `refinement`, and not from the plain SMC estimate.
        smc_log_evidence: The plain estimate: the product of the stages' ratios.
        smc_log_evidence_se: Its standard error.
        refinement: The refined estimate with its diagnostics, or None if none was made.
        recycled: The estimates that `recycle=` asked for, by name.
        batches: Under data tempering, the evidence and the moments after each batch.
        status: A `smcjax.Status`, as an integer array.
        flags: The bits of `smcjax.Flag`, as an integer array.
        num_stages: The number of stages run.
        num_nans: The number of evaluations at which the log-likelihood was NaN.
        num_divergences: The number of unadjusted trajectories that diverged.
        history: A `smcjax.History` of the stages.
        records: What `record=` gave, with a first axis of stages as in `history`, or else None.
        derived: What `on_host(..., derived=True)` gave at each particle, as NumPy's arrays.
    """

    particles: PyTree
    weights: Array
    log_evidence: Array
    log_evidence_se: Array
    refined: Array
    smc_log_evidence: Array
    smc_log_evidence_se: Array
    refinement: Refinement | None = field(default=None, kw_only=True)
    recycled: dict[str, Recycled] = field(default_factory=dict, kw_only=True)
    batches: Batches | None = field(default=None, kw_only=True)
    status: Array
    flags: Array
    num_stages: Array
    num_nans: Array
    num_divergences: Array
    history: History
    records: PyTree = field(default=None, kw_only=True)
    derived: PyTree = field(default=None, kw_only=True)
    _other_evaluations: Array  # counts that the history does not hold
    _surplus: Array  # counts of evaluations that were not needed
    _provenance: Provenance
    _final: FinalPopulation
    _likelihood: Likelihood | None  # its data are leaves, so that `to_arviz` works after `jit`
    _kept: Kept = field(default=Kept(), kw_only=True)
    _highest: Array  # log-likelihood, or score
    _bad_coordinate: Array
    # Of the default: the coordinates that its doubts concern, and the evaluations that it lacks
    _suspects: Array | None = field(default=None, kw_only=True)
    _needed: Array | None = field(default=None, kw_only=True)
    _observed: Observed | None = static(default=None, kw_only=True)  # if it has been loaded
    _layout: Layout = static()
    _chunk_size: int = static()

    _per_particle: ClassVar[tuple[str, ...]] = "particles", "derived"  # what a pool joins

    @property
    def num_evaluations(self) -> Any:
        """The number of points at which the likelihood, with or without its gradient, was run."""
        return total(self.history.num_evaluations) + total(self._other_evaluations)

    def mean(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The posterior mean of the particle, or of `fn(particle)`, a pytree computed in JAX."""
        if not self._is_wide:
            return for_each_run(lambda run: expectation(run.weights, run._values(fn)), self)
        units = digits.units_of(values := self._wide_values(fn))
        return digits.from_units(expectation(self.weights, digits.in_units(values, units)), units)

    def mean_se(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The Monte Carlo standard error of `mean(fn)`, estimated from this run alone."""
        if not self._is_wide:
            return for_each_run(lambda r: _mean_se(r._final.errors, r.weights, r._values(fn)), self)
        units = digits.units_of(values := self._wide_values(fn))
        errors = _mean_se(self._final.errors, self.weights, digits.in_units(values, units))
        return jax.tree.map(lambda x, own: own.scale * np.float64(x) if own else x, errors, units)

    def resample(self, key: Array, n: int) -> PyTree:
        """`n` equally weighted draws in random order, as `numpyro.infer.Predictive` takes them."""
        n, runs = check.count("n", n), self.weights.shape[:-1]
        keys = jax.random.split(check.key(key), runs)
        if self._is_wide:
            drawn = np.asarray(_resample(keys, self.weights, np.arange(self.weights.size), n))
            return jax.tree.map(lambda x: x[drawn], self.particles)
        return for_each_run(lambda run, k: _resample(k, run.weights, run.particles, n), self, keys)

    def summary(self) -> Table:
        """Weighted statistics of every scalar, as a dictionary that prints as a table.

        `summary()["beta[0]"]` holds `mean`, `sd`, `5%`, `50%`, `95%`, `mean_se` and `ess`, the
        number of independent draws that the mean is worth. The result itself prints the same
        table, cut to ten rows for each array.
        """
        self._check_readable("summary")
        return self._summary()

    def to_arviz(
        self,
        *,
        coords: Coords = None,
        dims: Dims = None,
        num_draws: int | None = None,
        log_likelihood: bool = True,
        predictive: Array | None = None,
        model: Model | None = None,
    ) -> Any:
        """Equally weighted draws in ArviZ's container.

        One run gives four chains, each from its own share of the run's chains, and a batch gives
        a chain for each run. `sample_stats` holds the evidence and the history. It needs the
        `arviz` extra.

        Args:
            coords: Labels for the entries of an axis, by its name.
            dims: Names for the axes of a site, by its name. Plates name theirs by default.
            num_draws: From each run. By default one for each particle, or fewer, down to 1,000, if
                the log-likelihood would pass 2^26 numbers.
            log_likelihood: Whether to evaluate each observation's, and each site's `log_prior`.
                `arviz.loo` and the power-scaling sensitivity need them.
            predictive: A key, with which to add the group `prior` if that is proper, and for a
                NumPyro model `prior_predictive` and `posterior_predictive`.
            model: The run's model, if the result was frozen, loaded or unpickled. `predictive`
                also needs it after `jit` or `vmap`.

        Raises:
            SamplingError: If a run did not reach a posterior.

        Example:
            >>> import jax, jax.numpy as jnp, numpyro.distributions as dist, smcjax
            >>> y = jnp.array([0.5, 1.0, 2.0])
            >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(y))
            >>> data = smcjax.sample(jax.random.key(0), model).to_arviz(num_draws=1000)
            >>> data.log_likelihood["y"].shape
            (4, 250, 3)
        """
        exporting.check_exportable(self)
        whole = self._kept.model if model is None else self._checked(model)
        if predictive is not None:
            check_can_simulate(whole := whole or self._model("predictive"))
        request = _Request(
            None if num_draws is None else check.count("num_draws", num_draws),
            check.flag("log_likelihood", log_likelihood),
            None if whole is None else reader_of(whole._joint),
            num_runs=self.status.size,
            num_stages=int(to_numpy(self.num_stages).max()),
            simulated=None if predictive is None else whole,
            keys=iter(() if predictive is None else split(check.key(predictive), self.status.size)),
        )
        return exporting.exported(self, lambda run: run._groups(request), coords, dims)

    @property
    def _has_posterior(self) -> Any:
        """The default may run out of budget with a posterior, and no evidence yet."""
        short = self._suspects is not None and np.asarray(self.status) == Status.BUDGET_SPENT
        return np.isfinite(self.log_evidence) | short & (np.asarray(self._provenance.end) == 1)

    @property
    def _at_posterior(self) -> bool:
        """Whether one run ended with the whole likelihood of the observations that it has seen."""
        return self._provenance.path != "levels" and float(self._provenance.end) == 1

    @property
    def _has_seen_all(self) -> bool:
        return int(self._final.num_observations) >= (self._layout.num_observations or 0)

    def _reader(self, likelihood: Likelihood | None = None) -> Likelihood | None:
        """That likelihood or else its own, for the observations that one run has seen."""
        if (likelihood := likelihood or self._likelihood) is None or self._has_seen_all:
            return likelihood
        return replace(likelihood, count=int(self._final.num_observations))

    def _data(self) -> Observed | None:
        """What the model of one run observed, if it says."""
        ends = exporting.read_ends(self._reader(), self.particles, with_terms=False)
        return self._observed if ends is None else exporting.observed_in(ends)

    def _groups(self, request: _Request) -> Groups:
        """Of one run, whose arrays are on the host."""
        likelihood = self._reader(request.likelihood)
        # Cross-validation would take the draws of any other target for the posterior's.
        with_terms = request.with_terms and self._at_posterior
        ends = exporting.read_ends(likelihood, self.particles, with_terms)
        most = min(self.weights.size, exporting.affordable_draws(ends, request.num_runs))
        count = request.num_draws or most - most % _CHAINS[0] * (most > _CHAINS[0])
        chains = 1 if request.num_runs > 1 else next(x for x in _CHAINS if count % x == 0)
        fields = {name: getattr(self, name) for name in self._per_particle}
        drawn = exporting.in_chains(fields, self.weights, self._order_of_draws, count, chains)
        particles = drawn.pop("particles")
        groups = exporting.posterior_groups(
            particles, likelihood, ends, self._chunk_size, self._observed
        )
        if (derived := drawn.pop("derived", None)) is not None:
            own = variables(derived if isinstance(derived, dict) else {"derived": derived}, *DRAWS)
            taken = groups["posterior"]
            taken.update({f"derived.{x}" if x in taken else x: y for x, y in own.items()})
        if request.simulated is not None:
            inputs = request.simulated, particles, groups, self._chunk_size
            groups.update(predictive_groups(next(request.keys), *inputs))
        evidence = {"log_evidence": self.log_evidence, "log_evidence_se": self.log_evidence_se}
        history = {
            f"stage_{name}": column[: request.num_stages]
            for name, column in vars(self.history).items()
            if not name.startswith("_")
        }
        figures = exporting.statistics(self, chains, num_stages=self.num_stages, **evidence)
        figures = figures | exporting.statistics(self, chains, "stage", **history)
        return groups | {"sample_stats": variables(drawn, *DRAWS) | figures}

    @property
    def _order_of_draws(self) -> np.ndarray:
        """One in which relatives are neighbours, and every stretch follows the posterior."""
        return self._final.chain_order

    def _model(self, use: str, model: Model | None = None) -> Model:
        """The one that the user gives for this use, or else the run's own."""
        if (found := self._kept.model if model is None else self._checked(model)) is None:
            raise ValueError(
                f"{use} needs the run's model, which this result does not hold: it was loaded, "
                "frozen, or passed through a transformation of JAX's. Pass it as model=."
            )
        return found

    def _checked(self, model: Model) -> Model:
        check.instance("model", model, Model, "smcjax.from_numpyro(...) or smcjax.Model(...)")
        own, given = self._layout, layout_of(model._joint)
        if (own.shapes, own.num_observations) != (given.shapes, given.num_observations):
            raise ValueError(
                f"model has the parameters {given.shapes} and {given.num_observations} "
                f"observations, but the run had {own.shapes} and {own.num_observations}."
            )
        first = exporting.each_run(self)[0]
        if model._joint.likelihood and first._at_posterior and first._has_seen_all:
            check_is_its_model(first._final, model)
        return model

    def _evidence_settings(self) -> dict[str, Any]:
        """What two runs must share for their evidences to be comparable."""
        if self._provenance.path == "levels":
            return {"threshold": float(self._provenance.end)}
        tempered = self._provenance.path == "tempering"
        return {"final temperature": float(self._provenance.end) if tempered else 1.0}

    def _table(self) -> Table | None:
        # A table takes every host's part, and only one of them may be printing.
        if not self._has_posterior or spanned_by(self.weights).count > 1:
            return None
        return self._summary(ROWS_SHOWN)

    def _summary(self, limit: int | None = None) -> Table:
        table = summarise(self.particles, self.weights, self.mean_se(), self._notes(), limit)
        if self.derived is not None:
            own = replace(self, particles={"derived": self.derived})
            table.update(summarise(own.particles, self.weights, own.mean_se(), "", limit))
        return table

    @property
    def _is_reweighted(self) -> bool:
        """Whether a warm start only gave new weights to the old particles, or may have done."""
        unweighed = self.refinement is None or np.isnan(self.refinement.log_evidence)
        is_warm = self._provenance.continued and self._suspects is not None
        return bool(is_warm and unweighed and np.isfinite(self.log_evidence))

    def _headline(self) -> str:
        is_known = self.refinement is not None and self._is_reweighted
        kind = " (refined)" if self.refined else " (reweighted)" if is_known else ""
        return (
            f"log Z = {self.log_evidence:.3f} +/- {self.log_evidence_se:.2g}"
            f"{kind}; {self.weights.size:,} particles, "
            f"{self.num_stages} stage{'' if self.num_stages == 1 else 's'}, {self._effort()}"
        )

    def _effort(self) -> str:
        return f"{self.num_evaluations:,} evaluations"

    def _values(self, fn: Callable[[PyTree], PyTree] | None) -> PyTree:
        return values_of(fn, self.particles, self._chunk_size, self._final.shards)

    @property
    def _is_wide(self) -> bool:
        """Whether it is one run, some of whose particles have more digits than JAX would keep."""
        return self.weights.ndim == 1 and any(map(digits.is_wide, jax.tree.leaves(self.particles)))

    def _wide_values(self, fn: Callable[[PyTree], PyTree] | None) -> PyTree:
        with jax.enable_x64():
            return jax.tree.map(to_numpy, self._values(fn))

    def _advice(self) -> tuple[dict[Status, str], dict[Flag, str]]:
        if self._suspects is None:
            return super()._advice()
        if not self._has_posterior:
            return advice.UNFINISHED_ADVICE, advice.DOUBT_ADVICE
        weighed = np.isfinite(self.log_evidence)
        return advice.SHORT_ADVICE if weighed else advice.UNWEIGHED_ADVICE, advice.DOUBT_ADVICE

    def _details(self) -> dict[str, object]:
        layout, coordinate = self._layout, int(self._bad_coordinate)
        sites = layout.sites if coordinate < 0 else [layout.real_coordinates[coordinate]]
        return {
            "site": " or ".join(repr(site.name) for site in sites),
            "suspects": self._suspect_names(),
            "temperature": float(self.history.temperature[self.num_stages - 1]),
            "log_evidence_se": float(self.log_evidence_se),
            "num_evaluations": int(self.num_evaluations),
            "more": "more"
            if self._needed is None
            else f"about {float(f'{self._needed:.2g}'):,.0f} more",
            "score": float(self._highest),
            "num_nans": int(self.num_nans),
            "num_divergences": int(self.num_divergences),
        }

    def _suspect_names(self) -> str:
        marks = () if self._suspects is None else np.flatnonzero(self._suspects)
        sites = self._layout.real_coordinates
        names = [repr(name) for name in dict.fromkeys(sites[index].name for index in marks)]
        return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "the log density"


def total(counts: Array) -> Any:
    """The sum over the last axis. NumPy can count past 2^31 even when JAX is in 32-bit mode."""
    return (counts if is_traced(counts) else np.asarray(counts, np.int64)).sum(axis=-1)


def _mean_se(errors: Errors, weights: Array, values: PyTree) -> PyTree:
    """To print a result need not wait for a compiler."""
    if errors.roots.shards.count == 1 and can_leave_jax((errors, weights, values)):
        return as_jax_arrays(on_numpy(_by_column, errors, weights, values))
    return _by_column(errors, weights, values)


@traced_once
def _by_column(errors: Errors, weights: Array, values: PyTree) -> PyTree:
    def of_column(column: Array) -> Array:
        """An event that no particle shows may still be as probable as one particle."""
        is_event = xp.all((column == 0) | (column == 1))
        return xp.maximum(errors.mean_se(weights, column), is_event * xp.sum(weights**2))

    def of_leaf(leaf: Array) -> Array:
        columns = leaf.reshape(len(leaf), math.prod(leaf.shape[1:])).T.astype(weights.dtype)
        return (map_in_turn(of_column, columns) if leaf.size else columns[:, 0]).reshape(
            leaf.shape[1:]
        )

    return jax.tree.map(of_leaf, values)


@functools.partial(jax.jit, static_argnames="count")
def _resample(key: Array, weights: Array, particles: PyTree, count: int) -> PyTree:
    order_key, draw_key, shuffle_key = jax.random.split(key, 3)
    # In stored order, evenly spaced draws could all come from one chain.
    order = jax.random.permutation(order_key, weights.size)
    drawn = jax.random.permutation(shuffle_key, order[systematic(draw_key, weights[order], count)])
    return jax.tree.map(lambda x: x[drawn], particles)
