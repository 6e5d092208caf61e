"""Damaged models must give an error of fodsl's own, or work. FODSL_FUZZ=a:b runs other seeds."""

import os
import random
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fodsl
from fodsl.language.model.calls import NAMES

HERE = Path(__file__).parent
CASES = [
    case
    for name in ("language", "errors", "constraints")
    for case in tomllib.loads((HERE / "cases" / f"{name}.toml").read_text("utf-8")).values()
]
TEXTS = [case["model"] for case in CASES] + [path.read_text("utf-8") for path in sorted((HERE / "suite").glob("*.fo"))]
TOKEN = re.compile(r"#.*|\w+(?:\.\d+)?|[<>=!]=|\S")
ODD = [
    "0",
    "-1",
    "0.5",
    "inf",
    "-inf",
    "1e308",
    "1e-320",
    "2^62",
    "None",
    "[]",
    "[[1], [2]]",
    ":",
    "::-1",
    "pi",
    "(1 > 0)",
    "[0, 1]",
]
WORDS = ["if", "else", "for", "in", "and", "not", "with", "=", "~", ",", "(", ")", "[", "]", ".T", "\x00", "²", '"']
OPERATORS = ["+", "-", "*", "/", "^", "@", "%", "//", "<", "==", "and"]


def damaged(seed):
    draw = random.Random(seed)
    tokens = [token for token in TOKEN.findall(draw.choice(TEXTS)) if not token.startswith("#")]
    for _ in range(draw.choice([1, 1, 2, 3])):
        k = draw.randrange(len(tokens))
        token, chance = tokens[k], draw.random()
        if chance < 0.1:
            tokens[k] = draw.choice(["", *WORDS])
        elif token in OPERATORS:
            tokens[k] = draw.choice(OPERATORS)
        elif token in NAMES:
            tokens[k] = draw.choice(NAMES)
        elif token[:1].isalnum():
            other = draw.choice([*ODD, *filter(str.isalnum, tokens)])
            tokens[k] = draw.choice(
                [
                    other,
                    other,
                    f"{draw.choice(NAMES)}({token})",
                    f"{draw.choice(NAMES)}({token}, {other})",
                    f"{token}[{other}]",
                    f"({token} if {other} else 1)",
                ]
            )
    return " ".join(tokens)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(*map(int, os.environ.get("FODSL_FUZZ", "0:400").split(":"))))
def test_a_damaged_model(seed):
    text = damaged(seed)
    try:
        problem = fodsl.parse(text).compile(backend="numpy")
        value, gradient = problem.value_and_gradient(problem.x0)
        assert gradient.shape == problem.x0.shape
        if len(gradient) < 12:
            result = problem.solve(max_iter=3)
            assert not result.success or np.isfinite([value, result.objective]).all()
    except fodsl.Error as error:
        assert error.line == 1, text
