"""Paths as people type them."""

import os
import re

FilePath = str | os.PathLike[str]

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")  # `pathlib` drops the second slash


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
