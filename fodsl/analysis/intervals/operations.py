"""Every operation of the registry on intervals."""

from collections.abc import Callable

import numpy as np

from fodsl.language.functions.intervals import arithmetic
from fodsl.language.functions.intervals.enclosing import Enclosing
from fodsl.language.functions.intervals.interval import Interval, Operand, Truth, enclose
from fodsl.language.functions.record import Operations
from fodsl.language.functions.registry import FUNCTIONS, ON_ARRAYS


class _OnIntervals(Operations[Interval]):
    lt: Callable[..., Truth]
    le: Callable[..., Truth]


def _on_intervals(name: str, *arguments: Operand) -> Interval:
    function, operands = FUNCTIONS[name], [enclose(each) for each in arguments]
    form = function.interval or Enclosing.by_ranges
    with np.errstate(all="ignore"):
        if isinstance(form, str):
            return getattr(arithmetic, form)(*operands)
        return form(Enclosing(function, getattr(ON_ARRAYS, name), operands, ON_INTERVALS), *operands)  # type: ignore[return-value]


ON_INTERVALS: _OnIntervals = _OnIntervals(_on_intervals)
