"""Keep compiled programs on disk."""

import contextlib
import importlib
import os
import stat
import sys
import zlib
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ._archive import FilePath

_ZSTD = b"\x28\xb5\x2f\xfd"  # JAX writes this format if it can, and otherwise zlib's


def cache_compilation(folder: FilePath | None = None) -> Path:
    """Keep compiled programs in a folder, so that a later process need not compile them again.

    Call it before the first run, in every process. It turns on JAX's persistent cache, so it holds
    for all JAX code in the process. What is in the folder is run, so a folder that other users can
    write to is refused. It only grows, and can be deleted at any time.

    Args:
        folder: By default the one that JAX is already set to use, or else `smcjax` within
            `$XDG_CACHE_HOME` or `~/.cache`. It is made if it does not exist.

    Returns:
        The folder.

    Example:
        >>> import smcjax
        >>> folder = smcjax.cache_compilation("compiled")  # doctest: +SKIP
    """
    if folder is None:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "smcjax")
        folder = jax.config.jax_compilation_cache_dir or usual  # type: ignore[attr-defined]
    path = _writable(folder)
    _check_private(path)
    _remove_damaged(path)
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX reads these settings once, when it first compiles

    return path


def _writable(folder: FilePath) -> Path:
    if not isinstance(folder, str | bytes | os.PathLike):
        raise TypeError(f"folder must be the path of a folder, not {folder!r}.")
    typed = os.fsdecode(folder)
    if not typed or "://" in typed:
        raise ValueError(f"The compilation cache needs a local folder, which {typed!r} is not.")
    path = Path(os.path.abspath(os.path.expanduser(typed)))
    if path.is_file():
        raise NotADirectoryError(f"folder={typed!r} is a file; name a folder.")
    path.mkdir(0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK | os.X_OK):
        raise PermissionError(
            f"Compiled programs cannot be written to {path}; pass another folder."
        )
    return path


def _check_private(path: Path) -> None:
    if os.name != "posix":
        return
    own = path.stat()
    # Many systems give each user a group of their own, and let that group write by default.
    shared = own.st_mode & stat.S_IWGRP and own.st_gid != os.getuid()
    if own.st_uid not in (0, os.getuid()) or own.st_mode & stat.S_IWOTH or shared:
        raise PermissionError(
            f"Other users can write to {path}, and its files would be run as code. Pass a folder "
            "of your own, or close this one with chmod go-w."
        )


def _remove_damaged(path: Path) -> None:
    """JAX compiles again for an entry that it cannot read, but never replaces it."""
    stamp = path / "checked"
    since = stamp.stat().st_mtime if stamp.exists() else 0
    stamp.touch()
    for entry in path.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process has removed it
            if entry.stat().st_ctime >= since and not _is_whole(entry.read_bytes()):
                entry.unlink()


def _is_whole(entry: bytes) -> bool:
    try:
        if not entry.startswith(_ZSTD):
            return bool(zlib.decompress(entry))
        name = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
        return bool(importlib.import_module(name).decompress(entry))
    except Exception:  # each library has an error of its own
        return False
