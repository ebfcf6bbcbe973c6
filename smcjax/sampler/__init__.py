"""The algorithm alone: its plan and its state, and `init`, `step` and `finish`."""

from ._algorithm import SMC, Algorithm, Wrapper
from ._init import likelihood_faults, restarted
from ._plan import Plan, Recorder
from ._state import SMCState, State
from ._step import recorded
