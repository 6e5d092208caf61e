"""What a newcomer types first, and what the answer tells them. The tables are synthetic."""

from pathlib import Path

import pytest

import fodsl
from fodsl.cli.main import run

BOWL = "var x = 10, y = 1 minimize (x^2 + 10*y^2)/2"
LINE = 'data "[S] (mM)" as S, v, SD from "rates.csv" var a fit v ~ a*S with sigma = SD'


@pytest.fixture
def said(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("rates.csv").write_text("[S] (mM),v,SD,w\n1,2.1,0.1,1\n2,3.9,0.1,n.d.\n3,6.2,0.1,2\n4,7.9,0.1,3\n")
    Path("new.csv").write_text("S\n10\n")

    def call(model, flags=""):
        Path("m.fo").write_text(model)
        run(["solve", "m.fo", "--backend", "numpy", *flags.split()])
        return "".join(capsys.readouterr())

    return call


@pytest.mark.parametrize(
    ("model", "flags", "words"),
    [
        ("var x, y minimize 3*xy", "", "write x*y"),
        ("var x minimize sin^2(x)", "", "sin(x)^2"),
        ("var x, y\nf(x, y) = x*y\nminimize f(x, y)", "", "`def f(x, y) = ...`"),
        (f"{BOWL}\nsubject to x <= 4\n2*y <= 12", "", "a comma between constraints"),
        (f"{BOWL} subject to x, y >= 0", "", "x >= 0, y >= 0"),
        (f"{BOWL} subject to x >= 1", "", "∇f + Σ λ ∇(left − right) = 0"),
        (BOWL, "--start (1,1)", "--start x=...,y=..."),
        (BOWL, "--method steepest-descent", "did you mean gd?"),
        (BOWL, "--method gd --step 1/20 --max-iter 1", "x  =  9.5\n"),
        (BOWL, "--method gd --step 1/0", "must be a positive number"),
        (BOWL, "--method gd --step 0.25", "those of the best iterate"),
        ('data S, v from "rates.csv" var a fit v ~ a*S', "", '"[S] (mM)" as S'),
        ('data v, w from "rates.csv" var a fit w ~ a*v', "--drop-missing", "empty it"),
        (LINE, "--predict S=10", "takes a table"),
        (LINE, "--predict new.csv", 'no column "SD"'),
        ('data v from "rates.csv" var a = 1, b = 1 fit v ~ a*b', "", "But the data don't determine a, b here."),
    ],
)
def test_the_answer_shows_the_way(said, model, flags, words):
    assert words in said(model, flags)


def test_among_equal_minima_the_one_from_the_own_start_wins(said):
    # The tilt stands for rounding error: it puts the minimum at -1 lower by a few units in the last place.
    assert "x  =  1\n" in said("var x = 1.5 in [-3, 3] minimize 1 + (x^2 - 1)^2 + 1e-15*x", "--starts 8 --jobs 1")


def test_pure_newton_is_not_rescued_from_its_textbook_divergence():
    seen = []
    problem = fodsl.parse("var x = 2 minimize sqrt(1 + x^2)").compile(backend="numpy")
    result = problem.solve("newton", step=1, callback=lambda iterate: seen.append(iterate.x[0]))
    assert seen[:3] == pytest.approx([2, -8, 512]) and not result.success
