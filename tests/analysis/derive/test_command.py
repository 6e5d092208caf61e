"""`fodsl derive`, as a user sees it. The expected formulas are the textbook's."""

import json
import shutil
import subprocess

import pytest

from fodsl.cli.main import run

CHAIN = "param n = 10\nvar x[n]\nminimize sum(100*(x[i+1] - x[i]^2)^2 + (1 - x[i])^2 for i in range(n - 1))"
LEAST_SQUARES = "data A[m, n], b[m]\nvar x[n]\nminimize sumsq(A @ x - b)/2"


@pytest.fixture
def derive(tmp_path, capsys):
    def call(text, *flags, status=0):
        (tmp_path / "model.fo").write_text(text, "utf-8")
        assert run(["derive", str(tmp_path / "model.fo"), *flags]) == status
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in flags else printed.err if status else printed.out

    return call


def test_a_scalar_model_with_params_that_have_no_value(derive):
    document = derive("param b\nvar x, y\nminimize b*(y - x^2)^2 + (1 - x)^2", "--hessian", "--json")
    assert document["gradient"] == ["-4*b*x*(y - x^2) - 2*(1 - x)", "2*b*(y - x^2)"]
    assert document["hessian"] == [["12*b*x^2 - 4*b*y + 2", "-4*b*x"], ["-4*b*x", "2*b"]]


def test_matrix_forms_need_no_data(derive):
    document = derive(LEAST_SQUARES, "--hessian", "--jacobian", "--json")
    assert document["gradient"] == ["A.T @ (A @ x - b)"]
    assert (document["hessian"], document["jacobian"]) == ([["A.T @ A"]], [["A"]])


def test_a_fit_whose_file_is_missing(derive):
    printed = derive('data t, y from "gone.csv"\nvar a, k\nfit y ~ a*exp(-k*t)', "--jacobian")
    assert "∂r/∂k = -a*t*exp(-k*t)" in printed


def test_an_indexed_model_shows_its_ranges_whatever_its_size(derive):
    printed = derive(CHAIN, "--hessian")
    assert "∂f/∂x[k] = (200*(x[k] - x[k - 1]^2) if k > 0 else 0)" in printed
    assert "if k < n - 1 else 0)" in printed
    assert printed == derive(CHAIN, "--hessian", "--set", "n=100000") == derive(CHAIN.replace(" = 10", ""), "--hessian")


def test_lets_keep_their_names(derive):
    printed = derive("data A[m, n], y[m]\nvar w[n]\nlet margin = y*(A @ w)\nminimize sum(softplus(-margin))")
    assert "∂f/∂w = -A.T @ (y*sigmoid(-margin))" in printed


def test_how_slices_clip_is_stated(derive):
    text = "param n = 5, m = 2\nvar x[n]\nminimize sumsq(x[:m])"
    assert "m <= n" in derive(text).replace("n >= m", "m <= n")
    assert derive(text, "--set", "m=9", "--json")["gradient"] == ["2*x"]


@pytest.mark.parametrize(
    ("text", "flags", "complaint"),
    [
        ("var x\nminimize sin(x)", ["--jacobian"], "no residuals"),
        (LEAST_SQUARES, ["--set", "q=1"], "no param called q"),
        (LEAST_SQUARES, ["--data", "gone.npz"], "gone.npz"),
        ("data t\nvar x[2]\nminimize x[2]*sum(t)", [], "out of range"),
        ("param range = 1, arange = 2\nvar x[200]\nminimize x[0]*x[1]", [], "rename your range"),
    ],
)
def test_bad_input(derive, text, flags, complaint):
    assert complaint in derive(text, *flags, status=2)


NESTED = f"var x\ndef g(u) = u*sin(u)\nminimize {'g(' * 8}x{')' * 8}^2"
ODD_NAMES = """
data t_obs[m], y__2[m], A[m, n]
param σ = 1e-30, lambda_1 = 2, Δt = 0.5, größe = 3, _ = 1, 数 = 2, x_ = 1, Α = 1
var θ_0, beta2, x1[n], a_b_c[n, 2]
fit y__2 ~ θ_0*exp(-t_obs/Δt)*größe*_*数*x_*Α + A @ x1 with sigma = σ, loss = huber(lambda_1)
minimize max(x1)*beta2^1e-9 + sum(a_b_c[i, 0]*x1[(i + 1) % n]*x1[i // 2]
        for i in range(n) if not (i == 2 and beta2 > 0))
    + logsumexp(abs(x1)[1:]) + norm(x1) + prod(x1) + sum([1, 2]*a_b_c^2) + log2(beta2)^2
"""


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("text", [ODD_NAMES, NESTED], ids=["names", "lets"])
def test_latex_compiles(derive, tmp_path, text):
    document = derive(text, "--latex", "--hessian", "--jacobian")
    (tmp_path / "page.tex").write_text(document, "ascii")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == 0, done.stdout[-2000:]
