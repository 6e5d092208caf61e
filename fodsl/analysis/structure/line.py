"""The range of a formula in one argument, made tight by subdividing, also on the whole real line."""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from fodsl.analysis.intervals.evaluate import apply
from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.analysis.structure.formulas import Degrees, summands
from fodsl.analysis.structure.parts import argument, largest
from fodsl.analysis.structure.tails import ON_TAILS, Tail, collapse
from fodsl.base.arrays import Floats, Indices, Vector
from fodsl.language.functions.intervals.interval import Interval, Truth, enclose, narrowed
from fodsl.language.graph import build
from fodsl.language.graph.calculus import pull_back
from fodsl.language.graph.nodes import Call, Node, Number
from fodsl.language.graph.walk import postorder

_TOLERANCE = 0.003
_FAR = 2.0**50
_KNOTS = np.concatenate([-(2.0 ** np.arange(50, -31, -1)), [0.0], 2.0 ** np.arange(-30, 51)])
_MAX_KINDS = 48
_MAX_CELLS = 600  # that are split in one round
_SPLIT = 8
_ROUNDS = 9


def span(values: Any) -> Any:
    """One interval or condition that covers all these constants."""
    a = enclose(values)
    if isinstance(a, Truth):
        return Truth(np.all(a.surely), np.any(a.possibly))
    return Interval(np.min(a.lo), np.max(a.hi))


def tight_range(formula: Node, t: Interval, constant: Callable[[Node], Any], count: int) -> Interval:
    """For each of `count` rows, which differ in the range of the argument and in the constants."""
    parts = _waves_apart(formula)
    constants = {node: constant(node) for node in constants_of(parts)}
    columns = [t.lo, t.hi, *constants.values()]
    first, kind = _kinds([np.broadcast_to(each, count) for each in columns if np.ndim(each)])
    if first is None:
        return _search(parts, span(t)[None], {node: span(values) for node, values in constants.items()}, 1)[0]

    def pick(values: Any) -> Any:
        return np.broadcast_to(values, count)[first]

    own = {node: enclose(pick(values) if np.ndim(values) else values) for node, values in constants.items()}
    return _search(parts, Interval(pick(t.lo), pick(t.hi)), own, len(first))[kind]


def _waves_apart(formula: Node) -> list[Node]:
    """A sum as its other terms and its periodic ones, which cells wider than a period would enclose one by one."""
    terms = [build.mul(weight, part) for _, weight, part in summands(formula, 0, {}) or ()]
    periodic = [term for term in terms if _waves(term)]
    others = build.total(term for term in terms if term not in periodic)
    return [others, build.total(periodic)] if periodic and others.varies else [formula]


def _kinds(columns: list[Vector]) -> tuple[Any, Any]:
    """A first row of each kind and each row's kind; None where there are too many kinds."""
    if not columns:
        return np.zeros(1, int), 0
    code = np.zeros(len(columns[0]), int)
    for column in columns:
        if len(np.unique(column[:1000])) > _MAX_KINDS:
            return None, None
        _, own = np.unique(column, return_inverse=True)
        _, first, code = np.unique(code * len(own) + own, return_index=True, return_inverse=True)
    return (first, code) if len(first) <= _MAX_KINDS else (None, None)


