"""Hand results to ArviZ: each run's groups of arrays, joined as chains."""

import itertools
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import VERSION, PyTree, chunked_map, compiled, is_traced, optional_module, to_numpy
from .._models import Likelihood, Reading, users_errors
from . import _inference_data as inference_data
from ._fingerprint import Observed
from ._inference_data import DRAWS, PRESENT, Coords, Dims, Groups, Variable, variables
from ._outcome import Outcome, check_posterior
from ._summary import evenly_spaced

Run = TypeVar("Run", bound=Outcome)

_MIN_DRAWS, _MAX_TERMS = 1000, 2**26
_NEARLY_ZERO = -1e-30


def exported(result: Run, groups_of: Callable[[Run], Groups], coords: Coords, dims: Dims) -> Any:
    """One run or a batch, in ArviZ's container."""
    runs = each_run(result)
    for index, run in enumerate(runs):
        which = f"That is run {index} of the batch; leave it out, or pool the runs."
        check_posterior(run, which if result.status.ndim else None)
    groups = inference_data.joined([groups_of(run) for run in runs])
    doubts = dict.fromkeys(run.message for run in runs if not run.trusted)
    attrs = {"inference_library": "smcjax", "inference_library_version": VERSION}
    attrs["message"] = "\n".join(doubts) or runs[0].message
    return inference_data.assemble(groups, attrs, coords, dims)


def check_exportable(result: Outcome) -> None:
    """Refuse at once what cannot work."""
    if is_traced(result.status):
        raise TypeError("to_arviz cannot be traced; use it outside jit and vmap.")
    optional_module("arviz", "arviz")


def in_chains(
    values: PyTree, weights: Any, order: np.ndarray, count: int, num_chains: int = 1
) -> PyTree:
    """So many equally weighted draws in all, by [chain, draw, ...].

    The order keeps relatives side by side, so ArviZ sees their dependence as autocorrelation.
    """
    drawn = order[evenly_spaced(weights[order], count)].reshape(num_chains, -1)
    return jax.tree.map(lambda x: x[drawn], values)


def statistics(run: Outcome, num_chains: int, *axes: str, **values: object) -> dict[str, Variable]:
    """A run's status and these figures, which have the given axes, for each of its chains."""

    def for_each(value: object, *axes: str) -> Variable:
        return Variable(np.repeat(np.asarray(value)[None], num_chains, axis=0), ("chain", *axes))

    found = {name: for_each(value, *axes) for name, value in values.items()}
    return found | {"status": for_each(run.status), "flags": for_each(run.flags)}


def read_ends(likelihood: Likelihood | None, values: PyTree, with_terms: bool) -> Reading | None:
    """The model at the first and the last value, if it has anything to add."""
    if likelihood is None or (likelihood.only_terms and not with_terms):
        return None
    with users_errors():
        ends = jax.device_get(
            _read(likelihood, jax.tree.map(lambda x: x[np.array([0, -1])], values))
        )
    return ends if with_terms else replace(ends, log_terms={}, log_priors={})


