"""Decides the kind of a stationary point with a singular Hessian from the higher terms of its Taylor series.

Directions of non-zero curvature are minimised out (the splitting lemma). What remains is tried along curves
`z = c·t^w`: a curve down and a curve up make a saddle, and a definite lowest part makes a strict extremum.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice, product

import sympy
from sympy import QQ, Expr
from sympy.external.gmpy import MPQ
from sympy.polys.constructor import construct_domain
from sympy.polys.domains.domain import Domain
from sympy.polys.domains.domainelement import DomainElement
from sympy.polys.orderings import grevlex
from sympy.polys.rings import PolyRing

from fodsl.analysis.stationary import ideals
from fodsl.analysis.stationary.lifting import Lifting
from fodsl.analysis.stationary.signs import approximate, sign_of
from fodsl.analysis.stationary.varieties import Variety
from fodsl.analysis.stationary.zeros import Monomial, Polynomial

STRICT = {1: "strict_local_minimum", -1: "strict_local_maximum"}
WEAK = {1: "local_minimum", -1: "local_maximum"}
_ORDERS = (4, 8, 14, 24)
_SAMPLES = 250
_EXACT_SIZE = 4  # variables of a form whose signs are found exactly


class _Unknown(Exception):
    """The sign of a coefficient can't be told."""


def by_higher_terms(f: Expr, point: Mapping[Expr, Expr], inward: Mapping[Expr, int]) -> tuple[str, str] | None:
    """The verdict and its reason. `inward` has, for each variable on a bound, the one way that it may move."""
    try:
        for order in _ORDERS:
            series, is_whole = _series(f, point, inward, order)
            series, seen = _split_off(series, order)
            known = math.inf if is_whole and not seen else order
            if found := _judge(series, dict.fromkeys(seen, "at the lowest order in one direction"), known):
                return found
            if known == math.inf:
                sign = _sign_of_squares(series)
                return (WEAK[sign], "every term of its Taylor series has one sign") if sign else None
    except _Unknown:
        pass
    return None


def _sign(domain: Domain, value: DomainElement) -> int:
    if not value:
        return 0
    sign = (value > 0) - (value < 0) if domain.is_QQ else sign_of(approximate(domain.to_sympy(value)))
    if sign is None:
        raise _Unknown
    return sign


def _series(f: Expr, point: Mapping[Expr, Expr], inward: Mapping[Expr, int], order: int) -> tuple[Polynomial, bool]:
    """Of a function with the sign of `f − f(point)`, and whether it is all of it.

    A step from a bound is written as ±z², so that z is free.
    """
    variables = list(point)
    if is_whole := bool(f.is_rational_function(*variables)):
        top, bottom = (f, sympy.S.One) if f.is_polynomial(*variables) else sympy.fraction(sympy.together(f))
        terms = _shifted(top * bottom.xreplace(point) - bottom * top.xreplace(point), point)
    elif sympy.Tuple(*point.values()).has(sympy.CRootOf):
        raise _Unknown
    else:
        derivatives = dict(_derivatives(f, variables, order))
        values = [each.xreplace(point) / math.prod(map(math.factorial, at)) for at, each in derivatives.items()]
        terms = _polynomial(variables, dict(zip(derivatives, values)))
    ways, ring = [inward.get(x, 0) for x in variables], terms.ring
    kept = {
        tuple(power * (1 + abs(way)) for power, way in zip(powers, ways)): value
        * math.prod(way**power for power, way in zip(powers, ways) if way)
        for powers, value in terms.items()
        if any(powers) and _sign(ring.domain, value)
    }
    return ring.from_dict(kept), is_whole


def _polynomial(variables: Sequence[Expr], terms: Mapping[Monomial, Expr]) -> Polynomial:
    if any(value.has(sympy.nan, sympy.zoo) for value in terms.values()):
        raise _Unknown
    domain, values = construct_domain([*terms.values(), sympy.S.One], field=True, extension=True)
    return PolyRing(variables, domain, grevlex).from_dict(dict(zip(terms, values)))


def _shifted(f: Expr, point: Mapping[Expr, Expr]) -> Polynomial:
    """Coordinates that are polynomials in one root stay so, since sympy is slow to see that for itself."""
    roots, theta = sympy.Tuple(*point.values()).atoms(sympy.CRootOf), sympy.Dummy()
    moved = f.xreplace({x: x + at for x, at in point.items()}).xreplace(dict.fromkeys(roots, theta))
    terms = sympy.Poly(moved, *point).as_dict()
    if not roots:
        return _polynomial(list(point), terms)
    (root,) = roots
    minimal, field = sympy.Poly(root.poly.all_coeffs(), theta, domain=QQ), QQ.algebraic_field(root)
    reduced = {powers: sympy.Poly(value, theta, domain=QQ).rem(minimal) for powers, value in terms.items()}
    return PolyRing(list(point), field, grevlex).from_dict({at: field(u.rep.to_list()) for at, u in reduced.items()})


def _derivatives(f: Expr, variables: Sequence[Expr], order: int) -> Iterator[tuple[Monomial, Expr]]:
    if not variables:
        yield (), f
        return
    for power in range(order + 1):
        yield from (((power, *rest), each) for rest, each in _derivatives(f, variables[1:], order - power))
        if power == order or (f := f.diff(variables[0])) == 0:
            return


def _truncated(polynomial: Polynomial, order: int) -> Polynomial:
    return polynomial.ring.from_dict({powers: value for powers, value in polynomial.items() if sum(powers) <= order})


def _compose(polynomial: Polynomial, k: int, inner: Polynomial, order: int) -> Polynomial:
    result = polynomial.ring.zero
    for power in range(max(polynomial.degree(k), 0), -1, -1):
        result = _truncated(result * inner, order) + polynomial.coeff_wrt(k, power)
    return _truncated(result, order)


