"""Unbiased posterior means, from pairs of particle independent Metropolis-Hastings chains.

Both chains of a pair take the same frozen runs as proposals, and accept them by their evidence.
The first two runs could open the pair in either order. With the better one second the chains meet
at once, so averaging over both orders costs nothing more, and the leading chain of the other order
never moves until they meet.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import (
    Derivative,
    PyTree,
    check,
    keys_at,
    pytree,
    random_uniforms,
    repeated,
    scaled_std,
    select,
)
from .._core import Flag, Status, flags_of, flags_of_many
from .._models import Function, Joint, Model, bind, entry_point, layout_of
from .._results import Outcome, reported
from .._running import whole_run
from .._sampler import Frozen, Plan
from ..estimators import diagnostics
from ..kernels import Gibbs
from ..paths import CustomPath, Growing
from ._sampler import Sampler

_Optional = Function | None


@pytree
class UnbiasedMean(Outcome):
    """Independent unbiased estimates of a posterior mean. It is a pytree.

    Attributes:
        estimates: One for each replicate, on the first axis, in the structure of `fn`'s value.
        meeting_times: The steps that each pair of chains took to meet, or took before the cap.
        met: Whether each pair met. One that did not is still in the mean, which it biases.
        num_runs: The SMC runs that each replicate took.
        num_nans: The number of evaluations at which the log-likelihood was NaN.
        num_divergences: The number of unadjusted trajectories that diverged.
        status: A `smcjax.Status`, as an integer array.
        flags: The bits of `smcjax.Flag`, as an integer array.
    """

    estimates: PyTree
    meeting_times: Array
    met: Array
    num_runs: Array
    num_nans: Array
    num_divergences: Array
    status: Array
    flags: Array

    def mean(self) -> PyTree:
        """The average of the estimates."""
        axis = self.status.ndim

        def average(x: Array) -> Array:  # about the first, so that a large offset loses no digits
            return jnp.take(x, 0, axis) + jnp.mean(x - jnp.take(x, jnp.zeros(1, int), axis), axis)

        return jax.tree.map(average, self.estimates)

    def mean_se(self) -> PyTree:
        """Its standard error."""
        axis, count = self.status.ndim, self.met.shape[-1]
        return jax.tree.map(lambda x: scaled_std(x, axis, ddof=1) / count**0.5, self.estimates)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and upper ends of Student's confidence interval over the replicates."""
        from scipy import stats  # slow to import

        reach = float(stats.t.ppf((1 + check.fraction("level", level)) / 2, self.met.shape[-1] - 1))
        return (
            jax.tree.map(lambda mean, error: mean - reach * error, self.mean(), self.mean_se()),
            jax.tree.map(lambda mean, error: mean + reach * error, self.mean(), self.mean_se()),
        )

    def _headline(self) -> str:
        mean, error = (jax.tree.map(lambda x: x.tolist(), x) for x in (self.mean(), self.mean_se()))
        return f"mean={mean}, mean_se={error}; {self.met.size:,} replicates"

    def _details(self) -> dict[str, object]:
        counts = {"num_nans": int(self.num_nans), "num_divergences": int(self.num_divergences)}
        return counts | {"site": "a parameter", "num_unmet": int(jnp.sum(~self.met))}


