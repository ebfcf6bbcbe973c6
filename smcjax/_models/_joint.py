"""What a sampler needs of a model, one particle at a time, and the shapes that follow from it."""

import math
import sys
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from .._backend import (
    PyTree,
    cached_by_shape,
    factorises,
    lapack_load,
    largest_array,
    leaf_names,
    nanoseconds,
    on_cpu,
    working_bytes,
)
from .._core import Point
from ._likelihood import Likelihood
from ._sites import Traits

_TALL = 2**19  # bytes in one array of one particle, which fill the vectors without a batch


class Joint(Protocol):
    """A prior and a likelihood over `free`, a pytree of unconstrained or integer arrays."""

    keeps_steps: ClassVar[bool]  # whether a gradient may have to store every step of its loops

    @property
    def on_host(self) -> bool:
        """Whether its likelihood or its simulator is Python on the host."""

    @property
    def likelihood(self) -> Likelihood | None:
        """What a result keeps of it. None if it has no exact term for each observation."""

    def make_calls(self) -> None:
        """Make every kind of call that a run will make of the user's functions."""

    def workload(self, free: PyTree) -> PyTree:
        """What a run computes for each particle."""

    def draw(self, key: Array) -> tuple[PyTree, PyTree]:
        """One draw from the prior, and the `Traits` of each of its arrays."""

    def log_densities(self, free: PyTree) -> tuple[Array, Array]:
        """The log prior, Jacobian included, and the log-likelihood."""

    def log_terms(self, free: PyTree) -> tuple[Array, Array]:
        """The same with a term for each observation, or a scalar if the model has no such terms."""

    def constrain(self, free: PyTree) -> PyTree:
        """The point as the user sees it."""

    def latent(self, free: PyTree) -> tuple[PyTree, Array]:
        """The same without quantities derived from it, and the log Jacobian."""

    def unconstrain(self, value: PyTree) -> PyTree:
        """The inverse of `latent`."""


class Term(NamedTuple):
    """A part of a log density, which has an entry for each of a site's."""

    site: str
    kind: Literal["prior", "jacobian", "scaling", "likelihood"]

    @property
    def in_prior(self) -> bool:
        """Whether it belongs to the density from which particles are drawn."""
        return self.kind in ("prior", "jacobian")


Terms = dict[Term, Array]


class Site(NamedTuple):
    """One array of `free`."""

    name: str
    shape: tuple[int, ...]
    integer_type: Any = None  # None if it is real
    bounded: bool = False
    proper: bool = True

    @property
    def size(self) -> int:
        """The number of its coordinates."""
        return math.prod(self.shape)

    @property
    def limits(self) -> tuple[int, int]:
        """The least and the greatest value that the type of an integer can hold."""
        if self.integer_type == np.bool_:
            return 0, 1
        own, widest = jnp.iinfo(self.integer_type), jnp.iinfo(jnp.result_type(int))
        return max(own.min, widest.min), min(own.max, widest.max)


class Layout(NamedTuple):
    """Where each array lies in two flat vectors, one real and one of integers."""

    structure: Any
    sites: tuple[Site, ...]
    num_observations: int | None = None  # None if the log-likelihood is a scalar

    @property
    def names(self) -> list[str]:
        """Those of all sites."""
        return [site.name for site in self.sites]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each site's, by name."""
        return {site.name: site.shape for site in self.sites}

    @property
    def real_coordinates(self) -> list[Site]:
        """The site of each coordinate of a position."""
        return [site for site in self.sites if site.integer_type is None for _ in range(site.size)]

    @property
    def discrete_sites(self) -> list[Site]:
        """Those that hold integers or booleans."""
        return [site for site in self.sites if site.integer_type is not None and site.size]

    @property
    def dimension(self) -> int:
        """The length of a position."""
        return self.size - sum(site.size for site in self.discrete_sites)

    @property
    def size(self) -> int:
        """The number of coordinates of both kinds."""
        return sum(site.size for site in self.sites)

    @property
    def bounded_coordinates(self) -> tuple[int, ...]:
        """Those that are the logit of a parameter with two bounds."""
        return tuple(index for index, site in enumerate(self.real_coordinates) if site.bounded)

    @property
    def integer_type(self) -> np.dtype:
        """The narrowest that holds every site's."""
        dtype = jnp.result_type(jnp.int8, *(site.integer_type for site in self.discrete_sites))
        return dtype if jnp.issubdtype(dtype, jnp.integer) else jnp.result_type(int)

    def flatten(self, free: PyTree) -> Point:
        """Join the arrays."""
        pairs = list(zip(self.sites, map(jnp.ravel, jax.tree.leaves(free)), strict=True))
        reals = [leaf for site, leaf in pairs if site.integer_type is None]
        position = jnp.concatenate(reals or [jnp.zeros(0)], dtype=float)
        if not self.discrete_sites:
            return Point(position)
        integers = [leaf for site, leaf in pairs if site.integer_type is not None]
        return Point(position, jnp.concatenate([x.astype(self.integer_type) for x in integers]))

    def unflatten(self, point: Point) -> PyTree:
        """The inverse of `flatten`."""
        vectors = point.position, jnp.zeros(0) if point.discrete is None else point.discrete
        used, leaves = [0, 0], []
        for site in self.sites:
            kind = site.integer_type is not None
            leaf = vectors[kind][used[kind] : used[kind] + site.size].reshape(site.shape)
            leaves.append(leaf.astype(site.integer_type) if kind else leaf)
            used[kind] += site.size
        return jax.tree.unflatten(self.structure, leaves)


