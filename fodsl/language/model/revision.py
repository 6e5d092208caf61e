"""Binds a model to other values of its params and data, and keeps all that does not depend on those that changed."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from fodsl.base.errors import Error
from fodsl.language.data.load import Loaded
from fodsl.language.graph.arrays import Input, SparsePart
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array, Node, Read, Whole
from fodsl.language.graph.walk import dependencies_first
from fodsl.language.model.binding import Binding, ParamValue, Stretched
from fodsl.language.model.model import CheckedModel, Data, Param, Requirement, Variable
from fodsl.language.model.order import Step, limits_first
from fodsl.language.model.value import Value

Part = Node | Array


def _needs(part: Part) -> Sequence[Part]:
    match part:
        case Read(array, position):
            return array, *position
        case Node():
            return part.children
        case SparsePart(matrix, _, shape):
            return matrix, *shape
    return *part.shape, *part.parts


def _parts(*values: Value | None) -> tuple[Part, ...]:
    return tuple(part for value in values if value for part in (value.body, *value.axes))


def _roots(step: Step) -> tuple[Part, ...]:
    match step:
        case Requirement():
            return step.holds, *filter(None, [step.enough])
        case Param(array, _, default):
            return array, *_parts(default)
        case Variable(array, _, start, lower, upper):
            return array, *_parts(start, lower, upper)
    return (step.array,)


class Dependence:
    """The params and data that the parts of a model are made from."""

    def __init__(self, model: CheckedModel) -> None:
        self.steps = [(step, _roots(step)) for step in limits_first(model)]
        self._formulas: list[Part] = [model.objective, *_parts(*model.lets.values())]
        for each in model.constraints:
            self._formulas += [*each.loops, each.value, each.lower, each.upper, *(each.bound or ())]
        for fit in model.fits:
            self._formulas += [fit.scale, *_parts(fit.observed, fit.curve, fit.sigma, fit.residual)]
        self._known: dict[Part | tuple[Part, ...], frozenset[Array]] = {}
        self._spared: dict[frozenset[Array], _Spared] = {}

    def of(self, roots: tuple[Part, ...]) -> frozenset[Array]:
        known = self._known
        if roots not in known:
            for part in dependencies_first(roots, lambda part: () if part in known else _needs(part)):
                if part not in known:
                    own = frozenset[Array]([part] if isinstance(part, Input) and not part.varies else [])
                    known[part] = own.union(*(known[each] for each in _needs(part)))
            known[roots] = frozenset[Array]().union(*(known[each] for each in roots))
        return known[roots]

    def spared_by(self, changed: frozenset[Array]) -> "_Spared":
        if changed not in self._spared:
            self._spared[changed] = _Spared(self, changed)
        return self._spared[changed]

    def of_indices(self, roots: Iterable[Part]) -> frozenset[Array]:
        """Those that enter some size or index in these."""
        return self.of(tuple(part for part in dependencies_first(roots, _needs) if isinstance(part, Whole)))

    @cached_property
    def structural(self) -> frozenset[Array]:
        return self.of_indices([*self._formulas, *(root for _, roots in self.steps for root in roots)])


class _Spared(dict[Part | tuple[Part, ...], bool]):
    """Whether a part, or all of some, is left alone by one change."""

    def __init__(self, dependence: Dependence, changed: frozenset[Array]) -> None:
        self._dependence, self._changed = dependence, changed

    def __missing__(self, key: Part | tuple[Part, ...]) -> bool:
        inputs = self._dependence.of(key if isinstance(key, tuple) else (key,))
        return self.setdefault(key, self._changed.isdisjoint(inputs))


_dependences: WeakKeyDictionary[CheckedModel, Dependence] = WeakKeyDictionary()


def dependence_of(model: CheckedModel) -> Dependence:
    if model not in _dependences:
        _dependences[model] = Dependence(model)
    return _dependences[model]


def revised(before: Binding, params: Mapping[str, ParamValue], data: Loaded) -> Binding | None:
    """None if a size or an index may have changed, or at a fault: a binding that is made afresh says what that is."""
    if before.inputs is None or params.keys() != before.params.keys():
        return None
    dependence = dependence_of(before.model)
    changed = _changed(before, dependence, params, data)
    if changed is None or not changed.isdisjoint(dependence.structural):
        return None
    binding, spared = copy.copy(before), dependence.spared_by(frozenset(changed))
    binding.params, binding.data, binding.constants = params, data, _unchanged(before, spared)
    try:
        steps = (step for step, roots in dependence.steps if not spared[roots])
        binding.run([step for step in steps if _is_redone(step, changed)])
        binding.lower, binding.upper, binding.x0 = binding.bounds_and_start()
    except (Error, Stretched):
        return None
    binding.keep_inputs({array: values for array, values in before.inputs.items() if array not in changed})
    return binding


def _is_redone(step: Step, changed: set[Array]) -> bool:
    return isinstance(step, Requirement) or (not isinstance(step, Variable) and step.array in changed)


def _changed(
    before: Binding, dependence: Dependence, params: Mapping[str, ParamValue], data: Loaded
) -> set[Array] | None:
    """With the params whose defaults follow from them. None if a shape is among the changes."""
    changed, inputs = set[Array](), before.inputs or {}
    for step, roots in dependence.steps:
        if isinstance(step, Data):
            new, old = data.arrays[step.array.name], inputs[step.array]
            is_moved = new is not before.data.arrays[step.array.name] and step.array not in dependence.structural
        elif isinstance(step, Param) and step.array.name in params:
            new, old, is_moved = np.asarray(params[step.array.name]), np.asarray(before.params[step.array.name]), False
        else:
            if isinstance(step, Param) and not changed.isdisjoint(dependence.of(roots)):
                changed.add(step.array)
            continue
        if new.shape != old.shape:
            return None
        if is_moved or new.dtype != old.dtype or new.tobytes() != old.tobytes():
            changed.add(step.array)
    return changed


def _unchanged(before: Binding, spared: _Spared) -> Evaluator:
    """Another thread may be adding to what the old one holds."""
    old, new = before.constants, Evaluator(before.model.same)
    new.values = {array: values for array, values in old.values.copy().items() if spared[array]}
    new.sizes = {index: size for index, size in old.sizes.copy().items() if spared[index]}
    new.memory = {key: kept for key, kept in old.memory.copy().items() if spared[kept[0]]}
    return new
