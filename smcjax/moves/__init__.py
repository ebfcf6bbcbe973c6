"""Moves: how a weighted population is renewed."""

from smcjax.moves._resample_move import resample_move
from smcjax.moves._unadjusted import forward_backward, unadjusted_hmc, unadjusted_langevin
from smcjax.moves._waste_free import waste_free

__all__ = [
    "forward_backward",
    "resample_move",
    "unadjusted_hmc",
    "unadjusted_langevin",
    "waste_free",
]
