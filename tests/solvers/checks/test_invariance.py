"""Every point of these tests, in spellings that must not matter: with a slack constraint, and as `maximize -f`."""

import re

import numpy as np
import pytest

import fodsl
from tests.solvers.checks import test_hard_points, test_kkt, test_point

OF_NEGATIVE = {"minimum": "maximum", "maximum": "minimum"}


def from_sympy(text, point, _, known):
    text = re.sub(r"Piecewise\(\((.*), (x >= 0)\), \((.*), True\)\)", r"where(\2, \1, \3)", text).replace("Abs", "abs")
    names = sorted(set(re.findall(r"\b[xyz]\b", text)))
    lower, upper = (np.broadcast_to(known.get(*end), len(names)) for end in (("lower", -np.inf), ("upper", np.inf)))
    variables = ", ".join(f"{name} in [{low}, {high}]" for name, low, high in zip(names, lower, upper))
    return f"var {variables}", text, "", point


CASES = [
    *(from_sympy(*each) for each in test_point.POINTS),
    *((*text.split(" minimize "), "", None) for text, *_ in test_hard_points.POINTS),
    *(("var x, y", objective, f"subject to {rows}", point) for objective, rows, point, _ in test_kkt.POINTS),
]


def said(text, point):
    check = fodsl.parse(text).compile(backend="numpy").check(point)
    return check.verdict, check.success, check.proved_global


@pytest.mark.parametrize(("variables", "objective", "constraints", "point"), CASES)
def test_a_slack_constraint_and_the_sense_alter_no_verdict(variables, objective, constraints, point):
    verdict, *claims = said(f"{variables}\nminimize {objective}\n{constraints}", point)
    mirrored = re.sub("minimum|maximum", lambda word: OF_NEGATIVE[word[0]], verdict)
    for slack in ("", "subject to x^2 <= 1e26", "subject to sin(x) >= -2, abs(x) + 1 >= 0"):
        assert said(f"{variables}\nminimize {objective}\n{constraints}\n{slack}", point) == (verdict, *claims), slack
        assert said(f"{variables}\nmaximize -({objective})\n{constraints}\n{slack}", point) == (mirrored, *claims), (
            slack
        )
