import json

import numpy as np
import pytest

import fodsl
from fodsl.cli.main import run
from fodsl.run.parallel.scatter import scatter
from tests.run.parallel.tables import HIMMELBLAU


def solve(text, starts, **more):
    return fodsl.parse(text).solve(backend="numpy", starts=starts, jobs=1, **more)


def test_himmelblau_has_four_minima():
    result = solve(HIMMELBLAU, 20)
    found = sorted((each.values["x"], each.values["y"]) for each in result.minima)
    published = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
    np.testing.assert_allclose(found, published, atol=2e-6)
    assert sum(each.count for each in result.minima) == 20 == result.starts["converged"]
    assert {each.verdict for each in result.minima} == {"strict_local_minimum"}


@pytest.mark.parametrize("sense", ["minimize", "maximize -1*"])
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_the_better_well_wins_in_any_unit(sense, unit):
    result = solve(f"var x = {unit}\nlet u = x/{unit}\n{sense}((u^2 - 1)^2 + u/2)", 8)
    roots = np.sort(np.roots([4, 0, -4, 0.5]))
    assert [each.values["x"] / unit for each in result.minima] == pytest.approx(roots[[0, 2]], rel=1e-6)
    assert result.success and result.values == result.minima[0].values


def test_a_flat_minimum_counts_once_and_periodic_ones_apart():
    assert [each.count for each in solve("var x = 2\nminimize (x - 1)^4 + 1", 6, method="lbfgs").minima] == [6]
    assert len(solve("var x = 1 in [-8, 8]\nminimize -cos(x)", 16).minima) == 3


def test_starts_keep_to_bounds_and_follow_the_seed():
    x0, lower, upper = np.array([[0.5, 1e-3, 7, -2e6], [0, 0, 7, -np.inf], [1, np.inf, 7, np.inf]])
    points = scatter(x0, lower, upper, 17, 0)
    assert (points[0] == x0).all() and ((lower <= points) & (points <= upper)).all()
    assert sorted(np.floor(16 * points[1:, 0])) == list(range(16))  # which random points would hardly do
    assert points[:, 1].max() < 0.1 and np.ptp(points[:, 3]) > 2e6
    assert (scatter(x0, lower, upper, 5, 0) == points[:5]).all()
    assert (scatter(x0, lower, upper, 5, 1) != points[:5]).any()


def test_starts_outside_the_domain_are_counted():
    result = solve("var x = -1\nminimize x - log(x)", 8)
    assert result.success and result.values["x"] == pytest.approx(1)
    assert result.starts["invalid"] + result.starts["converged"] == 8 and "could not be used" in result.warnings[0]


def test_a_run_that_falls_further_is_not_hidden():
    result = solve("var x = 1\nminimize x^3 - 3*x", 8)
    assert result.values["x"] == pytest.approx(1) and "not the global one" in result.warnings[-1]


def test_a_fixed_variable_stays_at_the_given_start():
    result = solve(HIMMELBLAU, 6, start={"y": 2}, fix=["y"])
    assert {each.values["y"] for each in result.minima} == {2}


def test_command_line(tmp_path, capsys):
    (model := tmp_path / "m.fo").write_text(HIMMELBLAU)
    arguments = ["solve", str(model), "--backend", "numpy", "--jobs", "1", "--starts"]
    assert run([*arguments, "12", "--json", "--trace", str(tmp_path / "trace.csv")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert len(found["minima"]) == 4 and found["minima"][0]["objective"] == found["objective"]
    assert len((tmp_path / "trace.csv").read_text().splitlines()) == found["iterations"] + 2
    assert run([*arguments, "3"]) == 0 and "3 starts (3 converged)" in capsys.readouterr().out
    assert run([*arguments, "0"]) == 2 and "at least 1" in capsys.readouterr().err
