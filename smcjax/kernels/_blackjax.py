"""BlackJAX's MCMC kernels as kernels of ours. BlackJAX itself is never imported."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, as_threefry, calling, pytree, split, static
from .._core import Particles, Point, Population
from .._models import Counts, Function, Layout, bind
from ._protocol import Chains, Kernel, Stage
from ._user import blank_tuning, tuned

_COUNTS = "num_integration_steps", "subiter", "num_expansions", "num_shrink"  # in a step's info


def from_blackjax(
    algorithm: Callable[..., Any],
    *,
    tune: Callable[[Array], dict[str, PyTree]] | None = None,
    **parameters: Any,
) -> Kernel:
    """One of BlackJAX's MCMC kernels, on the unconstrained vector of the real parameters.

    That vector holds the sites in the order of `jax.tree.leaves`, which sorts names. The kernel
    must leave its target invariant, so unadjusted ones such as `mclmc` are refused. Every step
    begins it afresh, and costs two evaluations more than its own.

    Args:
        algorithm: Such as `blackjax.nuts`, `blackjax.hmc`, `blackjax.mala` or `blackjax.barker`.
        tune: `tune(draws)` returns a dictionary of further parameters for each stage, from 4,096
            equally weighted positions with the shape (4096, d). Targets narrow along a path, so
            `lambda draws: {"inverse_mass_matrix": draws.var(axis=0)}` beats any constant.
        **parameters: The algorithm's own, after its log density.
    """
    if not callable(factory := getattr(algorithm, "differentiable", algorithm)):
        raise TypeError(f"algorithm must be one such as blackjax.nuts, not {algorithm!r}.")
    origin = getattr(factory, "__module__", "").split(".")
    is_exact = origin[1:2] == ["mcmc"] and origin[-1] not in ("mclmc", "periodic_orbital")
    if origin[0] == "blackjax" and not (is_exact and "laplace" not in origin[-1]):
        raise ValueError(
            f"blackjax's {origin[-1]} does not take one point to another while leaving its target "
            "invariant, so it would bias the run. Use an adjusted MCMC kernel, such as nuts."
        )
    fixed = {
        x: y
        for x, y in parameters.items()
        if y is None or callable(y) or type(y) in (int, bool, str)
    }
    arrays = {
        x: y if isinstance(y, tuple) else jnp.asarray(y)
        for x, y in parameters.items()
        if x not in fixed
    }
    fit = None if tune is None else bind("tune", tune, ())
    return BlackJax(factory, tuple(sorted(fixed.items())), arrays, fit)


@pytree
class BlackJax(Kernel):
    factory: Callable[..., Any] = static()
    fixed: tuple[tuple[str, Any], ...] = static()
    parameters: dict[str, PyTree]
    fit: Function | None

    reversible = False

    def chain_length(self, layout: Layout) -> int:
        return 50 * round(layout.size ** (1 / 3))

    def init(self, layout: Layout, num_particles: int) -> PyTree:
        return blank_tuning(self.fit, layout)

    def tune(self, tuning: PyTree, population: Population) -> PyTree:
        return tuned(self.fit, population)

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        if stage.model.estimated:
            raise ValueError("BlackJAX's kernels need an exact likelihood; use random_walk().")
        old, shared = chains.particles, (self, chains.tuning, stage.target)
        keys = split(as_threefry(key), old.log_prior.size)
        position, rates, counts = stage.model.map(_stepped, (keys, old.point), *shared)
        new, cost = stage.model.evaluate(position, old)
        cost += Counts.zero().with_evaluations(jnp.sum(counts, dtype=jnp.int32))
        new = new.where(stage.target.log_density(new) > -jnp.inf, old)
        return chains.stepped(new, jnp.mean(jnp.nan_to_num(rates)), chains.tuning, cost)


def _stepped(
    model: Any, kernel: BlackJax, tuning: PyTree, target: Any, chain: tuple[Array, Point]
) -> tuple[Array, Array, Array]:
    """The next position, the acceptance probability, and the evaluations."""
    key, (position, integers) = chain
    parameters = dict(kernel.fixed) | kernel.parameters | (tuning or {})

    def log_density(x: Array) -> Array:
        value = target.log_density(Particles(x, *model.log_densities(Point(x, integers))))
        return jnp.where(value < jnp.inf, value - _normal_factor(parameters, x), -jnp.inf)

    with calling(f"BlackJAX's kernel with {list(parameters)}, on a vector of {position.size}"):
        own, (start_key, step_key) = kernel.factory(log_density, **parameters), split(key)
        takes_key = len(inspect.signature(own.init).parameters) > 1
        state, info = own.step(step_key, own.init(position, *[start_key] * takes_key))
    rate = getattr(info, "acceptance_rate", jnp.any(state.position != position))
    count = sum(jnp.sum(getattr(info, name, 0)) for name in _COUNTS)
    return state.position, jnp.asarray(rate, float), 1 + jnp.maximum(count, 1)


def _normal_factor(parameters: dict[str, Any], position: Array) -> Array | float:
    """That by which `elliptical_slice` and `mgrad_gaussian` multiply the density they are given."""
    mean = parameters.get("mean")
    offset = position - (0 if mean is None else mean)
    if (svd := parameters.get("cov_svd")) is not None:
        return -jnp.sum((svd.U_t @ offset) ** 2 / svd.Gamma) / 2
    if (covariance := parameters.get("cov", parameters.get("covariance"))) is None:
        return 0.0
    is_dense = np.ndim(covariance) == 2
    return -offset @ (jnp.linalg.solve(covariance, offset) if is_dense else offset / covariance) / 2
