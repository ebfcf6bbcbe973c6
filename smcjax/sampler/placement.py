"""Where each array of a state or a result lives: split by particle, or whole on every device."""

import dataclasses
from typing import Any, TypeVar

import jax

from smcjax.core.population import Particles, Population
from smcjax.core.pytree import PyTree
from smcjax.core.shards import Shards
from smcjax.estimators._genealogy import Lineage
from smcjax.sampler.result import Result

T = TypeVar("T")

_BY_PARTICLE = Particles, Population, Lineage  # whose arrays all have particles on the last axis


def shardings(shards: Shards, tree: PyTree) -> PyTree:
    """The tree with a sharding in place of each array."""

    def along(axis: int | None, part: PyTree) -> PyTree:
        return jax.tree.map(lambda x: shards.sharding(x.ndim, axis), part)

    def is_split(node: Any) -> bool:
        return isinstance(node, _BY_PARTICLE)

    found = jax.tree.map(lambda x: along(-1 if is_split(x) else None, x), tree, is_leaf=is_split)
    if not isinstance(tree, Result):
        return found
    fields = {name: along(0, getattr(tree, name)) for name in (*tree._per_particle, "weights")}
    ending = dataclasses.replace(found._ending, log_weights=fields["weights"])
    return dataclasses.replace(found, **fields, _ending=ending)


def placed(shards: Shards, tree: T) -> T:
    """Hold a traced state or result to its shardings, from which XLA infers all the others."""
    if shards.mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, shardings(shards, tree))
