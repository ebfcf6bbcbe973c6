"""A status and flags, and how they reach the user."""

from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np
from jax import Array

from .._backend import is_traced, warn
from .._core import Flag, Status, stopped_early
from ._advice import FLAG_ADVICE, STATUS_ADVICE

Reported = TypeVar("Reported", bound="Outcome")


class Outcome:
    """What carries a status and flags."""

    status: Array
    flags: Array
    _status_advice: ClassVar = STATUS_ADVICE
    _flag_advice: ClassVar = FLAG_ADVICE

    @property
    def ok(self) -> Array:
        """Whether it finished."""
        return self.status == Status.SUCCESS.value

    @property
    def trusted(self) -> Array:
        """Whether it finished without raising a flag."""
        return self.ok & (self.flags == 0)

    @property
    def message(self) -> str:
        """What went wrong or is in doubt, and the remedy."""
        self._check_readable("message")
        status = Status(int(self.status))
        status_advice, flag_advice = self._advice()
        lines = [flag_advice[flag] for flag in Flag(int(self.flags))]
        if status != Status.SUCCESS or not lines:
            lines.insert(0, status_advice[status])
        return "\n".join(lines).format(**self._details())

    @property
    def _usable(self) -> Array:
        """Whether its estimates hold, even if it did not finish."""
        return self.ok | stopped_early(self.status)

    @property
    def _has_posterior(self) -> Any:
        """Whether its draws are those of a posterior that the user can name."""
        return self.ok

    @property
    def _has_values(self) -> bool:
        """Whether its leaves are numbers, and not tracers, shapes or anything else mapped in."""
        is_array = isinstance(self.status, Array | np.ndarray | np.generic)
        return is_array and not is_traced(self.status)

    def _advice(self) -> tuple[dict[Status, str], dict[Flag, str]]:
        """What to say of each status and each flag."""
        return self._status_advice, self._flag_advice

    def _details(self) -> dict[str, object]:
        """The values that the advice names."""
        raise NotImplementedError

    def __repr__(self) -> str:
        name = type(self).__name__
        if not self._has_values:
            return f"{name}(...)"
        if self.status.ndim:
            counts = f"{np.sum(self.ok)} ok, {np.sum(self.trusted)} trusted"
            return f"{name}(a batch of shape {self.status.shape}, {counts})"
        table = self._table()
        return f"{name}({self._notes()})" if table is None else repr(table)

    def _repr_html_(self) -> str | None:
        table = self._table() if self._has_values and not self.status.ndim else None
        return None if table is None else table._repr_html_()

    def _table(self) -> Any:
        """What to show in place of the notes alone, if anything."""
        return None

    def _headline(self) -> str:
        """The run in one line."""
        return Status(int(self.status)).name

    def _notes(self) -> str:
        return self._headline() if self.trusted else f"{self._headline()}\n{self.message}"

    def _check_readable(self, name: str) -> None:
        if is_traced(self.status):
            raise TypeError(f"{name} cannot be traced; use it outside jit and vmap.")
        self._check_single(name)

    def _check_single(self, name: str) -> None:
        if self.status.ndim:
            raise ValueError(
                f"{name} is for one run, not a batch of shape {self.status.shape}; pick one "
                "with jax.tree.map(lambda x: x[i], result)."
            )


class SamplingError(RuntimeError):
    """A run failed. `result` holds the last population and the history so far."""

    result: Any

    def __init__(self, result: object) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return self.result.message


class SamplingWarning(UserWarning):
    """A run stopped short of its goal, or `result.flags` gives reason to doubt it."""


def reported(outcome: Reported) -> Reported:
    """Raise if it failed and warn if it is short or in doubt, unless that is not known yet."""
    if not is_traced(outcome.status):
        status = Status(int(outcome.status))  # on the host, where nothing has to be compiled
        if status != Status.SUCCESS and not outcome._usable:
            raise SamplingError(outcome)
        if status != Status.SUCCESS or int(outcome.flags):
            warn(outcome.message, SamplingWarning)
    return outcome


def check_posterior(outcome: Outcome, note: str | None = None) -> None:
    """Raise if one run is known to have reached no posterior. The note says which run it is."""
    if not is_traced(outcome.status) and not outcome._has_posterior:
        refuse(outcome, note)


def refuse(outcome: Outcome, note: str | None = None) -> NoReturn:
    """Raise the run's own message, with a note of which run it is."""
    error = SamplingError(outcome)
    if note:
        error.add_note(note)
    raise error