def affordable_draws(ends: Reading | None, num_runs: int) -> int:
    """How many draws each run may have before their log-likelihood fills the memory."""
    each = sum(x[0].size for x in ends.log_terms.values()) if ends else 0
    return max(_MIN_DRAWS, _MAX_TERMS // (each * num_runs)) if each else sys.maxsize


def observed_in(ends: Reading) -> Observed:
    """A site may observe a function of the parameters, which is no data."""
    pairs = ends.data.items()
    values = {name: np.asarray(x) for name, (x, y) in pairs if np.array_equal(x, y, equal_nan=True)}
    return Observed(values, dict(ends.axes))


def posterior_groups(
    draws: PyTree,
    likelihood: Likelihood | None,
    ends: Reading | None,
    chunk_size: int,
    stored: Observed | None = None,
) -> Groups:
    """Draws by [chain, draw, ...], and what `read_ends` found or else a file had stored."""
    groups = {"posterior": variables(draws, *DRAWS)}
    if (observed := stored if ends is None else observed_in(ends)) is None:
        return groups
    axes = observed.axes
    for name, (values, _) in groups["posterior"].items():
        groups["posterior"][name] = Variable(values, (*DRAWS, *axes.get(name, ())))
    groups["observed_data"] = {
        name: Variable(np.asarray(x), axes.get(name, ())) for name, x in observed.values.items()
    }
    if likelihood and ends and (ends.log_terms or ends.log_priors):
        shape = jax.tree.leaves(draws)[0].shape[:2]
        flat = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[2:]), draws)
        with users_errors():
            terms, priors = jax.device_get(_log_terms(likelihood, flat, chunk_size=chunk_size))
        groups["log_prior"] = variables({k: x.reshape(shape) for k, x in priors.items()}, *DRAWS)
        terms, present = _counted_once(terms, present_terms(likelihood, flat, terms), list(axes))
        terms = {name: _not_constant(x, present[name]) for name, x in terms.items()}
        groups["log_likelihood"] = {
            name: Variable(x.reshape(*shape, *x.shape[1:]), (*DRAWS, *axes.get(name, ())))
            for name, x in terms.items()
        }
        groups[PRESENT] = {name: Variable(x[None, None], DRAWS) for name, x in present.items()}
    return groups


def _counted_once(terms: PyTree, present: PyTree, order: list[str]) -> tuple[PyTree, PyTree]:
    """Sites that share out the same observations, as for censoring, join the first of them."""
    for first, other in itertools.combinations([x for x in order if x in terms], 2):
        if first in terms and other in terms and present[first].shape == present[other].shape:
            own, theirs = present[first], present[other]
            if own.any() and theirs.any() and not (own & theirs).any():
                terms[first], present[first] = (
                    terms[first] + terms.pop(other),
                    own | present.pop(other),
                )
    return terms, present


def _not_constant(terms: np.ndarray, present: np.ndarray) -> np.ndarray:
    """ArviZ's cross-validation refuses a term that has rounded to 0 at every draw."""
    if not (rounded := present & np.all(terms == 0, axis=0)).any():
        return terms
    return np.concatenate([np.where(rounded, _NEARLY_ZERO, terms[:1]), terms[1:]])


def present_terms(likelihood: Likelihood, draws: PyTree, terms: PyTree) -> PyTree:
    """A missing observation's term is 0 everywhere, and a well predicted one's only nearby."""
    present = {name: np.any(x != 0, axis=0) for name, x in terms.items()}
    if likelihood.on_host or all(x.all() for x in present.values()):
        return present
    shrunk = jax.tree.map(lambda x: x[:2] / 64 if x.dtype.kind == "f" else x[:2], draws)
    far = jax.device_get(_read(likelihood, shrunk)).log_terms
    return {name: x | np.any(np.nan_to_num(far[name]) != 0, axis=0) for name, x in present.items()}


def each_run(result: Run) -> list[Run]:
    """Those of a batch, or the one, with their arrays on the host."""

    def on_host(x: Any) -> Any:
        return x if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else to_numpy(x)

    leaves, structure = jax.tree.flatten(jax.tree.map(on_host, result))
    indices = np.ndindex(result.status.shape)
    return [jax.tree.unflatten(structure, [x[index] for x in leaves]) for index in indices]


@compiled()
def _read(likelihood: Likelihood, draws: PyTree) -> Reading:
    return jax.vmap(likelihood.__call__)(draws)


@compiled("chunk_size")
def _log_terms(likelihood: Likelihood, draws: PyTree, chunk_size: int) -> tuple[PyTree, PyTree]:
    """Those of the likelihood and those of the prior, at each draw."""

    def read(draw: PyTree) -> tuple[PyTree, PyTree]:
        return (reading := likelihood(draw)).log_terms, reading.log_priors

    return chunked_map(read, draws, chunk_size, in_axis=0, out_axis=0)
