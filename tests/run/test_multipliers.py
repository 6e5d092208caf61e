"""Multipliers where there are many."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import fodsl
from fodsl.cli.main import run
from fodsl.solvers.linalg import least_norm

TRANSPORT = """param cost = [[4, 6, 9], [5, 3, 8]]
var x[2, 3] in [0, inf]
minimize sum(cost*x)
subject to sum(x, axis=1) <= [30, 40], sum(x, axis=0) >= [20, 25, 25]"""
BOWL = "var x, y\nminimize x^2 + y^2\nsubject to "


def flat(multipliers):
    return np.concatenate([np.ravel(each) for each in multipliers])


@pytest.mark.parametrize(
    ("text", "wanted", "is_unique"),
    [
        (TRANSPORT, [0, 1, -4, -4, -9], False),
        (BOWL + "x + y >= 2, 2*x + 2*y >= 4", [-2 / 5, -4 / 5], False),
        (BOWL + "x + y == 2, 1e-8*(x + y) == 2e-8", [-2, -2e-8], False),
        (BOWL + "x + y >= 2, x + y <= 2", [-2, 0], False),
        (BOWL + "x >= 1, y >= 1, x + y >= 2", [-2 / 3, -2 / 3, -4 / 3], False),
        (BOWL + "x >= 1, x >= 1", [-2, 0], False),
        (BOWL + "x >= 0, x <= 0", [0, 0], False),
        (BOWL + "x >= 1, y >= 1, 1e-9*x + y <= 2", [-2, -2, 0], True),
        (BOWL + "x + y == 2, x + 1.01*y == 2.01", [-2, 0], True),
        (BOWL + "x + y >= 0, x - y >= 0, 2*x >= 0", [0, 0, 0], True),  # dependent, but the signs leave no room
        ("var x, y\nmaximize x\nsubject to x^2 + y^2 <= 1, (x + 1)^2 + y^2 <= 4", [-1 / 10, -2 / 10], False),
        ("var x in [1, 9], y\nminimize x^2 + y^2\nsubject to 3*x >= 3", [0], False),
        ("var x, y\nminimize abs(x) + abs(2*x) + y^2\nsubject to 2*y >= 2", [-1], True),
        ("var x, y\nminimize abs(x - y) + x^2 + y^2\nsubject to x + y >= 2, 2*x >= 2*y", [-2, 0], False),
    ],
)
def test_the_shortest_are_given_with_a_word(text, wanted, is_unique):
    result = fodsl.parse(text).solve(backend="numpy")
    assert result.success and flat(result.multipliers) == pytest.approx(wanted, rel=1e-7, abs=1e-9)
    assert any("not unique" in each for each in result.warnings) != is_unique
    assert ("multipliers_note" in result.to_dict()["check"]) != is_unique


def test_the_check_says_so_too(tmp_path, capsys):
    (tmp_path / "m.fo").write_text(BOWL + "x + y >= 2, 2*x + 2*y >= 4")
    assert run(["check", str(tmp_path / "m.fo"), "--at", "x=1,y=1", "--backend", "numpy"]) == 0
    assert "not unique" in capsys.readouterr().out


@pytest.mark.parametrize("dense_entries", [least_norm.DENSE_ENTRIES, 0])
@pytest.mark.parametrize("seed", range(40))
def test_against_linear_programmes(seed, dense_entries, monkeypatch):
    monkeypatch.setattr(least_norm, "DENSE_ENTRIES", dense_entries)
    random = np.random.default_rng(seed)
    m, n = random.integers(2, 8, 2)
    A, on_bound = random.integers(-2, 3, (m, n)) * 10 ** random.uniform(-2, 2, (m, 1)), random.random(n) < 0.4
    N = np.vstack([A, np.eye(n)[on_bound]])
    signs = random.choice([-1, 0, 1, 1], len(N))
    y = np.where(signs, signs, 1) * random.random(len(N)) * (random.random(len(N)) < 0.5)
    found, choice = least_norm.shortest_multipliers(sparse.csr_array(A), y, signs, on_bound, np.ones(len(N), bool))
    assert N.T @ found == pytest.approx(N.T @ y, abs=1e-9) and (signs * found >= 0).all()

    def least(cost):
        limits = np.c_[np.where(signs > 0, 0, -1e3), np.where(signs < 0, 0, 1e3)]
        return linprog(cost, A_eq=N.T, b_eq=N.T @ y, bounds=limits).fun

    assert least(found) >= found @ found - 1e-7  # no other lies on the origin's side of it
    widths = [-least(axis) - least(-axis) for axis in np.eye(len(N))]
    assert choice == ("shortest" if max(widths) > 1e-7 else "unique")


@pytest.mark.parametrize(("repeats", "choice"), [(0, "unique"), (3, "shortest"), (100, "any")])
def test_a_long_chain(repeats, choice):
    n = 5000
    chain = sparse.csr_array(sparse.eye_array(n, n + 1) - sparse.eye_array(n, n + 1, k=1))
    A, y = sparse.vstack([chain, chain[:repeats]], format="csr"), np.r_[np.ones(n), np.zeros(repeats)]
    found = least_norm.shortest_multipliers(A, y, np.zeros(len(y), int), np.zeros(n + 1, bool), np.ones(len(y), bool))
    if choice == "shortest":
        y[:repeats] = y[n:] = 0.5
    assert found == (pytest.approx(y), choice)


def test_the_prices_of_a_large_transport_problem_close_the_duality_gap():
    random = np.random.default_rng(0)
    c, s = random.random((70, 70)), random.integers(5, 20, 70) * 1.0
    model = (
        "data c[m, m], s[m] var x[m, m] minimize sum(c*x) subject to sum(x, axis=1) <= s, sum(x, axis=0) >= s, x >= 0"
    )
    result = fodsl.parse(model).solve(data={"c": c, "s": s}, backend="numpy")
    supply, demand, bounds = result.multipliers
    assert c + supply[:, None] + demand + bounds == pytest.approx(0, abs=1e-12)
    assert result.objective == pytest.approx(-(supply + demand) @ s, rel=1e-10)


@pytest.mark.parametrize(("rows", "bounds"), [(400, 2000), (600, 1)])
def test_a_search_that_would_take_long_is_left_out(rows, bounds):
    y, counted = np.ones(rows + bounds), np.ones(rows + bounds, bool)
    A = sparse.csr_array(sparse.eye_array(rows, bounds))
    assert least_norm.shortest_multipliers(A, y, 1 * counted, counted[:bounds], counted)[1] == "any"
