"""Time and memory at one and at ten times the sizes of the speed table, and compile time by the length of a model."""

import os
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import fodsl
from benchmarks import fits, kernels
from benchmarks.timing import Runner, least_times

SMOOTHING = "minimize sumsq(exp(x) - 2 - sin(t)) + 100*sumsq(diff(x))"
STEERING = """var u[n - 1] in [-1, 1]
minimize sumsq(x - 2*sin(t)) + sumsq(u)
subject to diff(x) == (u - sin(x[:-1]))/10"""


def chain(times: int) -> Callable[[], Runner]:
    x = kernels.random().normal(size=times * 10**6)
    return lambda: kernels.ours(kernels.ROSENBROCK, x, params={"n": len(x)})


def logistic(times: int, *shape: int) -> Callable[[], Runner]:
    A, y, w = kernels.logistic_data(times * 200_000, *shape)
    return lambda: kernels.ours(kernels.LOGISTIC, w, data={"A": A, "y": y})


def fit(times: int) -> Callable[[], Runner]:
    t, y = fits.measurements(times * 10**6)
    return lambda: fodsl.parse(fits.MODEL).compile({"t": t, "y": y}, backend="c").solve


def banded(times: int, lines: str) -> Callable[[], Runner]:
    text = f"param n = {times * 20_000}\nlet t = arange(n)/100\nvar x[n] = 1\n{lines}"
    return lambda: lambda: fodsl.parse(text).compile(backend="c").solve().success or sys.exit("no success")


def measure(prepare: Callable[[], Runner]) -> tuple[float, float]:
    """Seconds, and the peak in bytes of what fodsl allocates beside the caller's data."""
    prepare()()
    tracemalloc.start()
    run = prepare()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return least_times({"": run}, 3)[""], peak


def compile_time(lines: int) -> float:
    text = "var x[50] = 0.1\nminimize 0\n" + "".join(f" + sumsq(x - {k})\n" for k in range(lines))
    with tempfile.TemporaryDirectory() as os.environ["FODSL_CACHE_DIR"]:
        started = time.perf_counter()
        problem = fodsl.parse(text).compile(backend="c")
        problem.gradient(problem.x0)
        return time.perf_counter() - started


def main() -> None:
    works: dict[str, Any] = {
        "chained Rosenbrock": chain,
        "dense logistic loss": lambda times: logistic(times, 100),
        "sparse logistic loss": lambda times: logistic(times, 20_000, 30),
        "a whole fit": fit,
        "banded squares, from the text": lambda times: banded(times, SMOOTHING),
        "banded constraints, from the text": lambda times: banded(times, STEERING),
    }
    print("| work | ms | at ten times the size | MB beside the data | at ten times the size |\n" + "| --- " * 5 + "|")
    for name, work in works.items():
        (seconds, memory), (more_seconds, more_memory) = measure(work(1)), measure(work(10))
        cells = (seconds * 1e3, more_seconds * 1e3, memory / 1e6, more_memory / 1e6)
        print(f"| {name} | {' | '.join(f'{cell:.3g}' for cell in cells)} |", flush=True)
    short, long = compile_time(1000), compile_time(10_000)
    print(f"| compiling a model of 1,000 lines | {short * 1e3:.0f} | {long * 1e3:.0f} | | |")


if __name__ == "__main__":
    main()
