"""What the caller of exported code gives, and what the code works out from that before it evaluates anything."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fodsl.base.errors import ModelError
from fodsl.compiler.program.simplify import with_primitives
from fodsl.compiler.program.stages import Accumulate, Buffer, Program, Store
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, Given, Input
from fodsl.language.graph.nodes import Array, Index, IndexCall, Loop, Node, Read, Size, Whole
from fodsl.language.graph.walk import arrays_behind, arrays_read, dependencies_first, postorder, rewrite
from fodsl.language.model.binding import Binding
from fodsl.language.model.context import Context
from fodsl.language.model.model import CheckedModel, Param, Requirement, Variant
from fodsl.language.model.value import Value
from fodsl.language.model.whole import is_whole, to_index

Constant = Array | Whole  # an array without variables, or an index without loops that is read from one
_LARGEST_TABLE = 4096  # elements; a longer default stays a formula


class ExportInputs:
    """Sorts the params: a `derived` one follows others, and an `optional` array follows its formula if not given."""

    def __init__(self, binding: Binding) -> None:
        self.model = model = binding.model
        self.defaults: dict[Input, Any] = {}
        self.derived: dict[Array, Array] = {}
        self.optional: dict[Array, Array] = {}
        for param in model.params:
            self._sort(param, binding)
        declared = [step.array for step in model.steps if not isinstance(step, Requirement)]
        self.fields = [each for each in declared if not each.varies and each not in self.derived]
        self.sizes = list(dict.fromkeys(size for each in self.fields for size in each.shape if isinstance(size, Size)))
        self._expansions = self._whole_params_as_indices()
        atoms = self._indices()
        used = {node.value for node in postorder(map(self.expand, atoms)) if isinstance(node, Whole)}
        self.counts = {atom.value for atom in atoms}  # the formulas without loops that serve as whole numbers
        self.whole = [each for each in self.fields if Read(each, ()) in used and not self._is_fractional(each)]
        lengths = [
            size for each in declared if each not in self.derived and each not in self.optional for size in each.shape
        ]
        self._least = {terms: 1 - offset for offset, terms in map(ix.split, map(self.expand, lengths)) if terms}

    def _sort(self, param: Param, binding: Binding) -> None:
        array, default, given = param.array, param.default, binding.params.get(param.array.name)
        value: Any = binding.constants.values.get(array, given)
        has_own_sizes = any(isinstance(size, Size) and size.name.startswith(f"{array.name} ") for size in array.shape)
        is_small = all(ix.literal(size) for size in array.shape) and np.size(value) <= _LARGEST_TABLE
        if given is None and default and _reads_inputs(default):
            self.derived[array] = _as_array(default)
        elif value is None and not default:
            pass
        elif not array.shape or (isinstance(given, np.ndarray) and given.ndim) or has_own_sizes or is_small:
            if np.ndim(value) != len(array.shape):
                raise ModelError(
                    f"{array.name} is given with shape {np.shape(value)}, which is not its own", param.span
                )
            self.defaults[array] = np.asarray(value, float)
        else:
            filled = Value(build.number(float(given)), Value.of(array).axes) if given is not None else default
            assert filled
            self.optional[array] = _as_array(filled)

    def _is_fractional(self, param: Input) -> bool:
        return param in self.defaults and not param.shape and not float(self.defaults[param]).is_integer()

    def _whole_params_as_indices(self) -> dict[Node, Index]:
        context = Context(CheckedModel(self.model.source), Variant())
        context.fractional.update(each for each in self.defaults if self._is_fractional(each))
        found: dict[Node, Index] = {}
        for param in self.model.params:
            if param.array in self.derived and not param.array.shape and param.default:
                if is_whole(context, body := in_primitives(param.default.body)):
                    index = to_index(context, body, param.span, "a param")
                    found[Whole(Read(param.array, ()))] = _replaced(index, found)
                else:
                    context.fractional.add(param.array)
        return found

    def _indices(self) -> list[Whole]:
        """Every index in the model that is read from a number, and has no loop."""
        model = self.model
        roots = [model.objective, *(step.holds for step in model.steps if isinstance(step, Requirement))]
        roots += [part.body for each in model.variables for part in (each.start, each.lower, each.upper)]
        roots += [node for each in model.constraints for node in (*each.loops, each.value)]
        declared = [step.array for step in model.steps if not isinstance(step, Requirement)]
        arrays = arrays_behind([*arrays_read(roots), *declared, *self.derived.values(), *self.optional.values()])
        roots += [node for array in arrays for node in (*array.shape, *array.parts)]
        return [node for node in postorder(roots) if isinstance(node, Whole) and not node.loops]

    def expand(self, size: Index) -> Index:
        """With the formulas of derived whole params in their places."""
        return _replaced(size, self._expansions)

    def plain(self, size: Index) -> Index:
        """The same once the inputs are checked: `max(n, 0)` is `n` for the length of an array that is not empty."""

        def simplified(_: Node, node: Node) -> Node:
            if isinstance(node, IndexCall) and node.name in ("max", "min"):
                for large, small in ((node.left, node.right), (node.right, node.left)):
                    if self.is_at_least_zero(ix.sub(large, small)):
                        return large if node.name == "max" else small
            return node

        return rewrite([self.expand(size)], simplified, lambda node: not isinstance(node, Whole))[0]

    def is_at_least_zero(self, size: Index) -> bool:
        offset, terms = ix.split(size)
        if terms in self._least:
            return self._least[terms] + offset >= 0
        least = [self._least.get(((atom, 1),), 0 if ix.never_negative(atom) else None) for atom, _ in terms]
        if None in least or any(factor < 0 for _, factor in terms):
            return False
        return offset + sum(factor * (low or 0) for (_, factor), low in zip(terms, least)) >= 0

    def is_field(self, index: Node) -> bool:
        """Whether it is one of the caller's whole numbers."""
        is_param = isinstance(index, Whole) and isinstance(index.value, Read) and index.value.array in self.whole
        return is_param or isinstance(index, Size)

    def is_computed(self, constant: Constant) -> bool:
        if isinstance(constant, Whole):
            return not self.is_field(constant)
        return constant in self.derived or constant in self.optional or not isinstance(constant, Given)

    def definition(self, array: Array) -> Array:
        return self.derived.get(array) or self.optional.get(array) or array

    def used_by(self, nodes: Iterable[Node]) -> list[Constant]:
        """The constants that these formulas name themselves."""
        found: list[Constant] = []
        for node in postorder(nodes, lambda node: not is_atom(node)):
            if node in self._expansions:
                found += self.used_by([self._expansions[node]])
            elif isinstance(node, Whole) and is_atom(node):
                found.append(node)
            elif isinstance(node, Read):
                found += [node.array, *self.used_by(node.array.shape)]
        return found

    def behind(self, constants: Iterable[Constant]) -> list[Constant]:
        """These and all that they are made from, each after those that it uses."""

        def needs(constant: Constant) -> Sequence[Constant]:
            if isinstance(constant, Whole):
                return self.used_by([constant.value])
            return self.used_by([*constant.shape, *self.definition(constant).parts])

        return dependencies_first(constants, needs)


def is_atom(node: Node) -> bool:
    return isinstance(node, Whole) and not node.loops


def _replaced(size: Index, replacements: dict[Node, Index]) -> Index:
    return rewrite([size], lambda node, copy: replacements.get(node, copy), lambda node: not is_atom(node))[0]


def _as_array(value: Value) -> Formula:
    array = define.tabulate(value.axes, value.body).array
    assert isinstance(array, Formula)
    return array


def _reads_inputs(value: Value) -> bool:
    """Other than through its own shape."""
    nodes = postorder([value.body], lambda node: not isinstance(node, Loop))
    for array in arrays_behind(node.array for node in nodes if isinstance(node, Read)):
        nodes += postorder(array.parts)
    return any(isinstance(node, Size) or (isinstance(node, Read) and isinstance(node.array, Input)) for node in nodes)


def in_primitives(node: Node) -> Node:
    alone = Accumulate((), (Store(Buffer("value", (), False), (), node),))
    (stage,) = with_primitives(Program((alone,), (), ())).stages
    return stage.stores[0].value
