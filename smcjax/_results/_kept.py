"""The model of an eager run, for the steps that follow a fit."""

from typing import Self

import jax

from .._models import Model


@jax.tree_util.register_pytree_node_class
class Kept:
    """It holds code and all the data, so files, pickles and JAX's transformations empty it."""

    def __init__(self, model: Model | None = None) -> None:
        self.model = model

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: object) -> Self:
        return cls()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def __deepcopy__(self, memo: object) -> Self:
        return self
