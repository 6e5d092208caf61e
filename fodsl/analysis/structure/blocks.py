"""Bounds the Hessian of one term from below, by constant matrices."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fodsl.analysis.intervals.evaluate import apply
from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.analysis.structure.formulas import summands
from fodsl.analysis.structure.line import constants_of, span, tight_range
from fodsl.analysis.structure.linear import Unknown, dense, from_entries, is_dense, stack
from fodsl.analysis.structure.parts import Composed, CurvedPart, argument, inlined, largest, replaced, stripped
from fodsl.analysis.structure.region import Region, Space
from fodsl.analysis.structure.repeated import repeated_block
from fodsl.analysis.structure.spectrum import GramBlock, least_eigenvalue
from fodsl.language.functions.intervals.interval import Interval, enclose, narrowed
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula
from fodsl.language.graph.nodes import Call, Loop, Node, Number, Read
from fodsl.language.graph.walk import open_reduction, postorder, unfold

_ROW_WORK = 500_000  # interval operations, past which one interval stands for all rows
_PAIRS_WORK = 2e9
UNBOUNDED = "no bound on its curvature was found"


class Bends:
    """The weighted second derivatives of a composed term, enclosed row by row."""

    def __init__(self, term: Composed, ranges: Sequence[Interval]) -> None:
        self.term, self._ranges = term, ranges

    @classmethod
    def on(cls, term: Composed, region: Region) -> "Bends":
        moves = any(entry.varies for entry in term.hessian.values())
        return cls(term, [term.kept(region.tabulate(term.loops, each)) for each in term.arguments if moves])

    @cached_property
    def entries(self) -> dict[tuple[int, int], Interval]:
        term, formulas = self.term, [entry for entry in self.term.hessian.values() if entry.varies]
        constants = {node: term.constant(node) for node in constants_of(formulas)}
        leaves = constants | {argument(k): each for k, each in enumerate(self._ranges)}
        is_long = term.count * len(postorder(formulas, lambda node: node.varies)) > _ROW_WORK
        found = dict(zip(formulas, apply(formulas, lambda node: (span if is_long else enclose)(leaves[node]))))
        if formulas and len(self._ranges) == 1:
            found[formulas[0]] = self._tightened(formulas[0], found[formulas[0]])
        weight = term.constant(term.weight)
        return {
            place: F.mul(weight, found[entry]) if entry.varies else enclose(weight * term.constant(entry))
            for place, entry in term.hessian.items()
        }

    def _tightened(self, second: Node, plain: Interval) -> Interval:
        t = self._ranges[0]
        match self.term.formula:
            case Call(name, (Read(),)):
                plain = narrowed(plain, *FUNCTIONS[name].second_derivative_range)
                if np.all(np.isinf(t.lo) & np.isinf(t.hi)):
                    return plain
        moving = [child for node in postorder([second]) for child in node.children if child.varies]
        if len(moving) == len(set(moving)):  # an argument that occurs once gives its exact range
            return plain
        tight = tight_range(second, t, self.term.constant, self.term.count)
        return narrowed(plain, tight.lo, tight.hi)

    def weights(self, sign: int, is_convex: bool) -> dict[tuple[int, int], Any]:
        """A symmetric matrix for each row that lies below `sign` times its Hessian by the arguments."""
        entries = {place: each if sign > 0 else F.neg(each) for place, each in self.entries.items()}
        count = len(self.term.arguments)
        found: dict[tuple[int, int], Any] = {
            (k, k): entries[k, k].lo if (k, k) in entries else 0.0 for k in range(count)
        }
        crossed: list[Any] = [0.0] * count
        for (j, k), entry in entries.items():
            if j < k:
                found[j, k] = np.where(entry.lo == entry.hi, entry.lo, entry.lo / 2 + entry.hi / 2)
                radius = F.sub(entry, found[j, k]).magnitude
                for each in (j, k):
                    found[each, each] = F.sub(found[each, each], radius).lo
                    crossed[each] = crossed[each] + abs(found[j, k])
        if is_convex and self._ranges:
            helps = np.all(np.broadcast_arrays(*(found[k, k] > crossed[k] for k in range(count))), axis=0)
            found = {place: np.where(helps, each, 0.0) for place, each in found.items()}
        if not all(np.isfinite(each).all() for each in found.values()):
            raise Unknown(UNBOUNDED)
        return found

    def blocks(self, sign: int, is_convex: bool) -> list[GramBlock]:
        return [self.term.block(d, j, k) for (j, k), d in self.weights(sign, is_convex).items() if np.any(d)]


class Radial:
    """Terms φ(‖Ax + b‖) with a smooth, even φ. By its argument, the Hessian of one has the eigenvalues φ″(r) and
    φ′(r)/r, and the second is a mean of φ″."""

    def __init__(self, region: Region, part: CurvedPart) -> None:
        space, outer = region.space, part.loops
        core = inlined(space, part.core, unroll=False)
        square, *others = dict.fromkeys(map(stripped, largest(core, lambda node: space.degree(node) <= 2)))
        if others or not ix.is_box(outer) or space.degree(square) != 2:
            raise Unknown
        self._squares: list[Composed] = []
        self._step, self._count = ix.flatten(outer, [loop.count for loop in outer]), space.constants.steps(outer)
        offset: Node = build.ZERO
        for loops, weight, summand in summands(square, ix.next_level(outer), space.notes) or [((), build.ONE, square)]:
            match summand:
                case Call("pow", (u, Number(2))):
                    counted = build.where(build.truth(part.weight), weight, 0)
                    self._squares.append(Composed(space, outer + loops, counted, u, [u]))
                case _ if not (summand.varies or loops):
                    offset = build.add(offset, build.mul(weight, summand))
                case _:
                    raise Unknown
        signs = np.unique(np.hstack([np.sign(each.constant(each.weight)) for each in self._squares]))
        if len(signs) != 1 or abs(signs[0]) != 1:
            raise Unknown
        along = replaced(core, {square: build.add(offset, build.mul(int(signs[0]), build.power(argument(0), 2)))})
        term = Composed(space, outer, part.weight, along, [argument(0)])
        radii = Interval(0.0, F.sqrt(F.abs(F.sub(region.range(square), region.range(offset)))).hi)
        # The mean runs from r = 0 on, which a fixed variable may keep the term itself from reaching.
        if np.any(apply([along], lambda node: radii if node.varies else term.constant(node))[0].nonsmooth):
            raise Unknown
        self._bends = Bends(term, [radii])

    def blocks(self, sign: int, is_convex: bool) -> list[GramBlock]:
        d = np.zeros(self._count)
        d[self._bends.term.constant(self._step)] = self._bends.weights(sign, is_convex)[0, 0]
        squares = self._squares if d.any() else []
        return [each.block(d[each.constant(self._step)] * abs(each.constant(each.weight)), 0, 0) for each in squares]


class LogSumExp:
    """A term `w·log Σ exp(aₖx + bₖ)`. Its Hessian is the covariance of the rows aₖ under some distribution."""

    def __init__(self, region: Region, part: CurvedPart) -> None:
        self._space, self._part = region.space, part
        self._exponents = self._open(part.loops, part.core)

    def _open(self, loops: tuple[Loop, ...], node: Node) -> list[tuple[tuple[Loop, ...], Node]]:
        match node := unfold(node, self._space.notes):
            case _ if self._space.degree(node) <= 1:
                return [(loops, node)]
            case Call("logaddexp", parts):
                return [found for each in parts for found in self._open(loops, each)]
            case Call("softplus", (u,)):
                return [(loops, build.ZERO), *self._open(loops, u)]
            case Read(Formula(_, "logsumexp") as array, position):
                over, body = open_reduction(array, position, ix.next_level(loops), self._space.notes)
                return self._open(loops + over, body)
        raise Unknown

    def blocks(self, sign: int, is_convex: bool) -> list[GramBlock]:
        if is_convex:
            return []
        space, part = self._space, self._part
        weights = [sign * space.constants.tabulate(loops, part.weight) for loops, _ in self._exponents]
        d = np.minimum(np.concatenate(weights), 0.0)
        if not len(d):
            return []
        if part.loops and len(weights) == 1 and (block := repeated_block(space, *self._exponents[0], d / 2)):
            return [block]
        A = stack([space.maps.rows(*each) for each in self._exponents])
        if space.constants.steps(part.loops) == 1:
            used = np.flatnonzero(abs(A).sum(axis=0))
            unit = from_entries(np.arange(len(used)), used, np.ones(len(used)), (len(used), A.shape[1]))
            return [GramBlock(d[0] * _largest_variance(A), unit)] if len(used) else []
        return [GramBlock(d / 2, A - _means(space, part.loops, self._exponents, A) if is_dense(A) else A)]


def _means(space: Space, loops: tuple[Loop, ...], exponents: Sequence[tuple[tuple[Loop, ...], Node]], A: Any) -> Any:
    """For each row, the mean of the rows in its sum: the covariance is at most half the scatter about it (Böhning)."""
    steps = [np.concatenate([space.constants.tabulate(own, loop) for own, _ in exponents]) for loop in loops]
    _, group, counts = np.unique(steps, axis=1, return_inverse=True, return_counts=True)
    sums = np.zeros((len(counts), A.shape[1]))
    np.add.at(sums, group.ravel(), A)
    return (sums / counts[:, None])[group.ravel()]


def _largest_variance(A: Any) -> float:
    """Along any direction it is at most a quarter of the squared distance between the two farthest rows."""
    m, n = A.shape
    if m * m * (n + 30) <= _PAIRS_WORK:
        A = dense(A)
        A = A - A.mean(axis=0)
        squares = (A * A).sum(axis=1)
        chunks = (slice(k, k + 256) for k in range(0, m, 256))
        return max((squares[k, None] + squares - 2 * A[k] @ A.T).max() for k in chunks) / 4 * (1 + 1e-10)
    A = A - A.mean(axis=0) if is_dense(A) else A
    return min((A * A).sum(axis=1).max() * (1 + 1e-10), -least_eigenvalue([GramBlock(np.array(-0.5), A)], n).value)
