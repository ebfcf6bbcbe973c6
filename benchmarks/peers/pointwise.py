"""PyMC's SMC and dynesty, which call the model on one point at a time.

Both get the compiled model that the other contenders use. They run on one core, and are credited
with perfect scaling over all.
"""

import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Contender, required
from benchmarks.peers.flat import Flat

_GRID_SIZE = 40_001


def pymc(model: Flat, kernel: str, draws: int) -> Contender:
    """The loop of `pymc.sample_smc` with the "IMH" or "MH" kernel, without its compilation."""
    pm, start = required("pymc"), time.perf_counter()
    draw = jax.jit(lambda key: model.draw(key, draws))
    example = np.asarray(draw(jax.random.key(0)))[0]
    with pm.Model():
        pm.Normal("x", shape=example.shape)  # gives the shape; its densities are replaced
        smc = getattr(pm.smc.kernels, kernel)(draws)
    smc.prior_logp_func = _compiled(model.log_prior, example)
    smc.likelihood_logp_func = _compiled(model.log_likelihood, example)
    smc.set_rng = lambda _: None  # it would reseed PyTensor's functions

    def run(seed: int) -> dict[str, float]:
        smc.initialize({"x": np.asarray(draw(jax.random.key(seed)))}, np.random.default_rng(seed))
        while smc.beta < 1:
            smc.update_beta_and_weights()
            with np.errstate(all="ignore"):
                smc.step()
        return {"log_evidence": smc.log_marginal_likelihood}

    return _on_one_core(f"PyMC, {kernel}", run, start)


def dynesty(model: Flat, live_points: int) -> Contender:
    """Static nested sampling. The prior's coordinates must be independent."""
    module, start = required("dynesty"), time.perf_counter()
    grids, shares = _distribution_functions(model)

    def in_cube(uniforms: jax.Array) -> jax.Array:
        return model.log_likelihood(jax.vmap(jnp.interp)(uniforms, shares, grids))

    log_likelihood = _compiled(in_cube, np.full(len(grids), 0.5))

    def run(seed: int) -> dict[str, float]:
        options = {"nlive": live_points, "rstate": np.random.default_rng(seed)}
        if live_points < 20 * len(grids):  # too few for bootstrapped bounds to be of any use
            options["bootstrap"] = 0
        sampler = module.NestedSampler(log_likelihood, lambda u: u, len(grids), **options)
        sampler.run_nested(print_progress=False)
        return {"log_evidence": sampler.results.logz[-1]}

    return _on_one_core("dynesty", run, start)


@jax.jit
def _distribution_functions(model: Flat) -> tuple[jax.Array, jax.Array]:
    """A grid along each coordinate, and the prior's mass below each of its points."""
    draws = model.draw(jax.random.key(0), 10_000)
    low, high, centre = draws.min(axis=0), draws.max(axis=0), draws.mean(axis=0)
    grids = jnp.linspace(1.25 * low - high / 4, 1.25 * high - low / 4, _GRID_SIZE, axis=1)

    def along(index: jax.Array, grid: jax.Array) -> jax.Array:
        middles = (grid[1:] + grid[:-1]) / 2
        log_masses = jax.vmap(lambda x: model.log_prior(centre.at[index].set(x)))(middles)
        return jnp.cumulative_sum(jax.nn.softmax(log_masses), include_initial=True)

    return grids, jax.vmap(along)(jnp.arange(len(grids)), grids)


def _compiled(function: Callable[[Any], Any], example: np.ndarray) -> Callable[[Any], float]:
    program = jax.jit(function)
    program(example.astype(np.float32))
    return lambda x: float(np.asarray(program(x.astype(np.float32))))


def _on_one_core(name: str, run: Callable[[int], Any], start: float) -> Contender:
    return Contender(name, run, time.perf_counter() - start, copies=os.cpu_count() or 1)
