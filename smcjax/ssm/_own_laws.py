"""Carry a distribution out of the traced function that made it."""

import copy
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from smcjax.core.keys import call_with_key
from smcjax.core.program import Form, Program, is_data
from smcjax.core.pytree import PyTree, pytree, static
from smcjax.core.sameness import Fixed
from smcjax.models.sites import pin_validation

_METHODS = ("sample", "log_prob")
_PARTS = (dist.Distribution, dist.transforms.Transform, dist.constraints.Constraint)
# These cannot draw once their counts are traced.
_COUNTED = (dist.MultinomialProbs, dist.MultinomialLogits, dist.DirichletMultinomial)


def portable(factor: Any, like: PyTree = None) -> Any:
    """The distribution as a pytree. `like` is a value, for one that need not be able to draw."""
    if isinstance(factor, OwnLaw):
        return factor
    pin_validation(factor)
    leaves = jax.tree.leaves(factor, _needs_tracing)
    if isinstance(factor, dist.Distribution) and all(map(_is_plain, leaves)):
        return factor
    if type(factor) is dist.Independent:
        return portable(factor.base_dist, like)  # every density is summed over its axes
    return OwnLaw.of(factor, like)


def kind_of(factor: Any) -> type:
    """The class of the distribution that the user's function returned."""
    return type(factor._original.value if isinstance(factor, OwnLaw) else factor)


@pytree
class OwnLaw:
    """A distribution with code of the user's. It stands in for it, and its methods are programs."""

    _programs: dict[str, Program]
    _attributes: dict[str, PyTree]
    _original: Fixed = static()

    @classmethod
    def of(cls, factor: Any, like: PyTree) -> Self:
        programs = {}
        if sampler := _traced(factor, "sample", jax.random.key(0)):
            programs["sample"] = sampler
            like = sampler.outputs.filled(sampler.outputs.types) if like is None else like
        if getattr(factor, "has_enumerate_support", False):  # its values may serve as indices
            like = jax.ShapeDtypeStruct(like.shape, jnp.result_type(int))
        if like is not None and (density := _traced(factor, "log_prob", like)):
            programs["log_prob"] = density
        fields = factor._asdict() if hasattr(factor, "_asdict") else getattr(factor, "__dict__", {})
        attributes = {
            name: x
            for name, x in fields.items()
            if all(map(_is_plain, jax.tree.leaves(x, _needs_tracing)))
        }
        return cls(programs, attributes, Fixed(factor, type(factor).__qualname__))

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS and name in self._programs:
            return self._programs[name]
        if name in _METHODS or name.startswith("__") or "_original" not in vars(self):
            raise AttributeError(name)
        original = self._original.value
        if hasattr(original, "_replace"):
            return getattr(original._replace(**self._attributes), name)
        rebuilt = copy.copy(original)
        getattr(rebuilt, "__dict__", {}).update(self._attributes)
        return getattr(rebuilt, name)


def _traced(factor: Any, name: str, example: PyTree) -> Program | None:
    if (method := getattr(factor, name, None)) is None:
        return None

    def draw(key: Array) -> PyTree:
        return jax.tree.map(jnp.asarray, call_with_key(method, key))

    try:
        return Program.of(draw if name == "sample" else method, Form.split((example,))[0])
    except NotImplementedError:
        return None


def _needs_tracing(node: Any) -> bool:
    """Whether it has code that is not NumPyro's, or would not be whole after `jax.tree.map`."""
    if not isinstance(node, _PARTS):
        return False
    if not type(node).__module__.startswith("numpyro.") or isinstance(node, _COUNTED):
        return True
    if not isinstance(node, dist.Distribution):
        return False
    carried = {*node.gather_pytree_data_fields(), *node.gather_pytree_aux_fields()}
    return any(name not in carried and not hasattr(type(node), name) for name in vars(node))


def _is_plain(leaf: Any) -> bool:
    return is_data(leaf) or isinstance(leaf, int | str)
