"""All real solutions of polynomial equations and inequalities: the isolated ones, and the infinite sets."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain

from sympy import QQ
from sympy.external.gmpy import MPQ

from fodsl.analysis.stationary import ideals
from fodsl.analysis.stationary.algebraic import AlgebraicPoint
from fodsl.analysis.stationary.expand import DomainCondition
from fodsl.analysis.stationary.ideals import Ideal, contains, factors, ideal
from fodsl.analysis.stationary.lifting import Lifting
from fodsl.analysis.stationary.zeros import Polynomial, real_zeros

_FIRST_TRIES = (QQ(0), QQ(1), QQ(1, 2), QQ(-1, 3))
_FACTORED_TERMS = 30  # a longer member of a basis seldom has factors, and is slow to try
_NEIGHBOURHOOD = QQ(1, 2**20)


@dataclass(frozen=True)
class Component:
    """An infinite set: the allowed zeros of an ideal. Around `sample` it is a manifold of this real dimension."""

    equations: Ideal
    dimension: int
    sample: AlgebraicPoint

    def holds(self, point: AlgebraicPoint) -> bool:
        return all(point.zero.conjugates.annul(each) for each in self.equations)


class Variety:
    """Every solution is among `points` or lies in one of the `components`. The restrictions hold polynomials."""

    def __init__(
        self, lifting: Lifting, equations: Iterable[Polynomial], restrictions: Sequence[DomainCondition]
    ) -> None:
        self.lifting, self.ring, self.restrictions = lifting, lifting.ring, restrictions
        self.points: list[AlgebraicPoint] = []
        self.components: list[Component] = []
        self._poles = {f for each in restrictions if each.relation != ">=" for f in factors(each.expression)}
        self._seen: set[Ideal] = set()
        self._split((), [each for each in equations if each])
        found, self.components = sorted(self.components, key=lambda each: -each.dimension), []
        for each in found:
            if not any(all(contains(each.equations, g) for g in other.equations) for other in self.components):
                self.components.append(each)

    def isolated(self, point: AlgebraicPoint) -> bool:
        """Whether no component through the point crosses a tiny sphere around it.

        This only decides how a solution is listed: either way it is covered.
        """
        values = [point.value(x) for x in self.ring.symbols]
        radius = _NEIGHBOURHOOD * math.ceil(max(map(abs, values)) + 0.5)
        centre = [Fraction(value).limit_denominator(2**26) for value in values]
        sphere = sum((x - QQ(c.numerator, c.denominator)) ** 2 for x, c in zip(self.ring.gens, centre)) - radius**2
        for component in self.components:
            if component.holds(point):
                crossing = Variety(self.lifting, [*component.equations, sphere], self.restrictions)
                if crossing.points or crossing.components:
                    return False
        return True

    def _split(self, known: Sequence[Polynomial], pending: Sequence[Polynomial]) -> None:
        """A product is 0 where one of its factors is."""
        if not pending:
            return self._solve(ideal(known))
        choices = [factor for factor in factors(pending[0]) if factor not in self._poles]
        for factor in [each for each in choices if each in known][:1] or choices:
            self._split([*known, factor], pending[1:])

    def _solve(self, basis: Ideal) -> None:
        if basis in self._seen or ideals.is_everything(basis) or any(contains(basis, each) for each in self._poles):
            return
        self._seen.add(basis)
        free = ideals.free_coordinates(basis, self.ring.ngens)
        if self._branch(basis, (each for each in basis if free or len(each) <= _FACTORED_TERMS)):
            return
        if free:
            return self._solve_infinite(basis, free)
        self.points += [point for point in self._allowed_zeros(basis) if not any(map(point.same, self.points))]

    def _branch(self, basis: Ideal, members: Iterable[Polynomial]) -> bool:
        for member in members:
            if not any(contains(basis, factor) for factor in factors(member)):
                self._split(basis, [member])
                return True
        return False

    def _allowed_zeros(self, basis: Ideal) -> Iterator[AlgebraicPoint]:
        for zero in () if ideals.is_everything(basis) else real_zeros(basis):
            point = AlgebraicPoint(self.lifting, zero)
            if all(each.allows(point.polynomial_sign(each.expression)) for each in self.restrictions):
                yield point

    def _solve_infinite(self, basis: Ideal, free: tuple[int, ...]) -> None:
        """Makes the ideal radical and of one dimension. Off some walls its zeros then cover the free coordinates."""
        bound = [k for k in range(self.ring.ngens) if k not in free]
        first, rest = ([self.ring.symbols[k] for k in part] for part in (bound, free))
        walls = [
            factor
            for member in ideals.block_basis([each.as_expr() for each in basis], first, rest)
            for factor in factors(self.ring.from_expr(ideals.leading_coefficient(member, len(bound))))
        ]
        if any(self._separate(basis, wall) for wall in dict.fromkeys(walls)):
            return
        for k in bound:
            eliminants = ideals.eliminate(basis, [k, *free])
            if self._branch(basis, eliminants):
                return
            walls += ideals.degenerations(eliminants[0], k)
        walls = list(dict.fromkeys(walls))
        tries = [{k: value / (j + 1) for j, k in enumerate(free)} for value in _FIRST_TRIES]
        sample = self._sample(basis, walls, tries)
        if sample is None:
            limits = [f for each in self.restrictions for f in factors(each.expression) if not contains(basis, f)]
            if basis and any(self._separate(basis, limit) for limit in limits):
                return
            walls += [wall for limit in limits for wall in factors(ideals.eliminate([*basis, limit], free)[0])]
            sample = self._sample(basis, walls, ideals.open_cells(walls, free))
        if sample is not None:
            self.components.append(Component(basis, len(free), sample))
        for wall in walls:  # whatever is not a manifold of full dimension lies over them
            self._split(basis, [wall])

    def _separate(self, basis: Ideal, wall: Polynomial) -> bool:
        """Solves the components inside the wall apart from the others, if there are any."""
        outside = ideals.saturate(basis, wall)
        if outside != basis:
            self._solve(outside)
            self._split(basis, [wall])
        return outside != basis

    def _sample(self, basis: Ideal, walls: list[Polynomial], bases: Iterable[dict[int, MPQ]]) -> AlgebraicPoint | None:
        for base in bases:
            values = [(self.ring.gens[k], value) for k, value in base.items()]
            if all(wall.subs(values) for wall in walls):
                for point in self._allowed_zeros(ideal(chain(basis, (x - value for x, value in values)))):
                    limits = (each.expression for each in self.restrictions if not contains(basis, each.expression))
                    if all(map(point.polynomial_sign, limits)):  # a set may touch the bounds in one point only
                        return point
        return None
