"""The records of the elementary functions, of their forms that don't overflow, and of the robust losses."""

from fractions import Fraction
from functools import partial
from math import inf, log, pi
from typing import TYPE_CHECKING

import numpy as np

from fodsl.language.functions.record import (
    LIBM_ERROR,
    NOT_NEGATIVE,
    NOT_POSITIVE,
    UNIT,
    Function,
    Operations,
    T,
    standard,
)

if TYPE_CHECKING:
    from fodsl.language.functions.intervals.enclosing import Enclosing
    from fodsl.language.functions.intervals.interval import Interval

_HALF, _E = Fraction(1, 2), Fraction("2.718281828459045235360287")
_HALF_TURN, _QUARTER_TURN = pi + 1e-15, pi / 2 + 1e-15
# The largest sizes of second derivatives.
_ATAN = 0.6495190528383291  # 3√3/8
_TANH = 0.7698003589195011  # 4/(3√3)
_ASINH = 0.3849001794597506  # 2/(3√3)
_SIGMOID = 0.0962250448649377  # 1/(6√3)

_through_zero = partial(standard, exact=(0, 0))
_convex_rising = partial(standard, derivative_range=NOT_NEGATIVE, second_derivative_range=NOT_NEGATIVE)
_concave_rising = partial(standard, derivative_range=NOT_NEGATIVE, second_derivative_range=NOT_POSITIVE)
_logarithm = partial(_concave_rising, domain=NOT_NEGATIVE, open_domain=True, exact=(1, 0))
_wave = partial(standard, value=UNIT, derivative_range=UNIT, second_derivative_range=UNIT)
_loss = partial(Function, public=False, value=NOT_NEGATIVE, exact=(0, 0), rises_with_magnitude=True)


def _decay(F: Operations[T], u: T) -> T:
    return F.exp(F.neg(F.abs(u)))


def _bell(F: Operations[T], u: T) -> T:
    return F.mul(F.sigmoid(u), F.sigmoid(F.neg(u)))


def _over(F: Operations[T], top: T | Fraction, length: T) -> T:
    return F.where(F.eq(length, 0), 0, F.div(top, length))


def _over_secant_squared(F: Operations[T], top: T | int, u: T) -> T:
    """Of half the angle."""
    return F.div(top, F.add(1, F.pow(F.tan(F.div(u, 2)), 2)))


def _enclose_tan(I: "Enclosing", u: "Interval") -> "Interval":
    pole = u.passes_angle(0.5, 1)
    return I.result(np.where(pole, -inf, I.below(u.lo)), np.where(pole, inf, I.above(u.hi)), undefined=pole)


def _enclose_atan2(I: "Enclosing", y: "Interval", x: "Interval") -> "Interval":
    lo, hi = I.among(*((v, u) for v in (y.lo, y.hi) for u in (x.lo, x.hi)))
    cut = y.holds(0) & np.less_equal(x.lo, 0)
    return I.result(np.where(cut, -_HALF_TURN, lo), np.where(cut, _HALF_TURN, hi), nonsmooth=cut)


def _enclose_hypot(I: "Enclosing", a: "Interval", b: "Interval") -> "Interval":
    lo, hi = I.below(a.least_magnitude, b.least_magnitude), I.above(a.magnitude, b.magnitude)
    return I.result(lo, hi, nonsmooth=a.holds(0) & b.holds(0) & (hi > 0))


def _enclose_huber(I: "Enclosing", u: "Interval", c: "Interval") -> "Interval":
    """For c ≥ 0 it is `m·(|u| − m/2)` with m = min(|u|, c), which rises with both |u| and c."""
    F, size, usual = I.F, I.F.abs(u), np.greater_equal(c.lo, 0)
    ends = (np.minimum(size.lo, c.lo), size.lo), (np.minimum(size.hi, c.hi), size.hi)
    least, most = (F.mul(m, F.sub(end, F.mul(0.5, m))) for m, end in ends)
    lo, hi = np.where(usual, np.maximum(least.lo, 0.0), -inf), np.where(usual, most.hi, inf)
    return I.result(lo, hi, nonsmooth=size.meets(c) | ~usual)


