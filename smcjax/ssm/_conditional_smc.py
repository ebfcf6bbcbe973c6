"""`ConditionalSMC`: one sweep at a time, for a sampler of the user's own."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, check, is_traced, pytree, static
from .._models import Bound, entry_point
from .._results import check_posterior, reported
from ._conditional import METHODS
from ._feynman_kac import Filtering, optional
from ._gradient_proposals import GradientInformed
from ._model import Model, dynamics_of
from ._path_results import Paths
from ._replicas import Replica
from ._series import as_arrays, check_series
from ._sweeps import Sweeper, SweepState


@pytree
class ConditionalSMC:
    """A Markov kernel for whole paths, which leaves their law given the series invariant.

    It is exact with any two particles. With several replicas, each in turn looks ahead through the
    paths of the others. A state holds no model, so each step may be taken by a new
    `ConditionalSMC` whose model has new parameters.

    Args:
        model, observations: As for `particle_filter`.
        num_particles: In each conditional filter.
        num_replicas: The number of paths in the chain.
        method: How the new path is found: "backward" sampling, "ancestor" sampling, or by
            "genealogy", which needs no transition density but seldom renews early states.
        proposal: As for `Filter`. Or "gradient", for one replica with a normal transition:
            particles then stay near the path and follow the observations' gradient, which suits
            many dimensions and precise observations. `init` tunes that in 100 sweeps.
        replica_proposal: `replica_proposal(law, following, t, *args)` is a distribution for state
            t, where `following` stacks the other replicas' states at t + 1. It must cover all that
            `law` does. By default it is `proposal`; or else for a normal transition, `law` times
            the look-ahead; or else `law`.
        predictive: `predictive(t, *args)` approximates the distribution of state t given the
            earlier observations. By default it is flat, which the authors found best.
        look_ahead_power: Of each transition density in the look-ahead. The paper's is 1, and a
            lower one widens it, which suits a state that drifts slowly or has many dimensions.
        num_plain: The last this many replicas do not look ahead, and run side by side.
        plain_every: They are updated in only one of this many sweeps.

    Example:
        >>> import jax
        >>> from numpyro.distributions import Normal
        >>> from smcjax import ssm
        >>> model = ssm.Model(Normal, lambda x, t: Normal(x), lambda x, t: Normal(x))
        >>> sweeper = ssm.ConditionalSMC(model, [1.0, 0.0, 2.0])
        >>> sweeper.step(sweeper.init(jax.random.key(0))).paths.shape
        (1, 3)

    Reference: Shestopaloff and Doucet, "Replica conditional sequential Monte Carlo", Algorithms 1
    and 2.
    """

    _model: Model
    _guides: dict[str, Bound | None]
    _power: float | Array
    _blank: Sweeper  # which waits for the model
    _by_gradient: bool = static()

    def __init__(
        self,
        model: Model,
        observations: PyTree,
        num_particles: int = 100,
        num_replicas: int = 1,
        *,
        method: str = "backward",
        proposal: Callable[..., object] | str | None = None,
        replica_proposal: Callable[..., object] | None = None,
        predictive: Callable[..., object] | None = None,
        look_ahead_power: float = 1.0,
        num_plain: int = 0,
        plain_every: int = 1,
    ) -> None:
        dynamics_of(model)
        num_replicas = check.count("num_replicas", num_replicas)
        if check.count("num_plain", num_plain, minimum=0) > num_replicas:
            raise ValueError(f"num_plain={num_plain} is more than num_replicas={num_replicas}.")
        num_ahead = 0 if num_replicas == 1 else num_replicas - num_plain
        if not num_ahead and (replica_proposal is not None or predictive is not None):
            raise ValueError(
                "replica_proposal and predictive serve a replica that looks ahead; pass "
                "num_replicas of at least 2, and a smaller num_plain."
            )
        if check.count("plain_every", plain_every) > 1 and num_ahead in (0, num_replicas):
            raise ValueError("plain_every needs a mix of replicas; set num_plain, or leave it out.")
        if by_gradient := isinstance(proposal, str):
            check.choice("proposal", proposal, ["gradient"])
            if num_replicas > 1:
                raise ValueError('proposal="gradient" moves one path; leave num_replicas out.')
        guides = {
            "proposal": None if by_gradient else proposal,
            "replica_proposal": replica_proposal,
            "predictive": predictive,
        }
        waiting: Any = None
        sizes = (
            check.count("num_particles", num_particles, minimum=2),
            check.choice("method", method, METHODS),
        )
        vars(self).update(
            _model=model,
            _guides={name: optional(name, guide) for name, guide in guides.items()},
            _by_gradient=by_gradient,
            _power=check.positive("look_ahead_power", look_ahead_power),
            _blank=Sweeper(
                waiting,
                None,
                check_series(observations),
                *sizes,
                num_replicas,
                num_ahead,
                plain_every,
            ),
        )

    @functools.cached_property
    def _sweeper(self) -> Sweeper:
        guides = {name: guide and guide.function for name, guide in self._guides.items()}
        plain = Filtering.of(self._model, guides.pop("proposal"))
        given = (guides[name] is not None for name in ("replica_proposal", "predictive"))
        replica = Replica(plain.model.including(**guides), plain.guided, False, *given, self._power)  # type: ignore[call-arg,arg-type]
        plain = GradientInformed(**vars(plain)) if self._by_gradient else plain
        return replace(self._blank, plain=plain, replica=replica)

    def init(self, key: Array, start: PyTree = None) -> SweepState:
        """The chain before its first sweep.

        Args:
            key: A JAX random key of either style.
            start: A path, one for each replica, or a result of `sample_paths` to go on from. By
                default each comes from a filter of its own, and takes 20 plain sweeps before any
                looks ahead.
        """
        return reported(_init(self._sweeper, check.key(key), paths_in(start)))

    def step(self, state: SweepState, replica: int | Array | None = None) -> SweepState:
        """Take one sweep. It is pure, so it can be scanned.

        Args:
            state: From `init`, or from a step with any model of the same shapes.
            replica: Update only this one. In a Gibbs sampler each replica needs parameters of its
                own, drawn given its own path, and so a step with its own model.
        """
        check.instance("state", state, SweepState, "sweeper.init(key)")
        state._check_single("step")
        count = self._blank.num_replicas
        if replica is not None:
            if not is_traced(replica) and check.count("replica", replica, minimum=0) >= count:
                raise ValueError(f"replica={replica}, but num_replicas is only {count}.")
            replica = jnp.clip(replica, 0, count - 1).astype(jnp.int32)
        return reported(_step(self._sweeper, state, replica))


def paths_in(start: PyTree) -> PyTree:
    """The paths that a user gave as `start`, if any."""
    if isinstance(start, Paths):
        start._check_single("start")
        check_posterior(start, "That is the run given as start.")
        return start.last
    return None if start is None else as_arrays("start", start)


@entry_point()
def _init(sweeper: Sweeper, key: Array, start: PyTree) -> SweepState:
    return sweeper.init(key, start)


@entry_point()
def _step(sweeper: Sweeper, state: SweepState, replica: Array | None) -> SweepState:
    paths = sweeper.conformed("state.paths", state.paths)
    if state.renewed.shape[0] != sweeper.num_replicas:
        raise ValueError(f"state has {len(state.renewed)} replicas, not {sweeper.num_replicas}.")
    return sweeper.step(replace(state, paths=paths), replica)
