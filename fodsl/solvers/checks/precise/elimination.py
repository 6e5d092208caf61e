"""Gaussian elimination on two versions of one system, which differ by rounding. Where they disagree, there is a 0."""

from decimal import Context, Decimal

import numpy as np

from fodsl.base.arrays import Decimals, Floats, Mask, Vector

AGREEMENT = Decimal("1e-3")  # rounding errors agree this well only by a rare chance
NO_DIGITS = Decimal("1e-85")  # of the first pivot: what an exact 0 leaves in the arithmetic's own rounding
LARGE = 1e-6  # beside the largest term, 1: no rounding error, even if the versions still differ on it
DIAGONAL = 0.5  # a pivot on the diagonal is preferred at this share of the largest, as it shows a curvature's sign
_ROUGHLY = np.frompyfunc(Context(6, traps=[]).abs, 1, 1)


def sizes(values: Decimals) -> Floats:
    """Magnitudes as doubles, with no underflow to 0."""
    rough = np.asarray(_ROUGHLY(values)).astype(float)  # fewer digits convert faster
    return np.where(values.astype(bool), np.clip(rough, 1e-300, 1e300), 0.0)


def is_significant(pair: Decimals) -> Mask:
    return np.asarray((pair[0] != 0) & (np.abs(pair[0] - pair[1]) <= AGREEMENT * np.abs(pair[0])), bool)


class Elimination:
    """Of `pair[k] = [K | r]`, with complete pivoting, so that the stiff directions come first. It uses the pair up."""

    def __init__(self, pair: Decimals) -> None:
        self._pair, count = pair, pair.shape[1]
        self.rows: list[int] = []
        self.columns: list[int] = []
        self.agrees = True  # on every pivot
        self.is_exact = True  # whatever was taken for 0 is 0 for the data as given, and not just within their rounding
        size, self._open = sizes(pair[0, :, :-1]), np.ones((2, count), bool)
        while size.any():
            i, j = map(int, np.unravel_index(size.argmax(), size.shape))
            if size.diagonal().max() >= DIAGONAL * size[i, j]:
                i = j = int(size.diagonal().argmax())
            agrees = bool(is_significant(pair[:, i, j : j + 1])[0])
            if agrees or (size[i, j] > LARGE and pair[1, i, j]):
                self.agrees &= agrees
                self._eliminate(i, j, size)
            else:
                self._clear(size)
        self.pivots: Decimals = pair[0, self.rows, self.columns]

    def _eliminate(self, i: int, j: int, size: Floats) -> None:
        pair = self._pair
        self.rows.append(i)
        self.columns.append(j)
        self._open[0, i] = self._open[1, j] = False
        size[i] = size[:, j] = 0.0
        below = np.flatnonzero(self._open[0] & (pair[:, :, j] != 0).any(axis=0))[:, None]
        right = np.flatnonzero(self._open[1] & (pair[:, i, :-1] != 0).any(axis=0))
        changed = np.r_[right, -1]
        factors = pair[:, below, j] / pair[:, i, j, None, None]
        pair[:, below, changed] -= factors * pair[:, i, changed][:, None]
        size[below, right] = sizes(pair[0, below, right])

    def _clear(self, size: Floats) -> None:
        rows, columns = np.nonzero(size)
        lost = ~is_significant(self._pair[:, rows, columns])
        rows, columns = rows[lost], columns[lost]
        if self.rows:
            first = abs(self._pair[0, self.rows[0], self.columns[0]])
            self.is_exact &= bool((np.abs(self._pair[0, rows, columns]) <= NO_DIGITS * first).all())
        self._pair[:, rows, columns], size[rows, columns] = Decimal(0), 0.0

    @property
    def flat(self) -> Mask:
        """The unknowns that have no pivot."""
        return self._open[1]

    @property
    def shares(self) -> Vector:
        """What each pivot adds to its own unknown."""
        return np.clip((self._pair[0, self.rows, -1] / self.pivots).astype(float), -1e300, 1e300)

    @property
    def unmet(self) -> Vector:
        """The right side of each equation that has no pivot, where it is more than rounding. Else 0."""
        rest = self._pair[:, :, -1]
        return np.where(self._open[0] & is_significant(rest), np.where(rest[0] < 0, -1, 1) * sizes(rest[0]), 0.0)

    def solution(self, factors: Decimals, flat: Decimals | None = None) -> Decimals:
        """Of both versions, with each pivot's share times its factor, and these values for the flat unknowns."""
        found = np.full(self._pair.shape[:2], Decimal(0))
        found[:] = found if flat is None else flat
        for i, j, factor in zip(self.rows[::-1], self.columns[::-1], factors[::-1]):
            row = self._pair[:, i]
            found[:, j] = (factor * row[:, -1] - (row[:, :-1] * found).sum(axis=1)) / row[:, j]
        return found
