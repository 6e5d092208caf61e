"""Ceres on a bundle adjustment or a pose graph. It needs g++ and Debian's libceres-dev."""

import json
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from fodsl.base import cache as stored


@cache
def driver() -> Path:
    source = Path(__file__).with_name("ceres_driver.cc")

    def build() -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            flags, program = ["-O2", "-DNDEBUG", "-std=c++17", "-I/usr/include/eigen3"], Path(folder, "driver")
            subprocess.run(["g++", *flags, source, "-lceres", "-lglog", "-o", program], check=True)
            return program.read_bytes()

    path = stored.file("program", [source.read_bytes()], build)
    path.chmod(0o700)
    return path


def packed(kind: str, data) -> bytes:
    if kind == "bundle":
        rows = np.c_[9 * data["cam"], data["C0"].size + 3 * data["pt"], data["uv"]]
        x = np.r_[data["C0"].ravel(), data["X0"].ravel()]
    else:
        size, roots = data["P0"].shape[1], data["S"]
        rows = np.c_[size * data["a"], size * data["b"], data["Z"], roots.reshape(len(roots), -1)]
        x = data["P0"].ravel()
    return np.r_[rows.shape, rows.ravel(), x].tobytes()


def run(kind: str, path: str, solver: str = "DENSE_SCHUR", tolerance: str = "1e-6") -> tuple[float, float]:
    """CPU seconds from the data in memory to the answer, and the objective."""
    given = packed(kind, np.load(path))
    done = subprocess.run([driver(), kind, solver, tolerance], input=given, capture_output=True, check=True)
    found = json.loads(done.stdout)
    return found["cpu"], found["objective"]
