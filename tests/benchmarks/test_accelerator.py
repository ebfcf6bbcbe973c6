import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks.accelerator import answers, h100, limits
from benchmarks.accelerator.jobs import FILTER_TIMES
from benchmarks.accelerator.trips import Marked

TEXT = """
%fused (p: f32[]) -> f32[] {
  ROOT %n = f32[] negate(%p)
}
%test (p: (s32[])) -> pred[] {
  ROOT %t = pred[] fusion(%p), kind=kLoop, calls=%fused
}
%light (p: f32[]) -> f32[] {
  ROOT %p = f32[] parameter(0)
}
%heavy (p: f32[]) -> f32[] {
  ROOT %e = (f32[2]{0}, s32[]) custom-call(%p), custom_call_target="cusolver_syevd_ffi"
}
%inner (p: (s32[])) -> (s32[]) {
  %a = f32[8]{0} fusion(%p), kind=kLoop, calls=%fused
  ROOT %b = f32[8]{0} copy(%a)
}
%outer (p: (s32[])) -> (s32[]) {
  %c = f32[] conditional(%i, %p, %p), branch_computations={%light, %heavy}, metadata={op_name="jit(f)/site0/while/body/site1/cond"}
  ROOT %w = (s32[], /*index=1*/f32[]) while(%p), condition=%test, body=%inner, backend_config={"known_trip_count":{"n":"10"}}
}
ENTRY %main (x: f32[]) -> f32[] {
  ROOT %w = (s32[]) while(%x), condition=%test, body=%outer, metadata={op_name="jit(f)/site0/while"}
}
"""  # noqa: E501


def collatz(start):
    def step(x):
        return jax.lax.cond(x % 2 == 0, lambda: x // 2, lambda: 3 * x + 1)

    return jax.lax.while_loop(lambda x: x > 1, jax.jit(step), start)


def test_every_turn_and_branch_is_counted():
    marked = Marked(lambda starts: jax.lax.map(collatz, starts), jnp.array([6, 4]))
    assert marked.trips()[:3, :2].tolist() == [[2, 10], [2, 8], [0, 0]]
    assert marked(*marked.inputs)[0].tolist() == [1, 1]
    assert "site1" in jax.jit(marked.__call__).lower(*marked.inputs).as_text(debug_info=True)


def test_a_loop_under_vmap_runs_as_long_as_its_longest_lane():
    marked = Marked(jax.vmap(collatz), jnp.array([6, 4]))
    assert marked.trips()[0, :2].tolist() == [1, 8] and marked(*marked.inputs)[0].tolist() == [1, 1]


def test_the_host_waits_for_open_loops_branches_and_solvers():
    account = h100.account(TEXT, np.array([[1, 6], [4, 2]]))
    assert sorted(account.waits.values()) == [2, 6, 7]
    assert (account.kernels["inner"], account.runs["inner"]) == (2, 60)
    assert account.launches.total() == 120 + 7 + 2
    plain = h100.account(TEXT.replace("custom-call", "fusion"), np.array([[1, 6], [4, 2]]))
    assert 6 not in plain.waits.values()


def test_a_wait_that_was_not_counted_is_an_error():
    with pytest.raises(ValueError, match="no run has counted"):
        h100.account(TEXT.replace("site1/cond", "gamma/cond"), np.ones((2, 2)))


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", limits._TYPICAL)
def test_no_job_has_more_branches_and_turns_than_it_may_have_waits(name):
    size, most = limits._TYPICAL[name]  # and a filter has one plain branch at each time
    assert limits.as_on_a_gpu(name, size).trips().sum() <= most + (name == "filter") * FILTER_TIMES


@pytest.mark.parametrize(
    ("estimate", "trusted", "passes"),
    [(1.3, True, True), (1.5, True, False), (1.0, False, False), (np.nan, True, False)],
)
def test_an_answer_must_be_close_and_trusted(estimate, trusted, passes):
    assert answers.compared(estimate, 0.1, 1.0, trusted)["passes"] is passes


def test_a_check_that_does_not_pass_fails_the_command(monkeypatch):
    rows = [{"job": "filter", "passes": False}, {"job": "abc", "passes": True}]
    monkeypatch.setitem(command.BENCHMARKS, "gpu-check", lambda: rows)
    with pytest.raises(SystemExit, match=r"did not pass: filter\.$"):
        command.main(["gpu-check"])
