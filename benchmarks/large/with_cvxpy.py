"""CVXPY with Clarabel on convex problems. The time includes modelling."""

import time
from pathlib import Path

import cvxpy as cp
import numpy as np


def tv1(load):
    y = load("tv1")["y"]
    x = cp.Variable(len(y))
    return cp.sum_squares(x - y) / 2 + 0.5 * cp.tv(x), []


def tv2(load):
    Y = load("tv2")["Y"]
    X = cp.Variable(Y.shape)
    return cp.sum_squares(X - Y) / 2 + 0.1 * cp.tv(X), []


def _linear(data):
    w = cp.Variable(data["A"].shape[1])
    return w, data["A"] @ w + cp.Variable(), data["y"]


def svm(load):
    w, score, y = _linear(load("wdbc"))
    return cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - cp.multiply(y, score))), []


def lad(load):
    _, guess, y = _linear(load("diabetes"))
    return cp.norm1(guess - y), []


def quantile(load):
    _, guess, y = _linear(load("diabetes"))
    return cp.sum(cp.maximum(0.9 * (y - guess), -0.1 * (y - guess))), []


def chebyshev(_):
    angle = np.linspace(0, np.pi, 1000)
    return cp.norm_inf(np.cos(np.outer(angle, np.arange(50))) @ cp.Variable(50) - abs(np.cos(angle))), []


def portfolio(load):
    data = load("portfolio")
    w = cp.Variable(len(data["mu"]), nonneg=True)
    risk = cp.sum_squares(data["F"].T @ w) + data["d"] @ cp.square(w)
    return 5 * risk - data["mu"] @ w, [cp.sum(w) == 1]


def run(folder: str, name: str) -> tuple[float, float]:
    """CPU seconds, and the objective."""
    build = {each.__name__: each for each in (tv1, tv2, svm, lad, quantile, chebyshev, portfolio)}[name]
    started = time.process_time()
    objective, constraints = build(lambda stem: np.load(Path(folder) / f"{stem}.npz"))
    value = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, max_threads=1)
    return time.process_time() - started, value