def unbiased_mean(
    key: Array,
    sampler: Sampler,
    num_replicates: int,
    fn: Callable[[PyTree], PyTree] | None = None,
    *,
    draw_model: Callable[..., Model] | None = None,
    args: Sequence[object] = (),
    max_runs: int = 10_000,
) -> UnbiasedMean:
    """Estimate the posterior mean of `fn` with no bias, however few particles the sampler has.

    Args:
        key: A JAX random key of either style.
        sampler: From `Sampler.frozen`. Chains meet soonest if its log Z varies by under 1 or so.
        num_replicates: The number of independent estimates. Each takes two runs or more.
        fn: A function of one particle, which may return any pytree. By default the particle.
        draw_model: `draw_model(key, *args)` builds each replicate's own model, with the shapes of
            the sampler's. The mean is then averaged over those posteriors, as in a cut model.
        args: Data for `draw_model`.
        max_runs: The cap on a replicate's runs. One that reaches it is flagged.

    Raises:
        SamplingError: If a run fails other than by losing all its particles, or every run of a
            replicate does.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(1.0))
        >>> sampler = smcjax.Sampler(model, 1000, kernel=smcjax.kernels.random_walk(), refine=False)
        >>> frozen = sampler.frozen(sampler.run(jax.random.key(0)), num_particles=100)
        >>> print(f"{smcjax.unbiased_mean(jax.random.key(1), frozen, 1000).mean():.1f}")
        0.5

    References: Dai, Heng, Jacob and Whiteley, "An invitation to sequential Monte Carlo samplers",
    section S6, after Middleton, Deligiannidis, Doucet and Jacob.
    """
    key = check.key(key)
    check.instance("sampler", sampler, Sampler, "sampler.frozen(result)")
    if not sampler._plan.wrapper(Frozen):
        raise ValueError(
            "sampler adapts to its particles, which would bias the estimates; pass "
            "sampler.frozen(result)."
        )
    if draw_model is None and args:
        raise ValueError("args are data for draw_model; pass that too, or leave them out.")
    if draw_model is not None:
        _check_parts_read_the_model(sampler._plan)
    value = None if fn is None else bind("fn", fn, ())
    models = None if draw_model is None else bind("draw_model", draw_model, args)
    max_runs = check.count("max_runs", max_runs, minimum=2)
    count = check.count("num_replicates", num_replicates, minimum=2)
    outcome = _couple(sampler._plan, key, value, models, max_runs, count=count)
    return reported(outcome)


class _Estimate(NamedTuple):
    """A state of a chain."""

    log_evidence: Array
    mean: PyTree


class _Tally(NamedTuple):
    """What a replicate reports."""

    estimate: PyTree
    num_runs: Array
    num_live_runs: Array
    met: Array
    num_nans: Array
    num_divergences: Array
    status: Array  # of a run that failed, or else 0 for success
    flags: Array


class _Pair(NamedTuple):
    leader: _Estimate
    follower: _Estimate
    tally: _Tally

    @classmethod
    def fresh(cls, zeros: PyTree) -> "_Pair":
        nowhere, zero = _Estimate(jnp.array(-jnp.inf, float), zeros), jnp.int32(0)
        return cls(nowhere, nowhere, _Tally(zeros, zero, zero, jnp.array(False), *[zero] * 4))

    def offered(self, run: _Estimate, uniform: Array) -> "_Pair":
        """Step both chains with a run whose evidence is positive."""
        seen, tally = self.tally.num_live_runs, self.tally
        overtakes = (seen < 2) & (run.log_evidence > self.leader.log_evidence)
        leader, proposal = select(overtakes, (run, self.leader), (self.leader, run))
        bar = proposal.log_evidence - jnp.log(uniform)
        met = leader.log_evidence < bar
        follower = select(self.follower.log_evidence < bar, proposal, self.follower)

        def add(total: Array, new: Array, ahead: Array, behind: Array) -> Array:
            correction = jnp.where((seen > 0) & ~met, ahead - behind, 0)
            return total + (jnp.where(seen < 2, new, 0) + correction) / 2

        estimate = jax.tree.map(add, tally.estimate, run.mean, leader.mean, follower.mean)
        tally = tally._replace(estimate=estimate, num_live_runs=seen + 1, met=met)
        return _Pair(leader, follower, tally)


