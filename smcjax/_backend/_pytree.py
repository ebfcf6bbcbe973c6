"""Frozen dataclasses that JAX can take apart and put together again."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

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

    def flatten(node: T) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        return [getattr(node, x) for x in traced], tuple([getattr(node, x) for x in fixed])

    def flatten_with_keys(node: T) -> tuple[list[tuple[Hashable, PyTree]], tuple[Hashable, ...]]:
        children, constants = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)), constants

    def unflatten(constants: tuple[Hashable, ...], children: Iterable[PyTree]) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(fixed + traced, (*constants, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def holds_nan(tree: PyTree) -> jax.Array:
    """Whether any entry of any leaf is NaN."""
    return jnp.stack([jnp.isnan(x).any() for x in jax.tree.leaves(tree)]).any()


def leaf_names(tree: PyTree, is_leaf: Callable[[object], bool] | None = None) -> list[str]:
    """Name each leaf by its path, as in `layer.bias`. A bare array is called `x`."""
    paths = [path for path, _ in jax.tree.leaves_with_path(tree, is_leaf)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path in paths]
