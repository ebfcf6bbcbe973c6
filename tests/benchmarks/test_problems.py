"""The reference problems, against their known answers."""

import jax
import numpy as np
import pytest

import smcjax
from benchmarks import sonar
from benchmarks.problems import PROBLEMS
from tests.support import KEY, PLAIN, assert_evidence

pytestmark = pytest.mark.heavy
TRACED = {"sonar", "rosenbrock_10"}


@pytest.mark.slow
def test_the_demo_model_with_a_small_population():
    problem = PROBLEMS["sir"]()
    result = smcjax.sample(KEY, problem.model, 10_000, **PLAIN)
    assert problem.worst_mean_error(result) < 0.1
    assert_evidence(result, problem.log_evidence)


@pytest.mark.slow
def test_waste_free_random_walk_on_sonar():
    runs = 50
    (row,) = sonar.evidence(runs)
    print(row)
    assert abs(row["bias"]) < 0.15
    assert abs(np.log(row["ratio"])) < 4 * np.sqrt(2 / runs)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_no_options(name):
    """Compiling a whole run takes most of a minute, so only two are traced."""
    problem = PROBLEMS[name]()
    result = (jax.jit(problem.run) if name in TRACED else problem.run)(KEY, problem.model)
    assert result.ok and problem.worst_mean_error(result) < 0.1
    if problem.log_evidence is not None:
        error = np.hypot(result.log_evidence_se, problem.reference_se)
        assert abs(result.log_evidence - problem.log_evidence) < min(4 * error, 0.1)
    if name == "eeg":
        assert result.num_stages <= 3


@pytest.mark.slow
@pytest.mark.parametrize(("name", "batch_size"), [("sir", 1), ("pima", 10)])
def test_data_tempering(name, batch_size):
    problem = PROBLEMS[name]()
    result = smcjax.sample(KEY, problem.model, path=smcjax.paths.data_tempering(batch_size))
    assert result.log_evidence == pytest.approx(problem.log_evidence, abs=0.01)
    assert abs(result.smc_log_evidence - problem.log_evidence) < 4 * result.smc_log_evidence_se
