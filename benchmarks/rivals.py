"""`smcjax.sample` with no options, beside other libraries on small models."""

import os
import time
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc

import smcjax
from benchmarks.harness import (
    STARTS,
    Contender,
    Row,
    accuracy,
    efficiency_ratio,
    figures,
    in_new_process,
    interleave,
    required,
)
from benchmarks.peers import blackjax_smc, pointwise
from benchmarks.peers.flat import Flat, Flattened, NumPyroFlat
from benchmarks.problems import PROBLEMS, real

SMALL = ("pima", "sir", "eight_schools", "factors_2")
KERNELS = ("gradient", "walk")
_NUTS_WARMUP, _NUTS_DRAWS = 500, 4000


def rivals(
    runs: int = 20,
    size: int = 1000,
    problems: Sequence[str] = SMALL,
    kinds: Sequence[str] = KERNELS,
    start: str = "default",
) -> list[Row]:
    """The efficiency of log Z, over that of BlackJAX, PyMC and dynesty with `size` particles."""
    rows = []
    for name in problems:
        problem = PROBLEMS[name]()
        assert problem.log_evidence is not None
        flat = Flattened.of(problem.model)
        contenders = [Contender.sampling("smcjax", problem.model, start=STARTS[start])]
        contenders += [peer for kind in kinds for peer in _peers(flat, kind, size)]
        contenders.append(pointwise.dynesty(flat, size // 5))
        interleave(contenders, runs, keep=figures)
        rows += [
            {"problem": name}
            | accuracy(contender, problem.log_evidence)
            | efficiency_ratio(contenders[0], contender, problem.log_evidence)
            for contender in contenders
        ]
        jax.clear_caches()
    return rows


def _peers(model: Flat, kind: str, size: int) -> list[Contender]:
    walks = kind == "walk"
    kernel = (blackjax_smc.random_walk if walks else blackjax_smc.hmc)(adaptive=True)
    length, steps = (250, 50) if walks else (50, 5)
    return [
        blackjax_smc.tempered(model, kernel, size // 4 * length, size // 4),
        blackjax_smc.persistent(model, kernel, size, steps),
        pointwise.pymc(model, "MH" if walks else "IMH", size),
    ]


def first_call(runs: int = 5, start: str = "default") -> list[Row]:
    """Seconds from eight schools as a NumPyro function to its evidence, in a new process."""
    contenders = [
        Contender(name, lambda _, name=name: in_new_process(_first_call, name, start), np.nan)  # type: ignore[misc]
        for name in ("BlackJAX", "smcjax")
    ]
    interleave(contenders, runs)
    times = np.array([[output["seconds"] for output in c.outputs] for c in contenders])
    return [
        {"contender": contender.name, "log_evidence": contender.mean("log_evidence")}
        | {"seconds": np.median(own), "ratio": np.median(own / times[0])}
        for contender, own in zip(contenders, times, strict=True)
    ]


def _first_call(library: str, start: str) -> dict[str, float]:
    data = real.eight_schools_data()
    required("blackjax")
    jax.jit(jax.random.normal)(jax.random.key(0))  # nobody pays for imports or the compiler's start
    began = time.perf_counter()
    if library == "smcjax":
        result = smcjax.sample(
            jax.random.key(0), smcjax.from_numpyro(real.schools, *data), start=STARTS[start]
        )
    else:
        model = NumPyroFlat(real.schools, data)
        result = blackjax_smc.tempered(model, blackjax_smc.hmc(adaptive=True), 12_800, 256).run(0)
    return figures(result) | {"seconds": time.perf_counter() - began}


def nuts(
    runs: int = 20, problems: Sequence[str] = (*SMALL[:3], "sonar"), start: str = "default"
) -> list[Row]:
    """Effective samples a second, from how the means of the coordinates vary across runs."""
    rows = []
    for name in problems:
        model = PROBLEMS[name]().model
        chain = Contender.compiled("NUTS", _nuts_moments, Flattened.of(model))
        chain.copies = os.cpu_count() or 1
        sampler = smcjax.Sampler(model, refine=False, start=STARTS[start])
        contenders = [chain, Contender.compiled("smcjax", _own_moments, sampler)]
        interleave(contenders, runs)
        for contender in contenders:
            means, variances = np.swapaxes(contender.outputs, 0, 1)
            errors = (means - means.mean(axis=0)) / np.sqrt(variances.mean(axis=0))
            contender.outputs = [{"errors": x} for x in errors]
            ess = 1 / np.mean(errors.var(axis=0, ddof=1))
            row = {"problem": name, "contender": contender.name, "ess": float(ess)}
            seconds = contender.median_seconds
            rows.append(row | {"seconds": seconds, "ess_per_second": float(ess / seconds)})
        rows[-1] |= efficiency_ratio(contenders[1], chain, 0.0, "errors")
    return rows


def _own_moments(key: jax.Array, sampler: smcjax.Sampler) -> jax.Array:
    result = sampler.run(key)
    return _moments(result._final.particles.position.T, result.weights)


def _nuts_moments(key: jax.Array, model: Flat) -> jax.Array:
    """One chain with a dense mass matrix, from the best of 100 prior draws. Warm-up is timed."""
    begin, step = hmc(lambda x: -model.log_prior(x) - model.log_likelihood(x))
    key, draw_key = jax.random.split(key)
    draws = model.draw(draw_key, 100)
    best = draws[jnp.argmax(jax.vmap(model.log_likelihood)(draws))]

    def advance(state: Any, _: None) -> tuple[Any, jax.Array]:
        return step(state), state.z

    state = begin(best, _NUTS_WARMUP, dense_mass=True, rng_key=key)
    _, chain = jax.lax.scan(advance, state, length=_NUTS_WARMUP + _NUTS_DRAWS)
    return _moments(chain[_NUTS_WARMUP:], jnp.full(_NUTS_DRAWS, 1 / _NUTS_DRAWS))


def _moments(points: jax.Array, weights: jax.Array) -> jax.Array:
    mean = weights @ points
    return jnp.stack([mean, weights @ (points - mean) ** 2])
