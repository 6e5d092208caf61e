"""The Hessian of a model with few variables: at sample points, and enclosed on ever smaller boxes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fodsl.analysis.intervals.evaluate import apply
from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.analysis.structure.line import constants_of
from fodsl.analysis.structure.linear import dense
from fodsl.analysis.structure.parts import Composed, argument
from fodsl.base.arrays import Floats, Matrix, Vector
from fodsl.language.functions.intervals.arithmetic import total
from fodsl.language.functions.intervals.interval import EPS, Interval, enclose
from fodsl.language.functions.registry import ON_ARRAYS

MAX_VARIABLES = 8
MAX_ROWS = 5000
_TOLERANCE = 0.004
_ROUND_WORK = 20_000  # rows times boxes
_ROUNDS = 24


class _Term:
    def __init__(self, term: Composed) -> None:
        self.matrices = [dense(each) for each in term.matrices]
        self.offsets = [term.kept(term.space.origin.tabulate(term.loops, each)) for each in term.arguments]
        self.weight, self.formulas = term.constant(term.weight), list(term.hessian.values())
        self.constants = {node: term.constant(node) for node in constants_of(self.formulas)}
        self.count, self.products = term.count, []
        for j, k in term.hessian:
            outer = self.matrices[j][:, :, None] * self.matrices[k][:, None, :]
            self.products.append((outer if j == k else outer + outer.transpose(0, 2, 1)).reshape(term.count, -1))

    def at(self, points: Matrix) -> Any:
        leaves = self.constants | {argument(k): points @ A.T + b for k, (A, b) in enumerate(self._maps())}
        entries = apply(self.formulas, leaves.__getitem__, ON_ARRAYS)
        shape = len(points), self.count
        return sum(np.broadcast_to(self.weight * entry, shape) @ P for entry, P in zip(entries, self.products))

    def over(self, boxes: Interval) -> tuple[Floats, Floats]:
        """The middle and the radius."""
        leaves = self.constants | {
            argument(k): F.add(total(F.mul(boxes[:, None, :], A), axis=2), b) for k, (A, b) in enumerate(self._maps())
        }
        middle, radius, shape = np.zeros(()), np.zeros(()), (len(boxes.lo), self.count)
        for entry, P in zip(apply(self.formulas, lambda node: enclose(leaves[node])), self.products):
            entry = F.mul(self.weight, entry)
            lo, hi = np.broadcast_to(entry.lo, shape), np.broadcast_to(entry.hi, shape)
            middle = middle + (lo / 2 + hi / 2) @ P
            radius = radius + (hi / 2 - lo / 2 + EPS * (self.count + 1000) * np.maximum(-lo, hi)) @ abs(P)
        return middle, radius

    def _maps(self) -> Any:
        return zip(self.matrices, self.offsets)


class SmallHessian:
    def __init__(self, terms: Sequence[Composed], n: int) -> None:
        self._terms, self._n = [_Term(term) for term in terms if term.hessian], n

    def least_at(self, points: Matrix, sign: int) -> Vector:
        """The least eigenvalue of `sign` times each Hessian, raised by its rounding; ∞ outside the domain."""
        H = sign * self._matrices(sum(term.at(points) for term in self._terms), len(points))
        is_finite = np.isfinite(H).all(axis=(1, 2))
        values = np.linalg.eigvalsh(np.where(is_finite[:, None, None], H, 0.0))
        return np.where(is_finite, values[:, 0] + 1e-10 * abs(values).max(axis=1), np.inf)

    def _matrices(self, flat: Any, count: int) -> Any:
        return (flat + np.zeros((count, self._n**2))).reshape(count, self._n, self._n)

    def _least_over(self, boxes: Interval, sign: int) -> Vector:
        parts = [term.over(boxes) for term in self._terms]
        middle, radius = (self._matrices(sum(part[k] for part in parts), len(boxes.lo)) for k in (0, 1))
        is_finite = np.isfinite(middle + radius).all(axis=(1, 2))
        middle, radius = (np.where(is_finite[:, None, None], each, 0.0) for each in (sign * middle, radius))
        by_rows = np.linalg.eigvalsh(middle - radius.sum(axis=2)[:, :, None] * np.eye(self._n))[:, 0]
        by_norm = np.linalg.eigvalsh(middle)[:, 0] - np.linalg.eigvalsh(radius)[:, -1]
        error = 100 * EPS * (abs(middle) + radius).sum(axis=(1, 2))
        return np.where(is_finite, np.maximum(by_rows, by_norm) - error, -np.inf)

    def least_over(self, lower: Vector, upper: Vector, sign: int, enough: float) -> float:
        """A lower bound on the least eigenvalue all over a finite box. The search may stop once it reaches `enough`."""
        batch = int(np.clip(_ROUND_WORK / max(1, sum(term.count for term in self._terms)) / 4, 2, 256))
        width, lo, hi = upper - lower, lower[None], upper[None]
        while len(lo) < batch:
            lo, hi = _halved(lo, hi, width)
        kept_lo, kept_hi, bounds, best = lo[:0], hi[:0], np.zeros(0), np.inf
        for _ in range(_ROUNDS):
            bounds = np.append(bounds, self._least_over(Interval(lo, hi), sign))
            best = min(best, self.least_at((lo + hi) / 2, sign).min())
            kept_lo, kept_hi = np.vstack([kept_lo, lo]), np.vstack([kept_hi, hi])
            worst = np.argsort(bounds)[:batch]
            worst = worst[bounds[worst] < min(enough, best - _TOLERANCE * abs(best) if best < np.inf else best)]
            if not len(worst):
                break
            lo, hi = _halved(*_halved(kept_lo[worst], kept_hi[worst], width), width)
            least = float(bounds.min())
            kept_lo, kept_hi, bounds = (np.delete(each, worst, axis=0) for each in (kept_lo, kept_hi, bounds))
        else:
            return least
        return float(bounds.min())


def _halved(lo: Matrix, hi: Matrix, width: Vector) -> tuple[Matrix, Matrix]:
    """Each box, cut across its relatively longest side."""
    is_cut = np.arange(len(width)) == ((hi - lo) / width).argmax(axis=1)[:, None]
    middle = lo / 2 + hi / 2
    return np.vstack([lo, np.where(is_cut, middle, lo)]), np.vstack([np.where(is_cut, middle, hi), hi])
