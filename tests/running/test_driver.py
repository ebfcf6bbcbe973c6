"""Progress, budgets, Ctrl-C, and programs for accelerators."""

import functools
import re
import signal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from smcjax import SamplingWarning, Status
from smcjax._running import _progress as progress
from tests.storage.resumable import DATA, run
from tests.support import KEY, PLAIN, gaussian_copies


def test_the_bar_shows_when_asked_or_watched_and_changes_nothing(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LONG", 0)
    quiet = run()
    assert not capsys.readouterr().err
    np.testing.assert_array_equal(run(progress=True).particles["mean"], quiet.particles["mean"])
    last = r"\r\[#{20}\] stage \d, temperature 1, ESS [\d.]+, acceptance 0\.\d+ *\n$"
    assert re.search(last, capsys.readouterr().err)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    run(progress=False)
    assert not capsys.readouterr().err
    run()
    assert re.search(last, capsys.readouterr().err)


def test_the_bar_says_when_it_waits_for_the_compiler(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    run(max_stages=21)
    assert re.fullmatch(
        r"(\r\[\.{20}\] compiling)+(\r[^\r]*)*stage [^\r]*\n", capsys.readouterr().err
    )
    run(max_stages=21, progress=True)
    assert "compiling" not in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "data"), [(jax.jit, DATA), (jax.vmap, np.stack([DATA, DATA / 2]))]
)
def test_a_traced_run_has_a_callback_only_for_its_bar(transform, data, capsys):
    shown, quiet = (transform(functools.partial(run, progress=x)) for x in (True, None))
    np.testing.assert_array_equal(shown(data).particles["mean"], quiet(data).particles["mean"])
    jax.effects_barrier()
    assert "temperature 1," in capsys.readouterr().err
    assert ["callback" in str(jax.make_jaxpr(x)(data)) for x in (shown, quiet)] == [True, False]


@pytest.mark.slow
def test_vmap_over_what_a_likelihood_closes_over():
    def mean_given(y):
        return run(function=lambda x, _: -((x["mean"] - y) ** 2) / 2).mean()["mean"]

    np.testing.assert_allclose(jax.vmap(mean_given)(np.r_[0.0, 2.0]), [0, 1], atol=0.2)


def test_ctrl_c_ends_the_stage_and_keeps_it(ctrl_c, monkeypatch, tmp_path):
    monkeypatch.setattr(progress.Bar, "draw", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(smcjax.Interrupted) as stop:
        run(progress=True, checkpoint=tmp_path / "run")
    assert stop.value.result.num_stages == np.load(tmp_path / "run")["num_stages"] == 1
    assert (
        not stop.value.result.ok and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )


def test_seconds_are_for_eager_calls():
    with pytest.warns(SamplingWarning, match="max_seconds ran out"):
        assert run(max_seconds=1e-9).status == Status.BUDGET_SPENT
    with pytest.raises(ValueError, match="need an eager call"):
        jax.jit(lambda: run(max_seconds=1))()


@pytest.mark.slow
def test_evaluations_are_limited_under_vmap_and_in_refinement():
    results = jax.vmap(lambda x: run(size=4000, refine=True, max_evaluations=x))(
        np.r_[9e3, 3e4, 1e9]
    )
    assert results.status.tolist() == [Status.BUDGET_SPENT, Status.SUCCESS, Status.SUCCESS]
    assert results.num_evaluations[0] < 9000 + 4000 and results.num_evaluations[1] < 30_000 + 4096


def test_a_population_that_cannot_fit():
    with pytest.raises(MemoryError, match=r"needs at least 80,024\.0 GB"):
        smcjax.sample(KEY, gaussian_copies(10_000)[0], 10**9)


def test_compiling_side_by_side_compiles_nothing_twice():
    def log_likelihood(x):
        return -jnp.sum(x**4)

    names = []

    def note(event, seconds, fun_name=""):
        if "backend_compile" in event:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        smcjax.sample(KEY, smcjax.Model(dist.Normal(jnp.zeros(2)), log_likelihood), **PLAIN)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    programs = "first_state", "_stage", "read_result"
    assert [names.count(f"jit({name})") for name in programs] == [1, 1, 1]
