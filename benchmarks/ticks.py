"""Replays recorded control loops from Python, by `update` and a warm start, beside Fatrop.

    FODSL_REFERENCE_DATA=... python -m benchmarks.ticks [cartpole bicycle chain]

A tick of fodsl starts from the result before it, unshifted, and includes the update and the check. Fatrop's is its
solve alone, from a shifted start. Each tick counts with its least CPU time.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np

import fodsl
from benchmarks.mpc_fatrop import CONTROLS, Fatrop

_TOL, _RIGHT, _ROUNDS = 1e-6, 1e-3, 5


def replay(name: str, data: Path) -> str:
    loop, peer = dict(np.load(data / f"{name}.npz")), Fatrop(CONTROLS[name](), _TOL)
    states, best = loop["state"], loop["z"][:, peer.states : peer.width]
    problem = fodsl.load(data / f"{name}.fo").compile()
    ours, theirs, right = np.full(len(states), np.inf), np.full(len(states) - 1, np.inf), np.zeros(len(states), bool)
    for _ in range(_ROUNDS):
        result = None
        for k, state in enumerate(states):
            began = time.process_time()
            result = problem.update(params={"x0": state}).solve(start=result)
            ours[k] = min(ours[k], time.process_time() - began)
            right[k] = result.success and abs(result.values["U"][0] - best[k]).max() < _RIGHT
        found = map(peer.tick, states[1:], loop["z"], loop["on_bounds"], loop["on_rows"])
        theirs = np.minimum(theirs, [seconds for _, seconds in found])
    median, worst, peers = 1e3 * np.median(ours[1:]), 1e3 * ours[1:].max(), 1e3 * np.median(theirs)
    times = f"{median:.3g} | {worst:.3g} | {peers:.3g} | {peers / median:.2f}"
    return f"| {name} | {right[1:].sum()}/{len(theirs)} | {times} |"


def main() -> None:
    data = Path(os.environ.get("FODSL_REFERENCE_DATA", ""), "mpc")
    if not data.is_dir():
        sys.exit("set FODSL_REFERENCE_DATA to the folder that holds mpc/")
    print("| loop | right | median, ms | worst, ms | Fatrop's median, ms | speed ratio |\n" + "| --- " * 6 + "|")
    for name in sys.argv[1:] or CONTROLS:
        print(replay(name, data), flush=True)


if __name__ == "__main__":
    main()
