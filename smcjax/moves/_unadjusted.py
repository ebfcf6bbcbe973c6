"""Moves that bring their own kernel, which changes the weights.

Each is one of the two plain moves, so resampling, kept states and frozen counts are written once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from jax import Array

from .._backend import PyTree, check, is_traced
from .._models import bind
from ..kernels import Transport, Unadjusted
from ._protocol import Move
from ._resample_move import UntilForgotten, standard_move
from ._waste_free import waste_free

_MAX_LEAPFROG_STEPS = 32
_MAX_REFRESHMENTS = 20
_MAX_LANGEVIN_STEPS = 500


def unadjusted_hmc(
    num_steps: int | None = None,
    *,
    step_size: float | None = None,
    num_leapfrog_steps: int | None = None,
    persistence: float = 0.0,
    keep_iterates: bool = False,
    num_chains: int | None = None,
    preconditioner: str = "auto",
    resampling: str = "systematic",
    ess_fraction: float = 1.0,
) -> Move:
    """Follow Hamiltonian trajectories with no rejection, and weight each by the energy it lost.

    With the path's own increment, that makes the weight (S2.1). A trajectory that diverges gets
    zero weight, and counts in `result.num_divergences`. One that ends where the target is zero
    turns back instead, which keeps the evidence unbiased.

    Args:
        num_steps: The trajectories that each particle follows in a stage. By default they
            go on until the particles have forgotten where they began, or up to 20.
        step_size: By default it adapts so that a trajectory's log weight has a mean square of 0.05.
        num_leapfrog_steps: In a trajectory. By default about a quarter of a period of a Gaussian
            with the population's covariance, or up to 32.
        persistence: The correlation of the momentum across a refreshment, from 0 to below 1.
        keep_iterates: Run a few chains, as `waste_free` does, and keep every leapfrog iterate with
            its own weight. The chains' length then sets the number of refreshments.
        num_chains: With `keep_iterates`, a divisor of `num_particles`.
        preconditioner: "dense", "diagonal", or "auto" for what the population can support.
        resampling: As in `resample_move`.
        ess_fraction: As in `resample_move`. With `keep_iterates` every stage resamples.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(1.0))
        >>> move = smcjax.moves.unadjusted_hmc()
        >>> result = smcjax.sample(jax.random.key(0), model, move=move, refine=False)
        >>> print(f"{result.mean():.1f} {result.num_divergences}")
        0.5 0

    Reference: Dai, Heng, Jacob and Whiteley, "An invitation to sequential Monte Carlo samplers",
    section S2.
    """
    persistence = check.fraction("persistence", persistence, closed=True)
    if not is_traced(persistence) and persistence == 1:
        raise ValueError("persistence=1 would never refresh the momentum; it must be below 1.")
    fixed_length, limit = num_leapfrog_steps is not None, _MAX_LEAPFROG_STEPS
    if fixed_length:
        limit = check.count("num_leapfrog_steps", num_leapfrog_steps)
    keep_iterates = check.flag("keep_iterates", keep_iterates)
    kernel = Unadjusted(step_size, preconditioner, persistence, limit, fixed_length, keep_iterates)
    if keep_iterates:
        if num_steps is not None or is_traced(ess_fraction) or ess_fraction != 1:
            raise ValueError(
                "With keep_iterates, chains of num_particles / num_chains iterates start afresh in "
                "every stage; leave out num_steps and ess_fraction."
            )
        move: Any = waste_free(num_chains, resampling=resampling)
        return replace(move, kernel=kernel)
    if num_chains is not None:
        raise ValueError("Without keep_iterates every particle is moved; leave out num_chains.")
    if num_steps is None:
        return standard_move(_MAX_REFRESHMENTS, UntilForgotten(), resampling, ess_fraction, kernel)
    count = check.count("num_steps", num_steps)
    return standard_move(count, None, resampling, ess_fraction, kernel)


def unadjusted_langevin(
    num_steps: int | None = None,
    *,
    step_size: float | None = None,
    preconditioner: str = "auto",
    resampling: str = "systematic",
    ess_fraction: float = 1.0,
) -> Move:
    """Take every proposal of `kernels.mala`, with the same kernel as the backward one.

    It is `unadjusted_hmc` with trajectories of one leapfrog step, and shares its other options.

    Args:
        num_steps: In each stage. By default they go on until the particles have forgotten where
            they began, or up to 500.
    """
    kernel = Unadjusted(step_size, preconditioner, 0.0, 1, fixed_length=True, single_steps=False)
    if num_steps is None:
        return standard_move(
            _MAX_LANGEVIN_STEPS, UntilForgotten(), resampling, ess_fraction, kernel
        )
    return standard_move(
        check.count("num_steps", num_steps), None, resampling, ess_fraction, kernel
    )


def forward_backward(
    forward: Callable[..., tuple[PyTree, Array]],
    backward: Callable[..., Array],
    *,
    args: Sequence[object] = (),
    resampling: str = "systematic",
    ess_fraction: float = 1.0,
) -> Move:
    """Carry particles from each target to the next by any kernel M, weighted by a backward one L.

    A stage resamples, draws x' from M(. | x), and weights it by
    target_after(x') L(x | x') / (target_before(x) M(x' | x)). The evidence is too low if L can
    reach an x that the earlier target rules out, or from which M cannot reach x'.

    Args:
        forward: `forward(key, x, before, after, *args)` returns x' and log M(x' | x). `before` and
            `after` name the two targets, as `temperature` does in `kernels.gibbs`. For an
            invertible map, return minus the log of its Jacobian determinant.
        backward: `backward(x', x, before, after, *args)` is log L(x | x'), or 0 for such a map.
        args: Data for both functions.
        resampling: As in `resample_move`.
        ess_fraction: As in `resample_move`.

    Reference: Dai, Heng, Jacob and Whiteley, "An invitation to sequential Monte Carlo samplers",
    section S1.
    """
    kernel = Transport(bind("forward", forward, args), bind("backward", backward, args))
    return standard_move(1, None, resampling, ess_fraction, kernel)
