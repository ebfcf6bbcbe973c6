"""Reference problems with known answers, each defined once."""

from collections.abc import Callable
from functools import partial

from benchmarks.problems import awkward, real, synthetic
from benchmarks.problems.problem import Problem

PROBLEMS: dict[str, Callable[[], Problem]] = {
    "edge_1": synthetic.edge,
    "cauchy_2": synthetic.cauchy,
    "banana_2": synthetic.banana,
    "modes_2": partial(synthetic.modes, 2, width=0.1),
    "box_3": synthetic.box,
    "no_gradient_5": synthetic.no_gradient,
    "simplex_7": synthetic.simplex,
    "modes_10": partial(synthetic.modes, 10, width=0.5),
    "skewed_10": synthetic.skewed,
    "funnel_10": synthetic.funnel,
    "regression_40": partial(synthetic.regression, 40),
    "regression_200": partial(synthetic.regression, 200),
    "sir": real.boarding_school,
    "eight_schools": real.eight_schools,
    "pima": partial(real.logistic, "pima"),
    "sonar": partial(real.logistic, "sonar"),
    **{f"factors_{count}": partial(real.factor_analysis, count) for count in (1, 2, 3)},
    "eeg": partial(real.logistic, "eeg_eye_state", start="laplace"),
    "kidiq": real.kidiq,
    "garch": real.garch,
    "rosenbrock_10": awkward.rosenbrock,
    "funnel_20": awkward.correlated_funnel,
    "egg_box_2": awkward.egg_box,
    "unequal_24": awkward.unequal_modes,
    "spike_10": awkward.spike,
    "rings_2": awkward.rings,
    "batting_7": awkward.batting,
}
