"""Named arrays and plain metadata in one file, whose format is in docs/long-runs.md."""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from smcjax.core import hosts
from smcjax.io.migrations import migrated

VERSION = 2
_FORMAT, _HEADER = "smcjax", "header.json"

FilePath = str | os.PathLike[str]


class FileError(ValueError):
    """A file cannot be used. It has been left as it was."""


def write(path: FilePath, kind: str, meta: Any, arrays: Mapping[str, Any]) -> None:
    """Replace the file. If hosts share the arrays, the first writes, and the others wait for it."""
    shards, failed = hosts.spanned_by(*arrays.values()), True
    arrays = {name: hosts.to_numpy(array) for name, array in arrays.items()}
    try:
        if hosts.leads(shards):
            _replace(path, kind, meta, arrays)
        failed = False
    finally:
        (failed,) = hosts.anywhere(shards, failed)
    if failed:
        raise OSError(f"The first host could not write {path}; see its error.")


def _replace(path: FilePath, kind: str, meta: Any, arrays: Mapping[str, np.ndarray]) -> None:
    """Write beside the file and then rename, so that it is always either the old or the new."""
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    header = {"format": _FORMAT, "version": VERSION, "kind": kind, "meta": meta}
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: FilePath, kind: str) -> tuple[Any, dict[str, np.ndarray]]:
    """The metadata and the arrays, each checked against its checksum."""
    with _opened(path, kind) as (archive, meta):
        if archive.testzip() is not None:
            raise zipfile.BadZipFile("a checksum is wrong")
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return meta, {name[:-4]: np.load(archive.open(name), allow_pickle=False) for name in names}


def read_meta(path: FilePath, kind: str) -> Any:
    """The metadata alone."""
    with _opened(path, kind) as (_, meta):
        return meta


@contextlib.contextmanager
def _opened(path: FilePath, kind: str) -> Iterator[tuple[zipfile.ZipFile, Any]]:
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            _check(path, header, kind)
            yield archive, migrated(kind, header["meta"], header["version"])
    except FileError:
        raise
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise FileError(
            f"{path} is truncated, damaged or not a file of smcjax's ({error})."
        ) from None


def remove_partials(path: FilePath) -> None:
    """Clear what writers of this file left behind when they were killed."""
    path = Path(path).resolve()
    for other in path.parent.glob(".*.partial"):
        name, _, process = other.stem.rpartition(".")
        if name == f".{path.name}" and process.isdigit():
            with contextlib.suppress(OSError):
                other.unlink()


def _check(path: FilePath, header: Any, kind: str) -> None:
    if header["format"] != _FORMAT:
        raise ValueError("its header names another format")
    if header["version"] > VERSION:
        raise FileError(
            f"{path} has the newer format version {header['version']}, and this release reads up "
            f"to {VERSION}. Upgrade smcjax."
        )
    if header["kind"] != kind:
        raise FileError(f"{path} holds a {header['kind']}, not a {kind}.")
