"""The records of the special functions, which NumPy takes from SciPy."""

from fractions import Fraction
from functools import partial, reduce
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from fodsl.base.arrays import Floats
from fodsl.language.functions.record import LIBM_ERROR, NOT_NEGATIVE, NOT_POSITIVE, UNIT, Operations, T, standard

if TYPE_CHECKING:
    from fodsl.language.functions.intervals.enclosing import Enclosing
    from fodsl.language.functions.intervals.interval import Interval

_HALF = Fraction(1, 2)
# The largest sizes of the derivatives of erf.
_ERF_FIRST = 1.1283791670955128  # 2/√π
_ERF_SECOND = 0.9678828980765735  # √(8/(πe))
_GAMMA_BOTTOM = 1.4616321449683622  # where lgamma is least

_special = partial(standard, casadi=None, relative_error=1e-12)  # of SciPy's special functions
# Their poles are 0, −1, −2, ...
_gamma_family = partial(_special, nonsmooth="pole", pole_free=NOT_NEGATIVE, absolute_error=LIBM_ERROR)


def erf(u: Floats) -> Floats:
    from scipy import special

    return special.erf(u)


def erfc(u: Floats) -> Floats:
    from scipy import special

    return special.erfc(u)


def erfcx(u: Floats, order: int = 0) -> Floats:
    """exp(u²)·erfc(u), or a derivative. From 1.5 on their recurrence cancels, so a continued fraction takes over."""
    from scipy import special

    before, f = -1 / np.sqrt(np.pi), special.erfcx(u)
    far, far_f, ratio = np.where(u >= 1.5, u, np.inf), f, np.zeros(())
    for n in range(int(14 + 250 * np.min(far, initial=np.inf) ** -2) if order else 0, 0, -1):
        ratio = -n / (far - ratio / 2)  # of the n-th derivative to the one before
        far_f = far_f * ratio if n <= order else far_f
    for n in range(order):
        before, f = f, 2 * (u * f + max(n, 1) * before)
    return np.where(u >= 1.5, far_f, f)


def erfcx_first(u: Floats) -> Floats:
    return erfcx(u, 1)


def erfcx_second(u: Floats) -> Floats:
    return erfcx(u, 2)


def lgamma(u: Floats) -> Floats:
    from scipy import special

    return special.gammaln(u)


def digamma(u: Floats) -> Floats:
    from scipy import special

    return special.digamma(u)


def trigamma(u: Floats) -> Floats:
    from scipy import special

    return np.where(u > 0, special.zeta(2, abs(u)), (np.pi / np.sin(np.pi * u)) ** 2 - special.zeta(2, 1 + abs(u)))


_ERFCX = """
/* exp(a*a)*erfc(a), or a derivative. From 1.5 on their recurrence cancels, so a continued fraction takes over. */
static double erfcx_derivative(int order, double a)
{
    double before = -0.5641895835477563, f = 1, ratio = 0, head;
    if (a >= 1.5) {
        for (int n = (int)(14 + 250 / a / a); n > 0; n--) {
            ratio = -(double)n / (a - ratio / 2); /* of the n-th derivative to the one before */
            if (n <= order) f *= ratio;
        }
        return -before / (a - ratio / 2) * f;
    }
    head = a < -30 ? -30 : rint(64 * a) / 64; /* its square is exact */
    f = exp(head * head) * exp((a - head) * (a + head)) * erfc(a);
    for (int n = 0; n < order; n++) {
        const double next = 2 * (a * f + (n ? (double)n : 1) * before);
        before = f;
        f = next;
    }
    return f;
}
"""
_DIGAMMA = """
/* By reflection, the recurrence, and the asymptotic series from 12 on. */
static double digamma(double a)
{
    const double pi = 3.141592653589793;
    double sum = 0, w;
    if (a <= 0) {
        sum = -pi / tan(pi * (a - rint(a)));
        a = 1 - a;
    }
    for (; a < 12; a += 1) sum -= 1 / a;
    w = 1 / (a * a);
    return sum + log(a) - 1 / (2 * a)
        - w * (1 - w * (0.1 - w * (1.0 / 21 - w * (0.05 - w * (1.0 / 11 - w * (691.0 / 2730 - w)))))) / 12;
}
"""
_TRIGAMMA = """
/* By reflection, the recurrence, and the asymptotic series from 15 on. */
static double trigamma(double a)
{
    const double pi = 3.141592653589793, b = a;
    double sum = 0, w;
    if (b <= 0) a = 1 - a;
    for (; a < 15; a += 1) sum += 1 / (a * a);
    w = 1 / (a * a);
    sum += 1 / a + w / 2
        + w / a * (1 - w * (0.2 - w * (1.0 / 7 - w * (0.2 - w * (5.0 / 11 - w * (691.0 / 455 - w * 7)))))) / 6;
    if (b > 0) return sum;
    w = pi / sin(pi * (b - rint(b)));
    return w * w - sum;
}
"""


