"""Operations on dense MX columns, with NumPy's results where CasADi's own differ."""

import math
from collections.abc import Callable
from functools import partial

import casadi
import numpy as np
from casadi import MX
from numpy.typing import ArrayLike

from fodsl.base.arrays import Indices
from fodsl.language.functions.registry import FUNCTIONS


def column(values: ArrayLike) -> MX:
    """Numbers as a constant, in row-major order."""
    return MX(casadi.DM(np.asarray(values, float).reshape(-1, 1)))


def broadcast(value: MX, count: int) -> MX:
    return value if value.numel() == count else casadi.repmat(value, count, 1)


def gather(values: MX, places: ArrayLike) -> MX:
    return casadi.vec(values.nz[np.ravel(places).tolist()])


def scatter(values: MX, places: Indices, length: int) -> MX:
    """A vector of this length, with each value added at its place."""
    if length == 1:
        return casadi.sum1(values)
    if len(places) == length and (np.bincount(places, minlength=length) == 1).all():
        return gather(values, np.argsort(places))
    adding = casadi.Sparsity(length, len(places), list(range(len(places) + 1)), places.tolist())
    return casadi.densify(casadi.mtimes(casadi.DM.ones(adding), values))


def scatter_largest(values: MX, places: Indices, length: int) -> MX:
    """Like scatter, but it keeps the largest, by halving a table with a column for each place."""
    order, counts = np.argsort(places, kind="stable"), np.bincount(places, minlength=length)
    table = np.full((int(counts.max()), length), len(places))
    table[np.arange(len(places)) - (np.cumsum(counts) - counts)[places[order]], places[order]] = order
    values, height = gather(casadi.vertcat(values, -math.inf), table), len(table)
    while height > 1:
        half = (height + 1) // 2
        values, height = larger(values[: half * length], values[(height - half) * length :]), half
    return values


def scale(a: MX, b: MX) -> MX:
    return casadi.if_else(casadi.logic_or(a == 0, b == 0), 0, a * b)


def larger(a: MX, b: MX) -> MX:
    """Unlike fmax, it passes NaN on."""
    return casadi.if_else(b <= a, a, casadi.if_else(a < b, b, math.nan))


def _remainder(a: MX, b: MX) -> MX:
    rest = casadi.fmod(a, b)
    return casadi.if_else(casadi.sign(rest) * casadi.sign(b) < 0, rest + b, rest)


def product(a: MX, b: MX) -> MX:
    """a @ b, where a term with a factor of 0 is 0 whatever its other factor is. Sparse sides stay sparse."""

    def parts(side: MX) -> list[MX]:
        entries = casadi.vec(side.nz[:])
        finite = casadi.fabs(entries) < math.inf
        found = casadi.if_else(finite, entries, 0), casadi.logic_not(finite), entries != 0
        return [MX(side.sparsity(), casadi.densify(each)) for each in found]

    (a_finite, a_wild, a_used), (b_finite, b_wild, b_used) = parts(a), parts(b)
    spoilt = casadi.densify(a_wild @ b_used + a_used @ b_wild)
    return casadi.if_else(spoilt > 0, casadi.densify(a @ b), casadi.densify(a_finite @ b_finite))


def scan(source: MX, links: MX | None, places: Indices) -> MX:
    """`y[k] = links[k]·y[k − 1] + source[k]` down the rows of a table of places, by doubling the reach of each."""
    step = 1
    while step < len(places):
        earlier = np.full(places.size, places.size)
        earlier[places[step:]] = places[:-step]
        before = gather(casadi.vertcat(source, 0), earlier)
        source = source + (before if links is None else scale(links, before))
        links = None if links is None else scale(links, gather(casadi.vertcat(links, 0), earlier))
        step *= 2
    return source


_OWN: dict[str, Callable[..., MX]] = {
    "scale": scale,
    "max": larger,
    "min": lambda a, b: -larger(-a, -b),
    "mod": _remainder,
    "floordiv": lambda a, b: casadi.floor((a - _remainder(a, b)) / b + 0.5),
}


def operation(name: str) -> Callable[..., MX] | None:
    """None where CasADi lacks it."""
    spelling = FUNCTIONS[name].casadi
    if callable(spelling):
        return partial(spelling, casadi)
    return _OWN.get(name) or (getattr(casadi, spelling) if spelling else None)
