"""`sample` and `Sampler`, and how their options become a plan."""

from ._defaults import numbers_per_particle
from ._options import estimator_for, kernel_for
from ._sampler import Sampler, batched, sample
