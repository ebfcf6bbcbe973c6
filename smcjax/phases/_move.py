"""A waste-free move whose chains take as many steps as each target asks for."""

import jax
from jax import Array

from .._backend import (
    UNSHARDED,
    fori_loop,
    keys_at,
    pytree,
    room_like,
    static,
    while_loop,
    write_slice,
    xp,
)
from .._core import Particles, Population
from ..kernels import Chains
from ..moves import Moved, Transition, WasteFree
from ._path import GuidedTarget

_WARM_UP = 6  # one step in this many comes before the first state that is kept


@pytree
class ThinnedWasteFree(WasteFree):
    """The kept states are evenly spread over the steps, and repeat if there are fewer steps."""

    steps_from_prior: int = static()
    steps_settling: int = static()
    steps_from_reference: int = static()
    steps_at_posterior: int = static()

    def select(self, key: Array, population: Population) -> tuple[Array, bool]:
        """With equal weights there is nothing to resample, and each chain goes on from its end."""
        drawn, _ = super().select(key, population)
        equal = xp.max(population.log_weights) == xp.min(population.log_weights)
        width = population.num_chains // population.shards.count
        block, chain = xp.divmod(xp.arange(population.num_chains, dtype=xp.int32), width)
        return xp.where(
            equal, ((block + 1) * population.chain_length - 1) * width + chain, drawn
        ), True

    def _num_steps(self, target: GuidedTarget) -> Array:
        """Those that count toward the kept states."""
        arrived = target.power >= 1
        finding = xp.where(arrived, self.steps_settling, self.steps_from_prior)
        weighing = xp.where(arrived, self.steps_at_posterior, self.steps_from_reference)
        return (target.effort * xp.where(target.weighing, weighing, finding)).astype(xp.int32)

    def run(
        self,
        key: Array,
        chains: Chains,
        old: Particles,
        transition: Transition,
        steps: Array | None = None,
    ) -> Moved:
        count = chains.particles.log_prior.size
        length, num_steps = old.log_prior.size // count, self._num_steps(transition.stage.target)
        whole, rest = xp.divmod(num_steps, length)

        def keep(index: Array, carry: tuple[Chains, Particles]) -> tuple[Chains, Particles]:
            due = num_steps // _WARM_UP + (index + 1) * whole - (index + 1) * -rest // length
            chains = while_loop(
                lambda chains: chains.num_steps < due,
                lambda chains: transition.step(keys_at(key, chains.num_steps), chains),
                carry[0],
            )

            def write(states: Array, state: Array) -> Array:
                return write_slice(states, state[..., None, :], index, -2)

            return chains, jax.tree.map(write, carry[1], chains.particles)

        states = jax.tree.map(lambda x: room_like(UNSHARDED.by_chain(x, count)), old)
        chains, states = fori_loop(0, length, keep, (chains, states))
        return Moved(jax.tree.map(UNSHARDED.from_chains, states), chains)
