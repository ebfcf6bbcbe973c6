"""Starts: where the first particles of a run come from."""

from ._given import GivenStart
from ._laplace import Laplace
from ._protocol import FoundStart, Start
