"""Second-order forward-mode numbers, and the language's scalar functions on them.

A constant is an int or a Fraction while it is exact, and else a Jet with zero derivatives. Whatever is undefined, huge,
or within MARGIN of a kink or of the edge of a domain becomes NaN, so that a finite result can be compared tightly.
"""

import math
import operator
from fractions import Fraction

import numpy as np
from scipy.special import polygamma

MARGIN = 0.02
HUGE = 1e4


class Jet:
    """A value, its gradient and its Hessian. The derivatives of a constant are the scalar 0."""

    def __init__(self, value, gradient=0.0, hessian=0.0):
        tame = abs(value) < HUGE and np.abs(gradient).max() < HUGE and np.abs(hessian).max() < HUGE
        self.value, self.gradient, self.hessian = (value, gradient, hessian) if tame else (math.nan, 0.0, 0.0)


UNDEFINED = Jet(math.nan)


def is_exact(u):
    return not isinstance(u, Jet)


def varies(u):
    return not is_exact(u) and np.ndim(u.gradient) > 0


def jet(u):
    return Jet(float(u)) if is_exact(u) else u


def constant(number):
    return int(number) if math.isfinite(number) and number == int(number) else Jet(float(number))


def outer(a, b):
    return np.outer(a, b) if np.ndim(a) and np.ndim(b) else 0.0


def add(u, v):
    if is_exact(u) and is_exact(v):
        return u + v
    u, v = jet(u), jet(v)
    return Jet(u.value + v.value, u.gradient + v.gradient, u.hessian + v.hessian)


def multiply(u, v):
    if is_exact(u) and is_exact(v):
        return u * v
    u, v = jet(u), jet(v)
    cross = outer(u.gradient, v.gradient) + outer(v.gradient, u.gradient)
    gradient = u.value * v.gradient + v.value * u.gradient
    return Jet(u.value * v.value, gradient, u.value * v.hessian + v.value * u.hessian + cross)


def subtract(u, v):
    return add(u, multiply(-1, v))


def divide(u, v):
    return multiply(u, power(v, -1))


def smooth(value, first, second, inside=lambda x: True):
    """The function with this value and these two derivatives."""

    def function(u):
        u = jet(u)
        x = u.value
        if math.isnan(x) or not inside(x):
            return UNDEFINED
        try:
            f, df, ddf = value(x), first(x), second(x)
        except OverflowError:
            return UNDEFINED
        return Jet(f, df * u.gradient, df * u.hessian + ddf * outer(u.gradient, u.gradient))

    return function


def power(u, p):
    if not (is_exact(p) and p == int(p)):
        return exp(multiply(p, log(u)))
    k = int(p)
    if is_exact(u):
        return Fraction(u) ** k if u or k >= 0 else UNDEFINED
    return smooth(
        lambda x: x**k,
        lambda x: k * x ** (k - 1) if k else 0.0,
        lambda x: k * (k - 1) * x ** (k - 2) if k not in (0, 1) else 0.0,
        lambda x: k >= 0 or abs(x) > MARGIN,
    )(u)


def whole(operation):
    return lambda u, v: operation(u, v) if is_exact(u) and is_exact(v) and v else UNDEFINED


def compare(relation):
    def function(u, v):
        if is_exact(u) and is_exact(v) and (u != v or u == int(u)):  # rounding may break a tie of fractions
            return relation(u, v)
        gap = jet(u).value - jet(v).value
        return relation(gap, 0) if abs(gap) > (MARGIN if varies(u) or varies(v) else 1e-9) else UNDEFINED

    return function


def where(condition, u, v):
    if not is_exact(condition):
        return UNDEFINED
    return u if condition else v


less = compare(operator.lt)


def minimum(u, v):
    return where(less(v, u), v, u)


def maximum(u, v):
    return where(less(u, v), v, u)


def absolute(u):
    return maximum(u, multiply(-1, u))


def square(u):
    return multiply(u, u)


def huber(u, c):
    outside = multiply(c, subtract(absolute(u), divide(c, 2)))
    return where(less(square(u), square(c)), divide(square(u), 2), outside)


