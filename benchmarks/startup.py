"""Whole processes: `fodsl solve` on a small fit beside a script with curve_fit, and text to first answer by size."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fodsl
from benchmarks.timing import Row, least_times, print_table, race
from fodsl.base.resources import resource

SCRIPT = """
import json, sys
import numpy as np
from scipy.optimize import curve_fit
t, y = np.loadtxt(sys.argv[1], delimiter=",", skiprows=int(sys.argv[2]), unpack=True)
print(json.dumps(curve_fit(lambda t, a, k, c: a*np.exp(-k*t) + c, t, y, p0=[1, 0.1, 0])[0].tolist()))
"""
FIRST_ANSWER = """
import sys, fodsl
problem = fodsl.load(sys.argv[1]).compile(params={"n": int(sys.argv[2])}, backend="c")
problem.value_and_gradient(problem.x0)
"""


def python(*arguments: object, cache: str | None = None) -> str:
    """Without a cache folder it gets a new, empty one."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"FODSL_CACHE_DIR": cache or empty}
        return subprocess.check_output([sys.executable, *map(str, arguments)], env=environment, text=True)


def solve(cache: str | None = None) -> np.ndarray:
    printed = python("-m", "fodsl", "solve", resource("models", "decay.fo"), "--json", cache=cache)
    return np.array(list(json.loads(printed)["values"].values()))


def rows() -> Iterator[Row]:
    compileall.compile_dir(Path(fodsl.__file__).parent, quiet=1)
    table = resource("models", "decay.csv")
    header = table.read_text().splitlines().index("t,y") + 1
    peer = {"a script with curve_fit": lambda: json.loads(python("-c", SCRIPT, table, header))}
    with tempfile.TemporaryDirectory() as cache:
        yield race("`fodsl solve` on a small fit, cached", 1 / 0.7, lambda: solve(cache), peer, rounds=7, rtol=1e-5)
    yield race("the same, with an empty cache", 1 / 4, solve, peer, rounds=5, rtol=1e-5)
    model = resource("models", "rosenbrock.fo")
    times = least_times({str(n): lambda n=n: python("-c", FIRST_ANSWER, model, n) for n in (10, 10**5)}, 5)
    yield Row("text to first gradient, n = 100,000", times["100000"], {"fodsl at n = 10:": times["10"]}, 1 / 1.2)


if __name__ == "__main__":
    print_table(rows())
