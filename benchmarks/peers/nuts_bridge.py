"""What a NumPyro user does for an evidence: four chains of NUTS, and then bridge sampling."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import init_to_uniform
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model, potential_energy
from scipy import linalg, special

from benchmarks.harness import Contender
from smcjax._backend import factorises, largest_array, one_blas_thread

NUM_CHAINS, _WARMUP, _STARTS = 4, 1000, 64
_TALL = 2**19  # bytes
_MAX_DENSE_DIMENSION = 30
_PROPOSALS, _BATCH, _ITERATIONS = 20_000, 500, 100


class Unconstrained(NamedTuple):
    """A NumPyro model as functions of one vector."""

    log_density: Callable[[jax.Array], jax.Array]
    constrain: Callable[[jax.Array], dict[str, jax.Array]]
    starts: jax.Array
    unravel: Callable[[jax.Array], dict[str, jax.Array]]

    @classmethod
    def of(
        cls, function: Callable[..., None], data: Any, start: Any = init_to_uniform
    ) -> "Unconstrained":
        keys = jax.random.split(jax.random.key(0), _STARTS)
        first, potential, constrain, _ = initialize_model(
            keys, function, model_args=(data,), init_strategy=start
        )
        unravel = ravel_pytree(jax.tree.map(lambda x: x[0], first.z))[1]
        starts = jax.vmap(lambda z: ravel_pytree(z)[0])(first.z)
        return cls(
            lambda x: -potential(unravel(x)), lambda x: constrain(unravel(x)), starts, unravel
        )

    def with_function(self, function: Callable[..., None], data: Any) -> "Unconstrained":
        """Another model of the same sites, which may hold traced values."""
        return self._replace(
            log_density=lambda x: -potential_energy(function, (data,), {}, self.unravel(x))
        )

    def chain(
        self, key: jax.Array, num_warmup: int, num_draws: int, acceptance: float = 0.8
    ) -> tuple[jax.Array, jax.Array]:
        """The draws of NUTS, and their log densities."""
        begin, step = hmc(lambda x: -self.log_density(x))
        key, own = jax.random.split(key)
        state = begin(
            jax.random.choice(own, self.starts),
            num_warmup,
            rng_key=key,
            dense_mass=self.starts.shape[1] <= _MAX_DENSE_DIMENSION,
            target_accept_prob=acceptance,
        )

        def advance(state: Any, _: None) -> tuple[Any, tuple[jax.Array, jax.Array]]:
            state = step(state)
            return state, (state.z, -state.potential_energy)

        _, (points, heights) = jax.lax.scan(advance, state, length=num_warmup + num_draws)
        return points[num_warmup:], heights[num_warmup:]


def contender(
    function: Callable[..., None],
    data: Any,
    num_draws: int = 1000,
    acceptance: float = 0.8,
    start: Any = init_to_uniform,
) -> Contender:
    """Its chains run side by side in threads. It returns log Z and the draws of every site."""
    opened = time.perf_counter()
    model = Unconstrained.of(function, data, start)
    starts = model.starts
    chain = jax.jit(lambda key: model.chain(key, _WARMUP, num_draws, acceptance))

    # As in smcjax, factorisations and tall arrays are taken one at a time.
    program = jax.make_jaxpr(model.log_density)(starts[0])
    batch = None if factorises(program) or largest_array(program) > _TALL else _BATCH

    def log_density(points: jax.Array) -> jax.Array:
        return jax.lax.map(model.log_density, points, batch_size=batch)

    draw = chain.lower(jax.random.key(0)).compile()
    evaluate = jax.jit(log_density).lower(jnp.zeros((_BATCH, starts.shape[1]))).compile()
    sites = jax.jit(jax.vmap(jax.vmap(model.constrain)))

    def run(seed: int) -> dict[str, Any]:
        began = time.perf_counter()
        with one_blas_thread(), ThreadPoolExecutor(NUM_CHAINS) as pool:
            own = jax.random.split(jax.random.key(seed), NUM_CHAINS)
            chains = list(pool.map(lambda key: jax.device_get(draw(key)), own))
        timing = {"chain_seconds": time.perf_counter() - began}
        points, heights = (np.stack(x).astype(float) for x in zip(*chains, strict=True))
        log_evidence = _bridge(np.random.default_rng(seed), points, heights, evaluate)
        return timing | {
            "log_evidence": log_evidence,
            "draws": lambda: jax.device_get(sites(points)),
        }

    return Contender("NUTS and a bridge", run, time.perf_counter() - opened)


def _bridge(
    rng: np.random.Generator, points: np.ndarray, heights: np.ndarray, evaluate: Callable[..., Any]
) -> float:
    """Meng and Wong's iteration, from a normal fitted to the first half of each chain."""
    half, dimension = points.shape[1] // 2, points.shape[2]
    fitted, held_out = points[:, :half].reshape(-1, dimension), points[:, half:]
    mean, offsets = fitted.mean(axis=0), held_out.reshape(-1, dimension) - fitted.mean(axis=0)
    if dense := 2 * dimension <= len(fitted):
        root = np.linalg.cholesky(np.atleast_2d(np.cov(fitted.T)))
        white, widths = linalg.solve_triangular(root, offsets.T, lower=True), np.diag(root)
    else:
        white = (offsets / (widths := fitted.std(axis=0))).T
    constant = np.log(widths).sum() + dimension * np.log(2 * np.pi) / 2

    def weighed(own: np.random.Generator) -> np.ndarray:
        noise = own.normal(size=(_BATCH, dimension))
        values = evaluate(jnp.asarray(mean + (noise @ root.T if dense else noise * widths)))
        return np.where(np.isfinite(values), values, -np.inf) + (noise**2).sum(axis=1) / 2

    with one_blas_thread(), ThreadPoolExecutor(os.cpu_count()) as pool:
        drawn = np.concatenate([*pool.map(weighed, rng.spawn(_PROPOSALS // _BATCH))]) + constant
    kept = heights[:, half:].ravel() + (white**2).sum(axis=0) / 2 + constant
    size = np.clip(np.nanmedian(effective_sample_size(held_out[..., :_BATCH])), 1, kept.size)
    log_evidence = np.median(kept)
    for _ in range(_ITERATIONS):
        cap = log_evidence + np.log(_PROPOSALS / size)
        log_evidence = cap + np.log(
            special.expit(drawn - cap).mean() / special.expit(cap - kept).mean()
        )
    return float(log_evidence)
