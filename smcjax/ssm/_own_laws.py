"""Carry a distribution, whose methods may close over anything, out of a traced function."""

import copy
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.util import lazy_property

from .._backend import Program, PyTree, Signature, Static, call_with_key, is_data, pytree, static
from .._models import pin_validation

_METHODS = ("sample", "log_prob")
_PARTS = (dist.Distribution, dist.transforms.Transform, dist.constraints.Constraint)
# These cannot draw once their counts are traced.
_COUNTED = (dist.MultinomialProbs, dist.MultinomialLogits, dist.DirichletMultinomial)


def portable(factor: Any, like: PyTree = None) -> Any:
    """The distribution as a pytree. `like` is a value, for one that need not be able to draw."""
    pin_validation(factor)
    if isinstance(factor, dist.Distribution) and _is_plain(factor):
        return factor
    if type(factor) is dist.Independent and like is not None:
        return portable(factor.base_dist, like)  # every density is summed over its axes
    return OwnLaw.of(factor, like)


def restored(tree: PyTree) -> PyTree:
    """With each distribution in its own class again, for a function of the user's."""

    def is_own(node: object) -> bool:
        return isinstance(node, OwnLaw)

    return jax.tree.map(lambda x: x._restored() if is_own(x) else x, tree, is_leaf=is_own)


def kind_of(factor: object) -> type:
    """The class of the distribution that the user's function returned."""
    return type(factor._original.value if isinstance(factor, OwnLaw) else factor)


@pytree
class OwnLaw:
    """A distribution with code of the user's. It stands in for it, and its methods are programs."""

    _programs: dict[str, Program]
    _attributes: dict[str, PyTree]
    _original: Static = static()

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
        held = {name: portable(x) for name, x in fields.items() if isinstance(x, dist.Distribution)}
        plain = {name: x for name, x in fields.items() if _is_plain(x)}
        return cls(programs, plain | held, Static(factor, type(factor).__qualname__))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_original" not in vars(self):
            raise AttributeError(name)
        if name not in _METHODS:
            return getattr(self._restored(), name)
        if name not in self._programs:
            raise AttributeError(name)
        return functools.partial(self._call, name)

    def _call(self, name: str, *args: object, **kwargs: object) -> PyTree:
        """Only a user's function asks for other shapes, and that is itself being traced."""
        if not kwargs and self._programs[name].takes(*args):
            return self._programs[name](*args)
        return getattr(self._rebuilt(), name)(*args, **kwargs)

    def _rebuilt(self) -> Any:
        original, attributes = self._original.value, restored(self._attributes)
        if hasattr(original, "_replace"):
            return original._replace(**attributes)
        rebuilt = copy.copy(original)
        getattr(rebuilt, "__dict__", {}).update(attributes)
        return rebuilt

    def _restored(self) -> Any:
        rebuilt = self._rebuilt()
        getattr(rebuilt, "__dict__", {}).update({x: getattr(self, x) for x in self._programs})
        return rebuilt


def _traced(factor: object, name: str, example: PyTree) -> Program | None:
    if (method := getattr(factor, name, None)) is None:
        return None

    def draw(key: Array) -> PyTree:
        return jax.tree.map(jnp.asarray, call_with_key(method, key))

    try:
        return Program.of(draw if name == "sample" else method, Signature.split((example,))[0])
    except NotImplementedError:
        return None


def _needs_tracing(node: object) -> bool:
    """Whether it has code that is not NumPyro's, or would not be whole after `jax.tree.map`."""
    if not isinstance(node, _PARTS):
        return False
    if not type(node).__module__.startswith("numpyro.") or isinstance(node, _COUNTED):
        return True
    if not isinstance(node, dist.Distribution):
        return False
    carried = {*node.gather_pytree_data_fields(), *node.gather_pytree_aux_fields()}
    carried.add("reparametrized_params")  # which nothing here reads
    lost = (getattr(type(node), name, None) for name in vars(node) if name not in carried)
    return not all(isinstance(x, lazy_property) for x in lost)


def _is_plain(tree: PyTree) -> bool:
    leaves = jax.tree.leaves(tree, _needs_tracing)
    return all(is_data(leaf) or isinstance(leaf, int | str) for leaf in leaves)
