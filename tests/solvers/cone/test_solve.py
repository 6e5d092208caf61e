"""Models that are cone programmes. Each optimum is known by construction or in closed form."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import isotonic_regression, linprog

import fodsl
from fodsl.solvers.cone import clarabel

N = 24
C = 3 * np.sin(np.arange(N) ** 2)  # the data of the small models


def compiled(text, **data):
    head = "".join(f"data {name}[{', '.join(map(str, value.shape))}]\n" for name, value in data.items())
    return fodsl.parse(head + text).compile(data=data, backend="numpy")


def solved(text, **data):
    problem = compiled(text, **data)
    result = problem.solve()
    assert (result.method, result.success, result.check.proved_global) == ("clarabel", True, True), result.message
    assert problem.check(result.x).verdict == result.check.verdict
    return result


def small(rest, bounds=""):
    return solved(f"var x[{N}] {bounds}\n{rest}", c=C)


def shrunk(v, by):
    return np.sign(v) * np.maximum(np.abs(v) - by, 0)


def planted_regression(seed, tau, m=60, n=12):
    """The first n residuals are 0, and their multipliers lie strictly between tau − 1 and tau."""
    rng = np.random.default_rng(seed)
    A, x, r = rng.normal(size=(m, n)), rng.normal(size=n), np.r_[np.zeros(n), rng.normal(size=m - n)]
    u = np.where(r == 0, tau - rng.uniform(0.2, 0.8, m), np.where(r > 0, tau, tau - 1))
    A -= np.outer(u, u @ A) / (u @ u)
    return A, A @ x + r, x


@pytest.mark.parametrize(
    ("tau", "loss"),
    [
        (0.5, "minimize norm1(r)"),
        (0.5, "maximize -mean(sqrt(r^2))"),
        (0.5, "minimize sum(r[i] if r[i] > 0 else -r[i] for i in range(60))"),
        (0.8, "minimize sum(max(0.8*r, -0.2*r))"),
        (0.8, "maximize sum(0.2*min(r, 0) - 0.8*max(0, r))"),
    ],
)
def test_a_regression_by_kinks_ends_on_its_vertex(tau, loss):
    A, y, x = planted_regression(0, tau)
    result = solved(f"var x[12]\nlet r = y - A @ x\n{loss}", A=A, y=y)
    assert result.x == pytest.approx(x, rel=1e-11) and result.check.verdict == "strict_local_minimum".replace(
        "minimum", "maximum" if loss.startswith("max") else "minimum"
    )


@pytest.mark.parametrize(("of_data", "spread", "weight"), [(1e8, 0, 1), (1e-8, 0, 1e-8), (1, 8, 1e8)])
def test_units_change_nothing(of_data, spread, weight):
    A, y, x = planted_regression(1, 0.5)
    units = np.logspace(-spread, spread, 12)
    result = solved(f"var x[12]\nminimize {weight}*norm1(y - A @ x)", A=A * units, y=of_data * y)
    assert result.x == pytest.approx(of_data * x / units, rel=1e-10, abs=0)


def planted_steps(seed, n=200):
    rng = np.random.default_rng(seed)
    x = np.repeat(rng.normal(size=n // 20), 20)
    u = np.where(np.diff(x) == 0, rng.uniform(-0.9, 0.9, n - 1), np.sign(np.diff(x)))
    return x - np.diff(np.r_[0, u, 0]), x


@pytest.mark.parametrize("offset", [0, 1e8])
def test_total_variation_sees_through_an_offset(offset):
    y, x = planted_steps(2)
    result = solved("var x[200]\nminimize sumsq(x - y)/2 + norm1(diff(x))", y=y + offset)
    assert result.x - offset == pytest.approx(x, abs=1e-13 + 1e-15 * offset)


def test_an_ill_conditioned_basis_gives_the_optimum_of_a_good_one():
    t = np.linspace(0, 1, 80)
    y, good = np.sin(9 * t) + 0.1 * np.sin(np.arange(80) ** 2), np.polynomial.chebyshev.chebvander(2 * t - 1, 11)
    least = -linprog(-y, A_eq=good.T, b_eq=np.zeros(12), bounds=(-1, 1)).fun
    result = solved("var x[12]\nminimize norm1(A @ x - y)", A=np.vander(t, 12), y=y)
    assert result.objective == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rank", [0, 4])
def test_a_planted_programme_gives_its_point_its_bounds_and_its_multipliers(seed, rank):
    rng = np.random.default_rng(seed)
    A, G = rng.normal(size=(20, 30)), rng.normal(size=(30, 4)) * (rank > 0)
    x, y = np.r_[rng.uniform(1, 2, 12), np.zeros(18)], np.r_[rng.uniform(1, 2, 12), np.zeros(8)]
    Q, b = G @ G.T, A @ x + (y == 0)
    c = (x == 0) * rng.uniform(1, 2, 30) - A.T @ y - Q @ x
    result = solved(
        "var x[30]\nminimize x @ Q @ x/2 + c @ x\nsubject to A @ x <= b\nsubject to x >= 0", A=A, b=b, c=c, Q=Q
    )
    assert result.x == pytest.approx(x, rel=1e-11, abs=0) and result.check.verdict == "strict_local_minimum"
    assert result.check.multipliers[0] == pytest.approx(y, rel=1e-10, abs=0)
    assert result.check.multipliers[1] == pytest.approx(-(c + A.T @ y + Q @ x), abs=1e-10)
    assert result.check.multipliers_note is None


UNIT = C / np.linalg.norm(C)
CLOSED_FORMS = {
    "ball": ("minimize sumsq(x - c)\nsubject to norm(x) <= 1", UNIT),
    "ball by squares": ("maximize c @ x\nsubject to sumsq(x) <= 1", UNIT),
    "ball by products": ("maximize c @ x\nsubject to sum((2*x)*(x/2)) <= 1", UNIT),
    "box by its norm": ("minimize sumsq(x - c)\nsubject to max(abs(x)) <= 1", np.clip(C, -1, 1)),
    "ordered": ("minimize sumsq(x - c)\nsubject to diff(x) >= 0", isotonic_regression(C).x),
    "nested": ("minimize sumsq(x - c)/2 + sum(max(abs(x) - 1, 0))", C - np.clip(shrunk(C, 1), -1, 1)),
    "squared hinge": ("minimize sumsq(x - c) + sumsq(max(x, 0)) + sum(max(x, 2*x))",
                      np.where(C < 0.5, C - 0.5, shrunk(np.maximum(C, 0), 1) / 2)),
    "huber": ("minimize sum(huber(x - c, 1)) + sum(max(x, -x/4))/2", np.where(C > 0, shrunk(C, 0.5), shrunk(C, 0.125))),
    "running sums": ("minimize sumsq(cumsum(x) - c)/2 + norm1(cumsum(x))", np.diff(np.r_[0, shrunk(C, 1)])),
    "shared sum": ("minimize sumsq(x - c)\nsubject to x - mean(x) == 0", np.full(N, C.mean())),
    "hypot": ("minimize sum(hypot(x - c, 1))\nsubject to sum(x) == 0", C - C.mean()),
    "fit": ("fit c ~ x with loss = huber(10)\nsubject to sum(x) == 0", C - C.mean()),
}  # fmt: skip


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    text, x = CLOSED_FORMS[name]
    result = small(text)
    assert result.x == pytest.approx(x, abs=1e-11)
    assert name in ("running sums", "nested") or ((result.x == 0) == (x == 0)).all()


def test_norms_along_an_axis_leave_whole_rows_at_zero():
    Y = C.reshape(8, 3)
    result = solved("var X[8, 3]\nminimize sumsq(X - Y)/2 + 3*sum(max(norm(X, axis=1), 0))", Y=Y)
    lengths = np.linalg.norm(Y, axis=1, keepdims=True)
    assert (lengths < 3).any() and result.values["X"] == pytest.approx(
        Y * shrunk(lengths, 3) / lengths, rel=1e-11, abs=0
    )


def test_a_sparse_matrix_of_weights_makes_no_atoms_for_its_zeros():
    y, x = planted_steps(3, 6000)
    terms = "W[i, j]*abs(x[i] - x[j]) for i in range(6000) for j in range(6000)"
    result = solved(
        f"var x[6000]\nminimize sumsq(x - y)/2 + sum({terms})", y=y, W=sparse.eye_array(6000, k=1, format="csr")
    )
    assert result.x == pytest.approx(x, abs=1e-12)


def test_a_term_of_low_rank_stays_one():
    F = np.random.default_rng(0).normal(size=(300, 3))
    problem = compiled("var w[300]\nminimize sumsq(F.T @ w) + sumsq(w)\nsubject to sum(w) == 1", F=F)
    hessian, _, rows, _ = clarabel.Clarabel(problem._objective.cone.programme).data
    assert hessian.nnz + rows.nnz < 6 * 300
    w = np.linalg.solve(F @ F.T + np.eye(300), np.ones(300))
    assert problem.solve().x == pytest.approx(w / w.sum(), rel=1e-10)


def test_multipliers_of_a_norm_and_of_a_variable_that_a_constraint_fixes():
    result = small("maximize c @ x\nsubject to norm(x[1:]) <= 2\nsubject to x[0] == 5")
    assert result.check.multipliers == pytest.approx([-np.linalg.norm(C[1:]), -C[0]], abs=1e-11)


def test_dependent_constraints_get_the_shortest_multipliers():
    check = small("minimize sumsq(x)\nsubject to sum(x) == 24\nsubject to 2*sum(x) == 48").check
    assert check.multipliers == pytest.approx([-0.4, -0.8]) and "least norm" in check.multipliers_note


def test_variables_that_are_fixed_stay():
    problem = compiled(f"var x[{N}], s\nminimize s*norm1(x - c) + max(abs(x))/2", c=C)
    result = problem.solve(fix={"s": 1})
    assert (result.method, result.success) == ("clarabel", True) and result.x == pytest.approx([*C, 1])


def test_a_minimum_among_many_is_not_strict_and_the_others_pass_the_check():
    problem = compiled(f"var x[{N}]\nminimize norm1(x - c) + norm1(x - c - 1)", c=C)
    assert problem.solve().check.verdict == problem.check(C + 0.123).verdict == "local_minimum"
    assert problem.check(C + 1.001).verdict == "not_stationary"


def test_a_point_beside_the_minimum_fails_the_check():
    y, x = planted_steps(2)
    problem = compiled("var x[200]\nminimize sumsq(x - y)/2 + norm1(diff(x))", y=y)
    assert problem.check(x * (1 + 1e-8)).success
    assert not problem.check(x + 1e-3 * np.sin(np.arange(200))).success


@pytest.mark.parametrize(
    ("rest", "status"),
    [
        ("minimize sumsq(x)\nsubject to diff(x) >= 1\nsubject to x[-1] - x[0] <= 20", "infeasible"),
        ("minimize c @ x\nsubject to norm(x) <= 1e-8\nsubject to sum(x) >= 5e-8", "infeasible"),
        ("minimize sum(x) + norm1(diff(x))", "diverged"),
        ("minimize norm(x) + c @ x\nsubject to x[0] + x[1] == 1", "diverged"),
    ],
)
def test_a_programme_without_an_optimum_says_so(rest, status):
    result = compiled(f"var x[{N}]\n{rest}", c=C).solve()
    assert (result.method, result.status, result.success, result.check.proved_global) == (
        "clarabel",
        status,
        False,
        False,
    )


@pytest.mark.parametrize(
    "rest",
    [
        "minimize sumsq(x) - norm1(diff(x))",
        "minimize sum(c*abs(x))",
        "minimize sum(abs(abs(x) - 1))",
        "minimize sumsq(abs(x) - 1)",
        "minimize sum(min(x, 1))",
        "minimize sumsq(x) - sumsq(max(x, 0))/2",
        "minimize sumsq(x) - sum(huber(x, 1))",
        "minimize x[1:] @ x[:-1] + norm1(x)",
        "minimize sqrt(sumsq(x) - 1) + norm1(x)",
        "minimize sum(sqrt(abs(x)))",
        "minimize c @ x\nsubject to norm(x) >= 1",
        "minimize c @ x\nsubject to sumsq(x) == 1",
        "minimize c @ x\nsubject to 1 <= max(x) <= 2",
    ],
)
def test_what_the_rules_do_not_prove_convex_has_no_cone_form(rest):
    with pytest.raises(fodsl.ModelError, match="clarabel needs a convex model"):
        compiled(f"var x[{N}] = 2\n{rest}", c=C).solve(method="clarabel")


@pytest.mark.parametrize("wall", ["1e20*abs(x + y - 2)", "1e20*(x + y - 2)^2"])
@pytest.mark.parametrize("floor", ["(x - 5)^2", "abs(x - 4) + 3*abs(x - 5)"])
def test_steep_walls_hide_no_slope(wall, floor):
    result = compiled(f"var x, y\nminimize {wall} + {floor}").solve(method="clarabel")
    assert not result.success or result.x == pytest.approx([5, -3])


@pytest.mark.parametrize("claim", ["solved", "infeasible", "unbounded"])
def test_the_library_is_not_believed_and_another_method_takes_over(monkeypatch, claim):
    def run(self, *_):
        p = self.programme
        return clarabel.ConeRun(p.pair(np.full(len(p.q), np.nan), np.ones(len(p.b))), claim, 1)

    monkeypatch.setattr(clarabel.Clarabel, "run", run)
    result = compiled(f"var x[{N}]\nminimize sumsq(x - c)\nsubject to diff(x) >= 0", c=C).solve()
    assert result.success and result.method != "clarabel" and "clarabel proved nothing" in result.reason
    assert result.x == pytest.approx(isotonic_regression(C).x)


@pytest.fixture(scope="module")
def denoising():
    return compiled("var x[200]\nmaximize -sumsq(x - y)/2 - norm1(diff(x))", y=planted_steps(2)[0])


def test_a_callback_sees_every_iteration_and_changes_nothing(denoising):
    seen = []
    result = denoising.solve(callback=seen.append)
    assert [each.iteration for each in seen] == list(range(result.iterations + 1))
    assert [each.objective for each in seen] == pytest.approx([denoising.value(each.x) for each in seen])
    assert (seen[-1].x == result.x).all() and (result.x == denoising.solve().x).all()


@pytest.mark.parametrize(
    ("settings", "status", "iterations"),
    [
        ({"max_iter": 1}, "max_iter", 1),
        ({"callback": lambda at: at.iteration == 2}, "interrupted", 2),
        ({"time_limit": 0}, "time_limit", 0),
    ],
)
def test_limits_end_the_run(denoising, settings, status, iterations):
    result = denoising.solve(**settings)
    assert (result.status, result.iterations, result.success) == (status, iterations, False)
    assert result.objective == pytest.approx(denoising.value(result.x))


def test_ctrl_c_inside_the_library_ends_the_run(denoising, monkeypatch):
    run = clarabel.Clarabel.run

    def interrupt(iterations):
        if iterations == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(clarabel.Clarabel, "run", lambda *arguments: run(*arguments[:-1], interrupt))
    assert denoising.solve().status == "interrupted"


@pytest.mark.parametrize(
    ("rest", "method"),
    [
        ("minimize sumsq(x - c) + norm1(diff(x))", "clarabel"),
        ("minimize sum(softplus(c*x)) + sumsq(x) + norm1(diff(x))", "ipopt"),
        ("minimize sumsq(x - c) + norm1(x)", "fista"),
        ("minimize sumsq(x - c) + sumsq(max(diff(x), 0))", "lm"),
    ],
)
def test_the_analysis_names_the_method_that_runs(rest, method):
    problem = compiled(f"var x[{N}]\n{rest}", c=C)
    result = problem.solve()
    assert result.success and result.method == problem.analyze().method == method


@pytest.mark.parametrize(("n", "method"), [(20, "interior"), (300, "clarabel")])
def test_only_a_small_programme_tries_the_fast_path(n, method):
    text = "param n = 1\nvar x[n]\nminimize sumsq(x - arange(n))\nsubject to sum(x) == 0"
    problem = fodsl.parse(text).compile(params={"n": n}, backend="c")
    result = problem.solve()
    assert result.method == problem.analyze().method == method
    assert result.x == pytest.approx(np.arange(n) - (n - 1) / 2)
    assert problem.solve(start=result).success


@pytest.mark.parametrize(
    "goal",
    [
        "minimize (f @ S @ f + d @ w^2)/2 - mu @ w",
        "maximize mu @ w - sum(f*(S @ f))/2 - w @ (d*w)/2",
        "minimize ((w - 1/300) @ F @ S @ F.T @ (w - 1/300) + d @ w^2)/2 - mu @ w",
        "minimize ((w - 1/300) @ (F @ (S @ f)) + d @ w^2)/2 - mu @ w",
        "maximize mu @ w\nsubject to f @ S @ f + d @ w^2 <= cap[0]",
    ],
)
def test_correlated_factors_fill_no_matrix(goal):
    rng, n, k = np.random.default_rng(0), 300, 4
    F, d, best = rng.normal(size=(n, k)) * [1e-3, 1, 1, 1e3], rng.uniform(1, 2, n), rng.uniform(0.5, 1.5, n) / n
    S = (np.eye(k) + 0.3) / np.outer(*[[1e-3, 1, 1, 1e3]] * 2)
    f = F.T @ (best - 1 / n)
    data = {"F": F, "S": S, "d": d, "mu": F @ S @ f + d * best, "cap": np.array([f @ S @ f + d @ best**2])}
    text = f"var w[{n}]\nlet f = F.T @ (w - 1/{n})\n{goal}\nsubject to sum(w) <= 2"
    assert solved(text, **data).x == pytest.approx(best, rel=1e-6)
    assert compiled(text, **data)._instance.objective.cone.programme.entries < 10 * n * k
    with pytest.raises(fodsl.Error, match="needs a convex model"):
        compiled(text, **data | {"S": S * (2 - np.eye(k)) ** 3}).solve(method="clarabel")
