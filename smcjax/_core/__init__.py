"""The mathematics of particles: weights, populations, resampling, autocovariance and statuses."""

from . import _autocovariance as autocovariance
from ._autocovariance import half_autocorrelation_time
from ._numerics import find_root, subdivide
from ._population import SAMPLE_SIZE, Particles, Point, Population
from ._resampling import SCHEMES, cumulate, invert_cdf, search_cdf, systematic
from ._status import DEATHS, Flag, Status, first_status, flags_of, flags_of_many, stopped_early
from ._weights import (
    accurate_mean,
    at_heaviest,
    average,
    centre,
    deviations,
    effective_sample_size,
    log_importance,
    mean_deviation,
    reweight,
    tally,
    weighted_mean,
)
