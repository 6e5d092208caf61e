"""A model's objective and general constraints as numbers, with sparse derivatives."""

import copy
from collections.abc import Callable
from functools import cached_property, wraps
from itertools import accumulate, pairwise
from typing import NamedTuple, Self, TypeVar, cast

import numpy as np

from fodsl.analysis.structure.curvature import CurvatureBounds
from fodsl.analysis.structure.formulas import Degrees
from fodsl.analysis.structure.parts import curved_parts
from fodsl.analysis.structure.region import Region, Space
from fodsl.analysis.structure.smoothness import is_entire
from fodsl.analysis.structure.unbound import convex_if, smooth_if
from fodsl.base.arrays import Mask, Places, SparseMatrix, Vector
from fodsl.base.errors import ModelError
from fodsl.base.limits import SPARSE_ENTRIES
from fodsl.base.sparsity import Sparsity
from fodsl.compiler.backends.c.library import CKernel
from fodsl.compiler.backends.c.threads import thread_count
from fodsl.compiler.backends.engine import Engine, ScalarFunction, SparseDerivative, VectorFunction
from fodsl.compiler.backends.protocol import Kernel
from fodsl.language.graph import define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Node
from fodsl.language.model.binding import Binding
from fodsl.run.precise import PreciseModel
from fodsl.solvers.system import Compiled, System, SystemKernel, SystemKernels

Made = TypeVar("Made")
_DENSE = 2500  # entries, up to which a matrix is computed as a dense one
_DENSE_IF_NARROW = 4 * _DENSE  # the Hessian is dense then, and a pattern takes longer to find than a whole run saves


class _Formulas:
    """What follows from the model and its sizes alone."""

    def __init__(self, binding: Binding, node: Node) -> None:
        self.node, self._notes, degree = node, binding.model.spans, Degrees()
        self.constraints = [each for each in binding.model.constraints if not each.bound]
        self.arrays = [define.tabulate(each.loops, each.value).array for each in self.constraints]
        self.limits = tuple(limit for each in self.constraints for limit in (each.lower, each.upper))
        self.roots: tuple[Node | Array, ...] = node, *self.arrays, *self.limits
        self.degree, self.curved = degree(node), np.array([degree(each.value) > 1 for each in self.constraints], bool)
        self.count, places = 0, []
        for each, array in zip(self.constraints, self.arrays):
            places.append(self.count + binding.constants.tabulate(each.loops, ix.flatten(each.loops, array.shape)))
            self.count += binding.constants.size(ix.product(array.shape))
        self.places = np.concatenate([np.zeros(0, int), *places])
        counts = [len(each) for each in places]
        self.owners = np.arange(len(places)).repeat(counts)
        self.parts = [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]

    @cached_property
    def smooth_if(self) -> Node:
        return smooth_if([self.node, *(each.value for each in self.constraints)], self._notes)

    @cached_property
    def convex_if(self) -> Node:
        return convex_if(self.node, self._notes)


class _Rows(NamedTuple):
    """The members of the general constraints that have a limit."""

    low: Vector
    high: Vector
    kept: Mask  # of all the members
    places: Places  # among the constraints' values
    owner: Places  # the constraint of each
    curved: Mask


def _rows(binding: Binding, formulas: _Formulas) -> _Rows:
    lows = [binding.table(each.loops, each.lower) for each in formulas.constraints]
    highs = [binding.table(each.loops, each.upper) for each in formulas.constraints]
    low, high = np.concatenate([np.zeros(0), *lows]), np.concatenate([np.zeros(0), *highs])
    kept = (low != -np.inf) | (high != np.inf)
    owner = formulas.owners[kept]
    return _Rows(low[kept], high[kept], kept, formulas.places[kept], owner, formulas.curved[owner])


def _kept_by_updates(make: "Callable[[CompiledSystem], Made]") -> "Callable[[CompiledSystem], Made]":
    """It is made once for all the systems whose formulas have the same constants."""

    @wraps(make)
    def kept(system: "CompiledSystem") -> Made:
        known = system._kept  # noqa: SLF001
        if make.__name__ not in known:
            known[make.__name__] = make(system)
        return cast(Made, known[make.__name__])

    return kept


