import json

import numpy as np
import pytest

from benchmarks.__main__ import main
from benchmarks.effective import speed_ratio
from benchmarks.harness import Contender, interleave


def test_contenders_take_turns():
    calls = []
    contenders = [Contender(name, lambda seed, n=name: calls.append((seed, n)), 0) for name in "ab"]
    interleave(contenders, 2)
    assert calls == [(0, "a"), (0, "b"), (1, "b"), (1, "a")]


def contender(seconds, variances):
    outputs = [{"variances": np.array(x)} for x in variances]
    return Contender("", None, 0, seconds=seconds, outputs=outputs)


def test_the_worst_scalar_is_taken_after_averaging_the_runs():
    ours = contender([2.0, 2.0], [[0.001, 0.003], [0.003, 0.001]])
    row = speed_ratio(ours, contender([1.0, 1.0], [[0.01, 0.0], [0.01, 0.0]]))
    assert (row["ess"], row["nuts_ess"]) == pytest.approx((500, 100))
    assert (row["ratio_low"], row["ratio"], row["ratio_high"]) == pytest.approx((5 / 3, 2.5, 2.5))


def test_a_stuck_run_of_the_peer_sets_the_ratio_but_not_that_to_its_median_run():
    ours = contender([2.0] * 3, [[0.001]] * 3)
    row = speed_ratio(ours, contender([1.0] * 3, [[0.01], [0.01], [0.58]]))
    assert (row["ratio"], row["median_run"]) == pytest.approx((100, 5))


def test_a_benchmark_prints_a_table_and_json(tmp_path, monkeypatch, capsys):
    table = np.random.default_rng(0).random((20, 3)).round()
    np.savetxt(tmp_path / "sonar.csv", table, delimiter=",", header="a,b,label")
    monkeypatch.setenv("SMCJAX_DATA", str(tmp_path))
    path = tmp_path / "new" / "speed.json"
    main(f"speed --runs 2 --particles 2000 --chains 20 --json {path} --peers".split())
    header, *_, last = capsys.readouterr().out.splitlines()
    record = json.loads(last)
    assert header.split()[:2] == ["contender", "seconds"]
    assert record == json.loads(path.read_text())
    assert record["versions"]["jax"] and record["hardware"]["devices"]
    names = [row["contender"].split(",")[0] for row in record["rows"]]
    assert names == ["smcjax", "smcjax", *3 * ["likelihood alone"]]


def test_missing_data_are_named_with_their_source(tmp_path, monkeypatch):
    monkeypatch.setenv("SMCJAX_DATA", str(tmp_path))
    with pytest.raises(SystemExit, match=r"sonar\.csv.*SMCJAX_DATA.*UCI"):
        main(["evidence"])
