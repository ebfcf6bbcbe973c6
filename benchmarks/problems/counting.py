"""Latin squares (Dau and Chopin 5.2), and two rare events."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from scipy import stats

import smcjax

LOG_LATIN_COUNTS = {5: math.log(161_280), 7: math.log(61_479_419_904_000), 11: 110.2717}


def log_num_squares(order: int) -> float:
    """The log of the number of squares whose rows are permutations."""
    return order * math.lgamma(order + 1)


def latin_model(order: int) -> smcjax.Model:
    """Uniform squares of permutations, with the score -V as the log-likelihood."""

    def sample(key: jax.Array) -> jax.Array:
        rows = jnp.tile(jnp.arange(order, dtype=jnp.int8), (order, 1))
        return jax.random.permutation(key, rows, axis=1, independent=True)

    # `swap` never leaves the squares of permutations, so their density need not check for them.
    prior = smcjax.Prior(sample, lambda _: jnp.array(-log_num_squares(order)))
    return smcjax.Model(prior, latin_score)


def latin_score(square: jax.Array) -> jax.Array:
    """-V: minus the number of ordered pairs of equal entries that share a column."""
    return square.size - jnp.sum(square[:, None] == square, dtype=float)


def swap(key: jax.Array, square: jax.Array) -> jax.Array:
    """Exchange two entries of one row."""
    order = len(square)
    # One draw gives all three choices, since each call of the generator is a loop on a CPU.
    choice = (jax.random.uniform(key) * (order * order * (order - 1))).astype(int)
    row, first = choice % order, choice // order % order
    second = (first + 1 + choice // order**2) % order
    return square.at[row, first].set(square[row, second]).at[row, second].set(square[row, first])


def count_latin_squares(key: jax.Array, order: int, num_particles: int, move: Any) -> smcjax.Result:
    """Temper until the squares that are not Latin add under 1e-16 to the count."""
    path = smcjax.paths.tempering(final=log_num_squares(order) + 16 * math.log(10))
    kernel = smcjax.kernels.metropolis(swap)
    return smcjax.sample(
        key, latin_model(order), num_particles, path=path, move=move, kernel=kernel
    )


def rare_events() -> dict[str, tuple[smcjax.Model, float, float]]:
    """A model whose log-likelihood is a score, a threshold, and the log chance of reaching it."""
    tail = smcjax.Model(dist.Normal(), lambda x: x)
    shell = smcjax.Model(dist.Normal(jnp.zeros(10)), lambda x: jnp.sum(x**2))
    return {
        "X >= 6": (tail, 6.0, stats.norm.logsf(6)),
        "|X|^2 >= 100": (shell, 100.0, stats.chi2(10).logsf(100)),
    }
