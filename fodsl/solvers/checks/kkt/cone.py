"""The curvature of the Lagrangian in the directions that the active constraints allow."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fodsl.base.arrays import Matrix, Signs, SparseMatrix, Vector
from fodsl.solvers.checks.kkt.point import KktPoint
from fodsl.solvers.checks.steadiness import REACH, STEADY
from fodsl.solvers.checks.verdict import Spectrum
from fodsl.solvers.linalg import norm, pseudo_random
from fodsl.solvers.linalg.constraints import (
    DENSE_SIZE,
    TANGENT,
    inverse_if_definite,
    null_space,
    projector,
    reduced_extremes,
)
from fodsl.solvers.linalg.scaling import ratio, rescaled, row_maxima, unit_rows

SOFT = 1e-7  # a curvature that counts as none, as a share of its terms
SOFT_IF_LARGE = 1e-11  # smaller, as the least curvature of a long chain falls with the square of its length
NEGATIVE_IF_LARGE = 1e2 * SOFT_IF_LARGE  # with a margin, as an iteration's direction is not exactly a tangent
SHIFTS = (1e-5, 1e-9)  # in W + AᵀA/shift: the first rounds less, the second outweighs more curvature off the tangents
SEARCH_SHIFT = 1e-8  # the same in the search for negative curvature, whose direction must be nearly a tangent
ON_FACE = 1e-9  # of a direction: one that crosses a weak limit by less does so only by rounding
WEAK = 1e-9  # a multiplier that counts as none, as a share of the terms that it balances
INDEPENDENT = 1e-5  # the least singular value of unit normals at which doubles get the multipliers' signs right
CERTAIN = 1e-9  # in units: an uncertainty of the point that is well within the accuracy
SLOPE_ROUNDING = 1e-15  # of a slope's terms: a few roundings
DOUBT_MARGIN = 10  # times the Newton step, which falls short of the point where the curvature fades
MAX_CORNER = 10  # weakly active limits, up to which every face of their cone is examined


class SignedCurvature(NamedTuple):
    sign: int  # 0: too near to 0, or not known
    direction: Vector | None = None


class Cone:
    """The critical cone at a KKT point: along the strongly active constraints, and to the inside of the weak ones."""

    def __init__(self, point: KktPoint) -> None:
        self.point, system, m = point, point.system, point.system.m
        self.active = np.where(point.active_sign != 0, point.active_sign, point.near(CERTAIN))
        inverse = ratio(1.0 * (point.slope_scale > 0), point.slope_scale)
        shares = np.abs(point.multipliers) * np.r_[row_maxima(rescaled(point.J, np.ones(m), inverse)), inverse]
        self.has_weight = shares > WEAK
        self.strongly_active = self.active * (system.equal | self.has_weight)
        self.has_strongly_active = bool(
            self.strongly_active[~system.equal].any()
        )  # leaving some limit makes the objective rise
        self.free = np.flatnonzero(self.strongly_active[m:] == 0)
        self.units = point.units[self.free]
        weak = (self.active != 0) & (self.strongly_active == 0)
        self.A = self._normals(np.r_[self.strongly_active[:m], np.zeros(system.n)], self.units)
        self.weak = self._normals(self.active * weak, self.units)
        W, size = (rescaled(each[self.free][:, self.free], self.units, self.units) for each in (point.W, point.W_size))
        sums = size.sum(axis=1)
        top = sums.max(initial=0.0) or 1.0
        self.W, self.weights = W / top, sums / top + SOFT
        self.dense = self.free.size <= DENSE_SIZE
        self._least: dict[int, SignedCurvature] = {}

    def _normals(self, active_sign: Signs, units: Vector) -> SparseMatrix:
        """Pointing outwards."""
        return unit_rows(rescaled(self.point.normals(active_sign)[:, self.free], active_sign[active_sign != 0], units))[
            0
        ]

    def _whole(self, v: Vector) -> Vector:
        direction = np.zeros(self.point.x.size)
        direction[self.free] = self.units * v / np.abs(v).max()
        return direction

    @cached_property
    def tangents(self) -> Matrix:
        return null_space(self.A.toarray())

    @property
    def has_hessian(self) -> bool:
        return all(np.isfinite(each[self.free][:, self.free].data).all() for each in self.point.hessians)

    @cached_property
    def regular(self) -> bool:
        """Whether every direction of the cone is known to be that of a feasible curve."""
        system = self.point.system
        if not self.active[: system.m][system.curved].any():
            return True
        A = sparse.vstack([self.A, self.weak])
        return self.dense and A.shape[1] - null_space(A.toarray()).shape[1] == A.shape[0]

    def _spectrum(self, Z: Matrix) -> tuple[Vector, Matrix]:
        root = np.sqrt(self.weights)[:, None]
        Z = np.linalg.qr(root * Z)[0] / root
        values, vectors = np.linalg.eigh(Z.T @ (self.W @ Z))
        return values, Z @ vectors

    def _inside(self, v: Vector) -> Iterator[Vector]:
        return (way for way in (v, -v) if (self.weak @ way <= ON_FACE * np.abs(v).max()).all())

    @cached_property
    def is_clear(self) -> bool:
        """Whether the normals are far from dependent, and the rounding of the slopes moves the point very little."""
        if not self.dense:
            return False
        if np.linalg.svd(self.A.toarray(), compute_uv=False).min(initial=1.0) < INDEPENDENT:
            return False
        sign, direction = self.least()
        if sign <= 0 or direction is None:
            return sign > 0 and not self.weak.shape[0]
        return self._uncertainty(direction) <= CERTAIN and self.is_steady(direction)

    def _uncertainty(self, direction: Vector) -> float:
        """The multiple of a direction by which the exact KKT point may lie off."""
        point = self.point
        doubt = np.abs(direction) @ (np.abs(point.residual) + SLOPE_ROUNDING * point.slope_size)
        return DOUBT_MARGIN * doubt / abs(direction @ (point.W @ direction))

    def least(self, sign: int = 1) -> SignedCurvature:
        """The least of `sign` times the curvature. If the cone is a point, it counts as positive."""
        if sign not in self._least:
            self._least[sign] = self._find_least(sign)
        return self._least[sign]

    def _find_least(self, sign: int) -> SignedCurvature:
        if not self.dense:
            return self._least_if_large(sign)
        Z, end = self.tangents, 0 if sign > 0 else -1
        if not Z.size:
            return SignedCurvature(1)
        values, vectors = self._spectrum(Z)
        if sign * values[end] > SOFT:
            return SignedCurvature(1, self._whole(vectors[:, end]))
        # The least curvature in a cone is the least on the span of one of its faces.
        weak = self.weak @ Z
        count, found = len(weak), []
        for size in range(count + 1) if count <= MAX_CORNER else (0, count):
            for tight in combinations(range(count), size):
                if (face := Z @ null_space(weak[list(tight)])).size:
                    values, vectors = self._spectrum(face)
                    found += [(sign * values[end], v) for v in self._inside(vectors[:, end])]
                if found and not self.W.count_nonzero():  # no face of a linear programme has any other
                    return SignedCurvature(0, self._whole(found[0][1]))
        value, v = min(found, key=lambda each: each[0], default=(1.0, None))
        is_positive = value > SOFT and count <= MAX_CORNER
        return SignedCurvature(-1 if value < -SOFT else int(is_positive), None if v is None else self._whole(v))

    def _least_if_large(self, sign: int) -> SignedCurvature:
        M = sparse.diags_array(self.weights)
        for shift in SHIFTS:
            if inverse := inverse_if_definite(sign * self.W - SOFT_IF_LARGE * M, self.A, shift):
                v = self._inverse_iteration(inverse, 3)
                return SignedCurvature(1, self._whole(v) if v.any() else None)
        for A in (self.A, sparse.vstack([self.A, self.weak], format="csr"))[: 1 + bool(self.weak.shape[0])]:
            tries = (inverse_if_definite(sign * self.W + 2 * 8.0**k * M, A, SEARCH_SHIFT) for k in range(-10, 1))
            if (inverse := next(filter(None, tries), None)) is None:
                continue
            v = projector(A)(self._inverse_iteration(inverse, 50), np.zeros(A.shape[0]))[0]
            if norm(v) > TANGENT and (inside := next(self._inside(v), None)) is not None:
                is_negative = sign * v @ (self.W @ v) < -NEGATIVE_IF_LARGE * (self.weights @ v**2)
                return SignedCurvature(-int(is_negative), self._whole(inside))
        return SignedCurvature(0)

    def _inverse_iteration(self, inverse: Callable[[Vector], Vector], steps: int) -> Vector:
        v = pseudo_random(self.free.size, 1)
        for _ in range(steps):
            v = inverse(self.weights * v)
            v /= norm(v) or 1.0
        return v

    def flat_directions(self) -> list[Vector]:
        """Tangents without clear positive curvature, and the softest one in any case."""
        if not self.dense or not self.tangents.size:
            return []
        values, vectors = self._spectrum(self.tangents)
        return [self._whole(v) for v in vectors.T[: max(1, np.count_nonzero(values <= SOFT))]]

    def is_steady(self, direction: Vector | None) -> bool:
        """Whether the curvature along a direction is much the same wherever the exact KKT point may lie."""
        if direction is None:
            return True
        point, system = self.point, self.point.system
        here, moving = direction @ (point.W @ direction), (direction != 0) & (point.x != 0)
        t = max(
            self._uncertainty(direction), REACH * np.abs(point.x / direction)[moving].min() if moving.any() else 0.0
        )
        for y in (system.clip(point.x + t * direction), system.clip(point.x - t * direction)):
            W = system.objective_hessian(y) + system.rows_hessian(y, point.multipliers)
            if not abs(direction @ (W @ direction) - here) <= STEADY * abs(here):
                return False
        return True

    @property
    def spectrum(self) -> Callable[[], Spectrum] | None:
        """Gives the extremes of the reduced Hessian of the Lagrangian, from numbers alone."""
        if not self.has_hessian:
            return None
        return partial(reduced_extremes, self.point.W[self.free][:, self.free], self.A, self.units)
