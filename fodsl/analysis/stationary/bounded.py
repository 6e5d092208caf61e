"""Whether an objective is bounded below inside its bounds and domain. Each answer but None has a proof."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise, product

import sympy
from sympy import QQ, Expr
from sympy.polys.orderings import grevlex
from sympy.polys.rings import PolyRing

from fodsl.analysis.stationary.calls import record_of, records_in
from fodsl.analysis.stationary.form import SymbolicModel
from fodsl.analysis.stationary.signs import approximate, sign_of
from fodsl.analysis.stationary.taylor import is_definite, places_of_each_sign, pure_power_weights
from fodsl.analysis.stationary.zeros import Polynomial

_T = sympy.Dummy("t", positive=True)
_CURVES = 150


def bounded_below(model: SymbolicModel) -> bool | None:
    if model.objective.as_independent(*model.variables, as_Add=True)[1].is_nonnegative:
        return True
    if model.params:
        return None
    model = replace(model, objective=_without_ripples(model.objective))
    answers = [_connected(part) for part in _independent_parts(model)]
    if False in answers and (len(answers) == 1 or _has_a_point(model)):
        return False
    return True if all(answers) else None


def _is_bounded_call(u: Expr) -> bool:
    found = record_of(u)
    return bool(found and found[0].is_bounded)


def _without_ripples(f: Expr) -> Expr:
    """Less its terms that are plainly bounded."""

    def is_ripple(term: Expr) -> bool:
        powers = (each.as_base_exp() for each in sympy.Mul.make_args(term) if each.free_symbols)
        return all(_is_bounded_call(base) and power.is_Integer and power > 0 for base, power in powers)

    return sympy.Add(*(term for term in sympy.Add.make_args(f) if not is_ripple(term)))


def _independent_parts(model: SymbolicModel) -> Iterator[SymbolicModel]:
    """Models in separate variables, whose objectives add up to this one."""
    terms = sympy.Add.make_args(model.objective)
    groups: list[set[Expr]] = []
    for part in chain(terms, (each.expression for each in model.domain)):
        own = part.free_symbols
        groups = [each for each in groups if not each & own] + [own.union(*(each for each in groups if each & own))]
    for group in filter(None, groups):
        places = [k for k, x in enumerate(model.variables) if x in group]
        yield replace(
            model,
            objective=sympy.Add(*(term for term in terms if term.free_symbols & group)),
            domain=[each for each in model.domain if each.expression.free_symbols & group],
            **{name: [getattr(model, name)[k] for k in places] for name in ("variables", "lower", "upper")},
        )


def _has_a_point(model: SymbolicModel) -> bool:
    return all(any(_stays_inside(part, curve) for curve in _curves(part)) for part in _independent_parts(model))


def _connected(model: SymbolicModel) -> bool | None:
    f = model.objective
    if f.is_nonnegative:
        return True
    try:
        polynomial = PolyRing(model.variables, QQ, grevlex).from_expr(f)
    except ValueError:
        polynomial = None
    if polynomial is not None and not model.domain and (answer := _of_polynomial(model, polynomial)) is not None:
        return answer
    if len(model.variables) == 1 and (answer := _on_a_line(model)) is not None:
        return answer
    if any(_falls(model, curve) for curve in _curves(model)):
        return False
    return True if polynomial is not None and _is_evident(f) else None


def _is_evident(f: Expr) -> bool:
    return bool(sympy.factor(sympy.expand(f).as_coeff_Add()[1]).is_nonnegative or sympy.factor(f).is_nonnegative)


def _of_polynomial(model: SymbolicModel, f: Polynomial) -> bool | None:
    finite = [bound.is_finite for bound in (*model.lower, *model.upper)]
    degree = max(map(sum, f), default=0)
    if all(finite) or degree == 0:
        return True
    if degree == 2 and _is_solvable_convex(model):
        return True
    if not any(finite) and (degree % 2 or degree == 2):
        return False
    for weights in filter(None, [pure_power_weights(f, max), (1,) * f.ring.ngens]):
        degrees = {powers: sum(p * w for p, w in zip(powers, weights)) for powers in f}
        top = f.ring.from_dict({powers: f[powers] for powers in f if degrees[powers] == max(degrees.values())})
        if top(*[1] * f.ring.ngens) > 0 and is_definite(top):
            return True  # the highest terms outgrow the rest in every direction
        if not any(finite) and any(top(*place) < 0 for place in places_of_each_sign(top)):
            return False
    return None


def _is_solvable_convex(model: SymbolicModel) -> bool:
    """Whether a quadratic has a positive semidefinite Hessian and a stationary point."""
    hessian = model.hessian.expand()
    slope = model.gradient.xreplace(dict.fromkeys(model.variables, sympy.S.Zero))
    exact, beside = (each.to_DM().to_field() for each in (hessian, hessian.row_join(slope)))
    alternates = all(c * (-1) ** k >= 0 for k, c in enumerate(exact.charpoly()))
    return alternates and exact.rank() == beside.rank()


def _is_continuous(f: Expr) -> bool:
    """Wherever its restrictions hold strictly."""
    return all(each and each.arity == 1 and each.nonsmooth in (None, "kink") for each in records_in(f))


def _on_a_line(model: SymbolicModel) -> bool | None:
    """A continuous function is bounded if it is so towards each end of each piece of its domain."""
    (x,), (low,), (high,) = model.variables, model.lower, model.upper
    parts = [part for each in model.domain for part in sympy.fraction(sympy.together(each.expression)) if part.has(x)]
    if not _is_continuous(model.objective) or not all(_is_rational_polynomial(part, x) for part in parts):
        return None
    cuts = {root for part in parts for root in sympy.real_roots(part, x) if low < root < high}
    limits = []
    for left, right in pairwise([low, *sorted(cuts), high]):
        inner = {x: _between(left, right)}
        signs = [sign_of(approximate(each.expression.xreplace(inner))) for each in model.domain]
        if None in signs:
            return None
        if all(each.allows(sign or 0) for each, sign in zip(model.domain, signs)):
            for end, way in ((left, 1), (right, -1)):
                limits.append(_limit(model.objective.xreplace({x: end + way / _T if end.is_finite else -way * _T})))
    if -sympy.oo in limits:
        return False
    return True if all(each is not None for each in limits) else None


def _is_rational_polynomial(part: Expr, x: Expr) -> bool:
    return bool(part.is_polynomial(x) and all(each.is_Rational for each in sympy.Poly(part, x).coeffs()))


def _between(low: Expr, high: Expr) -> Expr:
    if low.is_finite and high.is_finite:
        return (low + high) / 2
    return low + 1 if low.is_finite else high - 1 if high.is_finite else sympy.S.Zero


def _limit(f: Expr) -> Expr | None:
    """As t grows: −∞, or something that f stays above but for a constant, or None."""
    if f.has(sympy.nan, sympy.zoo):
        return None
    f = _without_ripples(f)
    may_oscillate = not all(each and (each.is_monotone or each.rises_with_magnitude) for each in records_in(f))
    if f.has(sympy.CRootOf) or may_oscillate:  # sympy's limits of oscillations can't be relied on
        return None
    try:
        limit = sympy.limit(f, _T, sympy.oo)
    except (NotImplementedError, ValueError, TypeError, ArithmeticError, sympy.PoleError):
        return None
    return limit if limit.is_extended_real and limit.is_comparable else None


def _ways(low: Expr, high: Expr) -> Sequence[Expr]:
    """Paths of one coordinate that are inside its bounds for all large t."""
    far = [way * _T for way, end in ((1, high), (-1, low)) if not end.is_finite]
    ends = [(end, way) for end, way in ((low, 1), (high, -1)) if end.is_finite]
    ends += [(sympy.S.Zero, way) for way in (1, -1) if low < 0 < high]
    resting = [_between(low, high), *(value for value in map(sympy.S, (1, -1)) if low < value < high)]
    return [*resting[:1], *far, *(end + way / _T for end, way in ends), *resting[1:], *(each * _T for each in far)]


def _curves(model: SymbolicModel) -> Iterator[dict[Expr, Expr]]:
    ways = [_ways(low, high) for low, high in zip(model.lower, model.upper)]
    for resting in (0, -1):
        base = {x: [way for way in own if way.is_number][resting] for x, own in zip(model.variables, ways)}
        yield from (base | {x: way} for x, own in zip(model.variables, ways) for way in own)
    yield from (dict(zip(model.variables, each)) for each in islice(product(*ways), _CURVES))


def _eventual_sign(u: Expr) -> tuple[int | None, bool]:
    """Of a rational function of t, for all large t, and whether it grows without limit."""
    top, bottom = (sympy.Poly(part, _T) for part in sympy.fraction(sympy.together(u)))
    sign = None if bottom.is_zero else sign_of(approximate(top.LC() / bottom.LC()))
    return (sign if sign or top.is_zero else None), bool(top.degree() > bottom.degree())


def _stays_inside(model: SymbolicModel, curve: dict[Expr, Expr]) -> bool:
    for restriction in model.domain:
        u = restriction.expression.xreplace(curve)
        if u.has(sympy.nan, sympy.zoo):
            return False
        sign = _eventual_sign(u)[0] if u.is_rational_function(_T) else 1 if u.is_positive else None
        if sign is None or not restriction.allows(sign):
            return False
    return True


def _falls(model: SymbolicModel, curve: dict[Expr, Expr]) -> bool:
    if not _is_continuous(model.objective) or not _stays_inside(model, curve):
        return False
    f = model.objective.xreplace(curve)
    return _eventual_sign(f) == (-1, True) if f.is_rational_function(_T) else _limit(f) == -sympy.oo
