"""The reference: a density close to a posterior, which the defaults fit, draw from and weigh by."""

from ._chart import Chart, near_tips
from ._ellipsoid import MAX_DENSE_DIMENSION, Ellipsoid
from ._ensemble import Ensemble
from ._fit_to_scores import refitted
from ._histograms import Histograms
from ._maps import Chain
from ._mixture import Local, choose
from ._plain import PlainMixture
from ._reference import Reference
from ._spaces import PlainSpace, Spaces, WarpedSpaces
from ._switches import Switches
