"""A logistic regression in shards, on a Dask cluster of one and of two workers with one thread each.

Run it on an idle machine: python -m benchmarks.shards [ROWS]. The data is synthetic.
"""

import statistics
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from distributed import Client, LocalCluster

import fodsl

FEATURES, SHARDS, ITERATIONS, FEW_ROWS = 20, 2, 25, 1000
AIM = 1.6
MANY_ROWS, MANY_WORKERS, CORES = 10**9, 100, 16  # of the estimates
MODEL = """
data A[m, n], y[m]
var w[n]
minimize mean(softplus(-y*(A @ w))) + 1e-6*sumsq(w)
"""


class Measured(NamedTuple):
    """Medians over the iterations of L-BFGS."""

    seconds: float
    bytes: float
    x: np.ndarray


def write_shards(folder: Path, rows: int) -> str:
    """The features' scales differ, so that L-BFGS is still at work after all the iterations."""
    random, scales = np.random.default_rng(0), np.geomspace(0.03, 3, FEATURES)
    for k in range(SHARDS):
        A = random.uniform(-1, 1, (rows // SHARDS, FEATURES)) * scales
        np.savez(folder / f"{rows}-{k}.npz", A=A, y=np.sign(A @ (1 / scales) + random.logistic(size=len(A))))
    return str(folder / f"{rows}-*.npz")


def loopback_bytes() -> int:
    """Every hop and header counts, and so do Dask's heartbeats."""
    return sum(each.bytes_sent for name, each in psutil.net_io_counters(pernic=True).items() if name.startswith("lo"))


def measure(pattern: str, **where: Any) -> Measured:
    seconds, sent, marks = [], [], []

    def note(_: Any) -> None:
        marks.append((time.perf_counter(), loopback_bytes(), time.perf_counter()))

    result = fodsl.parse(MODEL).solve(
        pattern, backend="c", method="lbfgs", tol=0, max_iter=ITERATIONS, callback=note, **where
    )
    for (_, before, began), (ended, after, _) in pairwise(marks):
        seconds.append(ended - began)
        sent.append(after - before)
    return Measured(statistics.median(seconds), statistics.median(sent), result.x)


def on_cluster(patterns: dict[int, str]) -> dict[tuple[int, int], Measured]:
    found = {}
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, memory_limit=None, **options) as cluster,
        Client(cluster) as client,
    ):
        for workers in (1, 2):
            cluster.scale(workers)
            client.wait_for_workers(workers)
            found |= {(rows, workers): measure(pattern, client=client) for rows, pattern in patterns.items()}
    return found


def print_estimates(per_row: float, per_worker: float) -> None:
    """An iteration on W workers takes about per_row·rows/W + per_worker·W."""
    exchange = per_worker * MANY_WORKERS
    print(f"\nc = {per_row * 1e9:.3g} ns a row, h = {per_worker * 1e3:.3g} ms a worker. Estimates, not measurements:")
    seconds, memory = per_row * MANY_ROWS / MANY_WORKERS + exchange, 8 * (FEATURES + 1) * MANY_ROWS / MANY_WORKERS
    print(
        f"- {MANY_ROWS:,} rows on {MANY_WORKERS} workers: {seconds:.2g} s an iteration, {memory / 1e9:.2g} GB a worker"
    )
    even = exchange / (per_row * (1 / CORES - 1 / MANY_WORKERS))
    print(f"- one machine with {CORES} cores is faster than those workers below {even:.1e} rows")
    print(f"- one core is faster than two workers below {2 * per_worker / (per_row / 2):.1e} rows")


def main(rows: int = 4_000_000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        patterns = {each: write_shards(Path(folder), each) for each in (FEW_ROWS, rows)}
        local = {jobs: measure(patterns[rows], jobs=jobs) for jobs in (1, 2)}
        remote = on_cluster(patterns)
    for each in (local[2], remote[rows, 1], remote[rows, 2]):
        np.testing.assert_array_equal(each.x, local[1].x)
    print("| rows | where | ms an iteration | bytes an iteration |\n" + "| --- " * 4 + "|")
    for (count, workers), each in sorted(remote.items()):
        print(
            f"| {count:,} | {workers} Dask worker{'s' * (workers > 1)} | {each.seconds * 1e3:.3g} | {each.bytes:,.0f} |"
        )
    for jobs, each in local.items():
        print(f"| {rows:,} | `--jobs {jobs}` | {each.seconds * 1e3:.3g} | |")
    print(f"\ntwo workers against one: {remote[rows, 1].seconds / remote[rows, 2].seconds:.2f} (aim {AIM})")
    print(f"two jobs against one: {local[1].seconds / local[2].seconds:.2f}")
    per_row = (remote[rows, 1].seconds - remote[FEW_ROWS, 1].seconds) / (rows - FEW_ROWS)
    if per_row <= 0:
        sys.exit("no estimates: the machine is too busy, or the rows are too few")
    print_estimates(per_row, remote[FEW_ROWS, 2].seconds / 2)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
