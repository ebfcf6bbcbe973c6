"""The plug-in, through bilby's own `run_sampler`."""

import subprocess
import sys
import textwrap

import numpy as np
import pytest
from scipy import special

pytestmark = pytest.mark.slow

# A script of its own, since bilby reads the command line as it is imported, and forks its workers.
SCRIPT = textwrap.dedent("""
    import os, sys
    import bilby
    import numpy as np
    from bilby.core import prior

    outdir, npool, fatal = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])

    class Likelihood(bilby.Likelihood):
        calls = 0

        def log_likelihood(self, parameters):
            assert parameters["fixed"] == 3 and parameters["a"] > parameters["b"]
            with open(f"{outdir}/calls", "a") as file:
                file.write(".")
            Likelihood.calls += 1
            if Likelihood.calls == fatal:
                os._exit(9)
            near = np.array([parameters["a"], parameters["b"], parameters["time"] - 1.1e9])
            squares = np.sum(((near - [0.5, 0.5, 0.2]) / 0.05) ** 2)
            return 20 * np.cos(parameters["phase"]) - squares / 2

    priors = prior.PriorDict(conversion_function=lambda x: x | {"gap": x["a"] - x["b"]})
    priors.update(a=prior.Uniform(0, 1), b=prior.Uniform(0, 1), gap=prior.Constraint(0, 1))
    priors.update(phase=prior.Uniform(0, 2 * np.pi, boundary="periodic"), fixed=3)
    priors.update(time=prior.Uniform(1.1e9, 1.1e9 + 1))
    bilby.core.utils.random.seed(int(fatal > 0))
    result = bilby.run_sampler(Likelihood(), priors, outdir=outdir, sampler="smcjax", npool=npool)
    again = bilby.read_in_result(outdir=outdir, label="label")
    assert again.meta_data["smcjax"]["trusted"] and again.log_evidence == result.log_evidence
    figures = {"log_z": result.log_evidence, "error": result.log_evidence_err}
    figures["calls"] = result.num_likelihood_evaluations
    np.savez(f"{outdir}/figures.npz", **figures, **result.posterior)
""")
LOG_EVIDENCE = 20 + np.log(special.i0e(20)) + 1.5 * np.log(2 * np.pi * 0.05**2)


def run(folder, npool=1, fatal=0):
    command = [sys.executable, "-c", SCRIPT, str(folder), str(npool), str(fatal)]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder, timeout=600)


def assert_right(done, folder):
    assert done.returncode == 0, done.stderr
    found = np.load(folder / "figures.npz")
    assert abs(found["log_z"] - LOG_EVIDENCE) < 4 * found["error"] < 0.1
    assert np.all(found["fixed"] == 3) and np.all(found["a"] > found["b"])
    assert np.mean(found["phase"] < np.pi) == pytest.approx(0.5, abs=0.06)
    assert np.std(found["time"]) == pytest.approx(0.05, rel=0.1)
    squares = (found["a"] - 0.5) ** 2 + (found["b"] - 0.5) ** 2 + (found["time"] - 1.1e9 - 0.2) ** 2
    expected = 20 * np.cos(found["phase"]) - squares / 0.005
    np.testing.assert_allclose(found["log_likelihood"], expected, atol=1e-4)
    assert np.isfinite(found["log_prior"]).all()
    return found


def test_periodic_fixed_and_constraint_priors_on_a_pool(tmp_path):
    assert_right(run(tmp_path, npool=2), tmp_path)


def test_a_killed_run_resumes(tmp_path):
    assert run(tmp_path, fatal=3000).returncode == 9
    found = assert_right(run(tmp_path), tmp_path)
    assert (tmp_path / "calls").stat().st_size < found["calls"]
