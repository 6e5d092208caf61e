"""Everything that fodsl knows about one operation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Range = tuple[float, float]
ANY: Range = (-math.inf, math.inf)
NOT_NEGATIVE: Range = (0.0, math.inf)
NOT_POSITIVE: Range = (-math.inf, 0.0)


@dataclass(frozen=True)
class Function:
    """An operation on scalars.

    `expansion` and `partials` take first an object `F` whose attributes are the registry's operations, so that one
    text serves graphs, NumPy arrays and intervals.
    """

    name: str
    arity: int
    sympy: Callable[..., Any]  # its meaning: takes the sympy module, then the arguments

    # How it is computed: from other operations, or by each back end's own spelling.
    expansion: Callable[..., Any] | None = None
    numpy: Callable[..., Any] | None = None
    c: str | None = None
    casadi: str | None = None

    # By default sympy differentiates the meaning. These replace answers that overflow, cancel or hold a delta.
    partials: Callable[..., tuple[Any, ...]] | None = None

    # For one argument: ranges over the domain, rounded outward. Their signs give monotonicity and curvature.
    domain: Range = ANY
    value: Range = ANY
    derivative_range: Range = ANY
    second_derivative_range: Range = ANY

    smooth: bool = True  # twice differentiable inside its domain
    public: bool = True  # a model may call it by name

    @property
    def slope(self) -> Range:
        return self.derivative_range

    @property
    def bend(self) -> Range:
        return self.second_derivative_range