class CompiledSystem(System):
    f: ScalarFunction

    def __init__(self, engine: Engine, node: Node, lower: Vector, upper: Vector) -> None:
        self.binding, self.node, self.lower, self.upper = engine.binding, node, lower, upper
        constants = self.binding.constants
        self.shared, self.is_compiled = constants.remembered("system", (), dict), engine.backend.name == "c"
        self._formulas = formulas = constants.remembered(("formulas", node), (), lambda: _Formulas(self.binding, node))
        self.constraints = formulas.constraints
        self.f, self.c = engine.scalar(node), engine.vector(formulas.arrays)
        rows = constants.remembered("rows", formulas.limits, lambda: _rows(self.binding, formulas))
        self.kept, self.places, self.owner, self.curved = rows[2:]
        self.low, self.high = np.concatenate([rows.low, lower]), np.concatenate([rows.high, upper])
        self.equal = self.low == self.high
        self.m, self.n, self.weight_count = len(self.places), len(lower), formulas.count
        self.is_polynomial = formulas.degree < np.inf
        self._is_whole = True  # no rows were dropped by `keeping`
        self._kept: dict[str, object] = {}  # see `_kept_by_updates`
        if self.binding.inputs is not None:
            self._kept = constants.remembered(("derivatives", node, engine.backend.name), formulas.roots, dict)
        self._last_violation = b"", 0.0
        self._bends: dict[tuple[int, int], bool] = {}  # whether a constraint times a sign is proved convex
        self._last_jacobian: tuple[Vector, Vector] | None = None  # a point, and the entries there
        self._last_part: tuple[Mask, Self] | None = None

    def rows(self, x: Vector) -> Vector:
        return self.c.values(x)[self.places] if self.m else np.zeros(0)

    def violation(self, x: Vector) -> float:
        """A run's message and its result both give it, so the last answer is kept."""
        if (last := self._last_violation)[0] != (key := x.tobytes()):
            last = self._last_violation = key, super().violation(x)
        return last[1]

    @property
    def rows_at_zero(self) -> Vector:
        return self._values_at_zero[self.places]

    @cached_property
    def _values_at_zero(self) -> Vector:
        return self.c.values(np.zeros(self.n)) if self.constraints else np.zeros(0)

    def keeping(self, rows: Mask) -> Self:
        """The last part is kept, with what it has worked out: checks of points nearby ask for the same one."""
        if (last := self._last_part) and np.array_equal(last[0], rows):
            return last[1]
        part, all_of = copy.copy(self), np.r_[rows, np.ones(self.n, bool)]
        part.kept = self.kept.copy()
        part.kept[self.kept] = rows
        part.places, part._last_jacobian, part._last_part = self.places[rows], None, None  # noqa: SLF001
        for name in ("_lagrangian", "precise"):
            vars(part).pop(name, None)
        part._is_whole, part._kept, part._last_violation = False, {}, (b"", 0.0)  # noqa: SLF001
        part.m, part.owner, part.curved = int(rows.sum()), self.owner[rows], self.curved[rows]
        part.low, part.high, part.equal = self.low[all_of], self.high[all_of], self.equal[all_of]
        self._last_part = rows.copy(), part
        return part

    @cached_property
    def precise(self) -> PreciseModel:
        return PreciseModel(self.f, self)

    def _holds(self, condition: Node) -> bool:
        constants = self.binding.constants
        return constants.remembered(condition, (condition,), lambda: bool(constants.node(condition)))

    @property
    def is_smooth(self) -> bool:
        return self._holds(self._formulas.smooth_if)

    @property
    def is_convex_by_rules(self) -> bool:
        return self._holds(self._formulas.convex_if)

    def name(self, row: int) -> str:
        span = self.constraints[self.owner[row]].span
        return f"`{span.text[:60]}` (line {span.line})"

    def require_defined(self, x0: Vector) -> None:
        """An interior-point method starts a little inside the bounds, so an infinite value on one does no harm."""
        rows = self.rows(x0)
        broken = np.isnan(rows) if ((x0 == self.lower) | (x0 == self.upper)).any() else ~np.isfinite(rows)
        if broken.any():
            row = int(np.argmax(broken))
            span, hint = self.constraints[self.owner[row]].span, "start where it is defined, or add bounds"
            raise ModelError(f"this constraint is {rows[row]} at the start", span, hint)

    def by_constraint(self, of_rows: Vector) -> list[Vector]:
        whole = np.zeros(len(self.kept))
        whole[self.kept] = of_rows
        return [whole[part] for part in self._formulas.parts]

    def jacobian(self, x: Vector) -> SparseMatrix:
        return self.jacobian_pattern.matrix(self.jacobian_entries(x))

    def objective_hessian(self, x: Vector) -> SparseMatrix:
        pattern, entries, _ = self._hessians[0]
        return pattern.symmetric_matrix(entries(x))

    def rows_hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        return self._hessians[1].pattern.symmetric_matrix(self._rows_hessian_entries(x, multipliers))

    def second_derivatives(self, x: Vector, v: Vector) -> Vector:
        return self.c.second_derivative(x, v)[self.places]

    def rows_are_convex(self, multipliers: Vector) -> bool:
        pressed = self.curved & (multipliers[: self.m] != 0)
        pairs = set(zip(self.owner[pressed].tolist(), np.where(multipliers[: self.m][pressed] > 0, 1, -1).tolist()))
        for pair in sorted(pairs):
            if pair not in self._bends:
                self._bends[pair] = self._is_convex(self.constraints[pair[0]].value, pair[1])
            if not self._bends[pair]:
                return False
        return True

    def _is_convex(self, node: Node, sign: int) -> bool:
        region = self._region(self.lower, self.upper)
        value = region.space.restated(node)
        if CurvatureBounds([], region).rules.shape(value).bends(sign):
            return True
        return not value.loops and bool(CurvatureBounds(curved_parts(region.space, value), region).convexity(sign))

    def kink_between(self, low: Vector, high: Vector, rows: Mask) -> bool:
        nodes = [self.node, *(self.constraints[k].value for k in np.unique(self.owner[rows]))]
        suspects = [node for node in nodes if not is_entire(node)]
        if not suspects:
            return False
        region = self._region(self.clip(low), self.clip(high))
        return any(region.range(region.space.restated(node)).nonsmooth for node in suspects)

    def rounding_errors(self, x: Vector) -> Vector:
        region, errors = self._region(x, x), []
        for constraint, own in zip(self.constraints, self.by_constraint(self.curved.astype(float))):
            found = region.tabulate(constraint.loops, region.space.restated(constraint.value)) if own.any() else None
            errors.append(own * (found.hi - found.lo) if found else own)
        return np.nan_to_num(np.concatenate(errors)[self.kept], posinf=0.0)

    def _region(self, low: Vector, high: Vector) -> Region:
        return Region(Space(self.binding, self.lower, self.upper), low, high)

    @property
    def jacobian_pattern(self) -> Sparsity:
        return self._jacobian.pattern

    def jacobian_entries(self, x: Vector) -> Vector:
        """A method and whatever watches it ask at the same point, so the last answer is kept."""
        last = self._last_jacobian
        if last is None or (self.curved.any() and x.tobytes() != last[0].tobytes()):
            last = self._last_jacobian = x.copy(), self._jacobian.entries(x)
        return last[1]

    @property
    def hessian_pattern(self) -> Sparsity:
        return self._lagrangian[0]

    @property
    def hessian_patterns(self) -> tuple[Sparsity, Sparsity]:
        return self._hessians[0].pattern, self._hessians[1].pattern

    def objective_hessian_entries(self, x: Vector) -> Vector:
        return self._hessians[0].entries(x)

    def hessian_entries(self, x: Vector, weight: float, multipliers: Vector) -> Vector:
        pattern, (of_objective, of_rows) = self._lagrangian
        entries = np.zeros(pattern.size)
        entries[of_rows] = self._rows_hessian_entries(x, multipliers)
        if weight:
            entries[of_objective] += weight * self._hessians[0].entries(x)
        return entries

    def _rows_hessian_entries(self, x: Vector, multipliers: Vector) -> Vector:
        pattern, entries, _ = self._hessians[1]
        if not multipliers[: self.m][self.curved].any():
            return np.zeros(pattern.size)
        weights = np.zeros(self.weight_count)
        weights[self.places] = multipliers[: self.m]
        return entries(x, weights)

    @property
    @_kept_by_updates
    def sources(self) -> SystemKernels:
        rows = _source(self.c.kernel("values"), None if self._has_every_row else self.places) if self.m else None
        matrices = (
            None if not each.pattern.size else _source(*each.kernel()) if each.kernel else SystemKernel(each.entries)
            for each in (self._jacobian, *self._hessians)
        )
        return SystemKernels(
            _source(self.f.kernel("values")), _source(self.f.kernel("value and gradient")), rows, *matrices
        )

    @property
    def threads(self) -> int:
        return thread_count()

    @property
    def _has_every_row(self) -> bool:
        return self.m == self.weight_count  # and so in their own order

    @property
    @_kept_by_updates
    def _jacobian(self) -> SparseDerivative:
        if not self.m:
            return self._zero(0)
        whole = _derivative(self.c, "values", self.weight_count * self.n, "constraints' Jacobian")
        if self._has_every_row:
            return whole
        known = self.shared.get("rows") if self._is_whole else None
        if not (known and known[0] is whole.pattern and np.array_equal(known[1], self.places)):
            known = whole.pattern, self.places, *whole.pattern.of_rows(self.places)
            self.shared |= {"rows": known} if self._is_whole else {}
        pattern, taken = known[2:]

        def kernel() -> tuple[Kernel, Places]:
            assert whole.kernel
            found, picks = whole.kernel()
            return found, taken if picks is None else picks[taken]

        return SparseDerivative(pattern, lambda x: whole.entries(x)[taken], whole.kernel and kernel)

    @property
    @_kept_by_updates
    def _hessians(self) -> tuple[SparseDerivative, SparseDerivative]:
        """Of the objective, and of the weighted rows."""
        n, is_curved = self.n, self._formulas.degree > 1
        return (
            _derivative(self.f, "gradient", n**2, "objective's Hessian") if is_curved else self._zero(n),
            _derivative(self.c, "vjp", n**2, "constraints' Hessian") if self.curved.any() else self._zero(n),
        )

    def _zero(self, height: int) -> SparseDerivative:
        pattern = self.binding.constants.remembered(("zero", height), (), lambda: Sparsity.of([], (height, self.n))[0])
        return SparseDerivative(pattern, lambda *_: np.zeros(0))

    @cached_property
    def _lagrangian(self) -> tuple[Sparsity, list[Places]]:
        return Sparsity.of([(each.pattern.rows, each.pattern.indices) for each in self._hessians], (self.n, self.n))


def _source(kernel: Kernel, picks: Places | None = None) -> SystemKernel:
    if not isinstance(kernel, CKernel):
        return SystemKernel(kernel, picks)
    return SystemKernel(kernel, picks, Compiled(*kernel.addresses, kernel.result_size, kernel.work_size))


def _derivative(function: ScalarFunction | VectorFunction, task: str, elements: int, what: str) -> SparseDerivative:
    most = _DENSE_IF_NARROW if function.binding.size**2 <= _DENSE else _DENSE
    if (found := function.full(task) if elements <= most else function.sparse(task)) is None:
        hint = "give a long sum inside a nonlinear function a variable of its own, tied to it by a constraint"
        raise ModelError(f"the {what} has more than {SPARSE_ENTRIES:,} entries, too many for constraints", hint=hint)
    return found
