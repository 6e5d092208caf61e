"""Replays recorded control loops through the exported interior-point method, beside Fatrop.

    FODSL_REFERENCE_DATA=... python -m benchmarks.mpc [cartpole bicycle chain]

Each warm tick starts from the optimum before it, shifted by a stage, and is right if its first input is within 1e-3 of
the recorded one. The two take turns, and each tick counts with its least CPU time.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fodsl
from benchmarks.mpc_fatrop import CONTROLS, Fatrop, shifted
from fodsl.base.arrays import Vector

_TOL, _RIGHT, _ROUNDS = 1e-6, 1e-3, 5
_REPLAY = r"""
#include <stdio.h>
#include <time.h>
#include "mpc.h"
int main(void) {
    static double state[STATES], x[SIZE], work[MPC_DEFAULT_WORK];
    mpc_data d;
    mpc_options options = {TOL, 0, 1};
    mpc_defaults(&d);
    d.x0 = state;
    if (mpc_setup(&d, work, MPC_DEFAULT_WORK, NULL)) return 1;
    while (fread(state, sizeof state, 1, stdin) && fread(x, sizeof x, 1, stdin)) {
        const clock_t began = clock();
        const mpc_status status = mpc_solve(&d, &options, x, NULL, work);
        printf("%d %.9g", (int)status, (double)(clock() - began) / CLOCKS_PER_SEC);
        for (int i = 0; i < INPUTS; i++) printf(" %.17g", x[FIRST_INPUT + i]);
        printf("\n");
    }
    return 0;
}
"""


def _by_variable(state: Vector, z: Vector, width: int) -> Vector:
    """The state, then the start as the model lays it out: all states, and all inputs."""
    stages = np.r_[state, z[len(state) :], np.zeros(width - len(state))].reshape(-1, width)
    return np.r_[state, stages[:, : len(state)].ravel(), stages[:-1, len(state) :].ravel()]


def replay(name: str, data: Path, folder: Path) -> str:
    control, loop = CONTROLS[name](), dict(np.load(data / f"{name}.npz"))
    peer = Fatrop(control, _TOL)
    states, width, size = peer.states, peer.width, loop["z"].shape[1]
    cold = np.tile(np.r_[loop["state"][0], np.zeros(width - states)], control.N + 1)[:size]
    starts = [cold, *(shifted(z, width) for z in loop["z"][:-1])]
    ticks = np.array([_by_variable(state, z, width) for state, z in zip(loop["state"], starts)]).tobytes()

    fodsl.load(data / f"{name}.fo").generate("c", folder, name="mpc", solver="interior")
    (folder / "replay.c").write_text(_REPLAY)
    sizes = {"STATES": states, "INPUTS": width - states, "SIZE": size, "FIRST_INPUT": (control.N + 1) * states}
    flags = [f"-D{key}={value}" for key, value in (sizes | {"TOL": _TOL}).items()]
    subprocess.run(
        ["cc", "-std=c99", "-O2", *flags, "replay.c", "mpc.c", "-lm", "-o", "replay"], cwd=folder, check=True
    )

    ours = theirs = np.full(len(starts) - 1, np.inf)
    for _ in range(_ROUNDS):
        printed = subprocess.run([folder / "replay"], input=ticks, capture_output=True, check=True).stdout
        rows = np.loadtxt(printed.decode().splitlines())[1:]
        found = list(map(peer.tick, loop["state"][1:], loop["z"], loop["on_bounds"], loop["on_rows"]))
        ours, theirs = np.minimum(ours, rows[:, 1]), np.minimum(theirs, [seconds for _, seconds in found])
    best = loop["z"][1:, states:width]
    right = (rows[:, 0] == 0) & (abs(rows[:, 2:] - best).max(axis=1) < _RIGHT)
    peer_right = abs(np.array([first for first, _ in found]) - best).max(axis=1) < _RIGHT
    cells = [
        f"{good.sum()}/{len(good)} | {1e3 * np.median(seconds):.3g} | {1e3 * seconds.max():.3g}"
        for good, seconds in [(right, ours), (peer_right, theirs)]
    ]
    return f"| {name} | {' | '.join(cells)} | {np.median(theirs) / np.median(ours):.2f} |"


def main() -> None:
    data = Path(os.environ.get("FODSL_REFERENCE_DATA", ""), "mpc")
    if not data.is_dir():
        sys.exit("set FODSL_REFERENCE_DATA to the folder that holds mpc/")
    columns = [f"{who} {what}" for who in ("fodsl", "Fatrop") for what in ("right", "median, ms", "worst, ms")]
    print(f"| loop | {' | '.join(columns)} | speed ratio |\n" + "| --- " * 8 + "|")
    for name in sys.argv[1:] or CONTROLS:
        with tempfile.TemporaryDirectory() as folder:
            print(replay(name, data, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
