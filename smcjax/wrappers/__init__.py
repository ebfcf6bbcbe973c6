"""Optional behaviour, as wrappers of the algorithm and as recorders of its stages."""

from ._backward import Backward
from ._continuing import Continuing
from ._frozen import Frozen, Scheduled, Tunings
from ._recorders import BatchMoments, Records
from ._recycling import FrozenRecycle, Recycle
from ._refining import DensityFit, Refining, with_refinement
