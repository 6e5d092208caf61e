"""The three control problems of the reference data, stage by stage as Fatrop needs them, and its time on them."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from fodsl.base.arrays import Vector

INF = np.inf


class Control(NamedTuple):
    """Its variables run x0, u0, x1, ..., and its rows stage by stage. The recorded loops have the same order."""

    N: int
    step: Callable[[ca.SX, ca.SX], ca.SX]
    Q: Sequence[float]
    R: Sequence[float]
    state_limits: tuple[Sequence[float], Sequence[float]]
    input_limit: Sequence[float]
    target: Sequence[float] | float = 0
    clearance: Callable[[ca.SX], ca.SX] | None = None


def _cartpole() -> Control:
    def rate(x: ca.SX, u: ca.SX) -> ca.SX:
        s, c = ca.sin(x[1]), ca.cos(x[1])
        push = (u[0] + 0.1 * s * (9.81 * c - 0.8 * x[3] ** 2)) / (1 + 0.1 * s**2)
        return ca.vertcat(x[2], x[3], push, (push * c + 9.81 * s) / 0.8)

    def step(x: ca.SX, u: ca.SX, h: float = 0.08) -> ca.SX:
        k1 = rate(x, u)
        k2 = rate(x + h / 2 * k1, u)
        k3 = rate(x + h / 2 * k2, u)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, u))

    return Control(25, step, [10, 10, 0.1, 0.1], [0.05], ([-1.5, -INF, -INF, -INF], [1.5, INF, INF, INF]), [20])


def _bicycle() -> Control:
    def rate(x: ca.SX, u: ca.SX) -> ca.SX:
        return ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[3] * ca.tan(u[1]) / 1.5, u[0])

    def step(x: ca.SX, u: ca.SX) -> ca.SX:
        return x + 0.1 * rate(x + 0.05 * rate(x, u), u)

    def clearance(x: ca.SX) -> ca.SX:
        return ca.vertcat(*((x[0] - a) ** 2 + (x[1] - b) ** 2 - 1 for a, b in [(6, -0.3), (12, 0.5)]))

    limits = [-INF, -2, -INF, 0], [INF, 2, INF, 4]
    return Control(30, step, [0, 1, 0.5, 1], [0.1, 1], limits, [2, 0.5], [0, 0, 0, 3], clearance)


def _chain() -> Control:
    one, none = np.eye(6), np.zeros((6, 6))
    F = 0.5 * np.block([[none, one], [np.eye(6, k=1) + np.eye(6, k=-1) - 2 * one, none]])
    G = np.vstack([none[:, :3], [[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, 0, 1], [0, -1, 0], [0, 0, -1]]])
    S = np.eye(12) + F / 2 + F @ F / 6 + F @ F @ F / 24
    A, B = ca.sparsify(ca.DM(np.eye(12) + F @ S)), ca.sparsify(ca.DM(0.5 * S @ G))
    limits = [-2] * 6 + [-INF] * 6, [2] * 6 + [INF] * 6
    return Control(30, lambda x, u: A @ x + B @ u, [1] * 12, [1] * 3, limits, [0.5] * 3)


CONTROLS = {"cartpole": _cartpole, "bicycle": _bicycle, "chain": _chain}


def shifted(stages: Vector, width: int) -> Vector:
    """Without the first stage, and with the last twice."""
    return np.r_[stages[width:], stages[-width:]]


class Fatrop:
    """Compiled with -O1, and called through a buffer, so that Python's share is negligible."""

    def __init__(self, control: Control, tol: float) -> None:
        self.states, self.width = len(control.Q), len(control.Q) + len(control.R)
        self.upper_rows: list[float] = []
        self.gaps: list[range] = []
        self.paths: list[range] = []
        z, start = ca.SX.sym("z", control.N * self.width + self.states), ca.SX.sym("start", self.states)
        nlp = {"x": z, "p": start, **self._formulas(control, z, start)}
        equality = [limit == 0 for limit in self.upper_rows]
        options = {"jit": True, "compiler": "shell", "jit_cleanup": False, "oracle_options": {"cse": True}}
        options |= {"jit_options": {"flags": ["-O1"], "cleanup": False}, "print_time": False, "calc_lam_p": False}
        options |= {"structure_detection": "auto", "equality": equality}
        options |= {"fatrop": {"print_level": 0, "tol": tol, "mu_init": 1e-3}}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            self.solver = ca.nlpsol("solver", "fatrop", nlp, options)
        self.buffer, self.call = self.solver.buffer()
        self.inputs = {name: np.zeros(self.solver.nnz_in(name)) for name in self.solver.name_in()}
        self.inputs["ubg"][:] = self.upper_rows
        for name, limits, sign in zip(("lbx", "ubx"), control.state_limits, (-1, 1)):
            self.inputs[name][:] = np.tile([*limits, *(sign * np.array(control.input_limit))], control.N + 1)[
                : z.numel()
            ]
            self.inputs[name][: self.states] = sign * INF
        for k, array in enumerate(self.inputs.values()):
            self.buffer.set_arg(k, memoryview(array))
        self.z = np.zeros(z.numel())
        self.buffer.set_res(0, memoryview(self.z))

    def _formulas(self, control: Control, z: ca.SX, start: ca.SX) -> dict[str, ca.SX]:
        cost, rows = 0, []

        def add(row: ca.SX, upper: float) -> range:
            rows.append(row)
            self.upper_rows += [upper] * row.numel()
            return range(len(self.upper_rows) - row.numel(), len(self.upper_rows))

        for k in range(control.N + 1):
            at = k * self.width
            x = z[at : at + self.states]
            cost += (10 if k == control.N else 1) * ca.dot(ca.DM(control.Q), (x - ca.DM(control.target)) ** 2)
            if k < control.N:
                u = z[at + self.states : at + self.width]
                cost += ca.dot(ca.DM(control.R), u**2)
                self.gaps.append(
                    add(z[at + self.width : at + self.width + self.states] - ca.cse(control.step(x, u)), 0)
                )
            if k == 0:
                self.gaps.insert(0, add(x - start, 0))
            elif control.clearance:
                self.paths.append(add(control.clearance(x), INF))
        return {"f": cost, "g": ca.vertcat(*rows)}

    def tick(self, state: Vector, z: Vector, on_bounds: Vector, on_rows: Vector) -> tuple[Vector, float]:
        """The first input and the seconds, from the optimum before with its multipliers, all shifted by a stage."""
        self.inputs["p"][:], self.inputs["x0"][:] = state, shifted(z, self.width)
        self.inputs["lam_x0"][self.states :] = shifted(on_bounds, self.width)[self.states :]
        self.inputs["lam_g0"][:] = on_rows
        for here, there in [*pairwise(self.gaps), *pairwise(self.paths)]:
            self.inputs["lam_g0"][here] = on_rows[there]
        began = time.process_time()
        self.call()
        return self.z[self.states : self.width].copy(), time.process_time() - began