# fmt: off
ELEMENTARY = [
    _convex_rising("exp", np.exp, value=NOT_NEGATIVE, exact=(0, 1), written=lambda F, u: F.pow(_E, u)),
    _convex_rising("expm1", np.expm1, lambda S, u: S.exp(u) - 1, value=(-1, inf), exact=(0, 0),
                   written=lambda F, u: F.sub(F.exp(u), 1)),
    _logarithm("log", np.log, aliases=("ln",),
               written_by={"log2": lambda F, u: F.mul(Fraction(repr(log(2))), F.log2(u))}),
    _logarithm("log1p", np.log1p, lambda S, u: S.log(1 + u), domain=(-1, inf), exact=(0, 0),
               written=lambda F, u: F.log(F.add(1, u))),
    _logarithm("log2", np.log2, lambda S, u: S.log(u, 2), casadi=lambda C, u: C.log(u) / log(2),
               latex=r"\log_{2}\left(%s\right)", written=lambda F, u: F.div(F.log(u), F.log(2))),
    _logarithm("log10", np.log10, lambda S, u: S.log(u, 10),
               latex=r"\log_{10}\left(%s\right)", written=lambda F, u: F.div(F.log(u), F.log(10))),
    _concave_rising("sqrt", np.sqrt, domain=NOT_NEGATIVE, value=NOT_NEGATIVE, exact=(0, 0),
                    latex=r"\sqrt{%s}", written=lambda F, u: F.pow(u, _HALF)),
    # The square root in a norm, whose derivative is 0 at 0.
    Function("root", 1, lambda S, u: S.sqrt(u), lambda F, u: F.sqrt(u), public=False, written=lambda F, u: F.sqrt(u),
             partials=lambda F, u: (_over(F, _HALF, F.root(u)),), nonsmooth="kink", interval=lambda I, u: I.monotone(u),
             domain=NOT_NEGATIVE, value=NOT_NEGATIVE, derivative_range=NOT_NEGATIVE,
             second_derivative_range=NOT_POSITIVE, exact=(0, 0)),
    _through_zero("hypot", np.hypot, lambda S, a, b: S.sqrt(a**2 + b**2), 2, value=NOT_NEGATIVE, nonsmooth="kink",
                  partials=lambda F, a, b: (_over(F, a, F.hypot(a, b)), _over(F, b, F.hypot(a, b))),
                  interval=_enclose_hypot, written=lambda F, a, b: F.sqrt(F.add(F.pow(a, 2), F.pow(b, 2)))),
    _wave("sin", np.sin, exact=(0, 0), interval=lambda I, u: I.wave(u, crest=0.5), written_by={
        "cos": lambda F, u: F.cos(F.sub(u, F.div(F.pi(), 2))),
        "tan": lambda F, u: _over_secant_squared(F, F.mul(2, F.tan(F.div(u, 2))), u)}),
    _wave("cos", np.cos, exact=(0, 1), interval=lambda I, u: I.wave(u, crest=0), written_by={
        "sin": lambda F, u: F.sin(F.add(u, F.div(F.pi(), 2))),
        "tan": lambda F, u: F.sub(_over_secant_squared(F, 2, u), 1)}),
    _through_zero("tan", np.tan, nonsmooth="pole", zero_at_poles=lambda S, u: S.cos(u), interval=_enclose_tan),
    _through_zero("asin", np.arcsin, aliases=("arcsin",), domain=UNIT, value=(-_QUARTER_TURN, _QUARTER_TURN),
                  derivative_range=(1, inf)),
    standard("acos", np.arccos, aliases=("arccos",), domain=UNIT, value=(0, _HALF_TURN), derivative_range=(-inf, -1),
             exact=(1, 0)),
    _through_zero("atan", np.arctan, aliases=("arctan",), value=(-_QUARTER_TURN, _QUARTER_TURN),
                  derivative_range=(0, 1), second_derivative_range=(-_ATAN, _ATAN)),
    standard("atan2", np.arctan2, arity=2, aliases=("arctan2",), value=(-_HALF_TURN, _HALF_TURN), nonsmooth="jump",
             interval=_enclose_atan2),
    _through_zero("sinh", np.sinh, derivative_range=(1, inf),
                  written=lambda F, u: F.div(F.sub(F.exp(u), F.exp(F.neg(u))), 2)),
    standard("cosh", np.cosh, value=(1, inf), second_derivative_range=(1, inf), rises_with_magnitude=True, exact=(0, 1),
             written=lambda F, u: F.div(F.add(F.exp(u), F.exp(F.neg(u))), 2)),
    _through_zero("tanh", np.tanh, partials=lambda F, u: (F.mul(4, _bell(F, F.mul(2, u))),),
                  value=UNIT, derivative_range=(0, 1), second_derivative_range=(-_TANH, _TANH),
                  written=lambda F, u: F.sub(F.mul(2, F.sigmoid(F.mul(2, u))), 1),
                  written_partials=lambda F, u: (F.sub(1, F.pow(F.tanh(u), 2)),)),
    _through_zero("asinh", np.arcsinh, aliases=("arcsinh",), derivative_range=(0, 1),
                  second_derivative_range=(-_ASINH, _ASINH)),
    _concave_rising("acosh", np.arccosh, aliases=("arccosh",), domain=(1, inf), value=NOT_NEGATIVE, exact=(1, 0)),
    _through_zero("atanh", np.arctanh, aliases=("arctanh",), domain=UNIT, open_domain=True, derivative_range=(1, inf)),
]

