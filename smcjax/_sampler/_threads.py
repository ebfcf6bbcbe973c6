"""Share the chains of a named waste-free run among a CPU's cores, which XLA does not do.

An eager stage runs on NumPy, and gives each group of chains to a thread as one compiled call. The
groups are the same however many cores there are. A traced run has all its chains in one.
"""

import math
from dataclasses import replace

import jax
from jax import Array

from .._backend import UNSHARDED, collapse, compiled_call, in_slices, keys_at, pytree, shortcut, xp
from .._core import Particles
from .._models import evaluation_bytes
from .._results import Result
from ..kernels import Chains, LocalKernel
from ..moves import Moved, Transition, WasteFree, consensus
from ..paths import Tempering
from ._algorithm import Algorithm, Wrapper
from ._plan import Plan
from ._refining import Refining
from ._state import State

_FEWEST_CHAINS, _ENOUGH_CHAINS, _MOST_GROUPS = 32, 64, 16  # the first two in a group
# Below this much memory for a chain's step, its time hardly depends on the number of chains.
_HEAVY, _BYTES_PER_DIMENSION = 16_000, 200
_MOST_NUMBERS = 2**24  # in all the positions, of which such a stage holds further copies


@pytree
class Threaded(Wrapper):
    portable = True

    def init(self, plan: Plan, key: Array) -> State:
        return compiled_call(type(self.inner).init, self.inner, plan, key)

    def step(self, plan: Plan, state: State) -> State:
        assert isinstance(plan.move, WasteFree)
        return self.inner.step(replace(plan, move=_InGroups(**vars(plan.move))), state)

    def finish(self, plan: Plan, state: State) -> Result:
        return compiled_call(type(self.inner).finish, self.inner, plan, state)


def gains_from_threads(plan: Plan) -> bool:
    """Whether its chains need nothing of each other and cost enough, and the rest runs on NumPy."""
    model, move = plan.model, plan.move
    alone = type(move) is WasteFree and move.kappa is None and move.kernel is None
    portable = isinstance(plan.path, Tempering) and isinstance(plan.kernel, LocalKernel)
    portable = portable and all(type(x) in (Algorithm, Refining) for x in plan.algorithm.layers)
    if not (alone and portable) or model.estimated or model.joint.on_host:
        return False
    work = evaluation_bytes(model.joint) + _BYTES_PER_DIMENSION * model.dimension
    fits = plan.num_particles * model.dimension <= _MOST_NUMBERS
    return work > _HEAVY and fits and _num_groups(plan.num_chains) > 1


def _num_groups(num_chains: int) -> int:
    most = 2 if num_chains >= 2 * _FEWEST_CHAINS else 1
    most = min(max(most, num_chains // _ENOUGH_CHAINS), _MOST_GROUPS)
    return math.gcd(num_chains, 2 ** int(math.log2(most)))


@pytree
class _InGroups(WasteFree):
    def run(
        self,
        key: Array,
        chains: Chains,
        old: Particles,
        transition: Transition,
        steps: Array | None = None,
    ) -> Moved:
        count, move = chains.particles.log_prior.size, WasteFree(**vars(self))

        def in_groups() -> Moved:
            # With trajectories of one length, no group waits for another.
            shared = replace(
                transition, stage=replace(transition.stage, shared_key=keys_at(key, count))
            )
            batch, length = (chains.particles, xp.arange(count)), old.log_prior.size // count
            inputs, width = (batch, move, shared, key), count // _num_groups(count)
            (states, ends), own = in_slices(
                _run_group, *inputs, width=width, at_once=count, length=length
            )
            merged = Chains(
                ends,
                consensus(own.tuning),
                own.counts.summed(),
                own.num_steps[0],
                own.total_acceptance.mean(),
            )
            return Moved(jax.tree.map(collapse, states), merged)

        return shortcut(True, in_groups, lambda: move.run(key, chains, old, transition, steps))


def _run_group(
    move: WasteFree, transition: Transition, key: Array, batch: tuple[Particles, Array], length: int
) -> tuple[tuple[Particles, Particles], Chains]:
    origins, indices = batch
    room = jax.tree.map(
        lambda x: xp.zeros((*x.shape[:-1], length * indices.size), x.dtype), origins
    )
    moved = move.run(keys_at(key, indices[0]), transition.begin(origins), room, transition)
    states = jax.tree.map(lambda x: UNSHARDED.by_chain(x, indices.size), moved.particles)
    return (states, moved.chains.particles), replace(
        moved.chains, particles=origins.take(indices[:0])
    )
