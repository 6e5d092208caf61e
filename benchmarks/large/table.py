"""22 large structured problems, beside Ceres, CasADi with Ipopt, and CVXPY.

    FODSL_REFERENCE_DATA=FOLDER python -m benchmarks.large.table [NAME ...]

Each program runs several times on one thread, in a process of its own, and its least CPU time counts. fodsl's time runs
from the model's text to the checked result, with compiled code cached. A bundle adjustment is timed until it passes
the objective at which Ceres stops.
"""

import argparse
import importlib
import json
import multiprocessing
import os
import resource
import statistics
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

RUNS = 4
PEERS = {"ceres": "Ceres", "casadi": "CasADi", "cvxpy": "CVXPY"}


def with_fodsl(problem: dict) -> tuple[float, float]:
    """Seconds, and the process's peak in MB after the first solve."""
    import fodsl

    slack, times, peaks = problem["rtol"] * abs(problem["optimum"]), [], []
    stop = (lambda progress: progress.objective <= problem["optimum"] + slack) if "stop_at_optimum" in problem else None
    for _ in range(RUNS):
        started = time.process_time()
        found = fodsl.load(problem["model"]).compile(data=problem.get("data")).solve(callback=stop)
        times.append(time.process_time() - started)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000)
        is_right = stop(found) if stop else found.success and abs(found.objective - problem["optimum"]) <= slack
        assert is_right, f"{found.status} at {found.objective}"
    return min(times), peaks[0]


def with_peer(peer: str, arguments: list[str], optimum: float) -> float:
    module = importlib.import_module(f"benchmarks.large.with_{peer}")
    times, objectives = zip(*(module.run(*arguments) for _ in range(RUNS)))
    assert abs(objectives[0] - optimum) <= 1e-4 * abs(optimum), f"{peer} ended at {objectives[0]}"
    return min(times)


def apart(folder: Path, work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os.chdir, (folder,)) as pool:
        return pool.submit(work, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS"], "1")
    folder = Path(os.environ["FODSL_REFERENCE_DATA"], "large").absolute()
    problems, ratios = json.loads((folder / "expected.json").read_text()), defaultdict(list)
    print("| problem | variables | fodsl, ms | MB | peer, ms | speed ratio |\n" + "| --- " * 6 + "|")
    for name in parser.parse_args().names or problems:
        problem = problems[name]
        script, *arguments = problem["peer"].split()
        peer = script.removesuffix("_peer.py")
        ours, peak = apart(folder, with_fodsl, problem)
        theirs = apart(folder, with_peer, peer, arguments, problem["optimum"])
        ratios[peer].append(theirs / ours)
        cells = f"{ours * 1e3:,.0f} | {peak:.0f} | {PEERS[peer]} {theirs * 1e3:,.0f} | {theirs / ours:.2f}"
        print(f"| {name} | {problem['variables']:,} | {cells} |", flush=True)
    means = (f"{PEERS[peer]} {statistics.geometric_mean(each):.2f}" for peer, each in ratios.items())
    print("\nGeometric means:", ", ".join(means))


if __name__ == "__main__":
    main()