OVERFLOW_SAFE = [
    Function("sigmoid", 1, lambda S, u: 1 / (1 + S.exp(-u)),
             lambda F, u: F.div(F.where(F.le(0, u), 1, _decay(F, u)), F.add(1, _decay(F, u))),
             partials=lambda F, u: (_bell(F, u),), written=lambda F, u: F.div(1, F.add(1, F.exp(F.neg(u)))),
             value=(0, 1), derivative_range=(0, 0.25), second_derivative_range=(-_SIGMOID, _SIGMOID), exact=(0, _HALF)),
    Function("softplus", 1, lambda S, u: S.log(1 + S.exp(u)),
             lambda F, u: F.add(F.where(F.le(0, u), u, 0), F.log1p(_decay(F, u))),
             partials=lambda F, u: (F.sigmoid(u),), written=lambda F, u: F.log(F.add(1, F.exp(u))),
             value=NOT_NEGATIVE, derivative_range=(0, 1), second_derivative_range=(0, 0.25)),
    Function("logaddexp", 2, lambda S, a, b: S.log(S.exp(a) + S.exp(b)),
             lambda F, a, b: F.add(F.max(a, b), F.log1p(F.where(F.eq(a, b), 1, _decay(F, F.sub(a, b))))),
             partials=lambda F, a, b: (F.sigmoid(F.sub(a, b)), F.sigmoid(F.sub(b, a))),
             interval=lambda I, a, b: I.result(I.below(a.lo, b.lo), I.above(a.hi, b.hi)), absolute_error=LIBM_ERROR,
             public=False, written=lambda F, a, b: F.log(F.add(F.exp(a), F.exp(b)))),
    Function("xlogx", 1, lambda S, u: u * S.log(u), lambda F, u: F.scale(u, F.log(u)),
             domain=NOT_NEGATIVE, value=(-0.3678794411714424, inf), second_derivative_range=NOT_NEGATIVE, exact=(0, 0),
             interval=lambda I, u: I.result(*I.valley(u, bottom=np.exp(-1))),
             public=False, written=lambda F, u: F.mul(u, F.log(u))),
]

LOSSES = [
    Function("huber", 2, lambda S, u, c: S.Piecewise((u**2 / 2, S.Abs(u) <= c), (c * (S.Abs(u) - c / 2), True)),
             lambda F, u, c: F.where(F.le(F.abs(u), c), F.mul(_HALF, F.mul(u, u)),
                                     F.mul(c, F.sub(F.abs(u), F.mul(_HALF, c)))),
             partials=lambda F, u, c: (F.where(F.le(F.abs(u), c), u, F.mul(c, F.sign(u))),
                                       F.where(F.le(F.abs(u), c), 0, F.sub(F.abs(u), c))),
             nonsmooth="c1_only", interval=_enclose_huber),
    _loss("logcosh", 1, lambda S, u: S.log(S.cosh(u)),
          lambda F, u: F.where(F.lt(F.abs(u), 40), F.log1p(F.mul(2, F.pow(F.sinh(F.mul(_HALF, u)), 2))),
                               F.sub(F.abs(u), F.log(2))),
          partials=lambda F, u: (F.tanh(u),), derivative_range=UNIT, second_derivative_range=(0, 1),
          written=lambda F, u: F.log(F.cosh(u))),
    _loss("soft_l1", 1, lambda S, u: S.sqrt(1 + u**2) - 1, lambda F, u: F.mul(u, F.div(u, F.add(1, F.hypot(1, u)))),
          derivative_range=UNIT, second_derivative_range=(0, 1), written=lambda F, u: F.sub(F.hypot(1, u), 1)),
    _loss("cauchy", 1, lambda S, u: S.log(1 + u**2) / 2, lambda F, u: F.mul(_HALF, F.log1p(F.mul(u, u))),
          derivative_range=(-0.5, 0.5), second_derivative_range=(-0.125, 1),
          written=lambda F, u: F.div(F.log1p(F.pow(u, 2)), 2)),
]
# fmt: on
