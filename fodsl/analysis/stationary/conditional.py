"""A point whose existence and kind may depend on params without a value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy
from sympy import Expr

from fodsl.analysis.stationary.classify import Kind, classify
from fodsl.analysis.stationary.expand import DomainCondition
from fodsl.analysis.stationary.printing import relation, text
from fodsl.analysis.stationary.results import StationaryPoint
from fodsl.analysis.stationary.signs import ClosedPoint, approximate, sign_of
from fodsl.analysis.stationary.subject import Subject


def decided_sign(u: Expr) -> int | None:
    if not u.free_symbols:
        return sign_of(approximate(u))
    return 1 if u.is_positive else -1 if u.is_negative else None


def _essence(u: Expr) -> Expr:
    """A simpler expression with the same sign, wherever this one is real."""
    powers: dict[Expr, int] = {}
    way = 1
    for factor in sympy.Mul.make_args(sympy.factor(u)):
        base, power = factor.as_base_exp()
        if sign := decided_sign(factor):
            way *= sign
        elif not power.is_Rational:
            powers[factor] = 1
        else:
            is_even = not power.is_odd or isinstance(base, sympy.Abs)
            base = base.args[0] if isinstance(base, sympy.Abs | sympy.sign) else base
            powers[base] = powers.get(base, 0) + 1 + is_even
    return way * sympy.Mul(*(base ** (2 - power % 2) for base, power in powers.items()))


def still_open(conditions: Sequence[DomainCondition]) -> list[str] | None:
    """The conditions that depend on the params. None if one can't hold."""
    remaining = []
    for whole, sense in conditions:
        if whole.has(sympy.nan, sympy.zoo) or whole.is_real is False:
            return None
        u = _essence(whole)
        if (sign := decided_sign(u)) is not None:
            if not DomainCondition(u, sense).allows(sign):
                return None
        elif sense != "!=" and u.is_nonpositive:
            if sense == ">":
                return None
            remaining.append(relation(u))
        elif sense != ">=" or not u.is_nonnegative:
            remaining.append(relation(u, "!=" if u.is_nonnegative else sense))
    return _merged(list(dict.fromkeys(remaining)))


def _merged(conditions: list[str]) -> list[str]:
    """`a >= 0` with `a != 0` is `a > 0`."""
    for unequal in [each for each in conditions if " != " in each]:
        for sense in (">", ">=", "<", "<="):
            if (other := unequal.replace("!=", sense)) in conditions:
                strict = unequal.replace("!=", sense[0])
                conditions = [strict if each in (unequal, other) else each for each in conditions]
    return list(dict.fromkeys(conditions))


def conditional_point(
    subject: Subject, formulas: Mapping[Expr, Expr], conditions: list[DomainCondition]
) -> StationaryPoint | None:
    """None if it exists for no values of the params."""
    model = subject.model
    limits = [each._replace(expression=each.expression.xreplace(formulas)) for each in (*model.limits, *model.domain)]
    finite = [DomainCondition(sympy.denom(sympy.together(each)), "!=") for each in formulas.values()]
    logs = [DomainCondition(call.args[0], ">") for each in formulas.values() for call in each.atoms(sympy.log)]
    remaining = still_open([*conditions, *finite, *logs, *limits])
    if remaining is None:
        return None
    if not model.params:
        return replace(subject.formula_point(formulas, classify(model, ClosedPoint(formulas))), conditions=remaining)
    positive = {p: sympy.Symbol(p.name, positive=True) for p in model.params if f"{p} > 0" in remaining}
    back = {new: old for old, new in positive.items()}
    kind = _kind_by_minors(model.hessian.xreplace(formulas).xreplace(positive), bool(model.limits))
    decide_case(kind, remaining)
    tidy = {x: formula.xreplace(positive).xreplace(back) for x, formula in formulas.items()}
    return replace(subject.formula_point(tidy, kind), conditions=remaining)


def _kind_by_minors(hessian: Expr, has_bounds: bool) -> Kind:
    """On a bound an indefinite Hessian need not make a saddle."""
    hessian = hessian.applyfunc(sympy.simplify)
    minors = [sympy.factor(hessian[:k, :k].det(method="berkowitz")) for k in range(1, hessian.rows + 1)]
    kind = Kind(hessian=[[text(entry) for entry in row] for row in hessian.tolist()])
    kind.reasons.append(f"the leading minors of the Hessian are {', '.join(map(text, minors))}")
    cases = {
        "strict_local_minimum": still_open([DomainCondition(minor, ">") for minor in minors]),
        "strict_local_maximum": still_open([DomainCondition((-1) ** k * u, ">") for k, u in enumerate(minors, 1)]),
    }
    if len(minors) > 1 and not has_bounds:
        enough = [DomainCondition(-minor, ">") for minor in minors[1::2]]
        if all(each is None for each in cases.values()):
            enough.append(DomainCondition(minors[-1], "!="))
        ways = [conditions for each in enough if (conditions := still_open([each])) is not None]
        cases["saddle"] = min(ways, key=len, default=None)
    kind.cases = {verdict: conditions for verdict, conditions in cases.items() if conditions is not None}
    return kind


def decide_case(point: Kind | StationaryPoint, assumed: Sequence[str] = ()) -> None:
    """Gives it the verdict of a case whose conditions are all assumed."""
    for verdict, conditions in point.cases.items():
        if set(conditions) <= set(assumed):
            point.verdict = verdict
