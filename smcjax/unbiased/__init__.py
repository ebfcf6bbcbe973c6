"""Unbiased posterior means, from coupled chains of frozen runs."""

from ._coupling import UnbiasedMean, unbiased_mean
