import pytest

import fodsl

# The model, the text that the error marks, and words that it says.
MISTAKES = [
    ("var x minimize e^x", "e", "exp(x)"),
    ("var x >= 0 minimize x", ">=", "in [0, inf]"),
    ("var x minimize x subject to x = 1", "=", "=="),
    ("var x minimize x subject to x < 1", "x < 1", "<="),
    ("var x minimize (x + 1", "(", "never closed"),
    ("var x\nminimze x", "minimze", "minimize"),
    ("var data", "data", "keyword"),
    ("var x minimize np.exp(x)", ".", "np.exp"),
    ("var x minimize x(x + 1)", "x", "x*(...)"),
    ("var x minimize sinn(x)", "sinn", "sin"),
    ("var x minimize y param y = 1", "y", "line 1"),
    ("var x, x minimize x", "x", "twice"),
    ("def f(u) = f(u) var x minimize f(x)", "f", "only after"),
    ("def f(u) = u var x minimize f(x, x)", "f(x, x)", "(u)"),
    ("var x[3], y[4] minimize sum(x + y)", "x + y", "(3,) and (4,)"),
    ("var A[2, 3], x[2] minimize sum(A @ x)", "A @ x", "(2, 3) and (2,)"),
    ("var x[3] minimize x^2", "x^2", "shape (3,)"),
    ("var x[3] = [1, 2] minimize sum(x)", "[1, 2]", "(2,)"),
    ("param k = 1 var x[3] minimize x[-k]", "x[-k]", "literal"),
    ("var x[3] def f(i) = x[i - 1] minimize f(0)", "x[i - 1]", "literal"),
    ("var x[3] let i = 0 minimize x[i - 1]", "x[i - 1]", "literal"),
    ("param j = [0, 7] var x[2] def f(u) = u*max(u) minimize sum(where(j < 2, f(x[j]), 0))", "x[j]", "7"),
    ("var x minimize sin x", "x", "sin(x)"),
    ("var x\nmin x^2", "min", "`minimize`"),
    ("var x minimize x\ns.t. x >= 0", "s", "`subject to`"),
    ("var x minimize pow(x, 2)", "pow", "x^p"),
    ("var x[2, 2] minimize sum(x, 0)", "sum(x, 0)", "axis=0"),
    ("var x[2][2] minimize sum(x)", "[", "X[p, q]"),
    ("var x[3] minimize sum(x[i] for i in 1:2)", ":", "range(a, b)"),
    ("var x[3] minimize x[-4]", "x[-4]", "-4"),
    ("var x[3] minimize x[1/2]", "1/2", "whole"),
    ("var x[3], y minimize x[y]", "y", "variable"),
    ("var x[3] minimize x[0, 0]", "x[0, 0]", "too many"),
    ("var x[3] minimize sum(sum(x[i:i+2]) for i in range(3))", "x[i:i+2]", "i = 2"),
    ("var x[3] minimize sum(x[i - 1] if x[i] > 0 else 0 for i in range(3))", "x[i - 1]", "out of range"),
    ("param k = [0, 3] var x[3] minimize sum(where(k < 3, sum(x[k]), 0))", "x[k]", "index 3"),
    ("var x minimize x % 2", "x % 2", "variable"),
    ("var x minimize sum(x for i in 3)", "3", "range(3)"),
    ("var x minimize sum(x for i in range(0, 3, 0))", "range(0, 3, 0)", "step"),
    ("var x[3] minimize sum([x[:i] for i in range(3)])", "[x[:i] for i in range(3)]", "shape"),
    ("var x minimize sum(x*i*j for i in range(10^7) for j in range(10^7))", "sum(x*i*j", "limit"),
    ("var x in [2, 1] minimize x", "x", "2 and 1"),
    ("var x in [0, 1] minimize x subject to x >= 2", "x >= 2", "bounds"),
    ("var x[3] in [[0, 1], [0, 1], [0, 1]] minimize sum(x)", "[[0, 1]", "all the lower"),
    ("var x, y = x minimize x", "x", "variable"),
    ("param a var x minimize a*x", "a", "--set a="),
    ("var x minimize x minimize x", "minimize", "one objective"),
    ("var x maximize x fit 1 ~ x", "maximize", "fit"),
    ("var x fit 1 ~ x with sigma = 0", "0", "positive"),
    ("var x fit 1 ~ x with loss = hubert(1)", "hubert(1)", "huber(c)"),
    ("var x", "x", "no objective"),
    ("var x minimize 1e999999999*x", "1e999999999", "digits"),
    ("var x minimize " + "-" * 500 + "x", "-", "nested"),
    ("var x minimize 1/x", "1/x", "1 / 0"),
    ("param c = log(-2) var x minimize c*x", "log(-2)", "-2"),
    ("var x[2] = [1, -3] let r = sqrt(x) minimize logsumexp(2*r)", "sqrt(x)", "-3"),
]


@pytest.mark.parametrize(("text", "marked", "said"), MISTAKES, ids=lambda text: text[:40])
def test_names_the_place_and_the_cause(text, marked, said):
    with pytest.raises(fodsl.ModelError) as caught:
        fodsl.parse(text).solve(backend="numpy")
    error = caught.value
    assert text.split("\n")[error.line - 1][error.column - 1 :].startswith(marked)
    assert said in f"{error.message} {error.hint}"


def test_the_whole_diagnostic(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bowl.fo").write_bytes("var x[2]\r\nminimize x[1]^2 + x[2]^2\r\n".encode("utf-16"))
    with pytest.raises(fodsl.ModelError) as caught:
        fodsl.load("bowl.fo").compile(backend="numpy")
    assert str(caught.value).splitlines() == [
        "index 2 is out of range for x, which has 2 elements",
        " --> bowl.fo:2:19",
        "  |",
        "2 | minimize x[1]^2 + x[2]^2",
        "  |                   ^^^^",
        "  = indices start at 0: the elements are x[0] and x[1]",
    ]


@pytest.mark.parametrize("bad", [3, -1, 0.5, 1e300, float("inf")])
def test_an_index_in_the_data_is_checked_and_names_its_row(bad):
    with pytest.raises(fodsl.DataError, match="row 2 of the array k"):
        fodsl.parse("data k var x[3] minimize sumsq(x[k])").compile({"k": [0, bad]}, backend="numpy")


def test_functions_that_double_at_each_step_are_refused():
    text = "def f0(u) = sin(u)\n" + "".join(f"def f{k + 1}(u) = f{k}(f{k}(u))\n" for k in range(40))
    with pytest.raises(fodsl.ModelError, match="too large"):
        fodsl.parse(text + "var x minimize f40(x)")
