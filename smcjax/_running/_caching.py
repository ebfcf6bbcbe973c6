"""Keep compiled programs on disk."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ._archive import FilePath


def cache_compilation(folder: FilePath | None = None) -> Path:
    """Keep compiled programs in a folder, so that a later process need not compile them again.

    Call it before the first run, in every process. It turns on JAX's persistent cache, so it holds
    for all JAX code in the process. What is in the folder is run, so nobody whom you do not trust
    should be able to write there. It only grows, and can be deleted at any time.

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