def atan2(y, x):
    y, x = jet(y), jet(x)
    if not (x.value > MARGIN or (abs(y.value) > MARGIN and math.isfinite(x.value))):
        return UNDEFINED
    # It differs by a constant from atan(y/x), and from -atan(x/y).
    angle = atan(divide(y, x)) if abs(x.value) > abs(y.value) else multiply(-1, atan(divide(x, y)))
    return angle if math.isnan(angle.value) else Jet(math.atan2(y.value, x.value), angle.gradient, angle.hessian)


def positive(x):
    return x > MARGIN


def within_one(x):
    return abs(x) < 1 - MARGIN


def bell(x):
    return 2 / math.sqrt(math.pi) * math.exp(-x * x)


exp = smooth(math.exp, math.exp, math.exp)
log = smooth(math.log, lambda x: 1 / x, lambda x: -1 / x**2, positive)
sqrt = smooth(math.sqrt, lambda x: 0.5 * x**-0.5, lambda x: -0.25 * x**-1.5, positive)
sin = smooth(math.sin, math.cos, lambda x: -math.sin(x))
cos = smooth(math.cos, lambda x: -math.sin(x), lambda x: -math.cos(x))
sinh = smooth(math.sinh, math.cosh, math.sinh)
cosh = smooth(math.cosh, math.sinh, math.cosh)
asin = smooth(math.asin, lambda x: (1 - x * x) ** -0.5, lambda x: x * (1 - x * x) ** -1.5, within_one)
atan = smooth(math.atan, lambda x: 1 / (1 + x * x), lambda x: -2 * x / (1 + x * x) ** 2)
erf = smooth(math.erf, bell, lambda x: -2 * x * bell(x))

FUNCTIONS = {
    "exp": exp,
    "expm1": lambda u: subtract(exp(u), 1),
    "log": log,
    "log1p": lambda u: log(add(1, u)),
    "log2": lambda u: divide(log(u), log(2)),
    "log10": lambda u: divide(log(u), log(10)),
    "sqrt": sqrt,
    "sin": sin,
    "cos": cos,
    "tan": lambda u: divide(sin(u), cos(u)),
    "asin": asin,
    "acos": lambda u: subtract(Jet(math.pi / 2), asin(u)),
    "atan": atan,
    "atan2": atan2,
    "sinh": sinh,
    "cosh": cosh,
    "tanh": lambda u: divide(sinh(u), cosh(u)),
    "asinh": smooth(math.asinh, lambda x: (1 + x * x) ** -0.5, lambda x: -x * (1 + x * x) ** -1.5),
    "acosh": lambda u: where(less(1, u), log(add(u, sqrt(subtract(square(u), 1)))), UNDEFINED),
    "atanh": lambda u: divide(subtract(log(add(1, u)), log(subtract(1, u))), 2),
    "erf": erf,
    "erfc": lambda u: subtract(1, erf(u)),
    "lgamma": smooth(math.lgamma, lambda x: float(polygamma(0, x)), lambda x: float(polygamma(1, x)), positive),
    "hypot": lambda u, v: sqrt(add(square(u), square(v))),
    "abs": absolute,
    "sign": lambda u: where(less(0, u), 1, where(less(u, 0), -1, 0)),
    "sigmoid": lambda u: divide(1, add(1, exp(multiply(-1, u)))),
    "softplus": lambda u: log(add(1, exp(u))),
    "huber": huber,
    "minimum": minimum,
    "maximum": maximum,
    "where": where,
}
FUNCTIONS |= {"ln": log} | {f"arc{name}": FUNCTIONS[f"a{name}"] for name in ("sin", "cos", "tan", "tan2")}

OPERATORS = {
    "+": add,
    "-": subtract,
    "*": multiply,
    "/": divide,
    "^": power,
    "%": whole(operator.mod),
    "//": whole(operator.floordiv),
    "and": lambda a, b: where(a, b, False),
    "or": lambda a, b: where(a, True, b),
    "<": less,
    "<=": compare(operator.le),
    ">": compare(operator.gt),
    ">=": compare(operator.ge),
    "==": compare(operator.eq),
    "!=": compare(operator.ne),
}

# SciPy's rho(z), for z the squared residual in units of the scale.
LOSSES = {
    "huber": lambda z: where(less(z, 1), z, subtract(multiply(2, sqrt(z)), 1)),
    "soft_l1": lambda z: multiply(2, subtract(sqrt(add(1, z)), 1)),
    "cauchy": lambda z: log(add(1, z)),
}