def _split_off(series: Polynomial, order: int) -> tuple[Polynomial, list[int]]:
    """The series where it is stationary in each variable that has a square term, and the signs of those terms."""
    ring, signs, remaining = series.ring, [], list(range(series.ring.ngens))
    while curved := [k for k in remaining if _sign(ring.domain, series.coeff(ring.gens[k] ** 2))]:
        k = curved[0]
        series, bend = _truncated(series, order), 2 * series.coeff(ring.gens[k] ** 2)
        slope, path = series.diff(ring.gens[k]), ring.zero
        for reached in range(1, order // 2 + 1):  # an error in the path enters the series squared
            path -= _compose(slope, k, path, reached).quo_ground(bend)
        series = _compose(series, k, path, order)
        signs.append(_sign(ring.domain, bend))
        remaining.remove(k)
    if not remaining:
        return ring.one, signs
    smaller = PolyRing([ring.symbols[k] for k in remaining], ring.domain, grevlex)
    terms = {tuple(powers[k] for k in remaining): c for powers, c in series.items() if _sign(ring.domain, c)}
    return smaller.from_dict(terms), signs


def _judge(series: Polynomial, seen: dict[int, str], order: float) -> tuple[str, str] | None:
    """`seen` says where the objective is known to rise (1) or fall (−1). The series is right up to `order`."""
    if series == 1 and len(seen) == 1:
        return STRICT[next(iter(seen))], "the slope or the curvature has one sign in every direction that is allowed"
    for weights in _weights(series) if series and len(seen) < 2 else ():
        degrees = {powers: sum(map(math.prod, zip(powers, weights))) for powers in series}
        lowest, trusted = min(degrees.values()), (order + 1) * min(weights)
        form = series.ring.from_dict({powers: series[powers] for powers in series if degrees[powers] == lowest})
        for place in _places(form) if lowest < trusted else ():
            sign, degree = _along(series, degrees, place)
            if sign and degree < trusted:
                seen.setdefault(sign, f"as t^{degree} along a curve through the point")
            if len(seen) == 2:
                break
        if len(seen) == 2:
            break
        if len(seen) == 1 and lowest < trusted and is_definite(form):
            return STRICT[next(iter(seen))], "in the flat directions its Taylor series begins with a definite form"
    return ("saddle", f"the objective falls {seen[-1]}, and rises {seen[1]}") if len(seen) == 2 else None


def pure_power_weights(polynomial: Polynomial, pick: Callable[[list[int]], int]) -> tuple[int, ...] | None:
    """Weights that give one degree to the lowest, or highest, power of each variable on its own."""
    alone = [[powers[k] for powers in polynomial if 0 < powers[k] == sum(powers)] for k in range(polynomial.ring.ngens)]
    if not all(alone):
        return None
    return tuple(math.lcm(*map(pick, alone)) // pick(each) for each in alone)


def _weights(series: Polynomial) -> list[tuple[int, ...]]:
    size = series.ring.ngens
    small = product(range(1, {2: 6, 3: 4, 4: 3}.get(size, 2)), repeat=size)
    return list(filter(None, [pure_power_weights(series, min), *(each for each in small if math.gcd(*each) == 1)]))


def _places(form: Polynomial) -> Iterator[Sequence[MPQ]]:
    size = form.ring.ngens
    yield from ([sign * (j == k) for j in range(size)] for k in range(size) for sign in (1, -1))
    yield from islice(product((1, -1, 2, -2, 0), repeat=size), _SAMPLES)
    yield from places_of_each_sign(form)


def places_of_each_sign(form: Polynomial) -> Iterator[Sequence[MPQ]]:
    """For a small polynomial with rational coefficients, points at which it takes every sign that it can."""
    size = form.ring.ngens
    if form.ring.domain.is_QQ and size <= _EXACT_SIZE - 1:
        yield from ([cell[k] for k in range(size)] for cell in ideals.open_cells(ideals.factors(form), range(size)))


def _along(series: Polynomial, degrees: dict[Monomial, int], place: Sequence[MPQ]) -> tuple[int, int]:
    """The sign and the degree of the lowest term in t."""
    domain, terms = series.ring.domain, dict[int, DomainElement]()
    for powers, value in series.items():
        factor = domain.convert(math.prod(QQ(c) ** power for c, power in zip(place, powers)), QQ)
        terms[degrees[powers]] = terms.get(degrees[powers], domain.zero) + value * factor
    return next(((sign, degree) for degree in sorted(terms) if (sign := _sign(domain, terms[degree]))), (0, 0))


def _sign_of_squares(polynomial: Polynomial) -> int:
    """The one sign of its terms, if they are all multiples of squares, or else 0."""
    signs = {_sign(polynomial.ring.domain, value) for value in polynomial.values()}
    return signs.pop() if len(signs) == 1 and not any(power % 2 for powers in polynomial for power in powers) else 0


def is_definite(form: Polynomial) -> bool:
    """Whether a weighted-homogeneous polynomial has one sign, and is 0 only at the origin."""
    ring = form.ring
    pure = [powers for powers in form if max(powers) == sum(powers)]
    if len(pure) < ring.ngens or any(sum(powers) % 2 for powers in pure):
        return False
    if _sign_of_squares(form):
        return True
    if not ring.domain.is_QQ or ring.ngens > _EXACT_SIZE:
        return False
    # Each face of the unit cube: every ray from the origin, in the weighted sense, passes through one.
    lifting = Lifting(ring.symbols)
    faces = (Variety(lifting, [form, x**2 - 1], []) for x in ring.gens)
    return not any(face.points or face.components for face in faces)
