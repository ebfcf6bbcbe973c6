"""Check: compare what should agree, and say whether the answer will do."""

import math
from functools import partial
from typing import NamedTuple, Self

import jax
from jax import Array

from .._backend import positive, pytree, shortcut, xp
from .._core import Flag, Population, flags_of
from .._sampler import State
from ._weigh import Bridge

_DRAWS_PER_CHAIN = 6.0  # independent ones, for every coordinate, that a chain must be worth
_SPREAD_ALLOWANCE = 1.5  # distances from the mean may mix this much more slowly
_OUTLIER = 8.0  # in mean deviations
_DRIFT_SIGNIFICANCE, _HARMLESS_DRIFT = 4.75, 0.1  # a normal quantile, and standard deviations
_MANY_COORDINATES, _FEW_CHAINS = 256, 32
_BLOCK = 64  # coordinates
_MIN_SUPPORT = 20.0  # points that both sides of the bridge share
_MAX_DISAGREEMENT = 4.5  # in standard errors
_UNSEEN = 1.5  # a region that should hold this many independent draws could escape them all
_HARMLESS_NANS = 1e-3  # as a share of the reference
_PASS_FLAGS = Flag.POOR_MIXING | Flag.UNEVEN_WEIGHTS | Flag.DRIFT


def check(*, max_se: float = 0.05, patience: float = 1e7) -> "Check":
    """Judge a pass, and send the sampler round again with more effort if it is in doubt.

    Every coordinate must have mixed and must not drift, and the bridge must agree with the SMC
    estimate.

    Args:
        max_se: A larger standard error of log Z is worth another round, though no cause to warn.
        patience: Once this many evaluations are spent, a doubt is reported and no longer worked on.
    """
    return Check(positive("max_se", max_se), positive("patience", patience))


class Mixing(NamedTuple):
    """How independent chains compare, for each coordinate and last for the log density."""

    draws: Array  # what a chain is worth, by how far the chains' means disagree
    drifts: Array  # whether they all moved one way

    @classmethod
    def of(cls, population: Population) -> "Mixing":
        """Read chains of equal weight."""
        particles = population.particles
        integers = [] if particles.discrete is None else [xp.asarray(particles.discrete, float)]
        others = xp.vstack([*integers, particles.log_prior + particles.log_likelihood])
        count = len(particles.position) + len(others)
        read = partial(cls._of_rows, population, _significance(population.num_chains, count))

        def in_blocks() -> "Mixing":  # which stay in the cache, and take little memory
            blocks = (
                particles.position[x : x + _BLOCK]
                for x in range(0, len(particles.position), _BLOCK)
            )
            return jax.tree.map(lambda *x: xp.concatenate(x), *map(read, blocks), read(others))

        return shortcut(True, in_blocks, lambda: read(xp.vstack([particles.position, others])))

    @classmethod
    def _of_rows(cls, population: Population, significance: float, values: Array) -> "Mixing":
        values = values - population.shards.whole(population.thin(values, 1)[:, :1])
        values = values - xp.mean(values, axis=1, keepdims=True)
        scale = xp.mean(xp.abs(values), axis=1, keepdims=True)
        values = population.by_chain(xp.clip(values / scale, -_OUTLIER, _OUTLIER))
        half = population.chain_length // 2
        both = xp.stack([values, xp.abs(values)])
        early, late = xp.mean(both[:, :, :half], axis=2), xp.mean(both[:, :, -half:], axis=2)
        means, changes = (early + late) / 2, late - early
        variances = xp.mean(values**2, axis=(1, 2)) - xp.mean(means, axis=2) ** 2
        draws = variances / xp.var(means, axis=2, ddof=1)
        draws = xp.fmin(xp.fmin(draws[0], _SPREAD_ALLOWANCE * draws[1]), population.chain_length)
        noise = significance * xp.std(changes, axis=2, ddof=1) / math.sqrt(population.num_chains)
        allowed = xp.maximum(noise, _HARMLESS_DRIFT * xp.sqrt(variances))
        return cls(draws, xp.any(xp.abs(xp.mean(changes, axis=2)) > allowed, axis=0))


