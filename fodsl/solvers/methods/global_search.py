"""Random searches of the whole box, each followed by a local method from the best point found."""

import math
from collections.abc import Iterator

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.solvers.methods.iterate import Iterate, Run
from fodsl.solvers.methods.lbfgs import lbfgs
from fodsl.solvers.methods.nelder_mead import nelder_mead
from fodsl.solvers.methods.options import Count
from fodsl.solvers.methods.oracle import Oracle
from fodsl.solvers.methods.registry import method
from fodsl.solvers.methods.steps.line import finite_value

COOLING = 1e-5  # the last temperature over the first

Candidates = Iterator[tuple[Vector, float]]  # the lowest point of each round, and its value


@method("annealing", needs={"gradient", "finite_bounds"}, takes={"bounds", "kinks"})
def annealing(f: Oracle, x: Vector, *, rounds: Count = 300) -> Run:
    """Simulated annealing inside the bounds, then a local polish."""
    return (yield from _explore_and_polish(f, x, _anneal(f, x, rounds)))


@method("genetic", needs={"gradient", "finite_bounds"}, takes={"bounds", "kinks"})
def genetic(f: Oracle, x: Vector, *, generations: Count = 150, population: Count | None = None) -> Run:
    """A population that evolves inside the bounds by differential mutation and crossover, then a local polish."""
    size = max(population or min(30 + 5 * x.size, 200), 4)
    return (yield from _explore_and_polish(f, x, _evolve(f, x, generations, size)))


def _explore_and_polish(f: Oracle, x: Vector, candidates: Candidates) -> Run:
    lowest = f.value(x)
    for candidate, value in candidates:
        if value < lowest:
            x, lowest = candidate, value
        yield Iterate(x, lowest, exploring=True)
    yield Iterate(x, lowest)
    smooth = not f.objective.nonsmooth and f.objective.composite is None
    return (yield from lbfgs(f, x) if smooth else nelder_mead(f, x, size=1e-2))


def _anneal(f: Oracle, x: Vector, rounds: int) -> Candidates:
    """Metropolis moves of one variable at a time, at lengths from the whole box down to a thousandth of it."""
    samples, values = _sample(f, x, 50)
    x, value = samples[values.argmin()], float(values.min())
    # The spread of the values sets the temperature, so the objective's units don't matter.
    spread = float(np.median(values[values < math.inf])) - value
    moves = min(10 * x.size, 500)
    for round_number in range(rounds):
        temperature = spread * COOLING ** (round_number / rounds)
        jumps = f.random.uniform(-1, 1, moves) * 1e-3 ** (f.random.random(moves) ** 2)
        lowest = x, value
        for i, jump, luck in zip(f.random.integers(x.size, size=moves), jumps, f.random.exponential(size=moves)):
            trial = x.copy()
            trial[i] += jump * (f.upper[i] - f.lower[i])
            trial = _reflected(f, trial)
            if (trial_value := finite_value(f, trial)) <= value + temperature * luck:
                x, value = trial, trial_value
                lowest = (x, value) if value < lowest[1] else lowest
        yield lowest


def _evolve(f: Oracle, x: Vector, generations: int, size: int) -> Candidates:
    """Each member has a child, and the better of the two survives (Storn and Price 1997)."""
    members, values = _sample(f, x, size)
    for _ in range(generations):
        a, b, c = (f.random.permutation(members) for _ in range(3))
        mutants = a + f.random.uniform(0.4, 1.0, (size, 1)) * (b - c)
        # Children that change few genes suit separable problems, and those that change most suit valleys.
        crossed = f.random.random(members.shape) < f.random.choice([0.1, 0.9], (size, 1))
        crossed[np.arange(size), f.random.integers(x.size, size=size)] = True
        children = _reflected(f, np.where(crossed, mutants, members))
        child_values = np.array([finite_value(f, child) for child in children])
        members = np.where((child_values <= values)[:, None], children, members)
        values = np.minimum(child_values, values)
        yield members[values.argmin()], float(values.min())


def _sample(f: Oracle, x: Vector, count: int) -> tuple[Matrix, Vector]:
    """The start and uniform points of the box, with their values."""
    points = np.vstack([x, f.project(f.lower + f.random.random((count - 1, x.size)) * (f.upper - f.lower))])
    return points, np.array([finite_value(f, point) for point in points])


def _reflected(f: Oracle, x: Vector) -> Vector:
    return f.project(2 * f.project(x) - x)
