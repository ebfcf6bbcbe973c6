"""Estimators of Monte Carlo variance from a single run, and estimators that recycle a run."""

from . import _diagnostics as diagnostics
from . import _score as score
from ._archive import Archive
from ._bridge import BridgeDraws, above_caps, batch_size
from ._chains import geyer, tukey_hanning
from ._errors import Errors
from ._expectation import expectation, for_each_run, values_of
from ._genealogy import Lineage, genealogy
from ._protocol import VarianceEstimator
from ._ratios import by_bridge, by_smoothed_weights, standard_error
from ._recycling import ProposalSource, Recycled, Recycling, recycling
from ._refinement import Refinement, can_refine, pareto_k, refine, verdict

__all__ = ["genealogy", "geyer", "recycling", "tukey_hanning"]
