"""Each reduction is undone before anyone sees a point, a value or a word."""

import numpy as np
import pytest

import fodsl
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.methods import registry
from fodsl.solvers.methods.ipopt import ipopt
from fodsl.solvers.wording import Phrase


def solved(text, **settings):
    return fodsl.parse(text).solve(backend="numpy", **settings)


def test_under_maximize_everything_is_told_as_the_user_wrote_it():
    seen = []
    result = solved("var x = 1 maximize 4 - x^2", callback=seen.append)
    assert (result.success, result.objective, seen[0].objective) == (True, 4, 3)
    assert (result.check.verdict, result.check.reason) == ("strict_local_maximum", "the Hessian is negative definite")
    assert solved("var x = 1 maximize -x").message == "the objective is unbounded above"


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
def test_a_users_names_stay_as_they_are(sense):
    problem = fodsl.parse(f"param lower = 1 var minimum = 3 {sense} minimum subject to minimum^2 <= lower").compile()
    assert problem.check().reason == "`minimum^2 <= lower` (line 1) is violated by 8"


@pytest.mark.parametrize("reason", Reason)
def test_every_reason_can_be_put_into_words(reason):
    figures = dict.fromkeys(["violation", "figure", "tol", "excess", "accuracy", "radius", "order", "gain"], 1.0)
    phrase = Phrase(reason, figures | {"constraint": "c", "measure": "m"})
    assert "{" not in phrase.words(maximizing=False) + phrase.words(maximizing=True)


def test_a_sum_of_squares_under_maximize_gives_the_same_fits():
    t = np.linspace(0, 1, 9)
    data = {"t": t, "y": np.outer([1, 2], np.exp(-t)) + np.cos(9 * t) / 10}  # synthetic
    least, most = (
        fodsl.parse(f"data t, y var a = 1, k = 1 {sense}sumsq(y - a*exp(-k*t))")
        .compile({"t": t, "y": t})
        .solve_many(data)
        for sense in ("minimize ", "maximize -")
    )
    assert most.objective == pytest.approx(-least.objective, rel=1e-12)
    assert (most[0].objective, most[0].check.verdict) == (most.objective[0], "strict_local_maximum")


def test_the_variables_of_an_epigraph_are_never_shown():
    seen = []
    result = solved("var x[2] = 1 maximize -norm1(x) subject to x[0] + 2*x[1] == 1", callback=seen.append)
    assert result.x == pytest.approx([0, 0.5], abs=1e-12)
    assert [each.objective for each in seen] == pytest.approx([-np.abs(each.x).sum() for each in seen])
    assert {each.x.size for each in seen} == {2}


def test_a_method_for_constraints_runs_itself(monkeypatch):
    runs = []
    monkeypatch.setattr(registry, "_methods", dict(registry._methods))

    @registry.method("mine", takes={"constraints"}, max_iter=100)
    def mine(nlp, start, watch, budget, *, note: int = 0):
        runs.append(note)
        return ipopt(nlp, start, watch, budget)

    result = solved("var x, y minimize x^2 + y^2 subject to x + y == 2", method="mine", options={"note": 7})
    assert (result.method, result.success, runs) == ("mine", True, [7])
