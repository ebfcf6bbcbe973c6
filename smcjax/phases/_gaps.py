"""Look for a mode that every scout and chain has passed by, beside known ones or among them."""

from dataclasses import replace
from functools import partial

import jax
from jax import Array

from .._backend import finite, keys_at, map_in_turn, split, top_k, when, xp
from .._core import Flag, Particles, flags_of
from .._models import FlatModel
from .._reference import Reference
from .._sampler import State
from ._check import Verdict
from ._climbing import heights_of
from ._hills import Spots, scattered
from ._places import Box, place_at
from ._ridges import summits
from ._sample import FEW_DIMENSIONS
from ._scouts import climb

_MOST_DIMENSIONS = 16  # in more, a draw has no chance of falling on a narrow mode's slopes
_MOST_EFFORT = 4  # so only the first rounds look, and a top that no fit keeps cannot prolong a run
_WAVES = 3
_MISSED = 7.0  # the log of a weight so high that no independent proposal would have landed there
_CHAINS_PER_FIND = 8


def with_gaps_searched(model: FlatModel, state: State, verdict: Verdict) -> tuple[State, Verdict]:
    """What is found is a doubt, and joins the scouts of the next round."""
    reference, population = state.target.reference, state.population
    due = (reference.count < reference.log_weights.size) & (state.target.effort <= _MOST_EFFORT)
    due = due & verdict.bridged  # or else the reference misses every top

    def beside(old: tuple[State, Verdict]) -> tuple[State, Verdict]:
        inputs = model, state.target, population.particles, population.num_chains
        ends, log_masses, evaluations = summits(*inputs)
        # The neck of a funnel is high too, but has no mass.
        heavy = ~(log_masses < verdict.log_evidence - _MISSED)
        return _with_finds(model, *old, ends, heavy, evaluations)

    def among(old: tuple[State, Verdict]) -> tuple[State, Verdict]:
        keys = split(keys_at(state.key, xp.int32(1)), _WAVES)
        wave = partial(_climbed, model, reference, population.particles, population.num_chains)
        ends, evaluations = map_in_turn(wave, keys)
        return _with_finds(model, *old, jax.tree.map(xp.hstack, ends), True, evaluations)

    smooth = model.with_gradient and model.dimension <= FEW_DIMENSIONS
    judged = when(smooth and due & (verdict.flags == 0), beside, (state, verdict))
    due = due & (reference.count > 1) & (judged[1].flags == 0)
    return when(model.dimension <= _MOST_DIMENSIONS and due, among, judged)


def _with_finds(
    model: FlatModel,
    state: State,
    verdict: Verdict,
    ends: Particles,
    heavy: Array | bool,
    cost: Array,
) -> tuple[State, Verdict]:
    population, progress = state.population, state.extras["phases"]
    excess = heights_of(ends) - state.target.reference.log_probs(ends.point, model)
    excess = excess - verdict.log_evidence
    # A mode that is narrow enough to be lost has no mass unless it is high.
    found = (
        heavy & (excess > _MISSED) & (heights_of(ends) > xp.mean(heights_of(population.particles)))
    )
    count = -(-population.num_chains // _CHAINS_PER_FIND)
    excess, chosen = top_k(xp.where(found, excess, -xp.inf), count)
    search = progress.search.with_scouts(ends.take(chosen), xp.sum(excess > -xp.inf))
    spent = state.history.num_evaluations[state.num_stages - 1] + xp.sum(cost, dtype=xp.int32)
    state = state.with_history(state.num_stages - 1, num_evaluations=spent)
    doubted = replace(verdict, flags=flags_of((found.any(), Flag.DISAGREEMENT)))
    return state.with_extras(phases=replace(progress, search=search)), doubted


def _climbed(
    model: FlatModel, reference: Reference, particles: Particles, count: int, key: Array
) -> tuple[Particles, Array]:
    """Scatter as many draws as there are particles, and climb from the most isolated."""
    assert reference.count is not None
    (draw_key, climb_key), whole = split(key), model.shards.whole
    modes = xp.arange(reference.log_weights.size) < reference.count - 1  # the last is broad
    frame = reference.pooled(xp.where(modes, reference.log_weights, -xp.inf))
    centres = frame.whitened(reference.components.centre[..., 0].T)
    places = whole(scattered(draw_key, centres, modes, particles.log_prior.size))
    everywhere, origins = Box.everywhere(len(places)), particles.without_gradients()
    plain, maps = model.without_gradient(), reference.chart.maps(model, origins.discrete)
    met, _, cost = place_at(plain, maps, everywhere, frame.coloured(places), origins)
    drawn = whole(met.particles)
    spots = Spots(places, heights_of(drawn))
    promise = spots.promise(spots.isolation(), xp.max(heights_of(particles)))
    position, integers = drawn.take(top_k(promise, count)[1]).point
    units = xp.mean(abs(finite(position - position[:, :1])), axis=1, keepdims=True) / 2
    origins = whole(jax.tree.map(lambda x: x[..., :count], replace(particles, memory=None)))
    if integers is not None:
        origins = replace(origins, discrete=integers, log_likelihood=origins.log_prior - xp.inf)
    ends, more = climb(climb_key, model, origins, position, xp.broadcast_to(units, position.shape))
    ends = replace(ends, memory=xp.zeros_like(ends.log_prior))
    return whole(ends), cost.evaluations + more.evaluations
