"""Trees of records and containers as plain values, whose arrays are stored by name.

Only the table in records.txt ties the format to the code.
"""

import collections
import dataclasses
import functools
import re
import sys
from collections.abc import Iterator
from importlib import resources
from operator import attrgetter
from typing import Any, NamedTuple, cast, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np

from .._models import Function, digest_of

_MAX_DEPTH, _MAX_CLASSES, _MAX_FIELDS = 100, 100, 1000

Arrays = dict[str, Any]


class Record(NamedTuple):
    """One entry of the table."""

    name: str
    owner: str  # the folder and the name of its class
    fields: dict[str, str]  # each one's attribute

    def read(self, node: Any) -> dict[str, Any]:
        """The fields of an instance."""
        return {name: attrgetter(path)(node) for name, path in self.fields.items()}

    def build(self, values: dict[str, object]) -> Any:
        """The instance with these fields."""
        if values.keys() != self.fields.keys():
            raise ValueError(f"its {self.name} has other fields")
        folder, name = self.owner.split(".")
        modules = (
            x for key, x in list(sys.modules.items()) if key.startswith(f"smcjax.{folder}._")
        )
        kinds = (getattr(module, name, None) for module in modules)
        kind = next(x for x in kinds if x and _owner(x) == self.owner)
        return _built(kind, {self.fields[name]: value for name, value in values.items()})


def record_of(node: object) -> Record | None:
    """The record that stands for an instance of one of the package's classes."""
    return _BY_OWNER.get(_owner(type(node)))


def _owner(kind: type) -> str:
    package, _, module = kind.__module__.partition(".")
    return f"{module.partition('.')[0]}.{kind.__name__}" if package == "smcjax" else ""


def _built(kind: Any, values: dict[str, Any]) -> Any:
    """Attributes with a dot belong to the class that their holder is annotated with."""
    own: dict[str, Any] = dict.fromkeys(getattr(kind, "_fields", ()))
    if dataclasses.is_dataclass(kind):  # what no file stores keeps its default, or is None
        missing = dataclasses.MISSING
        own = {
            x.name: None if x.default is missing else x.default for x in dataclasses.fields(kind)
        }
    for name in own:
        inner = {x[len(name) + 1 :]: y for x, y in values.items() if x.startswith(f"{name}.")}
        own[name] = (
            _built(get_type_hints(kind)[name], inner) if inner else values.get(name, own[name])
        )
    return cast(Any, kind)(**own)


def _parsed(table: str) -> dict[str, Record]:
    records: dict[str, Record] = {}
    for entry in re.sub(r"#.*|\n ", "", table).strip().splitlines():
        name, owner, *words = entry.replace(":", "").split()
        fields: dict[str, str] = {}
        for word in words:
            stored, _, attribute = word.partition("=")
            fields |= records[word[1:]].fields if word[0] == "+" else {stored: attribute or stored}
        records[name] = Record(name, owner, fields)
    return records


RECORDS = _parsed(resources.files("smcjax._running").joinpath("records.txt").read_text())
_BY_OWNER = {record.owner: record for record in RECORDS.values()}


def encode(node: Any, arrays: Arrays, name: str = "") -> Any:
    """The node in JSON's terms. Its arrays go into `arrays`, named by their place in it."""

    def each(items: Any) -> list[Any]:
        return [[key, encode(x, arrays, f"{name}.{key}".lstrip("."))] for key, x in items]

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
        return {"structure": encode(jax.tree.unflatten(node, [0] * node.num_leaves), arrays, name)}  # type: ignore[attr-defined]
    if record := record_of(node):
        return {"record": record.name, "fields": dict(each(record.read(node).items()))}
    if kind.__module__.startswith("smcjax."):
        raise TypeError(f"{name} holds the model, which no file can; save a run without history.")
    if isinstance(node, tuple) and hasattr(node, "_asdict"):
        return {"named": kind.__name__, "fields": each(node._asdict().items())}
    if kind is dict and all(type(key) in (str, int) for key in node):
        return {"dict": each(node.items())}
    if kind in (list, tuple):
        return {kind.__name__: [value for _, value in each(enumerate(node))]}
    raise TypeError(
        f"{name} holds a {kind.__name__}, which cannot be saved without its code. Nest the "
        "parameters in dictionaries, lists, tuples or named tuples."
    )


def decode(node: Any, arrays: Arrays, made: set[Any], depth: int = 0) -> Any:
    """The inverse. Each array is taken out of `arrays`, so that none is copied twice."""

    def each(pairs: Any) -> dict[Any, Any]:
        return {key: decode(value, arrays, made, depth + 1) for key, value in pairs}

    if depth > _MAX_DEPTH:
        raise ValueError(f"its tree is over {_MAX_DEPTH} deep")
    match node:
        case {"array": name}:
            array = arrays.pop(name)
            return jnp.asarray(array) if fits_jax(array) else array[()]
        case {"dtype": str(name)} if name.isidentifier():
            return np.dtype(name)
        case {"structure": tree}:
            return jax.tree.structure(decode(tree, arrays, made, depth + 1))
        case {"record": name, "fields": fields}:
            return RECORDS[name].build(each(fields.items()))
        case {"named": name, "fields": fields}:
            values = each(fields)
            return _users_class(name, tuple(values), made)(**values)
        case {"dict": pairs}:
            return each(pairs)
        case {"list": items}:
            return list(each(enumerate(items)).values())
        case {"tuple": items}:
            return tuple(each(enumerate(items)).values())
        case dict() | list():
            raise ValueError("its tree has an unknown node")
    return node


def fits_jax(array: np.ndarray) -> bool:
    """Whether it would keep its type."""
    return jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype


def named_leaves(node: object, name: str = "") -> Iterator[tuple[str, Any]]:
    """The arrays of any pytree, named as by `encode`, without those of the user's functions."""
    if record := record_of(node):
        children = list(record.read(node).items())
    else:
        found = jax.tree.leaves_with_path(node, lambda x: x is not node)
        children = [(jax.tree_util.keystr(path, simple=True), x) for path, x in found]
    for key, child in children:
        if child is node:
            yield name, node
        elif not isinstance(child, Function | int | str):  # code, or a static field
            yield from named_leaves(child, f"{name}.{key}".lstrip("."))


def describe(node: object) -> Any:
    """An option in plain values. Of arrays, and of a user's function's data, it gives a hash."""
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if record := record_of(node):
        fields = {name: describe(value) for name, value in record.read(node).items()}
        return {"record": record.name, "fields": fields}
    return list(map(describe, node)) if isinstance(node, tuple | list) else digest_of(node)


def _users_class(name: str, fields: tuple[str, ...], made: set[object]) -> Any:
    """A class takes far more time and memory to make than to name, so a file may have only some."""
    made.add((name, fields))
    if len(made) > _MAX_CLASSES or len(fields) > _MAX_FIELDS:
        raise ValueError("it has too many kinds of named tuple, or too many fields in one")
    return _named_tuple(name, fields)


@functools.lru_cache(maxsize=_MAX_CLASSES)
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    return collections.namedtuple(name, fields)
