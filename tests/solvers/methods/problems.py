"""Problems whose minima are known, for the tests of the methods."""

from dataclasses import replace

import numpy as np

from fodsl.solvers.objective import Facts
from tests.solvers.objectives import Plain, iterates, quadratic


def rotated(eigenvalues, seed=0):
    """A symmetric matrix with these eigenvalues and random eigenvectors."""
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(eigenvalues),) * 2))[0]
    return basis * eigenvalues @ basis.T


def worst_case(n):
    """Nesterov's hardest quadratic with L = 1, and its minimiser."""
    A = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) / 4
    return quadratic(A, np.eye(n)[0] / 4, facts=Facts(True, True, 1.0, True)), 1 - np.arange(1, n + 1) / (n + 1)


def log_sum_exp(m, n, seed=0):
    """log Σ exp(Ax + b), whose rows are shifted so that the gradient vanishes at 0: it is bounded below."""
    random = np.random.default_rng(seed)
    A, b = random.standard_normal((m, n)), random.standard_normal(m)
    A -= np.exp(b) @ A / np.exp(b).sum()

    def value(x):
        return np.logaddexp.reduce(A @ x + b)

    facts = Facts(True, False, np.linalg.norm(A, 2) ** 2 / 2, True)
    return Plain(n, value, lambda x: np.exp(A @ x + b - value(x)) @ A, facts=facts)


def scaled(objective, factor):
    """The same problem in other units of the objective."""
    facts = objective.facts
    facts = replace(
        facts, lipschitz=facts.lipschitz and factor * facts.lipschitz, strong_convexity=factor * facts.strong_convexity
    )
    f, g, h = objective.f, objective.g, objective.h
    return replace(
        objective, f=lambda x: factor * f(x), g=lambda x: factor * g(x), h=lambda x: factor * h(x), facts=facts
    )


def path(name, objective, start, count, **settings):
    """The points of a run, from the start on, as the rows of a matrix."""
    return np.array([start, *(each.x for each in iterates(name, objective, start, count, **settings))], dtype=float)


def gaps(objective, points, minimiser):
    return np.array([objective.value(x) for x in points]) - objective.value(np.asarray(minimiser, dtype=float))
