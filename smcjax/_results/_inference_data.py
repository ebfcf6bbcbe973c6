"""Groups of arrays as ArviZ's container: `InferenceData` in 0.23, and a `DataTree` from 1 on."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend import PyTree, optional_module, warn
from .._models import Axes
from ._summary import named_arrays

Coords = Mapping[str, Any] | None
Dims = Mapping[str, Sequence[str | None]] | None

DRAWS = ("chain", "draw")
PRESENT = "present"  # no group of ArviZ's: which terms of the log-likelihood have an observation
_OWN_GROUP = "sample_stats"  # whose names are not the user's


class Variable(NamedTuple):
    """An array, and the names of its first axes."""

    values: np.ndarray
    axes: Axes = ()


Groups = dict[str, dict[str, Variable]]


def variables(tree: PyTree, *axes: str) -> dict[str, Variable]:
    """The leaves of a pytree, which share these first axes."""
    return {name: Variable(array, axes) for name, array in named_arrays(tree).items()}


def joined(runs: Sequence[Groups]) -> Groups:
    """The chains of all runs. What has no axis of chains is kept if all runs agree on it."""
    groups: Groups = {}
    for group, members in runs[0].items():
        for name, (first, axes) in members.items():
            parts = [run[group][name].values for run in runs if name in run.get(group, {})]
            if axes[:1] == DRAWS[:1]:
                groups.setdefault(group, {})[name] = Variable(np.concatenate(parts), axes)
            elif all(np.array_equal(first, part, equal_nan=True) for part in parts):
                groups.setdefault(group, {})[name] = Variable(first, axes)
    return groups


def assemble(groups: Groups, attrs: dict[str, str], coords: Coords, dims: Dims) -> Any:
    """The container, with the user's names and labels for axes."""
    arviz, xarray = (optional_module(name, "arviz") for name in ("arviz", "xarray"))
    coords, dims = _checked("coords", coords), _checked("dims", dims)
    present = groups.pop(PRESENT, {})
    names = {name for group in groups.keys() - {_OWN_GROUP} for name in groups[group]}
    datasets = {}
    for group, members in groups.items():
        arrays = _with_axes(members, {} if group == _OWN_GROUP else dims, group == "log_likelihood")
        datasets[group] = xarray.Dataset(arrays, _labels(arrays, coords), attrs)
    if _OWN_GROUP in datasets:  # ArviZ expects draws there, though most figures are a chain's
        datasets[_OWN_GROUP].coords["draw"] = datasets["posterior"].coords["draw"]
    axes = {axis for dataset in datasets.values() for axis in dataset.dims}
    for option, given, known in (("dims", dims, names), ("coords", coords, axes)):
        if unused := [name for name in given if name not in known]:
            warn(f"{option} has {unused}, which the result lacks; it has {sorted(known)}.")
    if "log_likelihood" in datasets:
        datasets["log_likelihood"] = _without_gaps(datasets["log_likelihood"], present)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _without_gaps(terms: Any, present: dict[str, Variable]) -> Any:
    """Missing observations have terms of zero, on which ArviZ's cross-validation fails."""
    used = [
        (x.dims[2:], own.values) for x, own in zip(terms.values(), present.values(), strict=True)
    ]
    for axis in set(terms.dims) - set(DRAWS):
        own = [np.moveaxis(x, 2 + axes.index(axis), 0) for axes, x in used if axis in axes]
        kept = np.any([x.reshape(len(x), -1).any(axis=1) for x in own if x.size], axis=0)
        if kept.any() and not kept.all():
            terms = terms.isel({axis: kept})
    return terms


def _checked(option: str, value: object) -> Mapping[str, Any]:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"{option} must be a dictionary, not a {type(value).__name__}.")
    return value or {}


def _with_axes(
    members: dict[str, Variable], dims: Mapping[str, Any], reduced: bool
) -> dict[str, tuple[list[str], np.ndarray]]:
    """Name every axis. The terms of a log-likelihood are `reduced`: they lack the data's last."""
    arrays = {}
    for name, (values, axes) in members.items():
        shared = [axis for axis in DRAWS if axis in axes[:2]]
        count = values.ndim - len(shared)
        given = dims.get(name, ())
        given = [given] if isinstance(given, str) else list(given)
        if len(given) > count and not reduced:
            raise ValueError(f"dims gives {name!r} the axes {given}, but it has {count}.")
        chosen, own = ([*x, *[None] * count] for x in (given, axes[len(shared) :]))
        key = _storable(name)
        named = [_storable(chosen[i] or own[i] or f"{key}_dim_{i}") for i in range(count)]
        if key in arrays:
            raise ValueError(f"Two sites would both be stored as {key!r}; rename one.")
        arrays[key] = [*shared, *named], values
    for name, (named, _) in arrays.items():
        if len(set(named)) < len(named):
            raise ValueError(f"{name!r} has the axes {named}; give them distinct names in dims.")
        if clashes := arrays.keys() & named:
            raise ValueError(
                f"{clashes.pop()!r} names both a site and an axis, which ArviZ cannot hold. Rename "
                "the site, or the axis in dims."
            )
    return arrays


def _labels(
    arrays: dict[str, tuple[list[str], np.ndarray]], coords: Mapping[str, object]
) -> dict[str, object]:
    labels: dict[str, Any] = {}
    for name, (axes, values) in arrays.items():
        for axis, size in zip(axes, values.shape, strict=True):
            own = labels.setdefault(axis, coords.get(axis, np.arange(size)))
            if np.shape(own) != (size,):
                raise ValueError(
                    f"{name!r} has {size} entries on the axis {axis!r}, which has {np.size(own)} "
                    "labels. Check coords and dims."
                )
    return {axis: (axis, np.asarray(own)) for axis, own in labels.items()}


def _storable(name: str) -> str:
    """In netCDF a slash opens a group."""
    return name.replace("/", ".")
