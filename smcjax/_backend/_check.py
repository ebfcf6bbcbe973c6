"""Checks of what users pass. Each error names the argument and the remedy."""

import contextlib
import numbers
import sys
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(value: object) -> bool:
    """Whether a value is unknown until the compiled program runs."""
    return isinstance(value, jax.core.Tracer)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line outside the package."""
    level = 0
    while sys._getframe(level).f_globals.get("__name__", "").startswith("smcjax."):
        level += 1
    warnings.warn(message, category, stacklevel=level + 1)


@contextlib.contextmanager
def calling(signature: str, if_untraceable: str = "") -> Iterator[None]:
    """Say, on any error in a user's function, which it is and how it is called."""
    try:
        yield
    except Exception as error:
        advice = if_untraceable if isinstance(error, jax.errors.JAXTypeError) else ""
        error.add_note(f"smcjax was calling {signature}. {advice}".strip())
        raise


def key(key: Any) -> jax.Array:
    """Return one typed key, given a key of either style."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.ndim and key.shape[-1] in (2, 4):
            key = jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape:
                raise ValueError(
                    f"key holds a batch of keys, of shape {key.shape}; pass one key, or use "
                    "jax.vmap for a batch of runs."
                )
            if (
                jax.random.key_impl(key) == "unsafe_rbg"
            ):  # folding in commutes, so keys would repeat
                return jax.random.wrap_key_data(jax.random.key_data(key), impl="rbg")
            return key
    raise TypeError(
        f"key must be a JAX random key, not {_show(key)}; "
        "make one from a seed with jax.random.key(seed)."
    )


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number that is known at compile time and at least `minimum`."""
    if is_traced(value):
        raise TypeError(f"{name} sets array shapes, so it cannot be traced; pass a Python int.")
    if not _is_scalar(value, kinds="iu"):
        raise TypeError(f"{name} must be an integer, not {_show(value)}.")
    if value < minimum:
        raise ValueError(f"{name}={value} is too small; it must be at least {minimum}.")
    return int(value)


def fraction(name: str, value: object, closed: bool = False) -> Any:
    """Return a number in (0, 1), or in [0, 1] if `closed`. A traced one passes unseen."""
    value = _check_real(name, value)
    if not is_traced(value) and not (0 <= value <= 1 if closed else 0 < value < 1):
        interval = "[0, 1]" if closed else "(0, 1)"
        raise ValueError(f"{name}={value} is a fraction; it must lie in {interval}.")
    return value


def positive(name: str, value: object) -> Any:
    """Return a finite positive number. A traced one passes unseen."""
    value = _check_real(name, value)
    if not is_traced(value) and not 0 < value < np.inf:
        raise ValueError(f"{name}={value} must be positive and finite.")
    return value


def finite(name: str, value: object) -> Any:
    """Return a finite number. A traced one passes unseen."""
    value = _check_real(name, value)
    if not is_traced(value) and not np.isfinite(value):
        raise ValueError(f"{name}={value} must be finite.")
    return value


def function(name: str, value: Any) -> None:
    """Refuse anything that cannot be called."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {_show(value)}.")


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return one of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name}={value!r} is unknown; use one of {', '.join(map(repr, choices))}."
        )
    return value


def flag(name: str, value: object) -> bool:
    """Return a boolean that is known at compile time."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {_show(value)}.")
    return bool(value)


def instance(name: str, value: object, kind: type, example: str) -> None:
    """Refuse a part of the wrong kind, such as a factory that was not called."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be made by a call such as {example}, not {_show(value)}.")


def scalar(name: str, value: Any) -> jax.Array:
    """Return the one real number that the function `name` must give for a particle."""
    if jnp.shape(value):
        raise ValueError(f"{name} has shape {jnp.shape(value)}; it must be a scalar, so sum it.")
    return jnp.asarray(value, float)


def pair(name: str, number: str, returned: Any) -> tuple[Any, jax.Array]:
    """Return the particle and the one real number that the function `name` must give."""
    if not isinstance(returned, tuple) or len(returned) != 2:
        raise TypeError(f"{name} must return a pair: the particle, and its {number}.")
    return returned[0], scalar(f"The {number} of {name}", returned[1])


def _check_real(name: str, value: Any) -> Any:
    if not _is_scalar(value, kinds="iuf"):
        raise TypeError(f"{name} must be a single number, not {_show(value)}.")
    return value if is_traced(value) else float(value)


def _is_scalar(value: Any, kinds: str) -> bool:
    if isinstance(value, numbers.Number):
        value = np.asarray(value)
    return getattr(value, "shape", None) == () and getattr(value.dtype, "kind", "?") in kinds


def _show(value: object) -> str:
    if isinstance(value, jax.Array | np.ndarray):
        return f"an array of shape {value.shape} and type {value.dtype}"
    if callable(value) and hasattr(value, "__name__"):
        return f"the function {value.__name__}"
    if value is None or isinstance(value, numbers.Number | str):
        return repr(value)
    name = type(value).__name__
    for package in ("smcjax", "smcjax.abc", "smcjax.ssm"):  # each has a Model
        if getattr(sys.modules.get(package), name, None) is type(value):
            return f"a {package}.{name}"
    return f"a {name}"


def shares(name: str, count: int, num_devices: int) -> None:
    """Devices take equal shares."""
    if rest := count % num_devices:
        near = [size for size in (count - rest, count - rest + num_devices) if size]
        raise ValueError(
            f"{name}={count} is not a multiple of the mesh's {num_devices} devices; "
            f"use {' or '.join(map(str, near))}."
        )
