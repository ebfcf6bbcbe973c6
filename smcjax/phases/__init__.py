"""The four phases of the default sampler, to be named in `phases=` with options of your own."""

from smcjax.phases._check import check
from smcjax.phases._find import find
from smcjax.phases._fit import fit
from smcjax.phases._weigh import weigh

__all__ = ["check", "find", "fit", "weigh"]