def needed_draws(population: Population, chain_worth: float) -> float:
    """The independent ones that each chain must be worth."""
    return min(chain_worth * _DRAWS_PER_CHAIN, population.chain_length / 4)


def _significance(num_chains: int, num_coordinates: int) -> float:
    """The standard errors that a drift must span, so that false alarms are as rare at any size.

    It turns a normal quantile into Student's, by Wallace's formula.
    """
    square = _DRIFT_SIGNIFICANCE**2 + 2 * math.log(max(num_coordinates / _MANY_COORDINATES, 1))
    freedom = max(num_chains, _FEW_CHAINS) - 1
    return math.sqrt(freedom * math.expm1(square / freedom))


@pytree
class Verdict:
    """What a check found."""

    log_evidence: Array  # by the bridge
    log_evidence_se: Array
    plain_se: Array  # of the SMC estimate
    overlap: Array
    num_draws: Array
    bridged: Array  # whether that estimate is better founded than the SMC one
    ess: Array  # of the worst coordinate
    shortfall: Array  # the factor by which the chains are too short
    flags: Array
    suspects: Array  # the coordinates that the flags concern

    @property
    def is_weighed(self) -> Array:
        """Whether a pass brought the chains, without which there is a posterior but no log Z."""
        return ~xp.isnan(self.plain_se)

    @classmethod
    def blank(cls, dimension: int) -> Self:
        """What stands in before the first check."""
        zero, no = xp.zeros(()), xp.array(False)
        return cls(
            zero, zero, zero, zero, zero, no, zero, zero, xp.int32(0), xp.zeros(dimension, bool)
        )


@pytree
class Check:
    max_se: float | Array
    patience: float | Array

    def judge(
        self, state: State, bridge: Bridge, refines: bool, chain_worth: float
    ) -> tuple[Verdict, Bridge]:
        """Judge chains at the posterior, and the SMC pass that brought them.

        The bridge comes back with the chains in it.
        """
        population, target, flags = state.population, state.target, state.flags
        plain = state.log_evidence
        plain_se = xp.where(xp.isnan(plain), xp.nan, state.errors.log_evidence_se)
        mixing, count = Mixing.of(population), population.num_chains
        usual, draws = chain_worth * _DRAWS_PER_CHAIN, xp.min(mixing.draws)
        needed = needed_draws(population, chain_worth)
        slow, worth = mixing.draws < needed, xp.minimum(draws, usual * target.effort)
        bridge = bridge.with_chains(population, worth)
        found = bridge.estimate()
        rounding = xp.finfo(plain.dtype).eps * xp.abs(found.log_evidence)
        # Chains may begin short of what the reference misses, and take time to make that up.
        unseen = (_UNSEEN / count + (1 - found.overlap) / 2) / draws * worth / bridge.worth
        unseen = unseen + target.box.share_beyond(population.particles.position)
        error = xp.linalg.norm(xp.stack([found.draws_se, found.chains_se, unseen, rounding]))
        reliable = (found.support >= _MIN_SUPPORT) & xp.isfinite(found.log_evidence + error)
        gap = xp.abs(found.log_evidence - plain)
        disagrees = reliable & ~(gap <= _MAX_DISAGREEMENT * xp.hypot(error, plain_se))
        # The bridge does not rest on the pass, so the pass's own doubts count only without it.
        flags = xp.where(reliable & refines, 0, flags & int(_PASS_FLAGS)) | flags_of(
            (slow.any(), Flag.POOR_MIXING),
            (mixing.drifts.any(), Flag.DRIFT),
            (disagrees, Flag.DISAGREEMENT),
            (bridge.num_nans > _HARMLESS_NANS * bridge.draws.num_draws, Flag.NAN_LIKELIHOOD),
        )
        verdict = Verdict(
            log_evidence=found.log_evidence,
            log_evidence_se=error,
            plain_se=plain_se,
            overlap=found.overlap,
            num_draws=bridge.draws.num_draws,
            bridged=reliable,
            ess=count * draws,
            shortfall=needed / draws,
            flags=flags,
            suspects=(slow | mixing.drifts)[: len(population.particles.position)],
        )
        return verdict, bridge
