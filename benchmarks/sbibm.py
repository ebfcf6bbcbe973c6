"""ABC on three simulators of Lueckmann et al., judged by a classifier against their posteriors."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import smcjax
from benchmarks.data import data_file
from benchmarks.harness import Row
from benchmarks.problems import simulators

TASKS = ("two_moons", "gaussian_linear", "slcp")
BUDGETS = ("10000", "100000")
_OBSERVATIONS = (1, 2, 3)
_FOLDS, _BATCH, _EPOCHS = 5, 200, 40
_BANDWIDTHS = np.geomspace(0.005, 1, 30)  # in standard deviations


def c2st(
    runs: int = 10,
    draws: int = 10_000,
    tasks: Sequence[str] = TASKS,
    budgets: Sequence[str] = BUDGETS,
) -> list[Row]:
    """The accuracy with which smoothed draws are told from the reference's. 0.5 is perfect.

    The runs take the three observations in turn.
    """
    return [
        _row(task, int(budget), adjust, runs, draws)
        for task in tasks
        for adjust in (None, False, True)
        for budget in budgets
    ]


def _row(task: str, budget: int, adjust: bool | None, runs: int, num_draws: int) -> Row:
    scores: dict[int, list[float]] = {number: [] for number in _OBSERVATIONS}
    for seed in range(max(runs, len(_OBSERVATIONS))):
        number, key = _OBSERVATIONS[seed % len(_OBSERVATIONS)], jax.random.key(seed)
        observed, reference = (
            np.loadtxt(data_file(f"sbibm/{task}_{number}_{name}"), delimiter=",", skiprows=1)
            for name in ("observation.csv", "posterior.csv.bz2")
        )
        with warnings.catch_warnings(action="ignore", category=smcjax.SamplingWarning):
            model = getattr(simulators, task)(observed)
            result = smcjax.abc.sample(key, model, max_simulations=budget, adjust=adjust)
        own = _smoothed(np.random.default_rng(seed), np.asarray(result.particles), num_draws)
        scores[number].append(float(_accuracy(key, own, reference[:num_draws])))
    row = {"task": task, "simulations": budget, "adjust": adjust}
    each = np.concatenate(list(scores.values()))
    return row | {"c2st": np.mean([np.mean(x) for x in scores.values()]), "sd": each.std(ddof=1)}


def _smoothed(rng: np.random.Generator, particles: np.ndarray, count: int) -> np.ndarray:
    """Draws from a kernel density, whose width best predicts each particle from the others."""
    points, copies = np.unique(particles.astype(float), axis=0, return_counts=True)
    scale = particles.std(axis=0)
    squares = np.sum(((points[:, None] - points) / scale) ** 2, axis=-1)
    np.fill_diagonal(squares, np.inf)
    fits = [
        copies @ np.log(np.exp(-squares / (2 * width**2)) @ copies + 1e-300)
        - particles.size * np.log(width)
        for width in _BANDWIDTHS
    ]
    noise = _BANDWIDTHS[np.argmax(fits)] * scale * rng.standard_normal((count, scale.size))
    return rng.choice(particles, count) + noise


@jax.jit
def _accuracy(key: Array, first: Array, second: Array) -> Array:
    """Of a network with two ReLU layers of 10 d units, over five folds."""
    (count, dimension), optimiser = first.shape, optax.adam(3e-3)
    order_key, start_key, batch_key = jax.random.split(key, 3)
    order = jax.random.permutation(order_key, 2 * count).reshape(_FOLDS, -1)
    inputs = (jnp.vstack([first, second]) - second.mean(axis=0)) / second.std(axis=0)
    labels, sizes = (
        jnp.repeat(jnp.arange(2.0), count),
        (dimension, 10 * dimension, 10 * dimension, 1),
    )
    start = [
        (jax.random.normal(own, (rows, columns)) * (2 / rows) ** 0.5, jnp.zeros(columns))
        for own, rows, columns in zip(
            jax.random.split(start_key, 3), sizes, sizes[1:], strict=False
        )
    ]

    def logits(layers: Any, rows: Array) -> Array:
        values = inputs[rows]
        for matrix, bias in layers[:-1]:
            values = jax.nn.relu(values @ matrix + bias)
        return (values @ layers[-1][0] + layers[-1][1])[:, 0]

    def learn(carry: Any, rows: Array) -> tuple[Any, None]:
        def loss(layers: Any) -> Array:
            return optax.sigmoid_binary_cross_entropy(logits(layers, rows), labels[rows]).mean()

        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    def fold(index: Array) -> Array:
        folds = jnp.roll(order, index, axis=0)
        shape = _EPOCHS * folds[1:].size // _BATCH, _BATCH
        batches = jax.random.choice(batch_key, folds[1:].ravel(), shape)
        layers = jax.lax.scan(learn, (start, optimiser.init(start)), batches)[0][0]
        return jnp.mean((logits(layers, folds[0]) > 0) == labels[folds[0]])

    return jnp.mean(jax.lax.map(fold, jnp.arange(_FOLDS)))
