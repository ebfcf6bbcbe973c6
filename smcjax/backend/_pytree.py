"""Frozen dataclasses that JAX can take apart and put together again."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from ._platform import platform

PyTree = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that is fixed at compile time. Every other field holds leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree.

    JAX rebuilds instances without calling `__init__`, so a class may define its own to check
    and convert what the user passes. Neither chex's dataclasses nor JAX's allow that.
    """
    # A dataclass would replace the repr that it inherits.
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=not hasattr(cls, "_repr_html_"))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(constants: tuple[Any, ...], children: Iterable[Any]) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(fixed + traced, (*constants, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def cached_by_shape(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Call `function` on the shapes of a pytree, once for each structure and set of shapes."""

    @functools.lru_cache(maxsize=128)
    def cached(structure: Any, types: tuple[Any, ...], settings: Any) -> T:
        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
        return function(jax.tree.unflatten(structure, shapes))

    @functools.wraps(function)
    def lookup(tree: PyTree) -> T:
        leaves, structure = jax.tree.flatten(tree)
        return cached(
            structure, tuple(map(jax.typeof, leaves)), (jnp.result_type(float), platform())
        )

    return lookup


def select(condition: jax.Array, chosen: T, otherwise: T) -> T:
    """One of two pytrees of the same shapes."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, otherwise)


def when(condition: jax.Array | bool, function: Callable[[T], T], tree: T) -> T:
    """`function(tree)` if the condition holds, else the tree. A Python bool needs no branch."""
    if isinstance(condition, bool):
        return function(tree) if condition else tree
    return jax.lax.cond(condition, function, lambda same: same, tree)


def repeated(count: int, tree: T) -> T:
    """This many copies of a pytree, stacked on a new first axis."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def holds_nan(tree: PyTree) -> jax.Array:
    """Whether any entry of any leaf is NaN."""
    return jnp.stack([jnp.isnan(x).any() for x in jax.tree.leaves(tree)]).any()


def leaf_names(tree: PyTree, is_leaf: Callable[[Any], bool] | None = None) -> list[str]:
    """Name each leaf by its path, as in `layer.bias`. A bare array is called `x`."""
    paths = [path for path, _ in jax.tree.leaves_with_path(tree, is_leaf)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path in paths]
