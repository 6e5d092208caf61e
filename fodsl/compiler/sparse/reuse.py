"""A filling serves other values of the params and data, as long as the zeros that it has left out stay zeros."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from fodsl.base.arrays import Floats
from fodsl.compiler.backends.protocol import Code
from fodsl.compiler.sparse.filling import Filling
from fodsl.compiler.sparse.partials import StagePartials
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array, Index, Loop, Node
from fodsl.language.model.binding import Binding
from fodsl.language.model.revision import dependence_of


class _Plan(NamedTuple):
    """What a change of some inputs means."""

    conditions: list[tuple[tuple[Loop, ...], list[Node]]]  # for an entry, that must be looked at again
    sizes: dict[Index, int]  # that still hold


class KeptFilling:
    def __init__(self, found: Filling, stages: Sequence[StagePartials], binding: Binding) -> None:
        self.pattern, self.program, self._listed, self._stages = found.pattern, found.program, found.listed, stages
        self.codes: dict[str, Code] = {}  # of the program, for each back end
        self._inputs, self._model = binding.inputs or {}, binding.model
        self._tables, self._sizes = found.constants.values if found.program else {}, found.constants.sizes
        self._plans: dict[frozenset[Array], _Plan | None] = {frozenset(): _Plan([], self._sizes)}

    def serves(self, binding: Binding) -> bool:
        """For a revision of the binding that it was found for."""
        plan = self._plan_for(binding)
        return plan is not None and not any(self._gains_entries(binding, *each) for each in plan.conditions)

    def constants_for(self, binding: Binding) -> Evaluator:
        """Those of a binding that it serves, with the tables."""
        plan, constants = self._plan_for(binding), binding.constants.at({})
        assert plan is not None
        constants.values, constants.sizes = self._tables, plan.sizes if plan.sizes is self._sizes else dict(plan.sizes)
        return constants

    def _plan_for(self, binding: Binding) -> _Plan | None:
        inputs = binding.inputs or {}
        changed = frozenset(array for array, values in self._inputs.items() if _differ(inputs[array], values))
        if changed not in self._plans:
            self._plans[changed] = self._plan(changed)
        return self._plans[changed]

    def _plan(self, changed: frozenset[Array]) -> _Plan | None:
        """None if an index may have changed."""
        if not changed.isdisjoint(self._indexing):
            return None

        def is_touched(node: Node) -> bool:
            return not changed.isdisjoint(dependence_of(self._model).of((node,)))

        touched = ((each.loops, [*filter(is_touched, dict.fromkeys(each.presence.values()))]) for each in self._listed)
        sizes = {index: size for index, size in list(self._sizes.items()) if not is_touched(index)}
        return _Plan([each for each in touched if each[1]], sizes)

    @cached_property
    def _indexing(self) -> frozenset[Array]:
        """A filter such as `bus[k] == i` has become an index here, though it is none in the model."""
        roots = [loop for stage in self._stages for loop in stage.loops]
        places = ((*position, *read.index) for stage in self._stages for (_, position, _), read, _ in stage.partials)
        return dependence_of(self._model).of((*roots, *dict.fromkeys(index for each in places for index in each)))

    @cached_property
    def _original(self) -> Evaluator:
        constants = Evaluator(self._model.same)
        constants.values, constants.sizes = dict(self._inputs), dict(self._sizes)
        return constants

    def _gains_entries(self, binding: Binding, loops: tuple[Loop, ...], conditions: list[Node]) -> bool:
        for old, new in zip(self._original.grids(loops), binding.constants.grids(loops)):
            if any((binding.constants.node(each, new) > self._original.node(each, old)).any() for each in conditions):
                return True
        return False


def _differ(new: Floats, old: Floats) -> bool:
    return new is not old and new.tobytes() != old.tobytes()
