"""Seeded random models across the whole language, with synthetic data: `generate(seed)`."""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cache
from random import Random

import numpy as np
from scipy import sparse

from tests.reference.expressions import Scope, expression, loops
from tests.reference.interpreter import Evaluation, Interpreter, evaluate, floats

ATTEMPTS = 200
CONSTANTS = (("t", ("m",)), ("y", ("m",)), ("A", ("m", "n")), ("S", ("m", "n")), ("c", ("n",)), ("gamma", ()))


@dataclass(frozen=True)
class Generated:
    """A valid model. The point is inside the bounds and all domains, and away from kinks; the start may not be."""

    text: str
    data: dict
    point: np.ndarray
    expected: Evaluation  # at the point
    kind: str  # minimize, maximize, fit, or mixed for `fit` with `minimize`


@cache
def generate(seed, *, depth=3, constraints=True):
    """With `constraints` false there are at most bounds."""
    random = Random(seed)
    n, m = random.sample([3, 4, 5, 6], 2)
    variables = {"x": ("n",), "a": ()} | random.choice([{}, {"X": ("2", "n")}, {"X": ("3", "2")}, {"z": ("m",)}])
    count = sum(math.prod({"n": n, "m": m}.get(size) or int(size) for size in shape) for shape in variables.values())
    numbers = np.random.default_rng(seed)
    # Spread out, so that neither entries nor their sizes tie.
    point = numbers.permutation(np.linspace(0.15, 1.4, count)) * numbers.choice([-1, 1], count)
    draft = Draft(synthetic_data(numbers, m, n), point)
    draft.add(lambda: declarations(random, n, variables))
    scope = Scope(random, CONSTANTS + tuple(variables.items()) * 3)
    scope = definitions(draft, scope, depth - 1)
    kind = random.choice(["minimize", "minimize", "minimize", "maximize", "fit", "fit", "mixed"])
    for _ in range(random.choice([1, 1, 2]) if kind in ("fit", "mixed") else 0):
        draft.add(lambda: fit(scope, depth))
    if kind != "fit":
        keyword = "maximize" if kind == "maximize" else "minimize"
        draft.add(lambda: f"{keyword} {' + '.join(expression(scope, (), k) for k in (depth, depth - 1))}")
    if random.random() < 0.15:
        draft.add(lambda: "subject to " + scope.pick("x >= -1.75", "-1.5 <= a <= 1.5", "1.5 + c^2 >= x, a <= 3"))
    if constraints and random.random() < 0.15:
        draft.add(lambda: constraint(scope, depth - 2))
    text = "\n".join(draft.lines) + "\n"
    return Generated(text, draft.data, point, evaluate(text, draft.data, point), kind)


class Draft:
    """A model that grows by statements, each drawn again until all that it computes is defined at the point."""

    def __init__(self, data, point):
        self.data, self.lines, self.interpreter = data, [], Interpreter(data, point)

    def add(self, draw):
        for _ in range(ATTEMPTS):
            line, trial = draw(), copy(self.interpreter)
            vars(trial).update({name: copy(state) for name, state in vars(trial).items()})
            trial.run(line)
            result = trial.evaluation()
            values = [floats(value) for name, value in trial.names.items() if name.startswith("let")]
            defined = all(np.isfinite(each).all() for each in (result.value, result.start, result.slacks, *values))
            if defined and (not trial.terms or result.gradient.any()):
                self.lines.append(line)
                self.interpreter = trial
                return
        raise RuntimeError(f"no statement like this is defined at the point: {line}")


def synthetic_data(numbers, m, n):
    pattern = numbers.random((m, n)) < 0.5
    pattern[0, 0] = True
    return {
        "t": numbers.uniform(0.2, 1.8, m),
        "y": numbers.uniform(0.1, 1.5, m) * numbers.choice([-1, 1], m),
        "idx": numbers.integers(0, n, m),
        "A": numbers.uniform(-1, 1, (m, n)),
        "S": sparse.csr_array(numbers.uniform(-1, 1, (m, n)) * pattern),
    }


def declarations(random, n, variables):
    lines = [
        f"param n = {n}, degree = {random.choice([2, 3])}, gamma = {random.choice(['0.3', '-4/5', 'n/7'])}",
        f"param {random.choice(['c[n] = 0.6', 'c = linspace(-0.7, 1.1, n)', 'c = [cos(2*i) for i in range(n)]'])}",
        "data t[m], y[m], idx[m], A[m, n], S[m, n]",
    ]
    for name, shape in variables.items():
        starts = ["", " = 0.5", " = max(y)", " = 3*gamma"] + [f" = linspace(-1, 3, {size})" for size in shape[-1:]]
        bounds = ["", "", "", " in [-2, 2]", " in [-1.5, inf]"] + [" in [c - 3, c + 3]"] * (shape[-1:] == ("n",))
        lines.append(
            f"var {name}{f'[{chr(44).join(shape)}]' * bool(shape)}{random.choice(starts)}{random.choice(bounds)}"
        )
    return "\n".join(lines)


def definitions(draft, scope, depth):
    """Add some `def` and `let` statements, and return the scope that has them."""
    for number in range(scope.pick(0, 1, 1, 2, 3)):
        if scope.random.random() < 0.35:
            u, v = scope.pick(("u", "v"), ("t", "x"), ("beta", "lambda"))  # some hide earlier names
            visible = replace(scope, arrays=tuple(each for each in scope.arrays if each[0] not in (u, v)))
            name, constant = f"f{number}", expression(visible, (), 1)
            body = scope.pick(f"sin({u}*{constant}) + {u}*{v}", f"{u}^2*{constant} if {u} > {v} else cos({v})")
            draft.add(lambda: f"def {name}({u}, {v}) = {body}")  # noqa: B023
            scope = replace(scope, functions=(*scope.functions, name))
        else:
            name, shape = f"let{number}", scope.pick((), ("n",), ("m",), ("n - 1",), ("n", "n"), ("m", "2"))
            draft.add(lambda: f"let {name} = {expression(scope, shape, depth)}")  # noqa: B023
            scope = replace(scope, arrays=scope.arrays + ((name, shape),) * 5)
    return scope


def fit(scope, depth):
    observed, shape, sigma = scope.pick(
        *[("y", ("m",), "t")] * 3,
        ("log(t)", ("m",), "1 + y^2"),
        ("0", ("n",), "2 + c"),
        ("A", ("m", "n"), "t[:, None]"),
        ("1", (), "2"),
    )
    options = [f"sigma = {scope.pick(sigma, '0.5')}"] * (scope.random.random() < 0.4)
    options += [f"loss = {scope.pick('huber', 'soft_l1', 'cauchy')}({scope.pick('0.8', '2')})"] * (
        scope.random.random() < 0.4
    )
    return f"fit {observed} ~ {expression(scope, shape, depth)}{' with ' * bool(options)}{', '.join(options)}"


def constraint(scope, depth):
    clauses, inner, _ = loops(scope)
    single = f"x^2 + {expression(scope, scope.pick((), ('n',)), depth)}"
    family = f"a^2 + {expression(inner, (), depth)} <= 1 {clauses}"
    return "subject to " + scope.pick(f"{single} >= gamma", f"-1 <= {single} <= 1", f"{single} == a, {family}", family)
