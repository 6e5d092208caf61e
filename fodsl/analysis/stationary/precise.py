"""A small model's gradient in interval arithmetic of high precision, with its data as the decimals written."""

from functools import lru_cache

import numpy as np
from mpmath import iv

from fodsl.analysis.stationary.form import to_sympy
from fodsl.analysis.stationary.signs import PRECISIONS, enclose
from fodsl.base.errors import ModelError
from fodsl.language.functions.intervals.interval import Interval
from fodsl.language.model.binding import Binding

_expanded = lru_cache(maxsize=1)(to_sympy)  # a proof asks twice


def precise_gradient(binding: Binding, box: Interval) -> Interval | None:
    """Over a box given as one row. None if the model is too large, or has a function that mpmath can't enclose."""
    before, iv.prec = iv.prec, PRECISIONS[0]
    try:
        model = _expanded(binding)
        known = {x: iv.mpf([lo, hi]) for x, lo, hi in zip(model.variables, box.lo[0].tolist(), box.hi[0].tolist())}
        slopes = [enclose(slope, known) for slope in model.gradient]
    except (ModelError, ValueError, RecursionError):
        return None
    finally:
        iv.prec = before
    lo, hi = np.array([[float(each.a) for each in slopes]]), np.array([[float(each.b) for each in slopes]])
    return Interval(np.nextafter(lo, -np.inf), np.nextafter(hi, np.inf))
