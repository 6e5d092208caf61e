"""Gives a checked model its params and data, and checks every requirement on them.

Nothing may evaluate a model's formulas before this has passed: it is what keeps indices in range.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from fodsl.base.arrays import Floats, Mask, Places, Vector
from fodsl.base.errors import DataError, Error, ModelError, Span
from fodsl.base.limits import CONSTANT_STEPS, VARIABLES
from fodsl.language.data.load import Loaded
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.evaluate import Evaluator, Unbound
from fodsl.language.graph.grid import Grid, Numbers
from fodsl.language.graph.nodes import Array, Index, Loop, Node, Read, Size
from fodsl.language.graph.sparse import entry_count, is_sparse
from fodsl.language.graph.walk import reads, unfold
from fodsl.language.model.model import CheckedModel, Constraint, Data, Param, Requirement, Variable
from fodsl.language.model.order import limits_first
from fodsl.language.model.value import Value

ParamValue = Floats | Mask | Fraction | float
_LETS_FOLLOWED = 8
_KEPT_ELEMENTS = 10**6  # of data, or of variables, up to which an update can keep what was worked out


class Stretched(Exception):
    """Two lengths differ, but one of them is 1: the model must be checked again, with that one broadcasting."""

    def __init__(self, size: Index) -> None:
        self.size = size


@dataclass(frozen=True)
class Slot:
    """Where a variable lies in the flat vector."""

    variable: Variable
    place: slice
    shape: tuple[int, ...]


class _NamingUnbound:
    """Turns a missing value into an error at this place. A generator would cost more than the work that it guards."""

    def __init__(self, span: Span) -> None:
        self._span = span

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, fault: BaseException | None, _trace: object) -> None:
        if isinstance(fault, Unbound):
            name = getattr(fault.array, "name", "a param")
            raise ModelError(f"{name} needs a value here", self._span, f"give it one: --set {name}=...") from None


class Binding:
    inputs: dict[Array, Floats] | None = None  # the params and data, in arrays that never change, for updates

    def __init__(
        self, model: CheckedModel, params: Mapping[str, ParamValue], data: Loaded, *, symbolic: bool = False
    ) -> None:
        """With `symbolic`, a param may be left without a value, and so may the starts and bounds that need it."""
        self.model, self.params, self.data, self.symbolic = model, params, data, symbolic
        self.constants = Evaluator(model.same)
        self.slots: dict[str, Slot] = {}
        self.size = 0
        for each in model.data:  # ahead of the rest, since a shape may use a size that it sets: Q[n, n]
            self._set_sizes(each.array, data.arrays[each.array.name].shape)
        self.run(limits_first(model))
        self.lower, self.upper, self.x0 = self.bounds_and_start()
        self.keep_inputs({})

    def keep_inputs(self, unchanged: Mapping[Array, Floats]) -> None:
        """The caller may change data in place before an update. Only under general constraints do copies pay."""
        model, values = self.model, self.constants.values
        if self.symbolic or all(each.bound for each in model.constraints):
            return
        data = [each.array for each in model.data]
        if not any(each.sparse for each in data) and sum(values[each].size for each in data) <= _KEPT_ELEMENTS:
            copies = {each: unchanged[each] if each in unchanged else values[each].copy() for each in data}
            self.inputs = {each.array: values[each.array] for each in model.params}
            self.inputs.update(copies.items())

    def table(self, loops: tuple[Loop, ...], node: Node) -> Numbers:
        """A constant at every step of the loops, flat. The caller must not change it."""
        constants = self.constants
        if self.size > _KEPT_ELEMENTS:
            return constants.tabulate(loops, node)
        return constants.remembered((loops, node), (node,), partial(self._tabulate, loops, node))

    def _tabulate(self, loops: tuple[Loop, ...], node: Node) -> Numbers:
        """What an update changes is as a rule a plain read of a param, whose places stay as they are."""
        constants = self.constants
        if not (isinstance(node, Read) and not is_sparse(node) and (values := constants.array(node.array)).size):
            return constants.tabulate(loops, node)
        key, index, shape = ("read", loops, node), node.index, node.array.shape
        places = constants.remembered(key, (), lambda: constants.tabulate(loops, ix.flatten(index, shape)))
        return values.ravel()[places]

    def places_of(self, constraint: Constraint) -> Places:
        """Those in the flat vector of the variables that it bounds."""

        def make() -> Places:
            assert constraint.bound
            element = constraint.bound[0]
            places = self.constants.tabulate(constraint.loops, ix.flatten(element.index, element.array.shape))
            return places + self.slots[element.array.name].place.start  # type: ignore[attr-defined]

        return self.constants.remembered(("places", constraint.loops, constraint.bound), (), make)

    def run(self, steps: Sequence[Requirement | Param | Data | Variable]) -> None:
        for step in steps:
            with _NamingUnbound(step.span):
                getattr(self, f"_{type(step).__name__.lower()}")(step)

    def at(self, x: Vector) -> Evaluator:
        variables = {slot.variable.array: x[slot.place].reshape(slot.shape) for slot in self.slots.values()}
        return self.constants.at(variables)

    def unpack(self, x: Vector) -> dict[str, Any]:
        return {
            name: x[slot.place].reshape(slot.shape).copy() if slot.shape else float(x[slot.place.start])
            for name, slot in self.slots.items()
        }

    def element_names(self, places: Sequence[int]) -> list[str]:
        """Such as `k` or `x[3]`, for places in rising order."""
        names, wanted = [], np.asarray(places, np.intp)
        for name, slot in self.slots.items() if len(wanted) else ():
            own = wanted[slice(*np.searchsorted(wanted, [slot.place.start, slot.place.stop]))] - slot.place.start
            positions = np.transpose(np.unravel_index(own, slot.shape)).tolist() if slot.shape else [""] * len(own)
            names += [f"{name}{position}" for position in positions]
        return names

    def element_name(self, place: int) -> str:
        return self.element_names([place])[0]

    def constraint_values(self, x: Vector) -> list[Floats]:
        """Each constraint's left side less its right, or its middle if it has two limits. A family is flat."""
        at, values = self.at(x), []
        for constraint in self.model.constraints:
            shape = [-1] if constraint.is_family else [max(0, at.size(loop.count)) for loop in constraint.loops]
            values.append(at.tabulate(constraint.loops, constraint.value).reshape(shape))
        return values

    def violation(self, x: Vector) -> float:
        """The most by which the point breaks a bound or a constraint."""
        worst = [np.max(self.lower - x, initial=0.0), np.max(x - self.upper, initial=0.0)]
        for constraint in self.model.constraints:
            if not constraint.bound:
                parts = constraint.value, constraint.lower, constraint.upper
                value, lower, upper = (self.at(x).tabulate(constraint.loops, each) for each in parts)
                with np.errstate(invalid="ignore"):
                    worst.append(np.max(np.maximum(lower - value, value - upper), initial=0.0))
        return float(np.max(worst))

    def evaluate(self, value: Value) -> Floats:
        shape = [max(0, self.constants.size(count)) for count in value.counts]
        return self.constants.tabulate(value.axes, value.body).reshape(shape)

    def row_of(self, nodes: Sequence[Node], step: Grid) -> str | None:
        """The row of data that these formulas read at this step."""
        pending = list(nodes)
        for _ in range(_LETS_FOLLOWED):
            found = reads(pending)
            for read in found:
                match read:
                    case Read(Input(name, "data", _, _), (row, *_)) if row.loops and row.loops <= step.steps.keys():
                        return self.data.origins[name].describe(int(self.constants.node(row, Grid(step.steps))))
            pending = [inner for read in found if (inner := unfold(read)) is not read]
        return None

    def _param(self, param: Param) -> None:
        array, name = param.array, param.array.name
        if name in self.params:
            values = np.array(self.params[name], dtype=float)
            own = self.evaluate(param.default).shape if param.default and not values.ndim else values.shape
        elif param.default:
            try:
                values = self.evaluate(param.default)
            except Unbound:
                if self.symbolic:
                    return
                raise
            own = values.shape
        elif self.symbolic:
            return
        else:
            raise ModelError(f"the param {name} has no value", param.span, f"give it one: --set {name}=...")
        self._set_sizes(array, own)
        shape = self.constants.shape(array)
        try:
            self.constants.values[array] = np.array(np.broadcast_to(values, shape), order="C")
        except ValueError:
            message = f"{name} is given with shape {values.shape}, but declared with {shape}"
            raise ModelError(message, param.span) from None

    def _set_sizes(self, array: Input, shape: tuple[int, ...]) -> None:
        for size, length in zip(array.shape, shape):
            if isinstance(size, Size):
                self.constants.sizes.setdefault(size, length)

    def _data(self, data: Data) -> None:
        array = data.array
        values = self.data.arrays[array.name]
        self._set_sizes(array, values.shape)
        shape = self.constants.shape(array)
        if values.shape != shape:
            raise DataError(f"{array.name} has shape {values.shape}, but the model needs {shape}", data.span)
        if array.sparse:
            self.constants.sizes[entry_count(array)] = values.nnz
        # Indices are checked once, so the caller must not be able to change them afterwards.
        self.constants.values[array] = values.copy() if array in self.model.indexing else values

    def _variable(self, variable: Variable) -> None:
        shape = self.constants.shape(variable.array)
        self.slots[variable.array.name] = Slot(variable, slice(self.size, self.size + math.prod(shape)), shape)
        self.size += math.prod(shape)
        if self.size > VARIABLES:
            raise ModelError(f"the model has {self.size:,} variables, and the limit is {VARIABLES:,}", variable.span)

    def _requirement(self, requirement: Requirement) -> None:
        constants = self.constants
        try:
            if requirement.enough and constants.node(requirement.enough):
                return
            loops = ix.ordered(requirement.holds.loops)
            steps = math.prod(max(0, constants.size(ix.extreme(loop.count, 1) or ix.ONE)) for loop in loops)
            if steps > CONSTANT_STEPS:
                message = f"checking this would take {steps:,} steps, and the limit is {CONSTANT_STEPS:,}"
                raise ModelError(message, requirement.span, "check its sizes")
            for grid in constants.grids(loops):
                holds = constants.node(requirement.holds, grid)
                if not holds.all():
                    raise self._refusal(requirement, grid.point(int(np.argmin(np.broadcast_to(holds, grid.shape)))))
        except Unbound:
            if not self.symbolic or requirement.enough:
                raise

    def _refusal(self, requirement: Requirement, step: Grid) -> Error | Stretched:
        for size in requirement.stretchable:
            if self.constants.size(size) == 1:
                return Stretched(size)

        def measure(node: Node) -> Numbers:
            return self.constants.node(node, Grid(dict.fromkeys(node.loops, np.array(0)) | step.steps))

        message, hint = requirement.explain(measure)
        named = [f"{name} = {measure(node):g}" for name, node in requirement.indices if node.loops <= step.steps.keys()]
        row = self.row_of([requirement.holds], step)
        message += (f", at {', '.join(named)}" if named else "") + (f", in {row}" if row else "")
        sizes = {size for data in self.model.data for size in data.array.shape if isinstance(size, Size)}
        is_about_data = row or (requirement.stretchable and sizes.issuperset(requirement.stretchable))
        return (DataError if is_about_data else ModelError)(message, requirement.span, hint)

    def bounds_and_start(self) -> tuple[Vector, Vector, Vector]:
        flat = {"lower": np.full(self.size, -np.inf), "upper": np.full(self.size, np.inf), "start": np.zeros(self.size)}
        for slot in self.slots.values():
            with _NamingUnbound(slot.variable.span):
                for part, values in flat.items():
                    try:
                        values[slot.place] = self._flat(getattr(slot.variable, part))
                    except Unbound:
                        if not (self.symbolic and part == "start"):
                            raise
        lower, upper, start = flat.values()
        self._check_bounds(lower, upper, None)
        for constraint in self.model.constraints:
            if constraint.bound:
                with _NamingUnbound(constraint.span):
                    places = self.places_of(constraint)
                    low, high = (self.table(constraint.loops, each) for each in constraint.bound[1:])
                np.maximum.at(lower, places, low)
                np.minimum.at(upper, places, high)
                self._check_bounds(lower, upper, constraint.span)
        start = np.minimum(np.maximum(start, lower), upper)
        if not np.isfinite(start).all():
            k = int(np.argmin(np.isfinite(start)))
            message = f"the start of {self.element_name(k)} is {start[k]}"
            raise ModelError(message, self._span_of(k), "give a finite one")
        return lower, upper, start

    def _flat(self, value: Value) -> Floats:
        return self.table(value.axes if value.body.loops else (), value.body)

    def _span_of(self, place: int) -> Span:
        return next(slot.variable.span for slot in self.slots.values() if place < slot.place.stop)

    def _check_bounds(self, lower: Vector, upper: Vector, span: Span | None) -> None:
        possible = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if not possible.all():
            k = int(np.argmin(possible))
            message = f"no value of {self.element_name(k)} lies between its bounds, {lower[k]:g} and {upper[k]:g}"
            hint = None if span else "write [all the lower bounds, all the upper ones]"
            raise ModelError(message, span or self._span_of(k), hint)
