"""`bilby.run_sampler(likelihood, priors, sampler="smcjax")`."""

import contextlib
import hashlib
import inspect
import multiprocessing
import re
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
import pandas
from bilby.core.sampler.base_sampler import Sampler
from bilby.core.utils import logger, random

from .._api import sample
from .._models import Model, on_host, prior_transform
from .._results import Result, SamplingError

_OPTIONS = "target_se", "target_ess", "num_particles", "max_evaluations", "max_seconds", "progress"
_ROUGH_SE = 0.2
_IMPOSSIBLE = -1e300  # bilby's likelihoods write -inf as the least finite number
_SIGNALS = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, x)]
_state = threading.Lock()  # of likelihoods that keep their parameters


class Smcjax(Sampler):
    """smcjax's default sampler for costly likelihoods, in 64 bits.

    Keyword arguments:
        target_se, target_ess, num_particles, max_evaluations, max_seconds, progress: As for
            `smcjax.Sampler`.
        seed: By default it is drawn from bilby's generator.
        resume: Whether to go on from the checkpoint in `outdir`, if there is one.
        check_point: Whether to keep one.
        pool: Anything with `map`, in place of `npool` new processes.
    """

    sampler_name = "smcjax"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = dict.fromkeys([*_OPTIONS, "seed", "pool"]) | {
        "resume": True,
        "check_point": True,
    }

    def run_sampler(self) -> Any:
        keys = self.search_parameter_keys
        on_cube = _OnCube(self.likelihood, self.priors, keys, self.parameters, self.use_ratio)
        wrapping = [i for i, key in enumerate(keys) if self.priors[key].boundary == "periodic"]
        prior = prior_transform(np.array, self.ndim, periodic=wrapping)
        checkpoint, seed = self._checkpoint_and_seed()
        options = {name: self.kwargs[name] for name in _OPTIONS}
        with self._on_pool(on_cube) as function, _stopped_by_signals(), jax.enable_x64():
            try:
                run = sample(
                    jax.random.key(seed),
                    Model(prior, function, (self._stamp(),)),
                    checkpoint=checkpoint,
                    **options,
                )
            except KeyboardInterrupt:
                logger.info(
                    f"Interrupted: the checkpoint is kept, and the exit code is {self.exit_code}."
                )
                raise SystemExit(self.exit_code) from None
            if not np.isfinite(run.log_evidence):
                raise SamplingError(run)
            self._fill_result(jax.device_get(run), on_cube, np.random.default_rng(seed))
        return self.result

    def _run_test(self) -> Any:
        self.kwargs["target_se"] = _ROUGH_SE
        return self.run_sampler()

    def _check_cached_result(self, result_class: object = None) -> None:
        """A result that its budget cut short is no answer to a later call."""
        super()._check_cached_result(result_class)
        cached: Any = self.cached_result  # type: ignore[has-type]
        if cached and not (cached.meta_data or {}).get("smcjax", {}).get("ok", True):
            self.cached_result = None

    def _stamp(self) -> str:
        """Of the priors. As the likelihood's argument, it keeps others from their checkpoint."""
        text = re.sub("0x[0-9a-f]+", "", repr(sorted(self.priors.items())))
        return hashlib.sha256(text.encode()).hexdigest()

    def _checkpoint_and_seed(self) -> tuple[Path | None, int]:
        """A run without a seed keeps the one that it drew, which it needs in order to resume."""
        seed = self.kwargs["seed"]
        drawn = int(random.rng.integers(2**31)) if seed is None else seed
        if not self.kwargs["check_point"]:
            return None, drawn
        folder = Path(self.get_expected_outputs(self.outdir, self.label)[1][0])
        checkpoint, note = folder / "checkpoint.zip", folder / "seed.txt"
        if not self.kwargs["resume"]:
            checkpoint.unlink(missing_ok=True)
        if not checkpoint.exists():
            folder.mkdir(parents=True, exist_ok=True)
            note.write_text(f"{drawn}\n")
        return checkpoint, int(note.read_text()) if seed is None else seed

    @contextlib.contextmanager
    def _on_pool(self, function: "_OnCube") -> Iterator[Any]:
        """Workers start as bilby's own do, and get the likelihood once."""
        pool, self.kwargs["pool"] = self.kwargs["pool"], None  # the result saves the options
        if pool is not None or (self.npool or 1) == 1:
            yield on_host(function, executor=pool)
            return
        with multiprocessing.Pool(self.npool, _adopt, (function,)) as pool:
            yield on_host(_adopted, executor=pool)

    def _fill_result(self, run: Result, on_cube: "_OnCube", rng: np.random.Generator) -> None:
        kept, result = np.flatnonzero(run.weights), self.result
        weights, points = run.weights[kept] / run.weights.sum(), run.particles[kept]
        values = np.array([on_cube.values(point) for point in points])
        # The sampler's density is of the logits of the cube.
        heights = run._final.particles.log_prior[kept] - np.log(points * (1 - points)).sum(axis=1)
        result.nested_samples = pandas.DataFrame(values, columns=self.search_parameter_keys)
        result.nested_samples["weights"], result.nested_samples["log_likelihood"] = weights, heights

        count = int(1 / np.sum(weights**2))
        places = (np.arange(count) + rng.random()) / count
        drawn = rng.permutation(np.searchsorted(np.cumsum(weights)[:-1], places))
        result.samples, result.log_likelihood_evaluations = values[drawn], heights[drawn]
        # bilby normalises a prior over the region that its constraints allow.
        keys = *self.search_parameter_keys, *self.fixed_parameter_keys
        factor = self.priors.normalize_constraint_factor(keys)
        result.log_evidence = float(run.log_evidence + np.log(factor))
        result.log_evidence_err = float(run.log_evidence_se)
        result.information_gain = float(weights @ heights - result.log_evidence)
        result.num_likelihood_evaluations = int(run.num_evaluations)
        status = {"ok": bool(run.ok), "trusted": bool(run.trusted), "message": run.message}
        result.meta_data = (result.meta_data or {}) | {"smcjax": status}