@entry_point("count", derivative=Derivative(reader=2))
def _couple(
    plan: Plan, key: Array, fn: _Optional, draw_model: _Optional, max_runs: int, count: int
) -> UnbiasedMean:
    def extend(replicate: Array, pair: _Pair) -> _Pair:
        model_key, own_key = keys_at(keys_at(key, replicate), jnp.arange(2))
        run_key, accept_key = keys_at(keys_at(own_key, pair.tally.num_runs), jnp.arange(2))
        own = plan if draw_model is None else _with_model(plan, draw_model.apply(_drawn, model_key))
        result = whole_run(own, run_key)
        # Leaving out the runs that die changes the proposal only by a constant.
        run = _Estimate(result.log_evidence, result.mean(fn))
        pair = select(result.ok, pair.offered(run, random_uniforms(accept_key, ())), pair)
        hopeless = (pair.tally.num_live_runs == 0) & (pair.tally.num_runs + 1 >= max_runs)
        tally = pair.tally._replace(
            num_runs=pair.tally.num_runs + 1,
            num_nans=pair.tally.num_nans + result.num_nans,
            num_divergences=pair.tally.num_divergences + result.num_divergences,
            status=jnp.where(jnp.isnan(result.log_evidence) | hopeless, result.status, 0),
            flags=pair.tally.flags | result.flags,
        )
        return pair._replace(tally=tally)

    def ended(pair: _Pair) -> Array:
        return pair.tally.met | (pair.tally.status != 0) | (pair.tally.num_runs >= max_runs)

    shapes = jax.eval_shape(lambda: whole_run(plan, key).mean(fn))
    fresh = _Pair.fresh(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))
    lanes = min(count, max(1, plan.model.chunk_size // plan.num_particles))
    return _summarise(_share_out(extend, ended, fresh, count, lanes), plan)


def _share_out(
    extend: Callable[..., _Pair], ended: Callable[..., Array], fresh: _Pair, count: int, lanes: int
) -> _Tally:
    """Run replicates side by side. A lane whose pair has ended takes the next, and never waits.

    Meeting times have heavy tails, so a plain `vmap` would spend most of its time on the longest.
    """

    def advance(carry: tuple[Array, _Pair, _Tally]) -> tuple[Array, _Pair, _Tally]:
        replicates, pairs, tallies = carry
        pairs = jax.vmap(extend)(replicates, pairs)
        done = ended(pairs) & (replicates < count)
        places = jnp.where(done, replicates, count)
        tallies = jax.tree.map(
            lambda x, new: x.at[places].set(new, mode="drop"), tallies, pairs.tally
        )
        replicates = jnp.where(done, jnp.max(replicates) + jnp.cumsum(done), replicates)
        return replicates, jax.vmap(select, (0, None, 0))(done, fresh, pairs), tallies

    start = jnp.arange(lanes), repeated(lanes, fresh), repeated(count, fresh.tally)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[0] < count), advance, start)[2]


def _summarise(tallies: _Tally, plan: Plan) -> UnbiasedMean:
    failed = tallies.status != Status.SUCCESS

    def completed(estimate: Array, seen: Array, failed: Array) -> Array:
        # A pair that never opened has only its one live run to offer.
        return jnp.where(failed, jnp.nan, jnp.where(seen == 1, 2, 1) * estimate)

    estimates = jax.tree.map(
        lambda x: jax.vmap(completed)(x, tallies.num_live_runs, failed), tallies.estimate
    )
    num_divergences = jnp.sum(tallies.num_divergences)
    num_chains = plan.num_chains * jnp.sum(tallies.num_runs, dtype=float)
    lossy = diagnostics.lost_mass(num_divergences, num_chains, num_chains**-0.5)
    flags = flags_of((jnp.any(~tallies.met & ~failed), Flag.NOT_MET), (lossy, Flag.DIVERGENCES))
    return UnbiasedMean(
        estimates=estimates,
        meeting_times=jnp.maximum(tallies.num_live_runs - 1, 0),
        met=tallies.met,
        num_runs=tallies.num_runs,
        num_nans=jnp.sum(tallies.num_nans),
        num_divergences=num_divergences,
        status=tallies.status[jnp.argmax(failed)],
        flags=flags | flags_of_many(tallies.flags, frozen=True),
    )


def _check_parts_read_the_model(plan: Plan) -> None:
    def has_own_data(part: object) -> bool:
        return isinstance(part, Gibbs | Growing | CustomPath)

    if any(map(has_own_data, jax.tree.leaves((plan.path, plan.kernel), is_leaf=has_own_data))):
        raise ValueError(
            "A Gibbs update, a growing path or a custom path is written for one data set, and "
            "cannot follow draw_model. Use another kernel or path."
        )


def _drawn(draw_model: Callable[..., Model], key: Array) -> Joint:
    model = draw_model(key)
    check.instance("What draw_model returns", model, Model, "smcjax.Model(...)")
    return model._joint


def _with_model(plan: Plan, joint: Joint) -> Plan:
    own, wanted = layout_of(joint), plan.model.layout
    if own != wanted:
        raise ValueError(
            f"draw_model has the parameters {own.shapes} and {own.num_observations} observations, "
            f"but the sampler's model has {wanted.shapes} and {wanted.num_observations}."
        )
    return replace(plan, model=replace(plan.model, joint=joint))
