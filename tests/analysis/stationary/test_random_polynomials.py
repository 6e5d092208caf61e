"""The two routes against each other, against Newton's method, and against roots computed to 50 digits."""

from fractions import Fraction
from itertools import product

import mpmath
import numpy as np
import pytest
import sympy

import fodsl
from fodsl.analysis.certify.derivatives import Derivatives
from fodsl.analysis.certify.krawczyk import kind_by_inertia
from fodsl.analysis.certify.search import BoxSearch

RADIUS = 3


def random_model(seed, size, degree):
    random, names = np.random.default_rng(seed), "xyz"[:size]
    terms = [
        "*".join([f"({random.integers(-30, 31) / 10})", *(f"{x}^{k}" for x, k in zip(names, powers) if k)])
        for powers in product(range(degree + 1), repeat=size)
        if 0 < sum(powers) <= degree
    ]
    return f"var {', '.join(f'{x} in [-{RADIUS}, {RADIUS}]' for x in names)} minimize {' + '.join(terms)}"


def newton_ends(problem, seed):
    for x in np.random.default_rng(seed).uniform(-RADIUS, RADIUS, (15, len(problem.x0))):
        for _ in range(25):
            x = x - (step := np.linalg.lstsq(problem.hessian(x), problem.gradient(x))[0])
            if abs(step).max() < 1e-12:
                break
        if abs(problem.gradient(x)).max() < 1e-10 and abs(x).max() < RADIUS:
            yield x


@pytest.mark.parametrize(("seed", "size", "degree"), [(0, 2, 3), (1, 2, 4), (2, 2, 4), (0, 3, 3), (1, 3, 3)])
def test_the_routes_agree_and_miss_nothing(stationary, seed, size, degree):
    text = random_model(seed, size, degree)
    result, problem = stationary(text), fodsl.parse(text).compile(backend="numpy")
    assert (result.method, result.complete, result.families) == ("algebraic", True, [])
    for end in newton_ends(problem, seed):
        assert any(np.allclose(end, point.x, atol=1e-8) for point in result.points)

    search = BoxSearch(Derivatives(problem._binding), problem.lower, problem.upper, np.ones(size, bool))
    search.subdivide(10**6, 300)
    assert not search.open and len(search.roots) == len(result.points)
    symbolic = fodsl.parse(text).to_sympy()
    for point in result.points:
        with mpmath.workdps(50):
            digits = sympy.nsolve(symbolic.gradient, symbolic.variables, list(point.x), prec=50)
        exact = [Fraction(str(each)) for each in digits]
        assert [float(each) for each in exact] == pytest.approx(point.x, rel=1e-15)
        (root,) = [
            root
            for root in search.roots
            if all(a <= x <= b for a, x, b in zip(root.lo.tolist(), exact, root.hi.tolist()))
        ]
        assert kind_by_inertia(root.negative, size) == point.verdict
        check = problem.check(point.x, certify=True)
        assert check.certified and check.verdict == point.verdict
        assert all(lo <= x <= hi for x, (lo, hi) in zip(exact, check.enclosure.values()))
