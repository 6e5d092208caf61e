"""Everything that fodsl knows about one operation."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

if TYPE_CHECKING:
    import sympy as symbolic

    from fodsl.language.functions.intervals.interval import Interval, Truth

T = TypeVar("T")
Range = tuple[float, float]
ANY: Range = (-math.inf, math.inf)
NOT_NEGATIVE: Range = (0.0, math.inf)
NOT_POSITIVE: Range = (-math.inf, 0.0)
UNIT: Range = (-1.0, 1.0)
LIBM_ERROR = 2.0**-48  # NumPy's vector routines are good to 4 units in the last place, and this is 16

Rule = Callable[..., Any]  # takes an arithmetic, then the arguments in that arithmetic


class Operations(Generic[T]):
    """The registry's operations in one arithmetic: `F.exp(u)` is `apply("exp", u)`."""

    def __init__(self, apply: Callable[..., T]) -> None:
        self._apply = apply

    def __getattr__(self, name: str) -> Callable[..., T]:
        if name.startswith("_"):
            raise AttributeError(name)
        return vars(self).setdefault(name, partial(self._apply, name))


@dataclass(frozen=True, eq=False, repr=False)
class Function:
    """An operation on scalars.

    Its rules take first `S`, the sympy module; `F`, the `Operations` on graphs, arrays or intervals; or `I`, an
    `Enclosing`. So a record imports none of them.
    """

    name: str
    arity: int
    sympy: Callable[..., "symbolic.Expr"]  # its meaning, from S

    # How it is computed: from other operations, or by each back end's own spelling.
    expansion: Rule | None = None  # from F
    numpy: Rule | None = None  # a ufunc, or a function, which exports copy: it may use `np` and other records' ones
    c: str | None = None  # with {} for each argument
    c_source: str = ""  # C99 for doubles that defines what `c` calls, where libm doesn't
    casadi: str | Rule | None = None  # a name, or a rule from the casadi module; None where it is refused
    cheap: bool = False  # it costs no more to compute again than to store

    # By default sympy differentiates the meaning. These, from F, replace answers that overflow, cancel or hold a delta.
    partials: Rule | None = None

    # Ranges for one argument, rounded outward. Their signs give monotonicity and curvature, between any poles.
    domain: Range = ANY
    open_domain: bool = False  # it has no value at the finite ends
    value: Range = ANY
    derivative_range: Range = ANY
    second_derivative_range: Range = ANY
    rises_with_magnitude: bool = False  # it is a rising function of |u|
    exact: tuple[int, int | Fraction] | None = None  # (u, v): where all arguments are u it is v, also in floating point

    # Why it is not twice differentiable inside its domain. With "c1_only" just the second derivative jumps.
    nonsmooth: Literal["c1_only", "kink", "jump", "pole"] | None = None
    pole_free: Range | None = None  # no pole lies strictly inside
    zero_at_poles: Callable[..., "symbolic.Expr"] | None = None  # from S

    # Its interval form: a rule from I, or a name in intervals.arithmetic. If smooth and unary, its ranges give one.
    interval: str | Callable[..., "Interval | Truth"] | None = None
    relative_error: float = LIBM_ERROR  # of its values in NumPy
    absolute_error: float = 0.0

    # How models and `derive` write it.
    public: bool = True  # a model may call it by name
    aliases: tuple[str, ...] = ()
    latex: str | None = None  # with %s for the arguments
    written: Rule | None = None  # from F: the same by other functions, where it is private or a model hides its name
    written_by: Mapping[str, Rule] = field(default_factory=dict)  # likewise, each by one that must not be hidden too
    written_partials: Rule | None = None  # from F: the textbook's, where `partials` are made to keep digits

    @property
    def is_monotone(self) -> bool:
        return self.derivative_range[0] >= 0 or self.derivative_range[1] <= 0

    @property
    def is_bounded(self) -> bool:
        return all(map(math.isfinite, self.value))

    @property
    def is_always_finite(self) -> bool:
        """At every finite argument. With a bounded slope it overflows no sooner than a product does."""
        grows_slowly = self.is_bounded or all(map(math.isfinite, self.derivative_range))
        return self.arity == 1 and self.domain == ANY and self.nonsmooth != "pole" and grows_slowly

    @property
    def has_kinks(self) -> bool:
        """Whether its slope or its value may jump."""
        return self.nonsmooth in ("kink", "jump")


def standard(name: str, numpy: Rule, meaning: Rule | None = None, arity: int = 1, **facts: Any) -> Function:
    """A function that C, CasADi and sympy know by this name, but where the meaning or the facts say otherwise."""
    facts = {"c": f"{name}({', '.join(['{}'] * arity)})", "casadi": name} | facts
    return Function(name, arity, meaning or (lambda S, *u: getattr(S, name)(*u)), numpy=numpy, **facts)
