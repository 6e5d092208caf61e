"""Time and peak memory of reading a synthetic CSV file: fodsl, with and without pyarrow, beside pandas.

    python -m benchmarks.read_csv [--rows 1000000 10000000] [--repeats 3]

Each reading runs in a fresh process, and the best of the repeats is shown. The reading is timed with every
library imported, and the total adds the imports (NumPy's aside). The memory is the whole process's.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

NAMES = ("t", "y", "sigma")
READERS = ("pandas", "fodsl", "fodsl, no pyarrow")
BLOCK = 100_000


def columns(start: int, count: int) -> np.ndarray:
    random = np.random.default_rng(start)
    t = np.arange(start, start + count) / 1000
    return np.column_stack([t, np.exp(-t / 500) + random.normal(0, 0.1, count), random.uniform(0.05, 0.2, count)])


def write_table(path: Path, rows: int) -> None:
    with path.open("w") as file:
        file.write(",".join(NAMES) + "\n")
        for start in range(0, rows, BLOCK):
            file.writelines(f"{t!r},{y!r},{s!r}\n" for t, y, s in columns(start, min(BLOCK, rows - start)).tolist())


def make_reader(name: str, path: Path) -> Callable[[], np.ndarray]:
    """A function that reads all the columns and returns y."""
    if name == "pandas":
        import pandas as pd

        return lambda: pd.read_csv(path)["y"].to_numpy()
    if "no pyarrow" in name:
        sys.modules["pyarrow"] = None
    else:
        import pyarrow.csv  # noqa: F401
    from fodsl.base.errors import Source, Span
    from fodsl.language.data.load import load
    from fodsl.language.data.request import DataRequest, Wanted

    span = Span(Source("benchmark", ""), 0, 0)
    request = DataRequest(tuple(Wanted(each, 1, span) for each in NAMES), path.name, span)
    return lambda: load([request], path.parent).arrays["y"]


def measure(name: str, path: Path) -> None:
    before_imports = time.perf_counter()
    read = make_reader(name, path)
    start = time.perf_counter()
    y = read()
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(seconds, seconds + start - before_imports, peak, np.mean(y[:BLOCK] == columns(0, min(BLOCK, len(y)))[:, 1]))


def compare(path: Path, rows: int, repeats: int) -> None:
    print(f"\n{rows:,} rows, {path.stat().st_size / 2**20:.0f} MiB")
    print(f"{'reader':20}{'read, s':>9}{'to pandas':>11}{'total, s':>10}{'peak MiB':>10}{'exact':>8}")
    baseline = None
    for name in READERS:
        command = [sys.executable, __file__, "--measure", name, str(path)]
        runs = [[float(each) for each in subprocess.check_output(command).split()] for _ in range(repeats)]
        seconds, total, peak, exact = min(runs)
        baseline = baseline or seconds
        print(f"{name:20}{seconds:9.3f}{seconds / baseline:11.2f}{total:10.3f}{peak:10.0f}{exact:8.0%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**6, 10**7])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure[0], Path(arguments.measure[1]))
        return
    with tempfile.TemporaryDirectory() as folder:
        for rows in arguments.rows:
            path = Path(folder, "table.csv")
            write_table(path, rows)
            compare(path, rows, arguments.repeats)


if __name__ == "__main__":
    main()
