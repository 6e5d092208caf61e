import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

import fodsl

SUITE = sorted((Path(__file__).parent / "suite").glob("*.fo"))


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    made = pytest.importorskip("IPython.core.interactiveshell").InteractiveShell()
    made.run_line_magic("load_ext", "fodsl")
    return made


def test_a_cell_makes_a_model_and_a_bad_one_unmakes_it(shell, capsys):
    shell.run_cell_magic("fodsl", "bowl", "var x\nminimize (x - 2)^2")
    assert shell.user_ns["bowl"].solve(backend="numpy").values["x"] == pytest.approx(2)
    shell.run_cell_magic("fodsl", "bowl", "var x\nminimize 2x")
    assert "2*x" in capsys.readouterr().err
    assert "bowl" not in shell.user_ns


def test_a_model_is_mathematics():
    latex = fodsl.parse(
        'data t from "$<b>.csv" var alpha[3] minimize sum(alpha[i]^2/2 for i in range(3))'
    )._repr_latex_()
    assert r"\sum_{\substack{0 \le i < 3}} \frac{{{{\alpha}}_{i}}^{2}}{2}" in latex
    assert "<b>" not in latex


@pytest.mark.parametrize("path", SUITE, ids=lambda path: path.stem)
def test_the_mathematics_is_balanced(path):
    latex = fodsl.load(path)._repr_latex_()
    plain = re.sub(r"\\[{}]", "", latex)
    assert (plain.count("{"), latex.count(r"\left")) == (plain.count("}"), latex.count(r"\right"))


def test_a_result_is_a_table_and_a_file_name_stays_text(tmp_path):
    path = tmp_path / "<img src=x>.csv"
    path.write_text("t,y\n0,1\n1,\n2,5\n3,7.5\n")
    result = fodsl.parse("data t, y var a, b fit y ~ a + b*t").solve(path, backend="numpy", drop_missing=True)
    tags, texts, reader = set(), [], HTMLParser()
    reader.handle_starttag, reader.handle_data = lambda tag, _: tags.add(tag), texts.append
    reader.feed(result._repr_html_() + result.check._repr_html_())
    assert "table" in tags and "img" not in tags
    assert f"{result.fit.stderr['b']:.10g}" in texts and "<img src=x>" in "".join(texts)


def test_a_problem_plugs_into_scipy():
    problem = fodsl.load(SUITE[0].with_name("rosenbr.fo")).compile(backend="numpy")
    runs = [
        minimize(problem.value_and_gradient, problem.x0, jac=True, bounds=list(zip(problem.lower, problem.upper))),
        minimize(problem.value, problem.x0, jac=problem.gradient, hess=problem.hessian, method="trust-exact"),
        minimize(problem.value, problem.x0, jac=problem.gradient, hessp=problem.hvp, method="trust-ncg"),
        least_squares(problem.residuals, problem.x0, jac=problem.jacobian, bounds=(problem.lower, problem.upper)),
    ]
    np.testing.assert_allclose([run.x for run in runs], 1, atol=1e-4)
