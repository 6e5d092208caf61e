"""Correct digits on NIST's 27 nonlinear regression problems: fodsl, SciPy and lmfit, each with its default options.

    FODSL_REFERENCE_DATA=FOLDER python -m benchmarks.nist [--perturbed 10] [--backend auto] [--verbose]

A run's digits are those of its worst parameter, capped at the 11 that NIST certifies. The peers get fodsl's residual
function and, by their default, take finite differences of it; two more rows give them the exact Jacobian and tight
tolerances. A perturbed start multiplies each value of a published one by exp(0.5·z), with z standard normal. It is
solved if the sum of squares comes within 1e-6 of the certified one, since some problems can swap their parameters.
"""

import argparse
import json
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import lmfit
import numpy as np
from scipy.optimize import least_squares

import fodsl

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
Answer = tuple[np.ndarray, np.ndarray]  # the values and their standard errors


def with_fodsl(problem: Any, start: np.ndarray) -> Answer:
    result = problem.solve(start=start)
    missing = np.full(len(start), np.nan)
    return (result.x, np.array(list(result.fit.stderr.values()), dtype=float)) if result.success else (missing, missing)


def with_scipy(problem: Any, start: np.ndarray, tuned: bool = False) -> Answer:
    options = {"jac": problem.jacobian, "x_scale": "jac", "max_nfev": 10_000, **TIGHT} if tuned else {}
    result = least_squares(problem.residuals, start, **options)
    inverse = np.linalg.pinv(result.jac)  # as curve_fit does
    return result.x, np.linalg.norm(inverse, axis=1) * np.sqrt(2 * result.cost / (len(result.fun) - len(start)))


def with_lmfit(problem: Any, start: np.ndarray, tuned: bool = False) -> Answer:
    def of_parameters(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[lmfit.Parameters], np.ndarray]:
        return lambda parameters: function(np.array(list(parameters.valuesdict().values())))

    parameters = lmfit.create_params(**{f"b{k}": value for k, value in enumerate(start)})
    options = {"Dfun": of_parameters(problem.jacobian), **TIGHT} if tuned else {}
    found = lmfit.minimize(of_parameters(problem.residuals), parameters, **options).params.values()
    return np.array([each.value for each in found]), np.array([each.stderr for each in found], dtype=float)


FITTERS = {
    "fodsl": with_fodsl,
    "SciPy": with_scipy,
    "lmfit": with_lmfit,
    "SciPy, tuned": partial(with_scipy, tuned=True),
    "lmfit, tuned": partial(with_lmfit, tuned=True),
}


def attempt(fitter: Callable[..., Answer], problem: Any, start: np.ndarray) -> Answer:
    try:
        return fitter(problem, start)
    except (ValueError, np.linalg.LinAlgError):  # the peers' way to give up on a residual that is not finite
        return np.full(len(start), np.nan), np.full(len(start), np.nan)


def digits(found: np.ndarray, certified: list[float]) -> float:
    error = np.max(np.abs(found - certified) / np.abs(certified))
    return float(np.clip(-np.log10(error), 0, 11)) if np.isfinite(error) else 0.0


def perturbed_starts(problem: Any, published: list[list[float]], count: int) -> list[np.ndarray]:
    random = np.random.default_rng(0)
    starts = [start * np.exp(0.5 * random.standard_normal(len(start))) for start in published for _ in range(count)]
    return [start for start in starts if np.isfinite(problem.value(start))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--perturbed", type=int, default=10, help="random starts around each published one")
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--verbose", action="store_true", help="the digits of every run")
    arguments = parser.parse_args()
    if "FODSL_REFERENCE_DATA" not in os.environ:
        parser.error("set FODSL_REFERENCE_DATA to the folder that holds nist/")
    folder = Path(os.environ["FODSL_REFERENCE_DATA"], "nist")
    warnings.simplefilter("ignore")

    values, errors, solved = ({fitter: [] for fitter in FITTERS} for _ in range(3))
    for name, certified in json.loads((folder / "certified.json").read_text()).items():
        problem = fodsl.load(folder / f"{name}.fo").compile(backend=arguments.backend)
        others = perturbed_starts(problem, certified["starts"], arguments.perturbed)
        for label, fitter in FITTERS.items():
            for start in certified["starts"]:
                x, stderr = attempt(fitter, problem, np.array(start))
                values[label].append(digits(x, certified["values"]))
                if name != "Lanczos1":  # its residuals are below the rounding of doubles
                    errors[label].append(digits(stderr, certified["stderr"]))
            for start in others:
                x, _ = attempt(fitter, problem, start)
                reached = np.isfinite(x).all() and 2 * problem.value(x) <= certified["rss"] * (1 + 1e-6) + 1e-20
                solved[label].append(reached)
        if arguments.verbose:
            print(f"{name:10}", *(f"{label}: {each[-2]:4.1f} {each[-1]:4.1f} " for label, each in values.items()))

    print(
        "| fitter | runs with 4 digits | with 6 | mean digits | worst | worst of the errors | perturbed starts solved |"
    )
    print("| --- " * 7 + "|")
    for label in FITTERS:
        found = np.array(values[label])
        cells = [label, (found >= 4).sum(), (found >= 6).sum(), f"{found.mean():.1f}", f"{found.min():.1f}"]
        cells += [f"{min(errors[label]):.1f}", f"{sum(solved[label])} of {len(solved[label])}"]
        print("| " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    main()
