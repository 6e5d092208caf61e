"""The real zeros of a polynomial system that has finitely many complex ones, exactly.

The method is Rouillier's rational univariate representation: every coordinate is a rational function of one root θ
of one polynomial, which is read from traces in the quotient ring. Multiple zeros need no special care.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import count
from typing import TypeAlias

import sympy
from mpmath import iv
from sympy import QQ, Poly
from sympy.external.gmpy import MPQ
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from fodsl.analysis.stationary.signs import Enclosure, rational_enclosure

Polynomial: TypeAlias = PolyElement  # over the rationals
Monomial = tuple[int, ...]
THETA = sympy.Dummy("theta")


@dataclass
class Conjugates:
    """The zeros that the roots of one irreducible polynomial stand for."""

    minimal: Poly
    numerators: list[Poly]  # one for each coordinate
    denominator: Poly
    eliminants: Callable[[int], list[Poly]]  # for a coordinate, irreducible polynomials of which one has it as a root

    @cached_property
    def coordinates(self) -> list[Poly]:
        inverse = self.denominator.invert(self.minimal)
        return [(each * inverse).rem(self.minimal) for each in self.numerators]

    def annul(self, polynomial: Polynomial) -> bool:
        """Whether the polynomial is 0 at them. It is made homogeneous, so that nothing is inverted."""
        degree = max(map(sum, polynomial), default=0)
        total = Poly(0, THETA, domain=QQ)
        for monomial, coefficient in polynomial.items():
            term = Poly(coefficient, THETA, domain=QQ)
            for factor, power in zip([*self.numerators, self.denominator], [*monomial, degree - sum(monomial)]):
                for _ in range(power):
                    term = (term * factor).rem(self.minimal)
            total += term
        return bool(total.is_zero)


@dataclass
class Zero:
    """One real zero: the `index`-th real root of its minimal polynomial, which lies between `low` and `high`."""

    conjugates: Conjugates
    index: int
    low: MPQ
    high: MPQ
    _enclosures: dict[int, list[Enclosure]] = field(default_factory=dict)

    def enclosures(self, bits: int) -> list[Enclosure]:
        """Of its coordinates."""
        if bits not in self._enclosures:
            parts = [*self.conjugates.numerators, self.conjugates.denominator]
            before, iv.prec = iv.prec, bits + 16 * self.conjugates.minimal.degree()
            self._narrow(iv.prec)
            theta = iv.mpf([rational_enclosure(self.low).a, rational_enclosure(self.high).b])
            *tops, bottom = (_horner(map(rational_enclosure, each.rep.to_list()), theta) for each in parts)
            self._enclosures[bits] = [top / bottom for top in tops]
            iv.prec = before
        return self._enclosures[bits]

    def _narrow(self, bits: int) -> None:
        """Secant steps that are kept only where signs confirm them (Abbott's quadratic interval refinement)."""
        coefficients = [int(each) for each in self.conjugates.minimal.clear_denoms()[1].all_coeffs()]

        def at(point: MPQ) -> tuple[int, int]:
            top, bottom = 0, 1
            for each in coefficients:
                top, bottom = top * point.numerator + each * bottom, bottom * point.denominator
            return top, bottom // point.denominator

        parts = 4
        while (self.high - self.low) * 2**bits > max(abs(self.low), abs(self.high)):
            (a, a_scale), (b, b_scale) = at(self.low), at(self.high)
            width = (self.high - self.low) / parts
            left = self.low + width * (parts * a * b_scale // (a * b_scale - b * a_scale))
            if at(left)[0] * at(left + width)[0] < 0:
                self.low, self.high, parts = left, left + width, min(parts**2, 2**bits)
            else:
                middle, parts = (self.low + self.high) / 2, max(4, 1 << parts.bit_length() // 2)
                self.low, self.high = (middle, self.high) if at(middle)[0] * a > 0 else (self.low, middle)


def _horner(coefficients: Iterator[Enclosure], at: Enclosure) -> Enclosure:
    total = iv.mpf(0)
    for each in coefficients:
        total = total * at + each
    return total


class _Quotient:
    """The ring of polynomials modulo a Gröbner basis, as a vector space."""

    def __init__(self, basis: Sequence[Polynomial]) -> None:
        self.basis, self.ring = list(basis), basis[0].ring
        self.monomials: list[Monomial] = [self.ring.zero_monom]
        self.place = {self.ring.zero_monom: 0}
        for monomial in self.monomials:  # it grows as it is read
            for x in self.ring.gens:
                product = self.ring.monomial_mul(monomial, x.LM)
                if product not in self.place and all(self.ring.monomial_div(product, g.LM) is None for g in basis):
                    self.place[product] = len(self.monomials)
                    self.monomials.append(product)
        self.size = len(self.monomials)
        self.times = [self._multiplication(x) for x in self.ring.gens]
        self.trace = sum(
            (self._times(self._unit(k), each) for k, each in enumerate(self.monomials) if k), self._unit(0)
        )

    def _multiplication(self, x: Polynomial) -> DomainMatrix:
        rows: dict[int, dict[int, MPQ]] = {}
        for j, monomial in enumerate(self.monomials):
            for term, coefficient in x.mul_monom(monomial).rem(self.basis).items():
                rows.setdefault(self.place[term], {})[j] = coefficient
        return DomainMatrix(rows, (self.size, self.size), QQ)

    def _unit(self, k: int) -> DomainMatrix:
        return DomainMatrix({0: {k: QQ.one}}, (1, self.size), QQ)

    def _times(self, row: DomainMatrix, monomial: Monomial) -> DomainMatrix:
        for matrix, power in zip(self.times, monomial):
            for _ in range(power):
                row = row * matrix
        return row

    @cached_property
    def distinct_zeros(self) -> int:
        """The rank of Hermite's form."""
        return int(DomainMatrix.vstack(*(self._times(self.trace, each) for each in self.monomials)).rank())

    def traces(self, matrix: DomainMatrix) -> list[DomainMatrix]:
        """For each power of an element, the traces of its products with the monomials."""
        rows = [self.trace]
        for _ in range(self.size):
            rows.append(rows[-1] * matrix)
        return rows


def _first(row: DomainMatrix) -> MPQ:
    return row[0, 0].element


def _characteristic(traces: Sequence[DomainMatrix]) -> Poly:
    """By Newton's identities, with each root once."""
    sums, coefficients = list(map(_first, traces)), [QQ.one]
    for k in range(1, len(sums)):
        coefficients.append(-sum((coefficients[i] * sums[k - i] for i in range(k)), QQ.zero) / k)
    return Poly(coefficients, THETA, domain=QQ).sqf_part()


def _irreducible(polynomial: Poly) -> list[Poly]:
    return [factor for factor, _ in polynomial.factor_list()[1]]


def real_zeros(basis: Sequence[Polynomial]) -> list[Zero]:
    """Takes a Gröbner basis."""
    zeros = []
    for conjugates in _conjugates(basis):
        minimal = conjugates.minimal
        is_linear = minimal.degree() == 1
        isolating = [(-minimal.TC() / minimal.LC(),) * 2] if is_linear else minimal.intervals(sqf=True, fast=True)
        zeros += [Zero(conjugates, k, QQ.convert(low), QQ.convert(high)) for k, (low, high) in enumerate(isolating)]
    return zeros


def _conjugates(basis: Sequence[Polynomial]) -> list[Conjugates]:
    if basis[0].ring.ngens == 1:
        parts = _irreducible(Poly(basis[0].to_dense(), THETA, domain=QQ))
        return [Conjugates(each, [Poly(THETA, domain=QQ)], each.one, lambda _: parts) for each in parts]
    quotient = _Quotient(basis)
    for weight in count():
        form = quotient.times[0]
        for k, matrix in enumerate(quotient.times[1:], 1):
            form = form + matrix * QQ(weight**k)
        traces = quotient.traces(form)
        whole = _characteristic(traces)
        if whole.degree() == quotient.size or whole.degree() == quotient.distinct_zeros:  # θ tells the zeros apart
            break
    coefficients = whole.rep.to_list()

    def numerator(sums: list[MPQ]) -> Poly:
        terms = [sum((sums[i] * coefficients[k - i] for i in range(k + 1)), QQ.zero) for k in range(whole.degree())]
        return Poly(terms, THETA, domain=QQ)

    bottom = numerator(list(map(_first, traces)))
    tops = [numerator([_first(row * matrix[:, 0]) for row in traces]) for matrix in quotient.times]
    parts = _irreducible(whole)

    @cache
    def eliminants(k: int) -> list[Poly]:
        if k == weight == 0:
            return parts
        return _irreducible(_characteristic(quotient.traces(quotient.times[k])))

    return [Conjugates(each, [top.rem(each) for top in tops], bottom.rem(each), eliminants) for each in parts]
