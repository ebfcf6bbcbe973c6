"""The package's release, and the packages that only its extras bring."""

import importlib
from typing import Any

VERSION = "0.1.0"


def optional_module(name: str, extra: str) -> Any:
    """Import a module, or say which of the package's extras brings it."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}, which comes with smcjax's {extra!r} extra. In a clone of "
            f"smcjax, run: pip install '.[{extra}]'",
            name=error.name,
        ) from None
