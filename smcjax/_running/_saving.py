"""`save` and `load`."""

import re
from dataclasses import replace
from typing import Any

import jax

from .._backend import is_traced
from .._models import Layout
from .._results import CrossValidation, Outcome, Result, exporting
from . import _archive as archive
from ._archive import FilePath, local_path
from ._records import decode, encode, fits_jax

_MAY_BE_WIDE = re.compile("particles|derived|(smc_)?log_evidence$")  # in a result of 32 bits


def save(file: FilePath, result: Outcome) -> None:
    """Write any result, or batch of results, to one file, which is replaced atomically.

    It holds arrays and plain metadata: no model and no code, but the observed data of a NumPyro
    model. Parameters must be nested in dictionaries, lists, tuples or named tuples.

    Example:
        >>> import tempfile, jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(1.0))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     smcjax.save(f"{folder}/run.zip", smcjax.sample(jax.random.key(0), model))
    """
    if isinstance(result, CrossValidation):
        raise TypeError("save is for runs. A cross-validation holds no code, so you can pickle it.")
    if not isinstance(result, Outcome):
        raise TypeError(f"save takes a file name and then a result, not a {type(result).__name__}.")
    if is_traced(result.status):
        raise TypeError("save writes a file, so it cannot be traced; use it outside jit and vmap.")
    path, arrays = local_path("file", file), dict[str, Any]()
    if isinstance(result, Result) and result._likelihood and not result._likelihood.only_terms:
        data = {run._data() for run in exporting.each_run(result)}
        result = replace(result, _observed=data.pop() if len(data) == 1 else None)
    archive.write(path, "result", encode(result, arrays), arrays)


def load(file: FilePath) -> Any:
    """Read what `save` wrote, in this or any earlier release. It runs no code from the file.

    Raises:
        ValueError: If the file is damaged, is from a newer release, or needs 64-bit mode.

    Example:
        >>> import tempfile, jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(1.0))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     smcjax.save(f"{folder}/run.zip", smcjax.sample(jax.random.key(0), model))
        ...     print(f"{smcjax.load(f'{folder}/run.zip').mean():.1f}")
        0.5
    """
    meta, arrays = archive.read(local_path("file", file), "result")
    if not all(fits_jax(x) or _MAY_BE_WIDE.match(name) for name, x in arrays.items()):
        raise archive.FileError(
            f'{file} holds 64-bit numbers; call jax.config.update("jax_enable_x64", True) first.'
        )
    with archive.blaming(file):
        most = sum(x.size for x in arrays.values())
        result = decode(meta, arrays, set())
        if arrays or not isinstance(result, Outcome) or not isinstance(result.status, jax.Array):
            raise ValueError("its tree is not a result that holds its arrays")
        if any(isinstance(x, Layout) and x.size > most for x in vars(result).values()):
            raise ValueError("it declares more parameters than it holds")
    return result
