"""CasADi SX with Ipopt, at its default options, on power flow and on COPS problems. The time includes building."""

import time

import casadi as ca
import numpy as np


class Nlp:
    def __init__(self) -> None:
        self.x, self.g = [], []
        self.given = {key: [] for key in ("x0", "lbx", "ubx", "lbg", "ubg")}

    def _note(self, shape, **values) -> None:
        for key, value in values.items():
            self.given[key].append(np.broadcast_to(value, shape).ravel(order="F"))

    def var(self, shape, start=0.0, low=-np.inf, high=np.inf):
        symbol = ca.SX.sym("x", *np.atleast_1d(shape).tolist())
        self.x.append(ca.vec(symbol))
        self._note(shape, x0=np.clip(start, low, high), lbx=low, ubx=high)
        return symbol

    def require(self, rows, low=0.0, high=0.0) -> None:
        self.g.append(rows)
        self._note(rows.numel(), lbg=low, ubg=high)


def ends(size, low, high, fixed):
    """Bounds, with some elements fixed."""
    bounds = np.full(size, float(low)), np.full(size, float(high))
    for place, value in fixed.items():
        bounds[0][place] = bounds[1][place] = value
    return bounds


def opf(nlp, path):
    d = dict(np.load(path))
    n, f, t = len(d["pd"]), d["f"].tolist(), d["t"].tolist()
    va = nlp.var(n, 0, *ends(n, -np.inf, np.inf, dict.fromkeys(d["ref"], 0)))
    vm = nlp.var(n, 1, d["vmin"], d["vmax"])
    pg, qg = (nlp.var(len(d["gbus"]), 0, d[k + "min"], d[k + "max"]) for k in "pq")
    y = 1 / (d["r"] + 1j * d["x"])
    g, b, own = ca.DM(y.real), ca.DM(y.imag), ca.DM(y.imag + d["bc"] / 2)
    u, w, angle = vm[f] / d["tap"], vm[t], va[f] - va[t] - d["shift"]
    cos, sin = u * w * ca.cos(angle), u * w * ca.sin(angle)
    pf, qf = g * u**2 - g * cos - b * sin, -own * u**2 - g * sin + b * cos
    pt, qt = g * w**2 - g * cos + b * sin, -own * w**2 + g * sin + b * cos

    def at(bus, flow):
        return ca.DM(ca.Sparsity.triplet(n, len(bus), list(bus), list(range(len(bus)))), 1) @ flow

    nlp.require(at(d["gbus"].tolist(), pg) - d["pd"] - vm**2 * d["gs"] - at(f, pf) - at(t, pt))
    nlp.require(at(d["gbus"].tolist(), qg) - d["qd"] + vm**2 * d["bs"] - at(f, qf) - at(t, qt))
    nlp.require(pf**2 + qf**2, -np.inf, d["rate"] ** 2)
    nlp.require(pt**2 + qt**2, -np.inf, d["rate"] ** 2)
    nlp.require(va[f] - va[t], d["amin"], d["amax"])
    return ca.sum1(pg**2 * d["c2"] + pg * d["c1"] + d["c0"])


def middle(f):
    return (f[:-1] + f[1:]) / 2


def chain(nlp, n):
    t = np.linspace(0, 1, n + 1)
    x = nlp.var(n + 1, 8 * t * (t / 2 - 0.25) + 1, *ends(n + 1, -np.inf, np.inf, {0: 1, n: 3}))
    u = nlp.var(n + 1, 8 * (t - 0.25))
    nlp.require(ca.diff(x) - middle(u) / n)
    nlp.require(ca.sum1(middle(ca.sqrt(1 + u**2))) / n - 4)
    return ca.sum1(middle(x * ca.sqrt(1 + u**2))) / n


def rocket(nlp, n):
    s = np.linspace(0, 1, n + 1)
    h = nlp.var(n + 1, 1, *ends(n + 1, 1, np.inf, {0: 1}))
    v = nlp.var(n + 1, s * (1 - s), *ends(n + 1, 0, np.inf, {0: 0}))
    m = nlp.var(n + 1, 1 - 0.4 * s, *ends(n + 1, 0.6, 1, {0: 1, n: 0.6}))
    thrust, step = nlp.var(n + 1, 1.75, 0, 3.5), nlp.var(1, 1 / n, 0)
    drag = 310 * v**2 * ca.exp(-500 * (h - 1))
    for state, rate in (h, v), (v, (thrust - drag) / m - 1 / h**2), (m, -2 * thrust):
        nlp.require(ca.diff(state) - step * middle(rate))
    return -h[-1]


def electrons(nlp, n):
    z, turn = 1 - (2 * np.arange(n) + 1) / n, np.pi * (3 - np.sqrt(5)) * np.arange(n)
    p = nlp.var((n, 3), np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    i, j = (each.tolist() for each in np.triu_indices(n, 1))
    nlp.require(ca.sum2(p**2) - 1)
    return ca.sum1(1 / ca.sqrt(ca.sum2((p[i, :] - p[j, :]) ** 2)))


def torsion(nlp, n):
    k = np.arange(n + 2)
    edge = np.minimum(k, n + 1 - k) / (n + 1)
    distance = np.minimum.outer(edge, edge)
    v = nlp.var(distance.shape, distance, -distance, distance)
    return (ca.sumsqr(ca.diff(v, 1, 0)) + ca.sumsqr(ca.diff(v, 1, 1))) / 2 - 5 * ca.sum1(ca.vec(v)) / (n + 1) ** 2


def surface(nlp, n):
    h, t = 1 / (n + 1), np.arange(n + 2) / (n + 1)
    start, inside = np.outer(1 - (2 * t - 1) ** 2, np.ones(n + 2)), abs(t - 0.5) <= 0.25
    low, high = start.copy(), start.copy()
    low[1:-1, 1:-1], high[1:-1, 1:-1] = np.outer(inside, inside)[1:-1, 1:-1], np.inf
    v = nlp.var(start.shape, start, low, high)
    dx, dy = (ca.diff(v, 1, 0) / h) ** 2, (ca.diff(v, 1, 1) / h) ** 2
    areas = ca.sqrt(1 + dx[:, :-1] + dy[:-1, :]) + ca.sqrt(1 + dx[:, 1:] + dy[1:, :])
    return h**2 / 2 * ca.sum1(ca.vec(areas))


def run(name: str, argument: str) -> tuple[float, float]:
    """CPU seconds, and the objective."""
    started, nlp = time.process_time(), Nlp()
    build = {each.__name__: each for each in (opf, chain, rocket, electrons, torsion, surface)}[name]
    f = build(nlp, argument if name == "opf" else int(argument))
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = ca.nlpsol("solver", "ipopt", {"x": ca.vertcat(*nlp.x), "f": f, "g": ca.vertcat(*nlp.g)}, options)
    found = solver(**{key: np.concatenate(parts) for key, parts in nlp.given.items() if parts})
    return time.process_time() - started, float(found["f"]) * (-1 if name == "rocket" else 1)
