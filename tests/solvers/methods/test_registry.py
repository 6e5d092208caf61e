from typing import Literal

import pytest

from fodsl.base.errors import ModelError
from fodsl.solvers.methods.options import Count, Fraction, Option
from fodsl.solvers.methods.registry import all_methods, find_method
from tests.solvers.objectives import quadratic, rosenbrock, with_one_norm


def refusal(action, *arguments):
    with pytest.raises(ModelError) as caught:
        action(*arguments)
    return str(caught.value)


def test_every_method_has_a_summary_and_accepts_its_own_defaults():
    for method in all_methods():
        assert method.summary.endswith(".")
        defaults = {name: option.default for name, option in method.options.items() if option.default is not None}
        assert method.read_options(defaults) == defaults


def test_an_unknown_name_gets_the_nearest():
    assert "did you mean lbfgs?" in refusal(find_method, "L-BFGS")
    assert "did you mean auto?" in refusal(find_method, "atuo")
    assert "did you mean memory?" in refusal(find_method("lbfgs").read_options, {"memroy": 3})
    assert "did you mean armijo?" in refusal(find_method("gd").read_step, "armjo")
    assert "unknown method oracle" in refusal(find_method, "oracle")


@pytest.mark.parametrize(
    ("kind", "given", "value"),
    [(Count, "1e3", 1000), (Fraction | None, "0.5", 0.5), (bool, "False", False), (Literal["a"] | Count, "a", "a")],
)
def test_options_are_read_from_text(kind, given, value):
    read = Option("k", kind).convert(given)
    assert (read, type(read)) == (value, type(value))


@pytest.mark.parametrize(("kind", "given"), [(Count, 0), (Count, "2.5"), (Fraction, 1), (float, "nan"), (float, [1])])
def test_an_option_out_of_range_is_refused(kind, given):
    assert "k must be" in refusal(Option("k", kind).convert, given)


def test_steps_are_numbers_or_rules_that_the_method_takes():
    assert find_method("gd").read_step("0.5") == 0.5
    assert "positive" in refusal(find_method("gd").read_step, "-1")
    assert "takes no step rule" in refusal(find_method("trust-region").read_step, "armijo")


@pytest.mark.parametrize(
    ("name", "objective", "reason", "fits"),
    [
        ("lm", rosenbrock(), "squares", "newton"),
        ("newton", rosenbrock(lower=0), "bounds", "trust-region"),
        ("lbfgs", with_one_norm(quadratic([1, 2]), 1.0), "prox term", "fista"),
        ("golden", rosenbrock(lower=0, upper=1), "one variable", "annealing"),
        ("linear-cg", rosenbrock(), "quadratic", "cg"),
    ],
)
def test_a_method_that_does_not_fit_names_those_that_do(name, objective, reason, fits):
    message, _, hint = refusal(find_method(name).require_fit, objective).partition("\n")
    listed = hint.partition(": ")[2].split(", ")
    assert reason in message and fits in listed and name not in listed
