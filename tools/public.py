"""The public names and their signatures. As a script, it prints them."""

import dataclasses
import enum
import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import smcjax
from smcjax._results import Batches
from smcjax.estimators import Recycled, Refinement
from smcjax.ssm._scan import Generation

# Users meet these classes only as attributes of a result.
_HELD: dict[Any, dict[str, type]] = {
    smcjax.Result: {"batches": Batches, "recycled[name]": Recycled, "refinement": Refinement},
    smcjax.ssm.FilterResult: {"history": Generation},
}


class Entry(NamedTuple):
    """A module, function, class, method or property."""

    name: str
    value: Any
    member: bool = False

    @property
    def signature(self) -> str:
        """The name, with the arguments and defaults of what users call."""
        function = vars(self.value).get("__init__") if inspect.isclass(self.value) else self.value
        # Results and errors are made by the package, and a dataclass's own `__init__` has no file.
        if not inspect.isfunction(function) or not function.__code__.co_filename.endswith(".py"):
            return self.name
        if inspect.isclass(self.value) and issubclass(self.value, BaseException):
            return self.name
        parameters = inspect.signature(function).parameters.values()
        bare = [x.replace(annotation=x.empty) for x in parameters if x.name != "self"]
        return f"{self.name}{inspect.Signature(bare)}"

    @property
    def attributes(self) -> list[str]:
        """The fields of a class, or the members of an enumeration with their values."""
        if isinstance(self.value, enum.EnumType):
            members: Any = self.value
            return [f"{member.name} = {member.value}" for member in members]
        if dataclasses.is_dataclass(self.value):
            names = [field.name for field in dataclasses.fields(self.value)]
        else:
            names = list(inspect.get_annotations(self.value)) if inspect.isclass(self.value) else []
        return [name for name in names if not name.startswith("_")]


def entries(module: Any = smcjax) -> Iterator[Entry]:
    """A module, what it exports, and then the same for each module that it exports."""
    yield Entry(module.__name__, module)
    values = {name: getattr(module, name) for name in module.__all__}
    for name, value in values.items():
        if not inspect.ismodule(value):
            yield from _with_members(f"{module.__name__}.{name}", value)
        for attribute, kind in _HELD.get(value, {}).items():
            yield from _with_members(f"{module.__name__}.{name}.{attribute}", kind)
    for value in filter(inspect.ismodule, values.values()):
        yield from entries(value)


def listing() -> str:
    """One line for each name."""
    lines = []
    for entry in entries():
        lines += [entry.signature, *(f"{entry.name}.{name}" for name in entry.attributes)]
    return "\n".join(lines) + "\n"


def _with_members(name: str, value: Any) -> Iterator[Entry]:
    yield Entry(name, value)
    owners = [x for x in getattr(value, "__mro__", ()) if x.__module__.startswith("smcjax.")]
    members = {key: member for owner in reversed(owners) for key, member in vars(owner).items()}
    for key, member in sorted(members.items()):
        if not key.startswith("_") and inspect.isroutine(getattr(member, "fget", member)):
            yield Entry(f"{name}.{key}", member, member=True)


if __name__ == "__main__":
    print(listing(), end="")
