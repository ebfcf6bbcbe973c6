"""Kernels: one Markov step that leaves the current target invariant."""

from ._blackjax import from_blackjax
from ._compose import cycle, mixture
from ._discrete import Discrete, Frequencies, integer_limits, propose_integers
from ._hmc import hmc
from ._independent import copula, independent
from ._local import LocalKernel
from ._mala import mala
from ._protocol import Chains, Kernel, Stage, acceptance_probability
from ._random_walk import random_walk
from ._transport import Transport
from ._unadjusted import Unadjusted
from ._user import Gibbs, Metropolis, custom, gibbs, metropolis

__all__ = [
    "copula",
    "custom",
    "cycle",
    "from_blackjax",
    "gibbs",
    "hmc",
    "independent",
    "mala",
    "metropolis",
    "mixture",
    "random_walk",
]
