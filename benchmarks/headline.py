"""Every headline ratio in one run."""

from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks import filtering, likelihood_free, rivals, sonar
from benchmarks.figures import draw_ratios
from benchmarks.harness import Row, table


class _Effort(NamedTuple):
    first_calls: int
    errors: int  # runs for a ratio of squared errors
    abc_runs: int
    sonar_particles: int
    peer_size: int
    peer_kernels: tuple[str, ...]


def headline(runs: int = 6, folder: Path | None = None, start: str = "default") -> list[Row]:
    """The whole table, in about half an hour. The details go before it."""
    return _measure(_Effort(3, runs, 2 * runs, 200_000, 1000, rivals.KERNELS), folder, start)


def quick(folder: Path | None = None) -> list[Row]:
    """The same in under 10 minutes, from two runs of smaller peers. Efficiencies are rough."""
    return _measure(_Effort(2, 2, 2, 20_000, 400, rivals.KERNELS[:1]), folder, "default")


def _measure(effort: _Effort, folder: Path | None, start: str) -> list[Row]:
    rows: list[Row] = []

    def add(work: str, ratio: float, lower_is_better: bool = False) -> None:
        rows.append({"work": work, "ratio": ratio, "lower_is_better": lower_is_better})

    _, _, plain, batched, _, *floors = _shown(
        sonar.speed(2, effort.sonar_particles, peers=["blackjax"])
    )
    add("Same algorithm, BlackJAX", plain["ratio"])
    add("Same algorithm, BlackJAX with batch_size", batched["ratio"])
    add("Time over the floor", 1 / min(floor["ratio"] for floor in floors), lower_is_better=True)
    add(
        "Efficiency on sonar",
        _shown(sonar.efficiency(effort.errors, start, ["eager"]))[-1]["ratio"],
    )
    for name in rivals.SMALL:
        setting = max(effort.errors // 2, 2), effort.peer_size, [name], effort.peer_kernels
        _, *peers = _shown(rivals.rivals(*setting, start))
        arrived = [peer["ratio"] for peer in peers if peer["efficiency"] > 0]
        add(f"Efficiency on {name}", min(arrived))
    first = _shown(rivals.first_call(effort.first_calls, start))[1]
    add("First call, time over BlackJAX's", first["ratio"], lower_is_better=True)
    add("Bootstrap filter", _shown(filtering.filter_speed(sizes=["1000"]))[1]["ratio"])
    add("Conditional sweep", _shown(filtering.sweep_speed())[1]["ratio"])
    for name in likelihood_free.RIVALRIES:
        found = likelihood_free.pyabc(effort.abc_runs, problems=[name], samplers=["one_hit"])
        add(f"ABC efficiency on {name}", _shown(found)[1]["ratio"])
    draw_ratios(folder, "speed", rows)
    return rows


def _shown(rows: list[Row]) -> list[Row]:
    print(table(rows), end="\n\n", flush=True)
    jax.clear_caches()
    return rows
