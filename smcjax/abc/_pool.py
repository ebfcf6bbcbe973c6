"""Many tasks, each simulating until a hit, on a fixed number of lanes that all stay busy.

Tasks wait in a queue for a lane. Once the queue is empty, the unfinished ones share all lanes,
and each reads its block of trials in order and drops those after its first hit. The sizes of the
blocks depend only on earlier rounds, so every task sees the sequence of independent trials that it
would see alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, keys_at, pool_width, select
from .._core import Point
from .._models import Counts
from ._simulation import SimulatedModel

UNLIMITED = np.int32(2**31 - 1)


class Trials(NamedTuple):
    """What each lane is to simulate."""

    points: Point
    allowed: Array | bool = True  # if not, the trial is a miss
    record: PyTree = None  # what to keep of a hit, with lanes on the last axis


# (key, each lane's task, the index of its trial within the task) -> the trials
Supply = Callable[[Array, Array, Array], Trials]


class Hits(NamedTuple):
    """For each task, what it found."""

    trials: Array  # up to and including its hit, or its limit
    scores: Array  # -inf if there was no hit
    record: PyTree
    counts: Counts

    @property
    def found(self) -> Array:
        return self.scores > -jnp.inf


class _Round(NamedTuple):
    hits: Hits
    open_tasks: Array  # the first `num_open` have begun and are unfinished
    num_open: Array
    num_begun: Array
    number: Array


def first_hits(
    key: Array, source: Supply, limits: Array, model: SimulatedModel, level: Array, counts: Counts
) -> Hits:
    """Run each task until a score reaches `level`, or for its limit of trials, which may be 0.

    `counts` is what the model's allowance has already paid for, and the result adds to it.
    """
    size, allowance = limits.size, UNLIMITED if model.allowance is None else model.allowance
    width = min(model.chunk_size, pool_width(size))
    lanes = jnp.arange(width, dtype=jnp.int32)
    queue, num_tasks = _pack(jnp.arange(size, dtype=jnp.int32), limits > 0)

    def unfinished(state: _Round) -> Array:
        return (state.num_open > 0) | (state.num_begun < num_tasks)

    def goes_on(state: _Round) -> Array:
        spent = state.hits.counts
        affordable = (spent.evaluations + width <= allowance) & (spent.infinities == 0)
        return unfinished(state) & affordable

    def run_round(state: _Round) -> _Round:
        hits, keys = state.hits, keys_at(key, 2 * state.number + np.arange(2))
        waiting = queue[jnp.clip(state.num_begun + lanes - state.num_open, 0, size - 1)]
        open_tasks = jnp.where(lanes < state.num_open, state.open_tasks, waiting)
        begun = jnp.minimum(width - state.num_open, num_tasks - state.num_begun)
        num_open = jnp.maximum(state.num_open + begun, 1)

        offsets, slots = jax.lax.div(lanes, num_open), jax.lax.rem(lanes, num_open)
        tasks = open_tasks[slots]
        indices, limit = hits.trials[tasks] + offsets, limits[tasks]
        points, allowed, record = source(keys[0], tasks, indices)
        scores, cost = model.simulate(keys[1], points)

        hit = allowed & (scores >= level) & (indices < limit)
        first = jnp.full(width, UNLIMITED).at[slots].min(jnp.where(hit, indices, UNLIMITED))
        winners = jnp.where(indices == first[slots], tasks, size)
        scores, record = jax.tree.map(
            lambda kept, new: kept.at[..., winners].set(new, mode="drop"),
            (hits.scores, hits.record),
            (scores, record),
        )
        # Slot s is also lane s, and the first of its block.
        last = indices + jax.lax.div(width - 1 - lanes, num_open)
        used = jnp.minimum(jnp.minimum(last, first) + 1, limit)
        held = lanes < num_open
        trials = hits.trials.at[jnp.where(held, tasks, size)].set(used, mode="drop")
        still_open = _pack(tasks, held & (first == UNLIMITED) & (used < limit))
        needed = allowed & (indices <= first[slots]) & (indices < limit)
        counts = (hits.counts + cost).with_waste(surplus=jnp.sum(~needed, dtype=jnp.int32))
        hits = Hits(trials, scores, record, counts)
        return _Round(hits, *still_open, state.num_begun + begun, state.number + 1)

    shapes = jax.eval_shape(lambda: source(key, lanes, lanes).record)
    record = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], size), x.dtype), shapes)
    nothing = Hits(jnp.zeros(size, jnp.int32), jnp.full(size, -jnp.inf, float), record, counts)
    zero = jnp.int32(0)
    end = jax.lax.while_loop(goes_on, run_round, _Round(nothing, lanes, zero, zero, zero))
    return end.hits._replace(counts=end.hits.counts.with_waste(cut_short=unfinished(end)))


def several_hits(
    key: Array,
    source: Supply,
    wanted: int,
    limits: Array,
    model: SimulatedModel,
    level: Array,
    counts: Counts,
) -> Hits:
    """As `first_hits`, until `wanted` hits. A task that gets them all keeps the first."""

    def next_hit(so_far: Hits, index: Array) -> tuple[Hits, None]:
        left = jnp.where(so_far.found, limits - so_far.trials, 0)
        hits = first_hits(keys_at(key, index), source, left, model, level, so_far.counts)
        scores, record = select(index == 0, hits[1:3], so_far[1:3])
        scores = jnp.where(hits.found, scores, -jnp.inf)
        return Hits(so_far.trials + hits.trials, scores, record, hits.counts), None

    shapes = jax.eval_shape(lambda: first_hits(key, source, limits, model, level, counts))
    start = jax.tree.map(jnp.zeros_like, shapes)._replace(counts=counts)
    return jax.lax.scan(next_hit, start, jnp.arange(wanted))[0]


def _pack(values: Array, kept: Array) -> tuple[Array, Array]:
    """Move the kept values to the front, and count them."""
    places = jnp.cumsum(kept, dtype=jnp.int32)
    packed = jnp.zeros_like(values).at[jnp.where(kept, places - 1, values.size)]
    return packed.set(values, mode="drop"), places[-1]
