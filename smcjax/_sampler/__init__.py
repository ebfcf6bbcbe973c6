"""The algorithm: its plan, state, `init`, `step` and `finish`, its starts and its wrappers."""

from ._algorithm import Algorithm, Outlook, Wrapper
from ._backward import Backward
from ._continuing import Continuing
from ._frozen import Frozen, Scheduled, Tunings
from ._given import GivenStart
from ._init import likelihood_faults, restarted
from ._laplace import Laplace
from ._plan import MAX_ELEMENTS, Parts, Plan, Recorder, numbers_per_particle, population_size
from ._recorders import BatchMoments, Records
from ._recycling import FrozenRecycle, Recycle
from ._refining import DensityFit, Refining, with_refinement
from ._start import Earlier, FoundStart, Start, Unevaluated
from ._state import SMCState, State
from ._step import recorded
from ._threads import Threaded, gains_from_threads
