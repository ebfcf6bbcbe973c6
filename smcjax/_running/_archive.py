"""Named arrays and plain metadata in one file, whose format is in docs/file-format.md."""

import contextlib
import json
import math
import os
import re
import threading
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._backend import hosts
from ._migrations import migrated

FORMAT_VERSION = 6
_FORMAT, _HEADER = "smcjax", "header.json"
_COUNT_FROM_END = 12  # bytes, of a ZIP archive's count of its members
_MAX_EMPTY = 2**31  # the product of the other axes of an array that has one of length 0
FilePath = str | os.PathLike[str]

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")  # `pathlib` drops the second slash


class FileError(ValueError):
    """A file cannot be used. It has been left as it was."""


def write(path: FilePath, kind: str, meta: object, arrays: Mapping[str, object]) -> None:
    """Replace the file. If hosts share the arrays, the first writes, and the others wait for it."""
    shards, failed = hosts.spanned_by(*arrays.values()), True
    arrays = {name: hosts.to_numpy(array) for name, array in arrays.items()}
    try:
        if hosts.leads(shards):
            _replace(path, kind, meta, arrays)
        failed = False
    except OSError as error:
        cause = f"{error.strerror or error}, so the file was not written"
        raise type(error)(*[error.errno] * bool(error.errno), f"{cause}: {path}") from error
    finally:
        (failed,) = hosts.anywhere(shards, failed)
    if failed:
        raise OSError(f"The first host could not write {path}; see its error.")


def _replace(path: FilePath, kind: str, meta: object, arrays: Mapping[str, np.ndarray]) -> None:
    """Write beside the file and then rename, so that it is always either the old or the new."""
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{threading.get_native_id()}.partial")
    header = {"format": _FORMAT, "version": FORMAT_VERSION, "kind": kind, "meta": meta}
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
    with _opened(path, kind) as (archive, header):
        members = (member for member in archive.infolist() if member.filename != _HEADER)
        arrays = {x.filename.removesuffix(".npy"): _array(archive, x) for x in members}
        return migrated(kind, header["version"], header["meta"], arrays)


def read_meta(path: FilePath, kind: str) -> Any:
    """The metadata alone."""
    with _opened(path, kind) as (_, header):
        return migrated(kind, header["version"], header["meta"], {})[0]


@contextlib.contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Put any error down to the file. Readers raise many types on bytes that they do not expect."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        raise FileError(
            f"{path} is truncated, damaged or not a file of smcjax's ({str(error)[:200]})."
        ) from None


@contextlib.contextmanager
def _opened(path: FilePath, kind: str) -> Iterator[tuple[zipfile.ZipFile, Any]]:
    with open(path, "rb") as file, blaming(path), zipfile.ZipFile(file) as archive:
        _check_members(file, archive)
        header = json.loads(archive.read(_HEADER))
        _check(path, header, kind)
        yield archive, header


def _check_members(file: BinaryIO, archive: zipfile.ZipFile) -> None:
    members, size = archive.infolist(), os.fstat(file.fileno()).st_size
    # A damaged length in the directory hides the entries after it, and zipfile does not count them.
    file.seek(size - len(archive.comment) - _COUNT_FROM_END)
    if int.from_bytes(file.read(2), "little") != min(len(members), 0xFFFF):
        raise ValueError("its directory has lost members")
    # Members that were compressed, or overlapped, could claim any amount of memory.
    if any(x.compress_type != zipfile.ZIP_STORED for x in members):
        raise ValueError("it is compressed")
    if sum(max(x.file_size, x.compress_size) for x in members) > size:
        raise ValueError("its members are larger than it is")


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Nothing is allocated until the array's header agrees with the member's size."""
    with archive.open(member) as stream:
        if np.lib.format.read_magic(stream) != (1, 0):
            raise ValueError(f"{member.filename} is in another format")
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        size = math.prod(shape) * dtype.itemsize
        if dtype.kind not in "biufc" or size != member.file_size - stream.tell():
            raise ValueError(f"{member.filename} does not hold the numbers that it declares")
        if math.prod(filter(None, shape)) > max(size, _MAX_EMPTY):
            raise ValueError(f"{member.filename} has the shape {shape}")
    with archive.open(member) as stream:  # which checks the checksum as it reaches the end
        return np.lib.format.read_array(stream, allow_pickle=False)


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
    if type(header["version"]) is not int or header["version"] < 1:
        raise ValueError("its header has no version")
    if header["version"] > FORMAT_VERSION:
        raise FileError(
            f"{path} has the newer format version {header['version']}, and this release reads up "
            f"to {FORMAT_VERSION}. Upgrade smcjax."
        )
    if header["kind"] != kind:
        raise FileError(f"{path} holds a {header['kind']!s:.40}, not a {kind}.")


def local_path(name: str, path: FilePath) -> str:
    """The absolute path of a file, with a leading `~` or `$NAME` expanded."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, not {path!r}.")
    typed = os.fsdecode(path)
    expanded = os.path.expanduser(os.path.expandvars(typed) if typed.startswith("$") else typed)
    if os.path.isfile(typed) and not os.path.exists(expanded):
        return os.path.abspath(typed)
    if _URL.match(expanded) and not os.path.isfile(typed):
        raise ValueError(
            f"{name}={typed!r} is a URL, and only local files can be replaced safely. Give a local "
            "path, such as one in a mounted bucket, or copy the file."
        )
    if expanded.startswith(("~", "$")) and os.path.dirname(expanded):
        raise ValueError(f"{name}={typed!r} begins with an unknown user or variable.")
    if os.path.isdir(expanded or ".") or not os.path.basename(expanded):
        raise ValueError(f"{name}={typed!r} is a folder; name a file.")
    return os.path.abspath(expanded)
