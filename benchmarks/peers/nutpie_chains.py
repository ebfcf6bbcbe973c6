"""nutpie's NUTS with its own defaults, on the log density that JAX compiles."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.harness import required
from benchmarks.peers.nuts_bridge import NUM_CHAINS, Unconstrained


def draws(function: Callable[..., None], data: Any, start: Any, seed: int = 0) -> np.ndarray:
    """Unconstrained, by chain. It gives no evidence."""
    model = Unconstrained.of(function, data, start)
    compiled, size = jax.jit(jax.value_and_grad(model.log_density)), model.starts.shape[1]

    def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = compiled(position.astype(model.starts.dtype))
        return float(value), np.asarray(slope, float)

    own = required("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: evaluate,
        lambda *seeds: lambda position: {"position": position},
        [np.dtype(float)],
        [(size,)],
        ["position"],
        make_initial_point_fn=lambda x: np.asarray(model.starts[x % len(model.starts)], float),
    )
    options = {"chains": NUM_CHAINS, "seed": seed, "progress_bar": False, "save_warmup": False}
    return np.asarray(required("nutpie").sample(own, **options).posterior["position"])
