"""Bring the metadata of a file up to the present format, one version at a time."""

from typing import Any


def migrated(kind: str, meta: Any, version: int) -> Any:
    """The metadata as the present release would have written it."""
    for step in _STEPS[version - 1 :]:
        meta = step(kind, meta)
    return meta


def _to_version_2(kind: str, meta: Any) -> Any:
    """No run of version 1 had phases, or named the coordinates behind a flag."""
    if kind == "checkpoint":
        return meta | {"options": meta["options"] | {"course": None}}
    if meta["object"] in ("sampler.Result", "abc.Result"):
        return meta | {"fields": [*meta["fields"], ["_suspects", None]]}
    return meta


def _to_version_3(kind: str, meta: Any) -> Any:
    """No earlier checkpoint had the parts of its densities, or the release that computed them."""
    return meta | {"jax": None} if kind == "checkpoint" else meta


_STEPS = (_to_version_2, _to_version_3)
