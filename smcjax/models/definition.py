"""What the public kinds of model share: how they pass through a user's own `jit` and `vmap`."""

import functools
from collections.abc import Hashable
from typing import Any, Self

import jax
import numpy as np

from smcjax.core.checks import is_traced
from smcjax.core.program import Form, Program, settings
from smcjax.core.pytree import PyTree
from smcjax.core.sameness import Fixed, key_of
from smcjax.models.arguments import rounded
from smcjax.models.tracing import traced

_RELATIVE, _ABSOLUTE = 1e-3, 1e-4  # by which narrowing the data may move a program's constants


class Definition:
    """A pytree whose leaves are its data, and whose structure is the program of those data.

    JAX converts leaves before the user's function sees them. If that would change the model, or
    the function cannot take traced data, there are no leaves and the data join the structure.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __getstate__(self) -> dict[str, Any]:
        return {"_source": self._source}  # a copy is traced afresh

    @staticmethod
    def _rehearse(source: Any) -> None:
        """Make every call of those functions that tells one model from another."""
        raise NotImplementedError

    @functools.cached_property
    def _source(self) -> Any:
        leaves, identity = vars(self)["_parts"]
        return jax.tree.unflatten(identity.value, leaves)

    @functools.cached_property
    def _by_settings(self) -> dict[Hashable, Any]:
        return {}

    def _traced(self) -> Any:
        """The source with programs for its functions. They are traced once for each precision."""
        if (key := settings()) not in self._by_settings:
            self._by_settings[key] = traced(self._source, self._rehearse)
        return self._by_settings[key]

    def _flatten(self) -> tuple[list[Any], Fixed]:
        if "_parts" in vars(self):
            return vars(self)["_parts"]
        if (key := (Definition, settings())) not in self._by_settings:
            self._by_settings[key] = self._with_leaves() or self._without_leaves()
        return self._by_settings[key]

    @classmethod
    def _unflatten(cls, identity: Fixed, leaves: Any) -> Self:
        if isinstance(identity.value, cls):
            return identity.value
        model = object.__new__(cls)
        vars(model).update(_parts=(list(leaves), identity))
        return model

    def _with_leaves(self) -> tuple[list[Any], Fixed] | None:
        def programs(leaves: list[Any]) -> Any:
            return traced(jax.tree.unflatten(structure, leaves), self._rehearse)

        try:
            leaves, structure = jax.tree.flatten(self._source)
            if not leaves or not _agree(self._traced(), programs(list(map(rounded, leaves)))):
                return None
            program = Program.of(programs, Form.split((leaves,))[0])
        except Exception:  # whatever the function raises when its data are traced
            return None
        return leaves, Fixed(structure, (program.code, program.outputs, key_of(program.data)))

    def _without_leaves(self) -> tuple[list[Any], Fixed]:
        constants, structure = jax.tree.flatten(self._traced())
        return [], Fixed(self, (structure, key_of(constants)))


def _agree(first: PyTree, second: PyTree) -> bool:
    def close(x: Any, y: Any) -> bool:
        known = isinstance(x, np.ndarray) and not is_traced(y)
        return not known or np.allclose(x, y, _RELATIVE, _ABSOLUTE, equal_nan=True)

    return jax.tree.all(jax.tree.map(close, first, second))