def _search(parts: list[Node], t: Interval, constants: Mapping[Node, Any], kinds: int) -> Interval:
    periodic = _search(parts[1:], t, constants, kinds) if parts[1:] else None

    def at(value: Any, kind: Indices, *operations: Any) -> Interval:
        def leaf(node: Node) -> Any:
            return value if node.varies else _rows(constants[node], kind)

        first, *waves = map(collapse, apply(parts, leaf, *operations))
        return F.add(first, narrowed(waves[0], periodic.lo[kind], periodic.hi[kind])) if periodic else first

    lo, hi = _one_period(parts[0], t, constants)
    low, high = np.full(kinds, np.inf), np.full(kinds, -np.inf)

    def settle(kind: Indices, values: Interval) -> None:
        np.minimum.at(low, kind, values.lo)
        np.maximum.at(high, kind, values.hi)

    for side, reach in ((-1, -lo), (1, hi)):
        if len(kind := np.flatnonzero(reach > _FAR)):
            settle(kind, at(Tail(enclose(side * _FAR), 1.0), kind, ON_TAILS))
    knots = np.clip(_KNOTS, *(np.clip(end, -_FAR, _FAR)[:, None] for end in (lo, hi)))
    kind, place = np.nonzero((knots[:, :-1] < knots[:, 1:]) | (np.arange(len(_KNOTS) - 1) == 0))
    left, right = knots[kind, place], knots[kind, place + 1]
    least, most = np.full(kinds, np.inf), np.full(kinds, -np.inf)  # no subdivision can get inside these
    for remaining in range(_ROUNDS, -1, -1):
        middle = (left + right) / 2
        both = at(Interval(np.array([left, middle]), np.array([right, middle])), kind)
        cells, samples = (
            Interval(*(np.broadcast_to(end, (2, len(kind)))[k] for end in (both.lo, both.hi))) for k in (0, 1)
        )
        for sign, best, ends in ((-1, least, samples.lo), (1, most, samples.hi)):
            (np.maximum if sign > 0 else np.minimum).at(best, kind[np.isfinite(ends)], ends[np.isfinite(ends)])
        size = np.where((low == -np.inf) | (high == np.inf), 0.0, np.maximum(abs(least), abs(most)))[kind]
        excess = np.fmax(
            _excess(cells.hi, np.maximum(most, high)[kind], size),
            _excess(-cells.lo, -np.minimum(least, low)[kind], size),
        )
        excess[np.isnan(excess)] = 0
        is_open = np.zeros(len(kind), bool)
        is_open[np.argsort(-excess)[: min(_MAX_CELLS * bool(remaining), int((excess > 1).sum()))]] = True
        settle(kind[~is_open], cells[~is_open])
        if not is_open.any():
            break
        cuts = np.linspace(left[is_open], right[is_open], _SPLIT + 1, axis=1)
        kind, left, right = np.repeat(kind[is_open], _SPLIT), cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    return Interval(low, high)


def _excess(bound: Vector, best: Vector, size: Vector) -> Vector:
    """By how many tolerances an upper bound passes the best that can still be had. A wrong sign always counts."""
    slack = _TOLERANCE * np.where(best < 0, np.maximum(-best, 1e-9 * size), np.maximum(best, 0.01 * size))
    return np.where((best <= 0) & (bound > 0), np.fmax((bound - best) / slack, 2.0), (bound - best) / slack)


def _rows(value: Any, kind: Indices) -> Any:
    if isinstance(value, Truth):
        return Truth(value.surely[kind], value.possibly[kind]) if np.ndim(value.surely) else value
    return value[kind] if value.shape else value


def _waves(formula: Node) -> list[Node]:
    """Its sines and cosines of affine arguments, if it moves through them alone."""
    degree = Degrees()

    def is_wave(node: Node) -> bool:
        return isinstance(node, Call) and node.name in ("sin", "cos") and degree(node.arguments[0]) == 1

    waves = largest(formula, is_wave)
    return waves if all(map(is_wave, waves)) else []


def _one_period(formula: Node, t: Interval, constants: Mapping[Node, Any]) -> tuple[Floats, Floats]:
    """The ends of the argument's range, cut to one period if the formula has one."""
    if not (waves := _waves(formula)):
        return t.lo, t.hi
    rates = [pull_back([(wave.children[0], build.ONE)]).get(argument(0), build.ZERO) for wave in waves]
    multiples = [_multiple(rate) for rate in rates]
    units = {unit for _, unit in multiples}
    if len(units) > 1 or not all(factor for factor, _ in multiples):
        return t.lo, t.hi
    unit = units.pop()
    if unit is not build.ONE and unit not in constants:
        return t.lo, t.hi
    common = Fraction(math.gcd(*(f.numerator for f, _ in multiples)), math.lcm(*(f.denominator for f, _ in multiples)))
    period = 6.3 / float(common) / (1.0 if unit is build.ONE else constants[unit].least_magnitude)
    is_long = t.hi - t.lo > period
    return np.where(is_long, 0.0, t.lo), np.where(is_long, period, t.hi)


def _multiple(rate: Node) -> tuple[Fraction, Node]:
    match rate:
        case Number(Fraction() as value):
            return value, build.ONE
        case Call("mul" | "scale", (Number(Fraction() as value), unit)):
            return value, unit
    return Fraction(1), rate


def constants_of(formulas: list[Node]) -> list[Node]:
    return [node for node in postorder(formulas, lambda node: node.varies) if not node.varies]
