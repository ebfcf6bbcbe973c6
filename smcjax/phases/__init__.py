"""The four phases of the default sampler, to be named in `phases=` with options of your own."""

from ._check import check
from ._find import find
from ._fit import fit
from ._goals import Goals
from ._rounds import Rounds
from ._weigh import weigh

__all__ = ["check", "find", "fit", "weigh"]
