"""Times fodsl and its peers in one run, after comparing their answers."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Runner = Callable[[], Any]
_TURN = 0.1  # seconds
_REST = 0.15  # the threads of BLAS and OpenMP spin for a while after their work, and would slow the next runner


@dataclass(frozen=True)
class Row:
    work: str
    seconds: float
    peers: dict[str, float]
    target: float | None = None
    one_pass: float | None = None  # the time that merely reading the data takes

    @property
    def ratio(self) -> float:
        return min(self.peers.values()) / self.seconds


def least_times(runners: Mapping[str, Runner], rounds: int) -> dict[str, float]:
    """The runners take turns, so that a busy moment does not fall on one alone."""
    least = dict.fromkeys(runners, np.inf)
    for _ in range(rounds):
        for name, run in runners.items():
            time.sleep(_REST)
            until = time.perf_counter() + _TURN
            while (started := time.perf_counter()) < until:
                run()
                least[name] = min(least[name], time.perf_counter() - started)
    return least


def race(
    work: str,
    target: float | None,
    ours: Runner,
    peers: Mapping[str, Runner],
    *,
    rounds: int = 4,
    rtol: float = 1e-9,
    one_pass: Runner | None = None,
) -> Row:
    """An answer is an array, or a tuple of them."""
    answer = ours()
    for name, peer in peers.items():
        pairs = zip(answer, peer(), strict=True) if isinstance(answer, tuple) else [(answer, peer())]
        for own, other in pairs:
            floor = 1e-12 * np.abs(own).max()
            np.testing.assert_allclose(own, np.reshape(other, np.shape(own)), rtol, floor, err_msg=f"{name} disagrees")
    times = least_times({"fodsl": ours, **peers} | ({"one pass": one_pass} if one_pass else {}), rounds)
    return Row(work, times["fodsl"], {name: times[name] for name in peers}, target, times.get("one pass"))


def print_table(rows: Iterable[Row]) -> None:
    print("| work | fodsl, ms | peers, ms | one pass, ms | speed ratio | aim |\n" + "| --- " * 6 + "|")
    for row in rows:
        peers = ", ".join(f"{name} {_milliseconds(seconds)}" for name, seconds in row.peers.items())
        limit, aim = _milliseconds(row.one_pass) if row.one_pass else "", f"{row.target:.3g}" if row.target else ""
        print(
            f"| {row.work} | {_milliseconds(row.seconds)} | {peers} | {limit} | {row.ratio:.2f} | {aim} |", flush=True
        )


def _milliseconds(seconds: float) -> str:
    return f"{float(f'{seconds * 1e3:.3g}'):g}"
