"""Adaptive importance sampling, which uses every evaluation of a costly model again."""

from ._sample import Estimate, ImportanceSample, Unevaluated
from ._tempering import MAX_DIMENSION, AdaptiveImportance
