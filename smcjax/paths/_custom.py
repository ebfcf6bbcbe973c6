"""A path that the user gives as a family of models."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, check, pytree
from .._core import Particles, Population, Status
from .._models import Counts, FlatModel, Function, Joint, Layout, Model, bind, layout_of
from ._protocol import Advance, Fault, Path, Target
from ._steps import Schedule, among_survivors, check_pace, excess_loss, stepped

_TOLERANCE = 0.15  # relative, in the log of the fraction kept; each trial costs N evaluations
_MAX_TRIALS = 40
_MAX_LOG_CHANGE = 4.0  # of the step, from one trial to the next
_NUM_CHECKED = 256  # particles on which the path is checked


def custom(
    model_at: Callable[..., Model],
    ess_fraction: float | None = None,
    *,
    schedule: Sequence[float] | Array | None = None,
    args: Sequence[object] = (),
) -> Path:
    """Go from the model's prior through the posteriors of `model_at(t)`, as t rises to 1.

    Args:
        model_at: `model_at(t, *args)` builds a model with the same parameters, for a traced t.
            Its posterior should be near the prior for small t, and its support must not grow with
            t. At 1 it must be the model given to the sampler. The run checks the last two.
        ess_fraction: Each step keeps about this fraction of the effective sample size. The
            search takes a few evaluations a particle. The default is 0.5.
        schedule: Fixed values of t instead, increasing up to 1.
        args: Data for `model_at`.

    Reference: Dai, Heng, Jacob and Whiteley, "An invitation to sequential Monte Carlo samplers",
    section S5.
    """
    return CustomPath(bind("model_at", model_at, args), check_pace(ess_fraction, schedule))


@pytree
class Member(Target):
    """The posterior of one model of the family. At time 0, the prior."""

    model_at: Function
    time: Array
    last_step: Array

    @property
    def temperature(self) -> Array:
        return self.time

    def joint_of(self, model: Joint) -> Joint:
        return self.model_at.apply(_joint_at, self.time)

    def read(self, joint: Joint, free: PyTree) -> tuple[Array, Array]:
        return self.joint_of(joint).log_densities(free)


@pytree
class _Prior:
    window = None

    def read(self, joint: Joint, free: PyTree) -> tuple[Array, Array]:
        return joint.log_densities(free)[0], jnp.zeros(())


class _Trial(NamedTuple):
    """One candidate for the next target, and the bracket in log(step) that the search has left."""

    target: Member
    log_prior: Array
    log_likelihood: Array
    counts: Counts
    log_step: Array  # to try next
    low: Array
    high: Array
    remaining: Array


@pytree
class CustomPath(Path[Member]):
    model_at: Function
    pace: Schedule | float | Array

    name = "custom"
    rereads = True

    def check(self, layout: Layout) -> None:
        def check_member(model_at: Function, time: Array) -> None:
            own, wanted = layout_of(model_at.apply(_joint_at, time)).shapes, layout.shapes
            if own != wanted:
                raise ValueError(f"model_at has the parameters {own}, but the model has {wanted}.")

        jax.eval_shape(lambda time: check_member(self.model_at, time), jnp.zeros(()))

    def start(self) -> Member:
        return Member(self.model_at, jnp.zeros(()), jnp.ones(()))

    def first_view(self) -> _Prior:
        return _Prior()

    def advance(
        self,
        key: Array,
        target: Member,
        population: Population,
        model: FlatModel,
        goal: Array | None = None,
    ) -> Advance:
        old = population.particles
        if goal is None and isinstance(self.pace, Schedule):
            goal = self.pace.after(target.time)

        def log_increments(log_prior: Array, log_likelihood: Array) -> Array:
            change = (log_prior - old.log_prior) + (log_likelihood - old.log_likelihood)
            return jnp.where(jnp.isnan(change), -jnp.inf, change)

        def attempt(trial: _Trial) -> _Trial:
            time = stepped(target.time, jnp.exp(trial.log_step)) if goal is None else goal
            member = Member(self.model_at, time, time - target.time)
            new, cost = model.seen_by(member).evaluate(old.point)
            densities = new.log_prior, new.log_likelihood
            trial = _Trial(member, *densities, trial.counts + cost, *trial[4:])
            if goal is not None or isinstance(self.pace, Schedule):
                return trial._replace(remaining=0 * trial.remaining)
            survivors = among_survivors(population.log_weights, log_increments(*densities))
            return _narrow(trial, excess_loss(*survivors, self.pace))

        far = jnp.array(jnp.inf, float)
        search = jnp.log(2 * target.last_step), -far, far, jnp.int32(_MAX_TRIALS)
        first = _Trial(target, old.log_prior, old.log_likelihood, Counts.zero(), *search)
        found = jax.lax.while_loop(lambda trial: trial.remaining > 0, attempt, first)
        densities = found.log_prior, found.log_likelihood
        particles = Particles(old.position, *densities, discrete=old.discrete)
        return Advance(found.target, particles, log_increments(*densities), found.counts)

    def audit(
        self, target: Member, population: Population, model: FlatModel
    ) -> tuple[list[Fault], Counts]:
        last = jnp.arange(max(population.size - _NUM_CHECKED, 0), population.size)
        particles, alive = population.particles.take(last), population.weights[last] > 0
        previous = replace(target, time=target.time - target.last_step)

        def excluded() -> tuple[Array, Counts]:
            before, counts = model.seen_by(previous).evaluate(particles.point)
            return jnp.any(alive & (previous.log_density(before) == -jnp.inf)), counts

        def differs() -> tuple[Array, Counts]:
            own, counts = model.evaluate(particles.point)
            return jnp.any(alive & ~own.agrees_with(particles)), counts

        def skip() -> tuple[Array, Counts]:
            return jnp.array(False), Counts.zero()

        grows, cost = jax.lax.cond(previous.time > 0, excluded, skip)
        wrong, more = jax.lax.cond(target.time >= 1, differs, skip)
        return [(wrong, Status.WRONG_END), (grows, Status.GROWING_SUPPORT)], cost + more

    def finished(self, target: Member, layout: Layout) -> Array:
        return target.time >= 1


def _joint_at(model_at: Callable[..., Model], time: Array) -> Joint:
    member = model_at(time)
    check.instance("What model_at returns", member, Model, "smcjax.Model(...)")
    return member._joint


def _narrow(trial: _Trial, excess: Array) -> _Trial:
    """Accept the trial, or choose the next as if `excess` had its usual slope of 2."""
    tried = jnp.log(trial.target.last_step)
    excess = jnp.nan_to_num(excess, nan=jnp.inf)  # no particle survived
    low, high = jnp.where(excess > 0, trial.low, tried), jnp.where(excess > 0, tried, trial.high)
    guess = tried - jnp.clip(excess / 2, -_MAX_LOG_CHANGE, _MAX_LOG_CHANGE)
    # Once the step is bracketed, keeping to the middle half makes the bracket shrink.
    margin = jnp.where(jnp.isfinite(high - low), (high - low) / 4, 0)
    done = (jnp.abs(excess) < _TOLERANCE) | ((excess < 0) & (trial.target.time >= 1))
    done |= high - low < _TOLERANCE / 4
    log_step = jnp.clip(guess, low + margin, high - margin)
    remaining = jnp.where(done, 0, trial.remaining - 1)
    return trial._replace(log_step=log_step, low=low, high=high, remaining=remaining)
