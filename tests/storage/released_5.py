"""The further calls whose files are kept in version5/.

`python -m tests.storage.released_5 FOLDER` writes them with the code at hand. Files that are kept
are never written again.
"""

import contextlib
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist

import smcjax
from smcjax import abc, ssm
from tests.storage import released
from tests.storage.released import DATA, key, measured


def _grouped(y):
    scale = numpyro.sample("scale", dist.HalfNormal())
    effects = numpyro.sample("effects", dist.Normal(0.0, scale).expand([3]))
    numpyro.sample("y", dist.Normal(effects, 0.5), obs=y)


def grouped():
    return smcjax.from_numpyro(_grouped, DATA)


class Lost(Exception):
    """Stands for the end of a process."""


class Counted:
    """A function for the host that counts its calls, and may fail after some."""

    def __init__(self, function, most=np.inf):
        self.function, self.most, self.calls = function, most, 0

    def __call__(self, *inputs):
        if self.calls >= self.most:
            raise Lost
        self.calls += 1
        return self.function(*inputs)


def likelihood(x):
    return released._on_host(np.array([x]))[0]


def simulator(rng, x):
    return x + rng.normal(size=2)


def on_host(function, **options):
    model = smcjax.Model(dist.Normal(), smcjax.on_host(function))
    return smcjax.sample(key(), model, 1000, max_stages=40, **options)


def simulated_on_host(function, **options):
    model = abc.Model(dist.Normal(), smcjax.on_host(function), np.ones(2))
    return abc.sample(key(), model, 0.3, 200, max_stages=40, **options)


def _sweep_state():
    sweeper = ssm.ConditionalSMC(released.series_at(0.5), DATA, 10)
    return sweeper.step(sweeper.init(key()))


def _default(model, size=1000):
    return lambda **x: smcjax.sample(key(), model(), size, max_stages=40, **x)


def _lee(**options):
    parts = {"kernel": abc.one_hit(), "max_stages": 20}
    return abc.sample(key(), released.simulated(), 0.3, 200, **parts, **options)


RESULTS = released.RESULTS | {
    "sweep_state": _sweep_state,
    "on_host": lambda: on_host(likelihood),
    "recorded": lambda: _default(measured)(record=lambda x, weights: weights @ x["mean"]),
}

# Each call, and the budget that stopped it, if any did.
CHECKPOINTS = {
    "default": (_default(measured), {"max_evaluations": 33_000}),
    "default_finished": (_default(measured), {}),
    "default_grouped": (_default(grouped), {"max_evaluations": 36_000}),
    "default_checked": (
        lambda **x: _default(grouped)(target_se=0.002, **x),
        {"max_evaluations": 150_000},
    ),
    "default_uneven": (_default(measured, 1009), {"max_evaluations": 2000}),
    "on_host_finished": (lambda **x: on_host(likelihood, **x), {}),
    "lee": (_lee, {"max_simulations": 5000}),
    **{name: released.CHECKPOINTS[name] for name in ("laplace", "population", "smc2")},
    **{name: (run, {"max_evaluations": 1000}) for name, run in released.PARTS.items()},
}

# Each call, its function, and the calls after which its process was lost within a stage.
JOURNALS = {
    "on_host_journal": (on_host, likelihood, 1700),
    "on_host_first_journal": (on_host, likelihood, 600),
    "abc_journal": (simulated_on_host, simulator, 2200),
}


def write(folder):
    """The files, how each result printed, and how each run ended when it was not stopped."""
    record = {"printed": {}, "unbroken": {}}
    for name, make in RESULTS.items():
        smcjax.save(folder / f"{name}.result.zip", result := make())
        record["printed"][name] = repr(result)
    for name, (run, budget) in CHECKPOINTS.items():
        stopped = run(checkpoint=folder / f"{name}.checkpoint.zip", **budget)
        record["unbroken"][name] = _figures(run()) | {"stopped_after": int(stopped.num_stages)}
    for name, (run, function, most) in JOURNALS.items():
        with contextlib.suppress(Lost):
            run(Counted(function, most), checkpoint=folder / f"{name}.checkpoint.zip")
        record["unbroken"][name] = _figures(run(function))
    (folder / "record.json").write_text(json.dumps(record, indent=2) + "\n")


def _figures(result):
    names = "num_stages", "num_evaluations", "log_evidence", "log_evidence_se"
    return {name: getattr(result, name).item() for name in names}


if __name__ == "__main__":
    warnings.simplefilter("ignore", smcjax.SamplingWarning)
    smcjax._running._driver._WORK_PER_SAVE = 0
    write(Path(sys.argv[1]))
