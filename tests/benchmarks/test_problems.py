"""The reference problems, against their known answers."""

import numpy as np
import pytest

import smcjax
from benchmarks import sonar
from benchmarks.data import MissingInput
from benchmarks.defaults import worst_mean_error
from benchmarks.problems import PROBLEMS
from tests.support import KEY, assert_evidence


def load(name):
    try:
        return PROBLEMS[name]()
    except MissingInput as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("name", ["sir", "eight_schools"])
def test_means_with_a_small_population(name):
    problem = load(name)
    result = smcjax.sample(KEY, problem.model, 10_000)
    assert worst_mean_error(result, problem) < 0.1
    if problem.log_evidence is not None:
        assert_evidence(result, problem.log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_no_options(name):
    problem = load(name)
    result = smcjax.sample(KEY, problem.model)
    assert worst_mean_error(result, problem) < 0.1
    if problem.log_evidence is not None:
        assert result.log_evidence == pytest.approx(problem.log_evidence, abs=0.1)


@pytest.mark.slow
def test_waste_free_random_walk_on_sonar():
    load("sonar")
    runs = 30
    (row,) = sonar.evidence(runs)
    assert abs(row["bias"]) < 0.15
    assert abs(np.log(row["ratio"])) < 4 * np.sqrt(2 / runs)
