"""How a run ended, and what casts doubt on it."""

import enum

from jax import Array

from .._backend import xp


class Status(enum.IntEnum):
    """How a run ended. `result.status` is an integer array that compares equal to one of these."""

    SUCCESS = 0
    RUNNING = 1
    MAX_STAGES = 2
    ZERO_LIKELIHOOD = 3
    NAN_LIKELIHOOD = 4
    INFINITE_LIKELIHOOD = 5
    BAD_PRIOR_DRAWS = 6
    NO_MODE = 7
    UNREACHABLE_LEVEL = 8
    WRONG_END = 9
    GROWING_SUPPORT = 10
    CHANGED_DATA = 11
    NOT_POSITIVE_DEFINITE = 12
    NO_WEIGHT = 13
    NO_SCHEDULE = 14
    BUDGET_SPENT = 15
    STALLED = 16
    NO_DENSITY = 17
    IMPOSSIBLE_START = 18
    IMPROPER_POSTERIOR = 19


DEATHS = Status.ZERO_LIKELIHOOD, Status.NAN_LIKELIHOOD, Status.NO_WEIGHT  # no weight was left


class Flag(enum.IntFlag):
    """Reasons to doubt a finished run. `result.flags` is an integer array of these bits."""

    NAN_LIKELIHOOD = 1
    POOR_MIXING = 2
    UNEVEN_WEIGHTS = 4
    FEW_ANCESTORS = 8
    LOST_PRECISION = 16
    DISAGREEMENT = 32
    NARROW_START = 64
    FULL_BUFFER = 128
    SHORT_CHAINS = 256
    DRIFT = 512
    DIVERGENCES = 1024
    UNEVEN_RUNS = 2048
    NOT_MET = 4096
    FLAT_LIKELIHOOD = 8192
    EDGE_OF_CUBE = 16384
    NOISY_LIKELIHOOD = 32768


_COMMON = 0.25  # a share of runs


def stopped_early(status: Array) -> Array:
    """Whether a run ended short of its goal, with a valid population for an earlier target."""
    return (status == Status.BUDGET_SPENT.value) | (status == Status.STALLED.value)


def first_status(*cases: tuple[Array, Status | Array]) -> Array:
    """The status of the first case that holds, or else `RUNNING`."""
    status = xp.int32(Status.RUNNING)
    for condition, outcome in reversed(cases):
        status = xp.where(condition, xp.int32(outcome), status)
    return status


def flags_of(*cases: tuple[Array | bool, Flag]) -> Array:
    """The bits of the cases that hold."""
    return sum((raised * xp.int32(flag) for raised, flag in cases), start=xp.int32(0))


def flags_of_many(flags: Array, frozen: Array | bool) -> Array:
    """Which flags of many runs cast doubt on their average.

    A fault of the model counts if any run met it, and other signs if they are common. Those of
    noise or adaptation say nothing about the mean of frozen runs.
    """
    bits = xp.array([flag for flag in Flag if flag != Flag.FEW_ANCESTORS], xp.int32)
    raised = flags & bits[:, None] > 0
    counted = raised & (xp.logical_not(frozen) | (bits == Flag.LOST_PRECISION.value)[:, None])
    faults = raised.any(axis=1) & (bits & int(Flag.NAN_LIKELIHOOD | Flag.NARROW_START) > 0)
    return xp.sum(bits * (faults | (counted.mean(axis=1) >= _COMMON)), dtype=xp.int32)
