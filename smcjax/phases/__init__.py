"""The four phases of the default sampler, to be named in `phases=` with options of your own."""

from ._check import check
from ._find import find
from ._fit import fit
from ._goals import Goals
from ._importance import Batch, ImportanceSampler
from ._importance_sample import ImportanceSample, Weights
from ._kernel import GuidedKernel
from ._ladder import Rung, first_rung
from ._legs import Leg, carried, closely_fitted, first_leg, next_leg, plan_of_legs, roughly_fitted
from ._parts import Phase, default_parts, fewest_particles, is_crowded, on_top_rung, with_warm_start
from ._path import GuidedTarget
from ._places import Box
from ._previous import Previous
from ._rounds import Rounds
from ._trimmed import Trimmed
from ._weigh import weigh

__all__ = ["check", "find", "fit", "weigh"]
