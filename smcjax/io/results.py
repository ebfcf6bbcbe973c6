"""Save a result as a tree of plain values, whose arrays are stored by name."""

import collections
import dataclasses
import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.checks import is_traced
from smcjax.core.outcome import Outcome
from smcjax.io import archive
from smcjax.io.locations import FilePath, local_path
from smcjax.models.bound import Function
from smcjax.models.joint import Layout
from smcjax.models.likelihood import Likelihood

_MAX_DEPTH, _MAX_CLASSES, _MAX_FIELDS = 100, 100, 1000


def save(file: FilePath, result: Outcome) -> None:
    """Write any result, or batch of results, to one file, which is replaced atomically.

    It holds arrays and plain metadata: no model, data or code. Parameters must be nested in
    dictionaries, lists, tuples or named tuples.

    Example:
        >>> import tempfile, jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(1.0))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     smcjax.save(f"{folder}/run.zip", smcjax.sample(jax.random.key(0), model))
    """
    if not isinstance(result, Outcome):
        raise TypeError(f"save takes a file name and then a result, not a {type(result).__name__}.")
    if is_traced(result.status):
        raise TypeError("save writes a file, so it cannot be traced; use it outside jit and vmap.")
    arrays: dict[str, Any] = {}
    archive.write(local_path("file", file), "result", _encode(result, "result", arrays), arrays)


def load(file: FilePath) -> Any:
    """Read what `save` wrote, in this or any earlier release. It runs no code from the file.

    Raises:
        ValueError: If the file is damaged, is from a newer release, or needs 64-bit mode.

    Example:
        >>> import tempfile, jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(1.0))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     smcjax.save(f"{folder}/run.zip", smcjax.sample(jax.random.key(0), model))
        ...     print(f"{smcjax.load(f'{folder}/run.zip').mean():.1f}")
        0.5
    """
    meta, arrays = archive.read(local_path("file", file), "result")
    if any(jax.dtypes.canonicalize_dtype(x.dtype) != x.dtype for x in arrays.values()):
        raise archive.FileError(
            f'{file} holds 64-bit numbers; call jax.config.update("jax_enable_x64", True) first.'
        )
    classes = {
        _name_of(value): value
        for name, module in list(sys.modules.items())
        if name.startswith("smcjax.")
        for value in vars(module).values()
        if isinstance(value, type) and _is_own(value)
    }
    with archive.blaming(file):
        most = sum(x.size for x in arrays.values())
        result = _decode(meta, arrays, classes)
        if arrays or not isinstance(result, Outcome) or not isinstance(result.status, jax.Array):
            raise ValueError("its tree is not a result that holds its arrays")
        if any(isinstance(x, Layout) and x.size > most for x in vars(result).values()):
            raise ValueError("it declares more parameters than it holds")
    return result


def _encode(node: Any, name: str, arrays: dict[str, Any]) -> Any:
    def each(items: Any) -> list[Any]:
        return [[key, _encode(value, f"{name}/{key}", arrays)] for key, value in items]

    kind = type(node)
    if node is None or kind in (bool, int, float, str):
        return node
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        name = name if name not in arrays else f"{name}~{len(arrays)}"
        arrays[name] = node
        return {"array": name}
    if isinstance(node, np.dtype):
        return {"dtype": node.name}
    if isinstance(node, jax.tree_util.PyTreeDef):
        return {"structure": _encode(jax.tree.unflatten(node, [0] * node.num_leaves), name, arrays)}  # type: ignore[attr-defined]
    if isinstance(node, type) and _is_own(node):
        return {"class": _name_of(node)}
    if isinstance(node, jax.sharding.Mesh | Likelihood):
        return None
    if isinstance(node, Function):
        raise TypeError(f"{name} holds the model, which no file can; save a run without history.")
    if isinstance(node, tuple) and hasattr(node, "_asdict"):
        label = {"object": _name_of(kind)} if _is_own(kind) else {"named": kind.__name__}
        return label | {"fields": each(node._asdict().items())}
    if dataclasses.is_dataclass(node) and _is_own(kind):
        return {"object": _name_of(kind), "fields": each(vars(node).items())}
    if kind is dict and all(type(key) in (str, int) for key in node):
        return {"dict": each(node.items())}
    if kind in (list, tuple):
        return {kind.__name__: [value for _, value in each(enumerate(node))]}
    raise TypeError(
        f"{name} holds a {kind.__name__}, which cannot be saved without its code. Nest the "
        "parameters in dictionaries, lists, tuples or named tuples."
    )


def _decode(
    node: Any, arrays: dict[str, np.ndarray], classes: dict[str, Any], depth: int = 0
) -> Any:
    """Each array is taken out of `arrays`, so that none is copied twice."""

    def each(pairs: Any) -> dict[Any, Any]:
        return {key: _decode(value, arrays, classes, depth + 1) for key, value in pairs}

    if depth > _MAX_DEPTH:
        raise ValueError(f"its tree is over {_MAX_DEPTH} deep")
    match node:
        case {"array": name}:
            return jnp.asarray(arrays.pop(name))
        case {"dtype": str(name)} if name.isidentifier():
            return np.dtype(name)
        case {"structure": tree}:
            return jax.tree.structure(_decode(tree, arrays, classes, depth + 1))
        case {"class": name}:
            return classes[name]
        case {"object": name, "fields": fields}:
            return _built(classes[name], each(fields))
        case {"named": name, "fields": fields}:
            values = each(fields)
            return _users_class(name, tuple(values), classes)(**values)
        case {"dict": pairs}:
            return each(pairs)
        case {"list": items}:
            return list(each(enumerate(items)).values())
        case {"tuple": items}:
            return tuple(each(enumerate(items)).values())
        case dict() | list():
            raise ValueError("its tree has an unknown node")
    return node


def _built(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    if fields.keys() != {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"{kind.__name__} has other fields")
    node = object.__new__(kind)
    vars(node).update(fields)
    return node


def _users_class(name: str, fields: tuple[str, ...], classes: dict[Any, Any]) -> Any:
    """A class takes far more time and memory to make than to name, so a file may have only some."""
    made = classes.setdefault(None, set())
    made.add((name, fields))
    if len(made) > _MAX_CLASSES or len(fields) > _MAX_FIELDS:
        raise ValueError("it has too many kinds of named tuple, or too many fields in one")
    return _named_tuple(name, fields)


@functools.lru_cache(maxsize=_MAX_CLASSES)
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    return collections.namedtuple(name, fields)


def _is_own(kind: type) -> bool:
    return kind.__module__.startswith("smcjax.")


def _name_of(kind: type) -> str:
    """The subpackage and the class, so that a class may move between files."""
    return f"{kind.__module__.split('.')[1]}.{kind.__name__}"
