"""The iterated conditional SMC kernel: Algorithm 1 of Shestopaloff and Doucet."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, select
from .._core import Status
from . import _laws as laws
from ._feynman_kac import FeynmanKac, Step
from ._outcomes import Report, report_of, with_fault
from ._scan import Generation, Scan
from ._series import at
from ._smoothing import overlooks_constraint, trace_back

METHODS = ("backward", "ancestor", "genealogy")
_ROUNDINGS = 32  # of a coordinate's largest value


class Sweep(NamedTuple):
    """A new path, the times at which it left the old one, and how that went."""

    path: PyTree
    renewed: Array
    report: Report


def sweep(
    key: Array, process: FeynmanKac, steps: Step, path: PyTree, num_particles: int, method: str
) -> Sweep:
    """Draw a new path given the old, or from an ordinary filter if that is None.

    The reference always takes the first place. Ancestors are drawn independently, so the places
    are exchangeable, and the paper's random place would give the same law.
    """
    forward_key, backward_key = jax.random.split(key)
    scan = Scan(process, None, num_particles, None, samples_ancestors=method == "ancestor")
    cloud, history = scan.run(forward_key, steps, Generation._of, path)
    tracing = "backward" if method == "backward" else "genealogy"
    states, indices, unusable = trace_back(backward_key, process, steps, history, 1, tracing)
    report = with_fault(report_of(cloud), unusable, Status.NO_DENSITY)
    new = jax.tree.map(lambda x: x[:, 0], states)
    return Sweep(new if path is None else select(report.ok, new, path), indices[:, 0] != 0, report)


def log_links(process: FeynmanKac, steps: Step, path: PyTree) -> Array:
    """The log density of each later state given the one before. A point mass may round."""

    def rounding(states: Array) -> Array:
        if not jnp.issubdtype(states.dtype, jnp.floating):
            return jnp.zeros(())
        return _ROUNDINGS * jnp.finfo(states.dtype).eps * jnp.max(abs(states), axis=0)

    def link(previous: PyTree, state: PyTree, time: Array) -> Array:
        return laws.log_density(process.model._law(previous, time), state, slack)

    slack = jax.tree.map(rounding, path)
    return jax.vmap(link)(at(path, slice(-1)), *at((path, steps.time), slice(1, None)))


def density_is_unusable(key: Array, process: FeynmanKac, steps: Step, path: PyTree) -> Array:
    """Whether the transition's density is undefined along a path, or overlooks a fixed part."""
    undefined = ~jnp.all(log_links(process, steps, path) < jnp.inf)
    return undefined | overlooks_constraint(key, process, path)
