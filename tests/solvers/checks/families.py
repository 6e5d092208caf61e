"""Generated models with known answers, and an independent judge of what `auto` claims of them.

    python -m tests.solvers.checks.families COUNT [FIRST_SEED]

Each model is changed by units, a constant, a slack constraint, the sense and the back end. The judge uses exact
fractions, mpmath and HiGHS.
"""

import math
import sys
import time
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import mpmath
import numpy as np
from scipy.optimize import linprog

import fodsl

TOLERANCE = 1e-5  # of the objective, beside its least value


@dataclass
class Family:
    """`is_right` judges the values of the variables, in the units of the formula."""

    objective: str
    starts: dict
    params: dict
    is_right: object = None  # None where there is no minimum
    is_solvable: bool = False  # by a point in doubles
    lower: float = -math.inf
    constraints: tuple = ()


def near(value, least):
    return value - least <= TOLERANCE * abs(least)


def product_of_powers(random):
    a, b = random.uniform(0.1, 0.45, 2)
    p, q = 10 ** random.uniform(-1, 1, 2)
    output = ((a / p) ** a * (b / q) ** b) ** (1 / (1 - a - b))

    def is_right(K, L):
        return near(p * float(K) + q * float(L) - float(K) ** a * float(L) ** b, (a + b - 1) * output)

    starts = dict.fromkeys("KL", float(random.choice([0, 1, 10])))
    return Family("p*{K} + q*{L} - {K}^a*{L}^b", starts, {"a": a, "b": b, "p": p, "q": q}, is_right, True, 0.0)


def polynomial(random, loss, most):
    degree = int(random.integers(1, most + 1))
    step = float(random.choice([1, 60, 3600]))
    t = np.rint(10 ** random.uniform(0, 9)) + step * np.arange(12)
    s = (t - t[0]) / step / 11
    y = np.round(5 * np.sin(3 * s + random.uniform(0, 6)) + random.normal(0, 0.3, 12), 2)
    V, ones = np.vander(s, degree + 1, increasing=True), np.eye(12) if loss == "sum" else np.ones((12, 1))
    if loss == "sumsq":
        best = np.linalg.lstsq(V, y)[0]
    else:
        costs = np.r_[np.zeros(degree + 1), np.ones(ones.shape[1])]
        best = linprog(costs, np.block([[V, -ones], [-V, -ones]]), np.r_[y, -y], bounds=(None, None)).x[: degree + 1]
    measure = {"sumsq": lambda r: sum(e * e for e in r), "sum": lambda r: sum(map(abs, r))}
    measure = measure.get(loss, lambda r: max(map(abs, r)))
    least = measure(V @ best - y)

    def value(*c):
        return measure([sum(each * Fraction(u) ** k for k, each in enumerate(c)) - Fraction(v) for u, v in zip(t, y)])

    shift, scale = Fraction(t[0]), Fraction(11 * step)
    raw = [
        sum(Fraction(best[j]) / scale**j * math.comb(j, k) * (-shift) ** (j - k) for j in range(k, degree + 1))
        for k in range(degree + 1)
    ]
    # Doubles can solve it if each coefficient may be off by its rounding, in either direction.
    rounding = sum(abs(each) * Fraction(t[-1]) ** k for k, each in enumerate(raw)) * 2.0**-53
    is_solvable = 12 * rounding**2 <= 1e-7 * least if loss == "sumsq" else 12 * rounding <= 1e-6 * least
    names = "ABCDEF"[: degree + 1]
    residual = " + ".join(f"{{{name}}}*t^{k}" for k, name in enumerate(names)) + " - y"
    text = f"sumsq({residual})" if loss == "sumsq" else f"{loss}(abs({residual}))"
    return Family(text, dict.fromkeys(names, 0.0), {"t": t, "y": y}, lambda *c: near(value(*c), least), is_solvable)


def steep_kink(random):
    p, q = random.uniform(-9, 9, 2)
    w = 10 ** random.uniform(-1, 12)
    gap = max(abs(p - q) - w, 0)
    least = (abs(p - q) - gap) ** 2 / 2 + w * gap

    def is_right(u, v):
        """The wall may be off by the rounding of the variables."""
        wall = max(abs(u - v) - 2.0**-50 * abs(u), 0)
        return near((u - p) ** 2 + (v - q) ** 2 + w * wall, least)

    text = "({u} - p)^2 + ({v} - q)^2 + w*abs({u} - {v})"
    return Family(text, {"u": 1.0, "v": float(random.choice([1, 2]))}, {"p": p, "q": q, "w": w}, is_right, w < 1e8)


def saturation(random):
    """Where the data bend upwards, a positive time constant runs off. A success must be a minimum of the profile."""
    t, bend = np.arange(1.0, 9), random.uniform(-0.05, 0.03)
    y = t + bend * t**2 + random.normal(0, 0.01, 8)

    def profile(tau):
        shape = [-mpmath.expm1(-each / tau) for each in t]
        return mpmath.fdot(y, y) - mpmath.fdot(shape, y) ** 2 / mpmath.fdot(shape, shape)

    def is_right(top, tau):
        with mpmath.workdps(200):
            top, tau = (mpmath.mpf(each.numerator) / each.denominator for each in (top, tau))
            value = mpmath.fsum((top * -mpmath.expm1(-u / tau) - v) ** 2 for u, v in zip(t, y))
            return near(value, profile(tau)) and profile(tau) < min(profile(tau * 0.999), profile(tau * 1.001))

    text = "sumsq({top}*(1 - exp(-t/{tau})) - y)"
    return Family(text, {"top": 1.0, "tau": 1.0}, {"t": t, "y": y}, is_right, bend < -0.005)


