"""A kernel that takes its geometry from the target's reference density.

A step is a trajectory and then, while weighing, an independent proposal from the reference. For a
trajectory, each chain draws a component by its responsibility, and moves in that component's
metric, so modes and stretches of a ridge each get their own. Without gradients the reference
supplies the force, and one leapfrog step is a Crank-Nicolson proposal.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..backend import keys_at, normal_quantile, pytree, random_uniforms, select, static
from ..core import Particles, Population
from ..densities import choose, finite
from ..models import Counts, FlatModel, Layout
from ..paths import GuidedTarget
from ._protocol import Chains, Kernel, Stage, acceptance_probability

_REFRESH, _TRAJECTORY, _JUMP = range(3)  # the transitions of a step
_FIRST_STEP_SIZE = 0.4
_MAX_STEP_SIZE = 1.4  # a quarter turn would forget a normal target's last state
_GOAL_FINDING, _GOAL_WITHOUT_GRADIENT = 0.8, 0.3  # acceptance rates
_GOAL = 0.88  # the slowest coordinates of hierarchies gain more from it than the steps cost
_GOAL_OF_MIXTURES = 0.96  # a light, stiff part that turns chains away hardly lowers the mean rate
_GAIN = 1.5
_SHARE_OF_SMALL_STEPS, _SMALLEST_STEP = 0.2, 0.05  # which reach into the necks of funnels
_DURATION = 2.6  # of the longest trajectory, in standard deviations of the widest direction
_WALL, _DIVERGENCE = 1000.0, 50.0  # errors in the energy
_MAX_WIDTH = 6.0  # in steps of its metric; in a mixture, a wider component spans gaps
_MAX_LENGTH_FINDING, _MAX_LENGTH = 24, 128


class _Place(NamedTuple):
    """Chains as the reference sees them."""

    particles: Particles
    coordinates: Array
    log_volume: Array
    scores: Array | None  # of the model's part of the target, in the coordinates


class _Walk(NamedTuple):
    place: _Place
    log_terms: Array
    log_steps: Array
    acceptance: Array
    cost: Counts


class _Trip(NamedTuple):
    place: _Place
    displacement: Array  # in the component's units
    momentum: Array
    force: Array
    error: Array  # in the energy, where it was last finite
    diverged: Array
    cost: Counts


@pytree
class _GuidedChains(Chains):
    """They keep what the reference sees of them, which the next step would compute again."""

    coordinates: Array
    log_volume: Array
    scores: Array | None
    log_terms: Array


@pytree
class GuidedKernel(Kernel):
    """Its tuning is the log step size of each of a device's chains.

    While finding, each chain adapts its own, since they may lie in very different places. While
    weighing they share one, so that no chain's kernel depends much on its own past.
    """

    needs_gradient: bool = static()
    num_chains: int = static()  # on a device

    reversible = False

    def chain_length(self, layout: Layout) -> int:
        return 100

    def init(self, layout: Layout, num_particles: int) -> Array:
        return jnp.full(self.num_chains, jnp.log(_FIRST_STEP_SIZE), float)

    def tune(self, tuning: Any, population: Population) -> Array:
        # The metric may be new, so what the last one needed is only half believed.
        return jnp.full_like(tuning, (jnp.mean(tuning) + jnp.log(_FIRST_STEP_SIZE)) / 2)

    def begin(self, particles: Particles, tuning: Any, stage: Stage) -> Chains:
        target: Any = stage.target
        model, reference, scores = stage.model, target.reference, None
        coordinates, log_volume = reference.chart.coordinates(model, particles.position)
        if self.needs_gradient:
            gradient = target.gradient(particles)
            scores = reference.chart.scores(model, coordinates, gradient, target.prior_exponent)
        log_steps = tuning[: particles.log_prior.size]  # they may be a group
        seen = coordinates, log_volume, scores, reference.log_terms(coordinates)
        return _GuidedChains.start(particles, log_steps, *seen)

    def end(self, chains: Any) -> Array:
        return jnp.resize(chains.tuning, (self.num_chains,))

    def step(self, key: Array, chains: _GuidedChains, stage: Stage) -> Chains:
        target: Any = stage.target
        place = _Place(chains.particles, chains.coordinates, chains.log_volume, chains.scores)
        walk = _Walk(place, chains.log_terms, chains.tuning, jnp.zeros(()), Counts.zero())

        def transition(kind: Array, walk: _Walk) -> _Walk:
            return self._transition(keys_at(key, kind), kind, walk, chains, stage)

        # One loop runs them all, so that the model is compiled once.
        stale = target.stale & (chains.num_steps == 0) & self.needs_gradient
        first = jnp.where(stale, _REFRESH, _TRAJECTORY).astype(jnp.int32)
        last = jnp.where(target.weighing, _JUMP, _TRAJECTORY).astype(jnp.int32)
        walk = jax.lax.fori_loop(first, last + 1, transition, walk)
        moved = replace(chains, **walk.place._asdict(), log_terms=walk.log_terms)
        return moved.stepped(moved.particles, walk.acceptance, walk.log_steps, walk.cost)

    def _transition(
        self, key: Array, kind: Array, walk: _Walk, chains: Chains, stage: Stage
    ) -> _Walk:
        target: Any = stage.target
        reference, old = target.reference, walk.place
        radial, jumps, flies = reference.radial, kind == _JUMP, kind == _TRAJECTORY
        uniforms = random_uniforms(key, (4 + radial.noise_size, walk.log_steps.size))
        noise = normal_quantile(uniforms[-radial.dimension :])
        odds = jnp.where(jumps, reference.log_weights[:, None], walk.log_terms)
        labels = choose(odds, uniforms[0])

        usual = uniforms[1] >= _SHARE_OF_SMALL_STEPS
        shrunk = jnp.log(_SMALLEST_STEP) * jnp.maximum(1 - uniforms[1] / _SHARE_OF_SMALL_STEPS, 0)
        step_sizes = jnp.where(flies, jnp.exp(walk.log_steps + shrunk), 0)
        share = stage.shared_uniform(key, skip=uniforms.size)
        length = jnp.where(flies, self._length(share, labels, walk, target), 1)
        leap = jnp.where(jumps, noise * radial.stretch(uniforms[4:]), 0)
        trip = _fly(old, labels, noise, leap, jumps, step_sizes, length, stage)

        new, log_terms = trip.place, reference.log_terms(trip.place.coordinates)

        def weighed(place: _Place, log_terms: Array, momentum: Array) -> tuple[_Place, Array]:
            log_reference = jax.nn.logsumexp(log_terms, axis=0)
            particles = replace(place.particles, memory=log_reference - place.log_volume)
            own = jnp.sum(log_terms, axis=0, where=jnp.arange(len(log_terms))[:, None] == labels)
            rest = jnp.where(jumps, 0, own - jnp.sum(momentum**2, axis=0) / 2) - log_reference
            height = target.log_density(particles), place.log_volume + rest
            return place._replace(particles=particles), jnp.stack(height)

        old, before = weighed(old, walk.log_terms, noise)
        new, after = weighed(new, log_terms, trip.momentum)
        log_ratio = jnp.sum(after - before, axis=0)
        refreshed = (kind == _REFRESH) & jnp.isfinite(log_ratio)
        # With no fence yet, a divergence could land where rounding makes the density enormous.
        allowed = target.weighing | ~trip.diverged
        accepted = (allowed & (jnp.log(uniforms[2]) < log_ratio)) | refreshed
        log_steps = self._adapted(walk.log_steps, trip.error, usual, chains, target)
        acceptance = jnp.mean(acceptance_probability(log_ratio))
        return _Walk(
            *select(accepted, (new, log_terms), (old, walk.log_terms)),
            *select(flies, (log_steps, acceptance), (walk.log_steps, walk.acceptance)),
            walk.cost + trip.cost,
        )

    def _length(self, share: Array, labels: Array, walk: _Walk, target: GuidedTarget) -> Array:
        """All chains share one random length: none waits for another, or stays in resonance."""
        if not self.needs_gradient:
            return jnp.int32(1)
        reference = target.reference
        widths = jnp.maximum(1 / jnp.min(reference.components.strides, axis=(1, 2)), 1)
        spans_gaps = (widths > _MAX_WIDTH) & (reference.count != 1)
        widths = jnp.where(spans_gaps, 1, widths * _stiffness(widths))
        log_width = jnp.sum(jnp.exp(reference.log_weights) * jnp.log(widths))
        longest = _DURATION * jnp.exp(log_width - jnp.mean(walk.log_steps))
        longest = jnp.fmin(longest, jnp.where(target.weighing, _MAX_LENGTH, _MAX_LENGTH_FINDING))
        return jnp.maximum(jnp.round((0.2 + 0.8 * share) * longest), 1).astype(jnp.int32)

    def _adapted(
        self, log_steps: Array, error: Array, usual: Array, chains: Chains, target: GuidedTarget
    ) -> Array:
        final = jnp.where(target.reference.is_mixed, _GOAL_OF_MIXTURES, _GOAL)
        smooth = jnp.where(target.weighing, final, _GOAL_FINDING)
        goal = smooth if self.needs_gradient else _GOAL_WITHOUT_GRADIENT
        excess = jnp.where(usual, acceptance_probability(-error) - goal, 0)
        # A step that is wrong by orders of magnitude shows in the size of the error.
        alone = excess - usual * jnp.clip(jnp.log(jnp.maximum(error, 10) / 10) / 6, 0, 1)
        alone *= 1 if self.needs_gradient else 0.3
        damping = (1 + 16 / log_steps.size) * jnp.sqrt(1.0 + chains.num_steps)
        change = _GAIN * jnp.where(target.weighing, jnp.mean(excess) / damping, alone)
        return jnp.clip(log_steps + change, -30, jnp.log(_MAX_STEP_SIZE))


def _stiffness(widths: Array) -> Array:
    """What shortens a component's steps, so that one step size suits all components.

    A component that is many steps of its metric wide has scores that are as many times too steep.
    """
    return jnp.maximum(widths / 2, 1)


def _fly(
    start: _Place,
    labels: Array,
    momentum: Array,
    leap: Array,
    jumps: Array,
    step_sizes: Array,
    length: Array,
    stage: Any,
) -> _Trip:
    """Leapfrog steps from the start. A jump is a step of size 0 from the centre plus the leap.

    With sin(h) for the drift and tan(h / 2) for the kicks, steps are exact on a standard normal.
    """
    model, target, reference = stage.model, stage.target, stage.target.reference
    local, radial = reference.local(labels), reference.radial
    origin = jnp.where(jumps, local.centre, start.coordinates)
    white = local.whiten(origin - local.centre)
    strides = local.strides / _stiffness(1 / jnp.min(local.strides, axis=0))
    drift, kick = jnp.sin(step_sizes) * strides, jnp.tan(step_sizes / 2) * strides
    remainder = 1 - target.prior_exponent

    def pull(place: _Place, displacement: Array) -> tuple[Array, Array]:
        """The force and the potential, with one component standing for the reference."""
        squares = jnp.sum((white + displacement) ** 2, axis=0)
        force = -(white + displacement) * radial.precision(squares)
        if place.scores is not None:
            force = local.whiten_gradient(place.scores) + remainder * force
        particles = place.particles
        height = target.prior_exponent * (particles.log_prior + place.log_volume)
        height += target.power * particles.log_likelihood + remainder * radial.log_prob(squares)
        return finite(force), -height

    def leapfrog(index: Array, trip: _Trip) -> _Trip:
        halfway = trip.momentum + kick * trip.force
        displacement = trip.displacement + drift * halfway
        coordinates = origin + local.colour(displacement)
        place, cost = _evaluated(coordinates, start.particles, model, target)
        force, own = pull(place, displacement)
        ended = halfway + kick * force
        error = own - potential + jnp.sum(ended**2 - momentum**2, axis=0) / 2
        # Trajectories also end at walls, which no step size would cure.
        telling = error < jnp.where(index == 0, jnp.inf, _WALL)
        diverged = trip.diverged | (error > _DIVERGENCE)
        error = jnp.where(telling, error, trip.error)
        return _Trip(place, displacement, ended, force, error, diverged, trip.cost + cost)

    force, potential = pull(start, jnp.zeros_like(leap))
    error, diverged = jnp.full_like(potential, 10), jnp.zeros_like(potential, bool)
    trip = _Trip(start, leap, momentum, force, error, diverged, Counts.zero())
    return jax.lax.fori_loop(0, length, leapfrog, trip)


def _evaluated(
    coordinates: Array, origin: Particles, model: FlatModel, target: GuidedTarget
) -> tuple[_Place, Counts]:
    def locate(coordinates: Array) -> tuple[Array, Array]:
        return target.reference.chart.position(model, coordinates)

    if model.with_gradient:
        (position, log_volume), pull_back = jax.vjp(locate, coordinates)
    else:
        position, log_volume = locate(coordinates)
    particles, cost, _ = target.fence.evaluate(model, position, origin)
    particles, scores = replace(particles, memory=origin.memory), None
    if model.with_gradient:
        slopes = target.gradient(particles), jnp.full_like(log_volume, target.prior_exponent)
        scores = finite(pull_back(slopes)[0])
    return _Place(particles, coordinates, log_volume, scores), cost