def _tetragamma(F: Operations[T], u: T, part: T) -> T:
    """By reflection, twelve steps of the recurrence, and the asymptotic series. `u − part` is a whole number."""
    is_reflected = F.le(u, 0)
    v = F.where(is_reflected, F.sub(1, u), u)
    series = {2: 1, 3: 1, 4: _HALF, 6: Fraction(-1, 6), 8: Fraction(1, 6), 10: Fraction(-3, 10), 12: Fraction(5, 6)}
    terms = [F.mul(2, F.pow(F.add(v, k), -3)) for k in range(12)]
    terms += [F.mul(factor, F.pow(F.add(v, 12), -power)) for power, factor in series.items()]
    sine, cosine = F.sin(F.mul(F.pi(), part)), F.sin(F.mul(F.pi(), F.sub(_HALF, part)))
    pole = F.mul(F.mul(2, cosine), F.pow(F.div(F.pi(), sine), 3))
    return F.neg(reduce(F.add, terms, F.where(is_reflected, pole, 0)))


def _erfcx_third(F: Operations[T], u: T) -> T:
    """By the recurrence, and from 12 on by ten terms of the continued fraction."""
    ratio = reduce(lambda after, n: F.div(-n, F.sub(u, F.div(after, 2))), range(11, 2, -1), F.div(-12, u))
    by_recurrence = F.add(F.mul(F.mul(2, u), F.erfcx_second(u)), F.mul(4, F.erfcx_first(u)))
    return F.where(F.lt(u, 12), by_recurrence, F.mul(ratio, F.erfcx_second(u)))


def _if_positive(I: "Enclosing", u: "Interval", lo: Floats, hi: Floats) -> "Interval":
    """Limits count only there: SciPy states no accuracy near the zeros between the poles."""
    known, pole = np.greater_equal(u.lo, 0) & np.greater(u.hi, 0), np.ceil(u.lo) <= np.minimum(u.hi, 0)
    return I.result(np.where(known, lo, I.function.value[0]), np.where(known, hi, inf), undefined=pole)


# fmt: off
SPECIAL = [
    _special("erf", erf, casadi="erf", exact=(0, 0), value=UNIT, derivative_range=(0, _ERF_FIRST),
             second_derivative_range=(-_ERF_SECOND, _ERF_SECOND)),
    _special("erfc", erfc, exact=(0, 1), value=(0, 2), derivative_range=(-_ERF_FIRST, 0),
             second_derivative_range=(-_ERF_SECOND, _ERF_SECOND)),
    _special("erfcx", erfcx, lambda S, u: S.exp(u**2) * S.erfc(u), c="erfcx_derivative(0, {})", c_source=_ERFCX,
             partials=lambda F, u: (F.erfcx_first(u),), exact=(0, 1),
             value=NOT_NEGATIVE, derivative_range=NOT_POSITIVE, second_derivative_range=NOT_NEGATIVE),
    # Its derivatives have records of their own, since their formulas lose every digit for a large u.
    _special("erfcx_first", erfcx_first, lambda S, u: 2 * u * S.exp(u**2) * S.erfc(u) - 2 / S.sqrt(S.pi),
             c="erfcx_derivative(1, {})", partials=lambda F, u: (F.erfcx_second(u),),
             value=NOT_POSITIVE, derivative_range=NOT_NEGATIVE, second_derivative_range=NOT_POSITIVE, public=False,
             written=lambda F, u: F.sub(F.mul(F.mul(2, u), F.erfcx(u)), F.div(2, F.sqrt(F.pi())))),
    _special("erfcx_second", erfcx_second,
             lambda S, u: (2 + 4 * u**2) * S.exp(u**2) * S.erfc(u) - 4 * u / S.sqrt(S.pi), c="erfcx_derivative(2, {})",
             partials=lambda F, u: (_erfcx_third(F, u),),
             value=NOT_NEGATIVE, derivative_range=NOT_POSITIVE, second_derivative_range=NOT_NEGATIVE, public=False,
             written=lambda F, u: F.add(F.mul(2, F.erfcx(u)), F.mul(F.mul(2, u), F.erfcx_first(u)))),
    _gamma_family("lgamma", lgamma, lambda S, u: S.loggamma(u) if u.is_positive else S.log(S.Abs(S.gamma(u))),
                  partials=lambda F, u: (F.digamma(u),), second_derivative_range=NOT_NEGATIVE,
                  interval=lambda I, u: _if_positive(I, u, *I.valley(u, bottom=_GAMMA_BOTTOM))),
    _gamma_family("digamma", digamma, c_source=_DIGAMMA, partials=lambda F, u: (F.trigamma(u),),
                  interval=lambda I, u: _if_positive(I, u, I.below(abs(u.lo)), I.above(u.hi))),  # −0 is past the pole
    _gamma_family("trigamma", trigamma, c_source=_TRIGAMMA, value=NOT_NEGATIVE,
                  partials=lambda F, u: (_tetragamma(F, u, F.sub(u, F.floordiv(u, 1))),),
                  written_partials=lambda F, u: (_tetragamma(F, u, u),),  # a model can't write u // 1
                  interval=lambda I, u: _if_positive(I, u, I.below(u.hi), I.above(u.lo))),
]
# fmt: on
