"""The entry points: `sample` and its options, frozen runs, unbiased means and orthants."""

from ._options import estimator_for, kernel_for
from ._orthant import orthant_probability
from ._sampler import Sampler, batched, sample
from ._unbiased import UnbiasedMean, unbiased_mean
