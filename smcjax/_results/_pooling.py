"""Join independent runs into one result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, check, held_fixed, is_traced, merge_runs
from .._core import (
    Flag,
    Particles,
    Status,
    effective_sample_size,
    flags_of,
    flags_of_many,
    reweight,
    stopped_early,
)
from ..estimators import Errors, diagnostics
from . import _digits as digits
from ._outcome import reported
from ._result import Result

_MIN_EFFECTIVE_RUNS = 10


def pool(results: Result | Sequence[Result]) -> Result:
    """Join independent runs on one model, with standard errors from their differences.

    The evidence is the mean of the runs' Z, and each run's particles count in proportion to its
    Z. A run whose particles all died counts as Z = 0. Pooling removes no bias of adaptive runs,
    so pool small runs only if they are frozen. With few runs, the errors are rough.

    Args:
        results: A batch from `jax.vmap`, or a list of runs or batches. Runs of different sizes
            count in proportion to their particles.

    Returns:
        A `Result` with all the particles. Its `history`, `records` and `num_stages` are the first
        run's, and it has no `refinement`, `recycled` or `batches`.

    Raises:
        SamplingError: If a run failed in another way, or all died.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(1.0))
        >>> runs = [smcjax.sample(jax.random.key(seed), model) for seed in range(10)]
        >>> print(f"{smcjax.pool(runs).log_evidence:.2f}")
        -1.52
    """
    results = _check_results(results)
    wide = (digits.is_wide(y) for x in results for y in jax.tree.leaves(_with_digits(x)))
    pooled = _pool_wide(results) if any(wide) else _joined(results)
    return reported(replace(pooled, _kept=results[0]._kept))


def _with_digits(result: Result) -> PyTree:
    return result.particles, result.log_evidence


def _pool_wide(results: Sequence[Result]) -> Result:
    """They are pooled about an origin that leaves JAX nothing to round."""

    def units(*leaves: np.ndarray) -> digits.Units | None:
        pairs = zip(leaves, results, strict=True)
        wide = [x.reshape(-1, *x.shape[y.weights.ndim :]) for x, y in pairs if digits.is_wide(x)]
        return digits.Units.of(wide[0]) if wide else None

    own = jax.tree.map(units, *(x.particles for x in results))
    level = digits.Units(np.nanmax([np.max(x.log_evidence) for x in results]), np.ones(()))

    def mapped(result: Result, convert: Callable[[PyTree, PyTree], PyTree]) -> Result:
        fields = {"particles": own, "log_evidence": level, "smc_log_evidence": level}
        return replace(result, **{x: convert(getattr(result, x), y) for x, y in fields.items()})

    pooled = mapped(_joined([mapped(x, digits.in_units) for x in results]), digits.from_units)
    final = replace(pooled._final, log_evidence=jnp.asarray(pooled.smc_log_evidence))
    return replace(pooled, _final=final)


def _joined(results: Sequence[Result]) -> Result:
    batches = [_in_chain_order(_as_batch(result)) for result in results]

    def joined(read: Callable[[Result], PyTree], axis: int = 0) -> PyTree:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), *map(read, batches))

    runs: _Runs = joined(_Runs.of)
    _check_runs(held_fixed(runs))
    sizes = np.concatenate([np.full(len(x.weights), x.weights.shape[1]) for x in batches])
    owners = np.repeat(np.arange(sizes.size, dtype=np.int32), sizes)
    first = jax.tree.map(lambda x: x[0], batches[0])
    fields = joined(_particle_fields)
    points = joined(lambda x: jax.tree.map(merge_runs, x._final.particles), axis=-1)
    log_weights = joined(lambda x: x._final.log_weights.ravel())
    return _pool(first, runs, owners, fields, points, log_weights)


class _Runs(NamedTuple):
    """One entry for each run."""

    log_evidence: Array
    smc_log_evidence: Array
    refined: Array
    status: Array
    flags: Array
    num_nans: Array
    num_divergences: Array
    frozen: Array  # this and the rest are no fields of a result
    num_particles: Array
    num_chains: Array
    evaluations: Array  # counts to be summed, of any number
    surplus: Array
    seeds: Array
    ends: Array

    @classmethod
    def of(cls, batch: Result) -> "_Runs":
        def same(value: Any) -> Array:
            return jnp.full(batch.status.shape, value)

        counts = batch.history.num_evaluations, batch._other_evaluations
        return cls(
            **{name: getattr(batch, name) for name in cls._fields[:7]},
            frozen=same(batch._provenance.frozen),
            num_particles=same(float(batch.weights.shape[1])),
            num_chains=same(float(batch._final.num_chains)),
            evaluations=jnp.concatenate([x.ravel() for x in counts]),
            surplus=batch._surplus.ravel(),
            seeds=batch._provenance.seed[:, :2],
            ends=jnp.stack([batch._provenance.end, batch._final.num_observations], axis=1),
        )


@jax.jit
def _pool(
    first: Result,
    runs: _Runs,
    owners: Array,
    fields: dict[str, PyTree],
    points: Particles,
    log_weights: Array,
) -> Result:
    shares = runs.num_particles / jnp.sum(runs.num_particles)
    _, log_evidence, log_evidence_se = _average(shares, runs.log_evidence)
    log_masses, plain, plain_se = _average(shares, runs.smc_log_evidence)
    log_weights += log_masses[owners]

    failed = jnp.isnan(runs.smc_log_evidence) | stopped_early(runs.status)
    dead = runs.smc_log_evidence == -jnp.inf
    ok = ~failed.any() & ~dead.all()
    status = jnp.where(ok, jnp.int32(Status.SUCCESS), runs.status[jnp.argmax(failed)])

    def if_ok(value: Array, otherwise: Array | float = jnp.nan) -> Array:
        return jnp.where(ok, value, otherwise)

    # With no evidence to weight them by, the runs of a failed pool count alike.
    log_weights = if_ok(log_weights, -jnp.log(log_weights.size))
    needed = max(min(_MIN_EFFECTIVE_RUNS, shares.size / 2 + 0.25), shares.size / 100)
    evenness = effective_sample_size(jnp.exp(log_masses)) / effective_sample_size(shares)
    num_divergences = jnp.sum(runs.num_divergences)
    lossy = diagnostics.lost_mass(num_divergences, jnp.sum(runs.num_chains), plain_se)
    flags = flags_of_many(runs.flags, runs.frozen) | flags_of(
        (evenness * shares.size < needed, Flag.UNEVEN_RUNS), (lossy, Flag.DIVERGENCES)
    )
    nothing = jnp.where(failed.any(), jnp.nan, -jnp.inf)
    final = replace(
        first._final,
        particles=points,
        log_weights=log_weights,
        log_evidence=plain,
        errors=Errors.of_families(owners, plain_se**2),
        flags=flags,
        ok=ok,
        num_chains=owners.size,
    )
    return replace(
        first,
        **fields,
        weights=jax.nn.softmax(log_weights),
        log_evidence=if_ok(log_evidence, nothing),
        log_evidence_se=if_ok(log_evidence_se),
        refined=runs.refined.any(),
        smc_log_evidence=if_ok(plain, nothing),
        smc_log_evidence_se=if_ok(plain_se),
        refinement=None,
        recycled={},
        batches=None,
        status=status,
        flags=flags,
        num_nans=jnp.sum(runs.num_nans),
        num_divergences=num_divergences,
        _other_evaluations=runs.evaluations.at[: first.history.num_evaluations.size].set(0),
        _surplus=runs.surplus,
        _suspects=None,
        _needed=None,
        _final=final,
    )


def _average(shares: Array, log_values: Array) -> tuple[Array, Array, Array]:
    """Each run's log part of a weighted mean of Z, the log of that mean, and its standard error."""
    log_masses, log_mean = reweight(jnp.log(shares), log_values)
    variance = jnp.sum((jnp.exp(log_masses) - shares) ** 2) / (1 - jnp.sum(shares**2))
    return log_masses, log_mean, jnp.sqrt(variance)


