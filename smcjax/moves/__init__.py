"""Moves: how a weighted population is renewed."""

from ._protocol import Move, Moved, Transition
from ._rejuvenation import Rejuvenation, consensus, resample_and_move
from ._resample_move import UntilForgotten, resample_move, standard_move
from ._unadjusted import forward_backward, unadjusted_hmc, unadjusted_langevin
from ._waste_free import WasteFree, ideal_num_chains, natural_num_chains, waste_free

__all__ = [
    "forward_backward",
    "resample_move",
    "unadjusted_hmc",
    "unadjusted_langevin",
    "waste_free",
]
