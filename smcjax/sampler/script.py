"""What a frozen sampler holds fixed."""

from typing import NamedTuple

import jax
from jax import Array

from smcjax.core.noise import keys_at
from smcjax.core.pytree import PyTree, pytree


class Cue(NamedTuple):
    """How to move in one stage."""

    tuning: PyTree
    num_steps: Array  # 0 if the stage rests
    key: Array  # for the random choices that all chains share


@pytree
class Script:
    """A schedule and, once a run has rehearsed it, each stage's tuning. Arrays are padded."""

    goals: Array  # each target's `progress`
    num_stages: Array
    sound: Array  # whether the runs that it was taken from finished
    tunings: PyTree = None
    num_steps: Array | None = None
    key: Array | None = None

    @property
    def rehearsed(self) -> bool:
        """Whether the tuning is fixed too."""
        return self.num_steps is not None

    def cue(self, stage: Array) -> Cue | None:
        """None before the rehearsal."""
        if self.num_steps is None or self.key is None:
            return None
        tuning = jax.tree.map(lambda x: x[stage], self.tunings)
        return Cue(tuning, self.num_steps[stage], keys_at(self.key, stage))