class _OnCube:
    """The log-likelihood of a point of the unit cube."""

    def __init__(
        self,
        likelihood: Any,
        priors: Any,
        keys: list[str],
        fixed: dict[str, object],
        use_ratio: object,
    ) -> None:
        self._likelihood, self._priors, self._keys = likelihood, priors, keys
        self._fixed, self._x64 = fixed, jax.enable_x64.value
        self._method = "log_likelihood_ratio" if use_ratio else "log_likelihood"
        self._stateless = (
            "parameters" in inspect.signature(getattr(likelihood, self._method)).parameters
        )

    def values(self, point: np.ndarray) -> np.ndarray:
        """The sampled parameters. A joint prior may give all of its own with the last of them."""
        found: dict[str, float] = {}
        for key, value in zip(self._keys, self._priors.rescale(self._keys, point), strict=True):
            names = self._priors[key].dist.names if np.size(value) > 1 else [key]
            found.update(zip(names, np.ravel(value), strict=False))
        return np.array([found[key] for key in self._keys])

    def __call__(self, point: np.ndarray, stamp: str) -> float:
        parameters = self._fixed | dict(zip(self._keys, self.values(point), strict=True))
        if not self._priors.evaluate_constraints(dict(parameters)):
            return -np.inf
        with jax.enable_x64(self._x64):  # the user's setting, on every thread and worker
            value = np.asarray(self._called(parameters)).item()
        return -np.inf if value < _IMPOSSIBLE else value

    def _called(self, parameters: dict[str, object]) -> object:
        method = getattr(self._likelihood, self._method)
        if self._stateless:
            return method(parameters=parameters)
        with _state:
            self._likelihood.parameters.update(parameters)
            return method()


@contextlib.contextmanager
def _stopped_by_signals() -> Iterator[None]:
    """Schedulers end a job by these, and a run then stops as it does for Ctrl-C."""
    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else []
    before = {x: signal.signal(x, signal.default_int_handler) for x in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


_own: list[_OnCube] = []  # a worker's


def _adopt(function: _OnCube) -> None:
    for number in _SIGNALS:  # a pool ends its workers by SIGTERM
        signal.signal(number, signal.SIG_DFL if number == signal.SIGTERM else signal.SIG_IGN)
    _own.append(function)


def _adopted(point: np.ndarray, stamp: str) -> float:
    return _own[-1](point, stamp)
