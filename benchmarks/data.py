"""Public data sets, read from the folder that SMCJAX_DATA names."""

import os
from pathlib import Path

_PARTICLES = "the copy in github.com/nchopin/particles, as CSV with a header and a 0/1 label last"
_SERIES = "linear_gaussian_5x250", "poisson_exp_10x250", "poisson_abs_15x500", "lorenz96_16x101"
SOURCES = {
    "sonar.csv": f"Gorman and Sejnowski's data, UCI Machine Learning Repository; {_PARTICLES}",
    "pima.csv": (
        "the Pima diabetes data of the US National Institute of Diabetes and Digestive and Kidney "
        f"Diseases; {_PARTICLES}"
    ),
    "eeg_eye_state.csv": f"Roesler's data, UCI Machine Learning Repository; {_PARTICLES}",
    "exchange_rates.csv": (
        "West and Harrison's data; Data.mat in github.com/LeahPrice/Independent-SMC, as CSV with "
        "a header"
    ),
    "orthant_150_covariance.csv": (
        "Dau and Chopin's matrix; Sigma_rc150.npy in github.com/hai-dang-dau/waste-free-smc, as "
        "CSV with a header"
    ),
    "gbp_usd_1997_98.csv": (
        "the PACIFIC Exchange Rate Service; the copy in github.com/nchopin/particles, as one "
        "column with a header"
    ),
    "consett_1948.csv": (
        "King and Ionides's course on simulation-based inference; the copy in "
        "github.com/pypomp/tutorials, as the columns week and cases with a header"
    ),
    **dict.fromkeys(
        ["dhaka_deaths.csv", "dhaka_covariates.csv"],
        "King, Ionides, Pascual and Bouma's data; the copy in github.com/pypomp/pypomp, in the "
        "form docs/benchmarks.md gives",
    ),
    **dict.fromkeys(
        [f"{name}.csv" for name in _SERIES],
        "Shestopaloff and Doucet's series; the .mat files in "
        "github.com/ayshestopaloff/replicacsmc, in the form docs/benchmarks.md gives",
    ),
    "sbibm": (
        "Lueckmann et al.'s observations and reference posteriors; github.com/sbi-benchmark/sbibm, "
        "in the form docs/benchmarks.md gives"
    ),
    "applied.json": "github.com/stan-dev/posteriordb, in the form docs/benchmarks.md gives",
    "further.json": "posteriordb, scikit-learn and statsmodels, as docs/benchmarks.md says",
    "posteriordb.json": "github.com/stan-dev/posteriordb, in the form docs/benchmarks.md gives",
}


class MissingInput(Exception):
    """A benchmark needs a file or a peer that is not there."""


def data_file(name: str) -> Path:
    """The path of a data set."""
    default = Path(__file__).parents[2] / "shared" / "data"
    path = Path(os.environ.get("SMCJAX_DATA", default)) / name
    if not path.is_file():
        raise MissingInput(
            f"{name} is not in {path.parent}. Set SMCJAX_DATA to a folder that holds it. "
            f"Source: {SOURCES[name.partition('/')[0]]}."
        )
    return path
