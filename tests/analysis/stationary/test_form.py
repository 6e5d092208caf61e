import numpy as np
import pytest
import sympy

import fodsl
from fodsl.run.points import to_vector
from tests.reference.generator import generate


def test_literals_defaults_and_data_are_exact_and_a_bare_param_is_a_symbol():
    model = fodsl.parse("param a, b = 1/3, c = b*a data t var x[2] minimize sum(t*x^2) + 0.1*c*x[0]")
    form = model.to_sympy(data={"t": [0.3, 2]})
    (u, v), a = form.variables, sympy.Symbol("a", real=True)
    assert [str(u), str(v)] == ["x[0]", "x[1]"]
    assert form.objective == 3 * u**2 / 10 + 2 * v**2 + a * u / 30
    assert list(form.gradient) == [3 * u / 5 + a / 30, 4 * v]
    assert form.hessian == sympy.diag(sympy.Rational(3, 5), 4)


def test_names_that_sympy_has_are_the_users():
    form = fodsl.parse("var E, I, lambda, gamma maximize E*I + lambda*gamma").to_sympy()
    assert form.objective.free_symbols == set(form.variables) and len(form.variables) == 4


@pytest.mark.parametrize("seed", range(8))
def test_generated_models_keep_their_value(seed):
    case = generate(seed, depth=2, constraints=False)
    model = fodsl.parse(case.text)
    form, problem = model.to_sympy(data=case.data), model.compile(case.data, backend="numpy")
    at = dict(zip(form.variables, map(sympy.Float, to_vector(problem._binding, case.point))))
    assert float(form.objective.xreplace(at)) == pytest.approx(case.expected.value, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "var x[1000] minimize sumsq(x)",
        "var x minimize sum((x - i)^2 for i in range(10^8))",
        "var x let u0 = x " + " ".join(f"let u{k + 1} = u{k}*sin(u{k})" for k in range(30)) + " minimize u30",
    ],
)
def test_a_large_model_is_refused_with_a_pointer_to_check(text):
    with pytest.raises(fodsl.ModelError, match=r"(?s)too large.*fodsl check"):
        fodsl.parse(text).to_sympy()


def test_the_hessian_of_a_kink_holds_no_delta():
    form = fodsl.parse("var x minimize abs(x) + x^2").to_sympy()
    assert np.array(form.hessian, dtype=float) == [[2]]