def _particle_fields(batch: Result) -> dict[str, PyTree]:
    fields = {name: getattr(batch, name) for name in batch._per_particle}
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), fields)


def _in_chain_order(batch: Result) -> Result:
    """A pool forgets its runs' chains, so only its order can show which particles are related."""
    final, order = batch._final, batch._final.chain_order
    fields = {name: getattr(batch, name) for name in batch._per_particle}
    particles, log_weights = jax.tree.map(
        lambda x: x[..., order], (final.particles, final.log_weights)
    )
    final = replace(final, particles=particles, log_weights=log_weights)
    return replace(batch, **jax.tree.map(lambda x: x[:, order], fields), _final=final)


def _as_batch(result: Result) -> Result:
    axes, count = result.status.ndim, result.status.size
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[axes:]), result)


def _check_results(results: Result | Sequence[Result]) -> Sequence[Result]:
    results = results if isinstance(results, list | tuple) else [results]  # type: ignore[list-item]
    for result in results:
        check.instance("each of results", result, Result, "sampler.run(key)")
        if result._layout != results[0]._layout:
            raise ValueError(
                f"results differ in their parameters, {results[0]._layout.shapes} and "
                f"{result._layout.shapes}, or in their number of observations; pool runs of one "
                "model."
            )
        if result._provenance.continued:
            raise ValueError(
                "Runs that began from an earlier one may share its error. Pool the earlier runs "
                "instead, and begin from the pool."
            )
    if len({type(result) for result in results}) > 1:
        raise ValueError("Only some of results are from smcjax.abc; pool like runs.")
    if len({result._provenance.path == "levels" for result in results}) > 1:
        raise ValueError("Only some of results read the log-likelihood as a score; pool like runs.")
    if sum(result.status.size for result in results) < 2:
        raise ValueError("results must hold at least two runs, whose differences give the errors.")
    return results


def _check_runs(runs: _Runs) -> None:
    if is_traced(runs.seeds):
        return
    if stopped_early(runs.status).any():
        raise ValueError("Some of results stopped short of their goal; pool runs that are ok.")
    if len(np.unique(np.asarray(runs.ends)[np.asarray(runs.status) == Status.SUCCESS], axis=0)) > 1:
        raise ValueError(
            "results end at different temperatures, levels, tolerances or numbers of "
            "observations; pool runs of one posterior."
        )
    if len(np.unique(runs.seeds, axis=0)) < len(runs.seeds):
        raise ValueError(
            "Two of the runs had the same key, so they are not independent; split the key with "
            "jax.random.split."
        )
