"""How an eager call reports trouble."""

from typing import Any, TypeVar

from smcjax.core.checks import is_traced, warn
from smcjax.core.outcome import Outcome
from smcjax.core.status import Status

Reported = TypeVar("Reported", bound=Outcome)


class SamplingError(RuntimeError):
    """A run failed. `result` holds the last population and the history so far."""

    result: Any

    def __init__(self, result: Any) -> None:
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
        error = SamplingError(outcome)
        if note:
            error.add_note(note)
        raise error
