"""Calls to the host: on any pool, stopped between batches, and not lost when something fails."""

import contextlib
import multiprocessing
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcjax
from smcjax import SamplingWarning, Status
from smcjax._running import Journal
from tests.support import KEY, WALK, assert_identical


class Likelihood:
    """It acts at one of its calls. All tests share it, and so share one compiled sampler."""

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.when and (value := self.action()):
            return value
        return -0.5 * ((x - 1) / 0.05) ** 2

    def run(self, when=0, action=None, executor=None, **options):
        self.calls, self.when, self.action = 0, when, action
        model = smcjax.Model(dist.Normal(), smcjax.on_host(self, executor=executor))
        return smcjax.sample(KEY, model, 1000, **WALK, **options)


LIKELIHOOD = Likelihood()
WITHIN_A_STAGE = 2400
PROBES = 24  # the most calls with which one save, or a resumption, identifies the model


class OnlyMap:
    size = 3

    def map(self, function, tasks):
        return [function(task) for task in tasks]


@pytest.fixture(scope="module")
def whole():
    return LIKELIHOOD.run()


@pytest.mark.parametrize(
    "pool",
    [
        lambda: contextlib.nullcontext(OnlyMap()),
        pytest.param(lambda: ThreadPoolExecutor(3), marks=pytest.mark.slow),
        pytest.param(lambda: ThreadPool(3), marks=pytest.mark.slow),
    ],
)
def test_a_pool_changes_nothing(pool, whole):
    with pool() as executor:
        assert_identical(LIKELIHOOD.run(executor=executor), whole)


def test_an_exception_loses_no_batch_but_its_own(tmp_path, whole):
    with pytest.raises(ZeroDivisionError):
        LIKELIHOOD.run(WITHIN_A_STAGE, lambda: 1 / 0, checkpoint=tmp_path / "run.zip")
    assert_identical(LIKELIHOOD.run(checkpoint=tmp_path / "run.zip"), whole)
    spare = 50 + PROBES * (whole.num_stages + 3)
    assert (
        WITHIN_A_STAGE + LIKELIHOOD.calls
        < whole.num_evaluations + spare
        < 2 * WITHIN_A_STAGE + 1000
    )
    assert [file.name for file in tmp_path.iterdir()] == ["run.zip"]


def test_a_value_that_made_the_run_fail_is_not_replayed(tmp_path, whole):
    with pytest.raises(smcjax.SamplingError, match="inf"):
        LIKELIHOOD.run(WITHIN_A_STAGE, lambda: np.inf, checkpoint=tmp_path / "run.zip")
    assert_identical(LIKELIHOOD.run(checkpoint=tmp_path / "run.zip"), whole)


def test_ctrl_c_is_heard_within_a_stage(ctrl_c, caplog):
    def press():
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.1)

    with pytest.raises(smcjax.Interrupted) as caught:
        LIKELIHOOD.run(WITHIN_A_STAGE, press)
    assert caught.value.result.num_evaluations == LIKELIHOOD.calls <= WITHIN_A_STAGE + 50
    assert caught.value.result.num_stages == 1 and not caplog.records


def test_so_is_the_clock(monkeypatch, tmp_path, whole):
    def wait():
        monkeypatch.setattr(time, "monotonic", lambda now=time.monotonic: now() + 1e4)

    with pytest.warns(SamplingWarning, match="max_seconds"):
        result = LIKELIHOOD.run(WITHIN_A_STAGE, wait, max_seconds=1e3, checkpoint=tmp_path / "run")
    assert result.status == Status.BUDGET_SPENT and LIKELIHOOD.calls <= WITHIN_A_STAGE + 50
    assert_identical(LIKELIHOOD.run(checkpoint=tmp_path / "run"), whole)


@pytest.mark.slow
def test_a_dead_worker_of_multiprocessing_is_reported():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        model = smcjax.Model(dist.Bernoulli(1.0), smcjax.on_host(os._exit, executor=pool))
        with pytest.raises(ChildProcessError, match="exit code 1"):
            smcjax.sample(KEY, model, 1000)


@given(st.integers(0, 179), st.booleans())
def test_a_damaged_journal_keeps_the_entries_before_the_damage(tmp_path_factory, place, cut):
    file, name = tmp_path_factory.mktemp("journal") / "run", bytes(32)
    for row in range(3):
        Journal(file).keep(name, row, np.float64(row).tobytes())
    data = bytearray((path := file.with_suffix(".calls")).read_bytes())
    data[place] ^= 1
    path.write_bytes(data[:place] if cut else data)
    (journal := Journal(file)).read()
    found = [journal.recall(name, row) for row in range(3)]
    assert found == [np.float64(x).tobytes() if x < place // 60 else None for x in range(3)]
    assert path.stat().st_size == place // 60 * 60
