"""Moves: how a weighted population is renewed."""

from smcjax.moves._resample_move import resample_move
from smcjax.moves._waste_free import waste_free

__all__ = ["resample_move", "waste_free"]