def no_minimum(random):
    text = random.choice(
        [
            "w/{u} + abs({v} - {u})",
            "w/{u} + ({v} - {u})^2",
            "w/{u} + hypot({v} - {u}, 2*({v} - {u}))",
            "exp(-w*{u}) + sin({v})",
            "log(cosh(w*{u})) - w*{u} + ({v} - 3)^2",
            "-w*log({u}) + abs({v} - {u})",
            "-w*{u} + ({u} - {v})^4",
            "-w*{u} + ({u} - {v})^2 + (2*{u} - 2*{v} + 1)^8",
        ]
    )
    starts = {"u": random.uniform(1, 6), "v": random.uniform(2, 6)}
    return Family(str(text), starts, {"w": 10 ** random.uniform(-2, 1)}, lower=1e-3)


def infeasible(random):
    rows = ("{v} >= {u} + gap", "{v} <= {u}", random.choice(["{s} + exp(-w*{u}) <= 2", "{s} + 10^-w*{u} == 2"]))
    params = {"gap": 10 ** random.uniform(-3, 1), "w": random.uniform(5, 60)}
    return Family("({v} - 3)^2 + ({s} - 1)^2", {"u": 1.0, "v": 3.0, "s": 1.0}, params, constraints=rows)


FAMILIES = {
    "product of powers": product_of_powers,
    "squares": lambda random: polynomial(random, "sumsq", 5),
    "absolute errors": lambda random: polynomial(random, "sum", 2),
    "minimax": lambda random: polynomial(random, "max", 2),
    "steep kink": steep_kink,
    "saturation": saturation,
    "no minimum": no_minimum,
    "infeasible": infeasible,
}
SHARES = [0.35, 0.45, 0.04, 0.04, 0.04, 0.04, 0.02, 0.02]  # a failure takes every method in turn, so those are fewer
parsed = cache(fodsl.parse)


def generated(seed, name=None, backend=None):
    """The family's name, the family, the problem, and the units of its variables."""
    random = np.random.default_rng(seed)
    name = name or str(random.choice(list(FAMILIES), p=SHARES))
    family = FAMILIES[name](random)
    is_scaled, has_constant, has_slack, is_negated = random.random(4) < [0.5, 0.2, 0.2, 0.3]
    units = (
        np.pi / 3 * 10.0 ** (random.integers(-6, 7, len(family.starts)) * is_scaled)
    )  # whole ones would compile anew
    params = family.params | {
        "weight": np.pi / 3 * 10.0 ** (random.integers(-6, 7) * is_scaled),
        "constant": 100.0 * has_constant,
    }
    lines, spelled = [], {each: f"(unit_{each}*{each})" for each in family.starts}
    for (each, start), unit in zip(family.starts.items(), units):
        params |= {f"unit_{each}": unit, f"start_{each}": start / unit}
        bounds = "" if family.lower == -math.inf else f" in [{family.lower}/unit_{each}, inf]"
        lines.append(f"var {each} = start_{each}{bounds}")
    objective = f"weight*({family.objective} + constant)"
    lines.append(f"maximize -{objective}" if is_negated else f"minimize {objective}")
    rows = [*family.constraints, *(["atan({" + next(iter(family.starts)) + "}) <= 2"] if has_slack else [])]
    lines += ["subject to " + ", ".join(rows)] if rows else []
    text = "\n".join(["param " + ", ".join(params), *lines]).format(**spelled)
    backend = backend or str(random.choice(["numpy", "c", "casadi"], p=[0.5, 0.4, 0.1]))
    return name, family, parsed(text).compile(params=params, backend=backend), units


def judged(seed, name=None, backend=None):
    """The family's name, and "refuted", "solved", "missed" (though doubles can solve it) or "declined"."""
    name, family, problem, units = generated(seed, name, backend)
    result = problem.solve()
    values = [Fraction(x) * Fraction(unit) for x, unit in zip(result.x, units)]
    if result.success or result.check.proved_global:
        if not (family.is_right and family.is_right(*values)):
            return name, "refuted"
        return name, "solved" if family.is_solvable else "solved beyond need"
    return name, "missed" if family.is_solvable else "declined"


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    totals, seconds = Counter(), Counter()
    for seed in range(first, first + count):
        started = time.process_time()
        name, outcome = judged(seed)
        totals[name, outcome] += 1
        seconds[name] += (spent := time.process_time() - started)
        if outcome in ("refuted", "missed") or spent > 5:
            print(f"{seed}: {name}, {outcome}, {spent:.1f} s", flush=True)
    for name in FAMILIES:
        print(name, {outcome: n for (own, outcome), n in totals.items() if own == name}, f"{seconds[name]:.0f} s")
