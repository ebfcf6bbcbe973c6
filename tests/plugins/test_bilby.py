"""The plug-in, through bilby's own `run_sampler`."""

import signal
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
                os.kill(os.getpid(), int(sys.argv[4]))
            near = np.array([parameters["a"], parameters["b"], parameters["time"] - 1.1e9])
            squares = np.sum(((near - [0.5, 0.5, 0.2]) / 0.05) ** 2)
            return 20 * np.cos(parameters["phase"]) - squares / 2

    priors = prior.PriorDict(conversion_function=lambda x: x | {"gap": x["a"] - x["b"]})
    priors.update(a=prior.Uniform(0, 1), b=prior.Uniform(0, 1), gap=prior.Constraint(0, 1))
    priors.update(phase=prior.Uniform(0, 2 * np.pi, boundary="periodic"), fixed=3)
    priors.update(time=prior.Uniform(1.1e9, 1.1e9 + 1))
    bilby.core.utils.random.seed(int(fatal > 0))
    options = {"outdir": outdir, "sampler": "smcjax", "npool": npool, "exit_code": 77}
    result = bilby.run_sampler(Likelihood(), priors, **options)
    again = bilby.read_in_result(outdir=outdir, label="label")
    assert again.meta_data["smcjax"]["trusted"] and again.log_evidence == result.log_evidence
    figures = {"log_z": result.log_evidence, "error": result.log_evidence_err}
    figures["calls"] = result.num_likelihood_evaluations
    np.savez(f"{outdir}/figures.npz", **figures, **result.posterior)
""")
LOG_EVIDENCE = 20 + np.log(special.i0e(20)) + 1.5 * np.log(2 * np.pi * 0.05**2)


def run(folder, npool=1, fatal=0, number=0):
    command = [sys.executable, "-c", SCRIPT, str(folder), str(npool), str(fatal), str(int(number))]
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


@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 77), (signal.SIGALRM, 77)]
)
def test_a_run_that_a_signal_ends_resumes(tmp_path, number, code):
    assert run(tmp_path, fatal=3000, number=number).returncode == code
    found = assert_right(run(tmp_path), tmp_path)
    assert (tmp_path / "calls").stat().st_size < found["calls"]


KINDS = textwrap.dedent("""
    import time
    from concurrent.futures import ThreadPoolExecutor
    import bilby, jax, numpy as np

    types = set()

    class InJax(bilby.Likelihood):
        def log_likelihood(self, parameters):
            value = jax.jit(jax.numpy.square)(parameters["x"])
            types.add(value.dtype.name)
            return -value / 2 if parameters["x"] > 0 else np.nan_to_num(-np.inf)

    class WithState(bilby.Likelihood):
        def log_likelihood(self):
            time.sleep(1e-5)
            return -self.parameters["x"] ** 2 / 2 if self.parameters["x"] > 0 else -np.inf

    with ThreadPoolExecutor(4) as threads:
        for likelihood, pool in ((InJax(), None), (InJax(), threads), (WithState(), threads)):
            options = {"sampler": "smcjax", "pool": pool, "check_point": False, "save": False}
            options["seed"] = 0
            result = bilby.run_sampler(likelihood, {"x": bilby.prior.Uniform(-9, 9)}, **options)
            miss = result.log_evidence - np.log(np.sqrt(2 * np.pi) / 36)
            assert abs(miss) < 5 * result.log_evidence_err and result.posterior["x"].min() > 0
    assert types == {"float32"}
""")


def test_likelihoods_in_jax_or_with_state_on_threads(tmp_path):
    command = [sys.executable, "-c", KINDS]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=600)
    assert done.returncode == 0, done.stderr
