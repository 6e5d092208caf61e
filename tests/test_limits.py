"""Past a limit a model is refused, under a cap on memory and processor time that the work itself would break."""

import resource
import subprocess
import sys

import pytest

import fodsl

SUM = "sum({} for i in range(10^5) for j in range({}))"
SLOW = SUM.format("sin(i*j)^1.5", "2*10^4")
DOUBLING = "def f0(u) = sin(u) + u\n" + "".join(f"def f{k + 1}(u) = f{k}(f{k}(u))\n" for k in range(30))
BEYOND = {
    "text": ("var x minimize x" + " " * 10**7, "characters"),
    "brackets": ("var x minimize " + "(1 + " * 5000 + "x" + ")" * 5000, "nested"),
    "a tower": ("var x minimize x + 9^9^9^9", "too large"),
    "squared again and again": (
        "param a = 1 let u0 = 3\n" + "".join(f"let u{k + 1} = u{k}*u{k}\n" for k in range(60)),
        "too large",
    ),
    "a param": ("param c = ones(10^6, 10^6) var x minimize x", "limit"),
    "variables": ("var x[10^5, 10^5] minimize sumsq(x)", "limit"),
    "an array": ("var x[10^5] let D = exp(x[:, None] - x) minimize sum(D) + max(D)", "limit"),
    "a sum": ("var x minimize " + SUM.format("x*i*j", "10^8"), "limit"),
    "a constant sum": (f"param c = {SUM.format('i*j', '10^5')} var x minimize c*x", "limit"),
    "a check of indices": ("var x[9] minimize " + SUM.format("x[i*j] if i*j < 9 else 0", "10^5"), "limit"),
    "a dense Hessian": ("var x[10^5] minimize " + SUM.format("sin(x[i]*j)", "10^6"), "limit"),
    "functions of functions": (f"var x\n{DOUBLING} minimize f30(x)", "too large"),
    "many calls": (f"var x\n{DOUBLING} minimize " + " + ".join(f"f16(x + {k})" for k in range(9)), "too large"),
    "a million brackets": ("var x minimize " + "(1 + " * 10**6 + "x" + ")" * 10**6, "nested"),
    "digits": ("var x minimize x + " + "1" * 9 * 10**6, "digits"),
    "after a slow constant": (f"param c = {SLOW}, d = c + {SLOW}/2, n = 10^9 var x[n] minimize d*sumsq(x)", "limit"),
}


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (15, 15))


@pytest.mark.parametrize("name", BEYOND)
def test_refused(name, tmp_path):
    text, said = BEYOND[name]
    (tmp_path / "m.fo").write_text(text)
    command = [sys.executable, "-m", "fodsl", "eval", "m.fo", "--hessian", "--backend", "numpy"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, preexec_fn=capped)
    assert (done.returncode, said in done.stderr, len(done.stderr) < 1000) == (2, True, True), done.stderr


def test_a_long_model_is_no_deep_one():
    lets = "".join(f"let u{k + 1} = u{k} + 1\n" for k in range(1500))
    problem = fodsl.parse(f"var u0\n{lets}minimize u1500^2" + " + u0" * 1500).compile(backend="numpy")
    assert problem.value_and_gradient([0.0]) == (1500**2, [4500])
    assert problem.solve().values["u0"] == pytest.approx(-2250)
