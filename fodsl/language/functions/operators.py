"""The records of arithmetic, conditions and choices."""

from functools import partial
from math import pi

import numpy as np

from fodsl.language.functions import numeric
from fodsl.language.functions.record import NOT_NEGATIVE, UNIT, Function, Operations, T, standard

_operator = partial(Function, public=False)
_cheap = partial(_operator, cheap=True)
_stepwise = partial(_operator, partials=lambda F, *u: (0,) * len(u), nonsmooth="jump")
_condition = partial(_stepwise, cheap=True, value=(0, 1))

_REMAINDER = """
/* The remainder has the divisor's sign. */
static inline double remainder_of(double a, double b)
{
    const double r = fmod(a, b);
    return r != 0 && (r < 0) != (b < 0) ? r + b : r;
}
"""
_QUOTIENT = """
static inline double quotient_of(double a, double b) { return rint((a - remainder_of(a, b)) / b); }
"""
_SMALLER = """
/* Unlike fmin, it passes a NaN on. */
static inline double smaller(double a, double b) { const double c = a <= b ? a : b; return a != a ? a : c; }
"""
_LARGER = """
/* Unlike fmax, it passes a NaN on. */
static inline double larger(double a, double b) { const double c = a >= b ? a : b; return a != a ? a : c; }
"""
_SIGN = """
static inline double sign(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }
"""


def _choice(F: Operations[T], condition: T) -> tuple[T, T]:
    return F.where(condition, 1, 0), F.where(condition, 0, 1)


# fmt: off
ARITHMETIC = [
    _cheap("add", 2, lambda S, a, b: a + b, numpy=np.add, c="{} + {}", casadi="plus", interval="add"),
    _cheap("sub", 2, lambda S, a, b: a - b, numpy=np.subtract, c="{} - {}", casadi="minus", interval="sub"),
    _cheap("mul", 2, lambda S, a, b: a * b, numpy=np.multiply, c="{} * {}", casadi="times", interval="mul"),
    _cheap("neg", 1, lambda S, a: -a, numpy=np.negative, c="-{}", casadi=lambda C, a: -a,
           interval="neg", derivative_range=(-1, -1), exact=(0, 0)),
    _cheap("div", 2, lambda S, a, b: a / b, numpy=np.divide, c="{} / {}", casadi="rdivide", interval="div",
           partials=lambda F, a, b: (F.div(1, b), F.neg(F.scale(F.div(a, b), F.div(1, b))))),
    _operator("pow", 2, lambda S, a, b: a**b, numpy=np.power, c="pow({}, {})", casadi="power", interval="power",
              partials=lambda F, a, b: (F.scale(b, F.pow(a, F.sub(b, 1))), F.scale(F.pow(a, b), F.log(a)))),
    # The product of the chain rule: a factor that is exactly 0 wins over an infinite or undefined one.
    _operator("scale", 2, lambda S, a, b: a * b, numpy=numeric.scale, c="scale({}, {})", interval="scale"),
    _cheap("pi", 0, lambda S: S.pi, numpy=lambda: np.float64(pi), c=repr(pi),
           interval=lambda I: I.result(np.float64(pi), np.nextafter(pi, 4))),
    _stepwise("mod", 2, lambda S, a, b: S.Mod(a, b), numpy=np.mod, c="remainder_of({}, {})", c_source=_REMAINDER,
              interval="mod"),
    _stepwise("floordiv", 2, lambda S, a, b: S.floor(a / b), numpy=np.floor_divide, c="quotient_of({}, {})",
              c_source=_QUOTIENT, interval="floordiv"),
]

CONDITIONS = [
    _condition("true", 0, lambda S: S.true, numpy=lambda: np.True_, c="1", interval=lambda I: I.F.le(0, 1)),
    _condition("false", 0, lambda S: S.false, numpy=lambda: np.False_, c="0", interval=lambda I: I.F.le(1, 0)),
    _condition("lt", 2, lambda S, a, b: S.Lt(a, b), numpy=np.less, c="{} < {}", casadi="lt",
               interval=lambda I, a, b: a.compared(b, np.less(a.hi, b.lo), np.less(a.lo, b.hi))),
    _condition("le", 2, lambda S, a, b: S.Le(a, b), numpy=np.less_equal, c="{} <= {}", casadi="le",
               interval=lambda I, a, b: a.compared(b, np.less_equal(a.hi, b.lo), np.less_equal(a.lo, b.hi))),
    _condition("eq", 2, lambda S, a, b: S.Eq(a, b), numpy=np.equal, c="{} == {}", casadi="eq",
               interval=lambda I, a, b: a.compared(b, np.equal(a.lo, b.hi) & np.equal(a.hi, b.lo), a.overlaps(b))),
    _condition("ne", 2, lambda S, a, b: S.Ne(a, b), numpy=np.not_equal, c="{} != {}", casadi="ne",
               interval=lambda I, a, b: ~I.F.eq(a, b)),
    _condition("and", 2, lambda S, a, b: S.And(a, b), numpy=np.logical_and, c="{} & {}", casadi="logic_and",
               interval=lambda I, a, b: a & b),
    _condition("or", 2, lambda S, a, b: S.Or(a, b), numpy=np.logical_or, c="{} | {}", casadi="logic_or",
               interval=lambda I, a, b: ~(~a & ~b)),
    _condition("not", 1, lambda S, a: S.Not(a), numpy=np.logical_not, c="!{}", casadi="logic_not",
               interval=lambda I, a: ~a),
]

CHOICES = [
    _cheap("where", 3, lambda S, c, a, b: S.Piecewise((a, c), (b, True)), numpy=np.where, c="{} ? {} : {}",
           casadi="if_else", partials=lambda F, c, a, b: (0, *_choice(F, c)), nonsmooth="jump", interval="where"),
    standard("min", np.minimum, lambda S, a, b: S.Min(a, b), 2, c="smaller({}, {})", c_source=_SMALLER, casadi=None,
             partials=lambda F, a, b: _choice(F, F.le(a, b)), nonsmooth="kink", cheap=True, aliases=("minimum",),
             interval="minimum", written=lambda F, a, b: F.where(F.le(a, b), a, b)),
    standard("max", np.maximum, lambda S, a, b: S.Max(a, b), 2, c="larger({}, {})", c_source=_LARGER, casadi=None,
             partials=lambda F, a, b: _choice(F, F.le(b, a)), nonsmooth="kink", cheap=True, aliases=("maximum",),
             interval="maximum", written=lambda F, a, b: F.where(F.le(b, a), a, b)),
    standard("abs", np.absolute, lambda S, u: S.Abs(u), c="fabs({})", casadi="fabs", cheap=True,
             partials=lambda F, u: (F.sign(u),), nonsmooth="kink", exact=(0, 0), rises_with_magnitude=True,
             value=NOT_NEGATIVE, derivative_range=UNIT, second_derivative_range=NOT_NEGATIVE,
             interval=lambda I, u: I.result(u.least_magnitude, u.magnitude, nonsmooth=u.passes(0)),
             latex=r"\left|%s\right|", written=lambda F, u: F.where(F.lt(u, 0), F.neg(u), u)),
    standard("sign", np.sign, c_source=_SIGN, partials=lambda F, u: (0,), nonsmooth="jump", exact=(0, 0),
             value=UNIT, derivative_range=NOT_NEGATIVE,
             interval=lambda I, u: I.result(np.sign(u.lo), np.sign(u.hi), nonsmooth=u.passes(0)),
             written=lambda F, u: F.where(F.lt(0, u), 1, F.where(F.lt(u, 0), -1, 0))),
]
# fmt: on