@cached_by_shape
def layout_of(joint: Joint) -> Layout:
    """Trace the model without running it, which also brings out mistakes in its definition."""
    free, traits = free_shapes(joint), traits_of(joint)
    leaves, structure = jax.tree.flatten(free)
    sites = tuple(
        Site(name, leaf.shape, _integer_type(leaf.dtype), own.bounded, own.proper)
        for name, leaf, own in zip(leaf_names(free), leaves, traits, strict=True)
    )
    _, terms = jax.eval_shape(lambda joint, free: joint.log_terms(free), joint, free)
    return Layout(structure, sites, terms.size if terms.ndim else None)


def periodic_coordinates(joint: Joint) -> tuple[int, ...]:
    """Those of a position that are the logit of a parameter whose two bounds are the same point."""
    pairs = zip(layout_of(joint).sites, traits_of(joint), strict=True)
    marks = [np.resize(own.periodic, site.size) for site, own in pairs if site.integer_type is None]
    return tuple(np.flatnonzero(np.concatenate(marks)).tolist())


@cached_by_shape
def reach_of(joint: Joint) -> np.ndarray | None:
    """The least and the most of each coordinate that the prior can map, if any has a limit."""
    pairs = zip(layout_of(joint).sites, traits_of(joint), strict=True)
    own = [x.reach for site, x in pairs if site.integer_type is None for _ in range(site.size)]
    return np.array([x or (-np.inf, np.inf) for x in own]).T if any(own) else None


def traits_of(joint: Joint) -> list[Traits]:
    """Those of each site."""
    return jax.tree.leaves(_draw_shapes(joint)[1], lambda node: isinstance(node, Traits))


def check_sites(free: PyTree) -> None:
    """Refuse a draw from the prior that no sampler can move."""
    leaves = jax.tree.leaves(free)
    for name, leaf in zip(leaf_names(free), leaves, strict=True):
        if not jnp.isdtype(leaf.dtype, ("real floating", "integral", "bool")):
            raise TypeError(
                f"{name!r} has type {leaf.dtype}; parameters must be real, integer or boolean."
            )
    if not any(leaf.size for leaf in leaves):
        raise ValueError("The model has no parameter to sample; give its prior at least one.")


def _integer_type(dtype: Any) -> Any:
    return None if jnp.issubdtype(dtype, jnp.floating) else dtype


@cached_by_shape
def gradient_obstacle(joint: Joint) -> str | None:
    """Why JAX cannot differentiate the model in reverse mode, or None if it can."""
    gradient = jax.grad(lambda free, joint: sum(joint.log_densities(free)), allow_int=True)
    try:
        jax.eval_shape(gradient, free_shapes(joint), joint)
    except Exception as error:  # each primitive without a rule raises a type of its own
        return str(error).partition("\n")[0]
    return None


@cached_by_shape
def workload_of(joint: Joint) -> ClosedJaxpr:
    """What a run computes for each particle."""
    return jax.make_jaxpr(type(joint).workload)(joint, free_shapes(joint))


@cached_by_shape
def evaluation_bytes(joint: Joint) -> float:
    """A generous guess at the working memory that one particle needs, with its gradient."""
    return working_bytes(workload_of(joint), kept=joint.keeps_steps)


@cached_by_shape
def evaluation_seconds(joint: Joint) -> float:
    """A rough guess at the time that one particle takes on one core, with its gradient."""
    return 1e-9 * nanoseconds(workload_of(joint))


@cached_by_shape
def widest_batch(joint: Joint) -> int:
    """The most particles for one `vmap`: no factorisation waits for threads, no cache overflows."""
    if on_cpu() and largest_array(workload_of(joint)) > _TALL:
        return 1
    if not on_cpu() or not factorises(workload_of(joint)):
        return sys.maxsize
    pair = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), free_shapes(joint))
    load = lapack_load(jax.make_jaxpr(jax.vmap(type(joint).workload, (None, 0)))(joint, pair))
    return 2 ** max(math.floor(math.log2(2 / load)), 0) if load else sys.maxsize


@cached_by_shape
def latent_shapes(joint: Joint) -> PyTree:
    """The shapes of the parameters as the user sees them."""
    return jax.eval_shape(lambda joint, free: joint.latent(free)[0], joint, free_shapes(joint))


@cached_by_shape
def has_inverse(joint: Joint) -> bool:
    """Whether parameters as the user sees them can be turned back into a point."""
    try:
        jax.eval_shape(lambda joint, x: joint.unconstrain(x), joint, latent_shapes(joint))
    except TypeError:
        return False
    return True


def free_shapes(joint: Joint) -> PyTree:
    """The same in the unconstrained space."""
    return _draw_shapes(joint)[0]


@cached_by_shape
def _draw_shapes(joint: Joint) -> tuple[PyTree, PyTree]:
    return jax.eval_shape(lambda joint: joint.draw(jax.random.key(0)), joint)
