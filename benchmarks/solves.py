"""Whole solves, with fodsl's check included: beside scikit-learn, and the classical suite beside L-BFGS-B and Ipopt."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize
from sklearn.linear_model import Lasso, LogisticRegression

import fodsl
from benchmarks.kernels import logistic_data
from benchmarks.timing import Row, Runner, least_times, print_table, race

SUITE = Path(__file__).parents[1] / "tests" / "suite"
SAME_OBJECTIVE = 1e-9


def solved(problem: Any, **settings: Any) -> float:
    result = problem.solve(**settings)
    assert result.success, result.message
    return result.objective


def afresh(problem: Any) -> Runner:
    """As a peer does, each run starts from the data: nothing that an earlier one found out about it is kept."""
    return lambda: solved(problem.update())


def loosest(problem: Any, fit: Callable[[float], Any]) -> Runner:
    """The peer at the loosest tolerance that still reaches fodsl's objective."""
    best = solved(problem)
    tol = next(tol for tol in 10.0 ** -np.arange(2, 14) if problem.value(fit(tol)) <= best * (1 + SAME_OBJECTIVE))
    return lambda: problem.value(fit(tol))


def ridge_logistic(rows: int = 200_000) -> Iterator[Row]:
    text = "data A[m, n], y[m] var w[n] minimize sum(softplus(-y*(A @ w))) + sumsq(w)/2"
    for kind, columns, per_row in (("dense", 100, None), ("sparse", 20_000, 30)):
        A, y, _ = logistic_data(rows, columns, per_row)
        problem = fodsl.parse(text).compile({"A": A, "y": y}, backend="c")

        def fit(tol: float, A: Any = A, y: Any = y) -> Any:
            return LogisticRegression(fit_intercept=False, tol=tol, max_iter=10_000).fit(A, y).coef_[0]

        work = f"ridge logistic regression, {kind} {rows:,} × {columns:,}"
        yield race(work, 1, afresh(problem), {"scikit-learn": loosest(problem, fit)}, rounds=3, rtol=SAME_OBJECTIVE)


def lasso(rows: int = 20_000, columns: int = 1000, weight: float = 0.05) -> Row:
    draw = np.random.default_rng(0)
    A = draw.normal(size=(rows, columns)) + 0.3 * draw.normal(size=(rows, 1))
    y = A[:, :50] @ draw.normal(size=50) + draw.normal(size=rows)
    text = f"data A[m, n], y[m] var w[n] minimize sumsq(A @ w - y)/(2*m) + {weight}*norm1(w)"
    problem = fodsl.parse(text).compile({"A": A, "y": y}, backend="c")
    peer = loosest(problem, lambda tol: Lasso(weight, fit_intercept=False, tol=tol, max_iter=10**5).fit(A, y).coef_)
    return race(
        f"a lasso, {rows:,} × {columns:,}", 1, afresh(problem), {"scikit-learn": peer}, rounds=3, rtol=SAME_OBJECTIVE
    )


def suite() -> Row:
    """The problems without general constraints. The peers use fodsl's compiled derivatives."""
    expected = {
        name: each
        for name, each in json.loads((SUITE / "expected.json").read_text()).items()
        if each["kind"] != "constrained"
    }
    problems = {name: fodsl.load(SUITE / f"{name}.fo").compile(backend="c") for name in expected}

    def lbfgsb(problem: Any, **options: float) -> float:
        bounds = Bounds(problem.lower, problem.upper)
        function = problem.value_and_gradient
        return minimize(function, problem.x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun

    def over_all(solver: Callable[[Any], float]) -> tuple[str, Runner]:
        found = {name: solver(problem) for name, problem in problems.items()}
        best = {name: max([each["f_best"], *each["f_local"]]) for name, each in expected.items()}
        reached = sum(found[name] <= value + 1e-6 * abs(value) + 1e-10 for name, value in best.items())
        return f"reaches {reached}", lambda: list(map(solver, problems.values()))

    solvers = {
        "fodsl": solved,
        "L-BFGS-B": lbfgsb,
        "L-BFGS-B, tight": lambda problem: lbfgsb(problem, ftol=1e-15, gtol=1e-10),
        "Ipopt": lambda problem: problem.solve("ipopt").objective,
    }
    runs = {name: over_all(solver) for name, solver in solvers.items()}
    times = least_times({name: run for name, (_, run) in runs.items()}, 3)
    peers = {f"{name} ({runs[name][0]})": times[name] for name in solvers if name != "fodsl"}
    return Row(f"{len(problems)} classical problems (fodsl {runs['fodsl'][0]})", times["fodsl"], peers, 1)


def rows() -> Iterator[Row]:
    yield from ridge_logistic()
    yield lasso()
    yield suite()


if __name__ == "__main__":
    print_table(rows())
