"""Gröbner bases, elimination and sample points: the tools that take a polynomial system apart."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import combinations, pairwise

import sympy
from sympy import QQ, Expr, Poly
from sympy.external.gmpy import MPQ
from sympy.polys.groebnertools import groebner
from sympy.polys.matrices import DomainMatrix
from sympy.polys.orderings import ProductOrder, grevlex
from sympy.polys.rings import PolyRing

from fodsl.analysis.stationary.zeros import Polynomial

Ideal = tuple[Polynomial, ...]  # a reduced Gröbner basis in graded order


def ideal(polynomials: Iterable[Polynomial]) -> Ideal:
    given = [each for each in polynomials if each]
    if not given:
        return ()
    ring = given[0].ring
    if not all(each.is_linear for each in given):
        return tuple(groebner(given, ring))
    columns = [*(x.LM for x in ring.gens), ring.zero_monom]  # Gauss's method is far faster than Buchberger's
    matrix = DomainMatrix([[each.get(at, QQ.zero) for at in columns] for each in given], (len(given), len(columns)), QQ)
    return tuple(filter(None, (ring.from_dict(dict(zip(columns, row))) for row in matrix.rref()[0].to_list())))


def is_everything(basis: Ideal) -> bool:
    """Whether it holds 1, and so has no zeros."""
    return any(each.is_ground for each in basis)


def contains(basis: Ideal, polynomial: Polynomial) -> bool:
    return not (polynomial.rem(list(basis)) if basis else polynomial)


@lru_cache(maxsize=4096)
def factors(polynomial: Polynomial) -> list[Polynomial]:
    """The irreducible ones, each once and monic."""
    if polynomial.is_linear:
        return [] if polynomial.is_ground else [polynomial.monic()]
    return [factor.monic() for factor, _ in polynomial.factor_list()[1]]


def free_coordinates(basis: Ideal, size: int) -> tuple[int, ...]:
    """A largest set of coordinates on which the ideal puts no condition. Its size is the complex dimension."""
    supports = [frozenset(k for k, power in enumerate(each.LM) if power) for each in basis]
    candidates = [k for k in reversed(range(size)) if {k} not in supports]
    return next(
        chosen
        for count in range(len(candidates), -1, -1)
        for chosen in combinations(candidates, count)
        if not any(support.issubset(chosen) for support in supports)
    )


def block_basis(polynomials: Sequence[Expr], first: Sequence[Expr], rest: Sequence[Expr]) -> list[Polynomial]:
    """A Gröbner basis in which any power of the first symbols outweighs the rest."""
    cut = len(first)
    order = ProductOrder((grevlex, lambda monomial: monomial[:cut]), (grevlex, lambda monomial: monomial[cut:]))
    ring = PolyRing([*first, *rest], QQ, order)
    return groebner([ring.from_expr(each) for each in polynomials if each != 0], ring)


def leading_coefficient(polynomial: Polynomial, cut: int) -> Expr:
    """As a polynomial in its first `cut` symbols."""
    head = polynomial.LM[:cut]
    terms = {(0,) * cut + monomial[cut:]: value for monomial, value in polynomial.items() if monomial[:cut] == head}
    return polynomial.ring.from_dict(terms).as_expr()


def eliminate(polynomials: Sequence[Polynomial], kept: Sequence[int], extra: Expr | None = None) -> list[Polynomial]:
    """What the polynomials imply for these coordinates alone. `extra` may bring in a symbol of its own."""
    ring = polynomials[0].ring
    given = [each.as_expr() for each in polynomials] + ([] if extra is None else [extra])
    rest = [ring.symbols[k] for k in kept]
    first = sorted(sympy.Tuple(*given).free_symbols - set(rest), key=sympy.default_sort_key)
    return [ring.from_expr(g.as_expr()) for g in block_basis(given, first, rest) if not any(g.LM[: len(first)])]


def saturate(basis: Ideal, polynomial: Polynomial) -> Ideal:
    """Without the components on which the polynomial vanishes."""
    return ideal(eliminate(basis, range(polynomial.ring.ngens), sympy.Dummy() * polynomial.as_expr() - 1))


def degenerations(polynomial: Polynomial, k: int) -> list[Polynomial]:
    """Where its roots in one coordinate meet or go to infinity."""
    ring = polynomial.ring
    in_one = Poly(polynomial.as_expr(), ring.symbols[k])
    return [factor for each in (in_one.LC(), in_one.discriminant()) for factor in factors(ring.from_expr(each))]


def open_cells(walls: Iterable[Polynomial], free: Sequence[int]) -> Iterator[dict[int, MPQ]]:
    """A rational point in each connected piece of the space of the free coordinates, less the walls.

    These are the cells of full dimension of a cylindrical decomposition.
    """
    if not free:
        yield {}
        return
    k, walls = free[0], list(dict.fromkeys(walls))
    own = [wall for wall in walls if wall.degree(k) > 0]
    below = [wall for wall in walls if wall not in own]
    if len(free) > 1:
        below += [each for wall in own for each in degenerations(wall, k)]
        for one, other in combinations(own, 2):
            below += factors(one.ring.from_expr(sympy.resultant(one.as_expr(), other.as_expr(), one.ring.symbols[k])))
    for base in open_cells(below, free[1:]):
        lines = [wall.subs([(wall.ring.gens[j], value) for j, value in base.items()]) for wall in own]
        for value in between_roots([Poly(line.as_expr(), line.ring.symbols[k]) for line in lines]):
            yield base | {k: QQ.convert(value)}


def between_roots(polynomials: Sequence[Poly]) -> list[Expr]:
    """A rational number in each of the gaps that their real roots leave."""
    whole = sympy.prod(polynomials).sqf_part() if polynomials else None
    for digits in range(0, 10**6, 4):
        spans = whole.intervals(eps=sympy.Rational(1, 10**digits), sqf=True, fast=True) if whole else []
        if all(left[1] < right[0] for left, right in pairwise(spans)):
            break
    if not spans:
        return [sympy.S.Zero]
    return [*((left[1] + right[0]) / 2 for left, right in pairwise(spans)), spans[0][0] - 1, spans[-1][1] + 1]
