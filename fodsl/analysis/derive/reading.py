"""Reads the model's graph as formulas, in the user's names."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from fodsl.analysis.derive import algebra, formula
from fodsl.analysis.derive.algebra import add, apply, compare, equal, moved, only_if, real, rebuild, reduction, within
from fodsl.analysis.derive.facts import Assumptions
from fodsl.analysis.derive.formula import ON_INDEX, Reduce, Run, Symbol, depth, is_call, new_run, size, whole_of
from fodsl.analysis.derive.lets import Lets, Room
from fodsl.analysis.derive.simplify import simplify
from fodsl.analysis.derive.sums import sum_over
from fodsl.language.functions.registry import CONDITIONS
from fodsl.language.graph import build, define, walk
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Cumulative, Formula, Given, Input, Pieces, Table
from fodsl.language.graph.evaluate import Unbound
from fodsl.language.graph.nodes import Array, Call, Index, IndexCall, Loop, Node, Number, Piece, Read, Real, Whole
from fodsl.language.graph.walk import arrays_behind, arrays_read, postorder, reads, rewrite, substitute_all
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import Data, Param

Element = tuple[tuple[Run, ...], Node]  # an array, as the formula of its element
_LARGEST_PART, _LARGEST_SHARED, _DEEPEST = 60, 5, 5  # in a deep model, a larger operand gets a name
_COMPARISONS = {"lt": ("ge0", 1), "le": ("ge0", 0), "eq": ("eq0", 0), "ne": ("ne0", 0)}
_ON_INDICES: dict[str, Any] = dict(ix.OPERATIONS, add=ix.add, sub=ix.sub, neg=partial(ix.sub, 0))


class Reader:
    """Given `lets`, it names large operands. Else it raises TooLarge when a formula outgrows the room."""

    def __init__(self, binding: Binding, roots: Sequence[Array], room: Room, lets: Lets | None) -> None:
        self.model, self.constants, self.room, self.lets = binding.model, binding.constants, room, lets
        self.facts = Assumptions()
        self.assumptions: list[Node] = []  # on sizes: they hold now, and the formulas rely on them
        self.elements: dict[Array, Element] = {}
        self._constant: dict[Node, Node] = {}  # the formulas without loops that are read already
        variables = [each.array for each in self.model.variables]
        inputs = [each.array for each in self.model.steps if isinstance(each, Param | Data)]
        arrays = arrays_behind([*variables, *inputs, *arrays_read([self.model.objective]), *roots])
        nodes = postorder(node for array in arrays for node in (*array.shape, *array.parts))
        uses = Counter(child for node in {*nodes, *postorder([self.model.objective])} for child in node.children)
        self._shared = {node for node, count in uses.items() if count > 1} if lets else set()
        self._whole = {node.value for node in nodes if isinstance(node, Whole)}
        self._is_ragged = any(_may_be_out_of_range(node) for node in nodes)
        for array in arrays:
            self.elements[array] = self._element(array)
        self.variables = [next(iter(formula.symbols(self.elements[array][1]))) for array in variables]

    def _element(self, array: Array) -> Element:
        match array:
            case Formula(_, kind, axes, over, body):
                over, body = _without_filtered_list(over, body) if kind == "sum" else (over, body)
                runs, value = self.over((*axes, *over), body)
                runs, inner = runs[: len(axes)], runs[len(axes) :]
                value = sum_over(inner, value) if kind == "sum" else reduction(kind, inner[0], value)
            case Cumulative(_, axes, axis, body):
                runs, value = self.over(axes, body)
                step = new_run(ix.add(runs[axis].at, 1))
                value = sum_over([step], moved(value, [runs[axis]], [step.at]))
            case Pieces(shape, pieces):
                runs = tuple(new_run(self._count(length, {})) for length in shape)
                value = simplify(add(*(self._piece(piece, runs) for piece in pieces)), self.facts.inside(runs))
            case Given():
                runs = tuple(new_run(self._count(length, {})) for length in array.shape)
                value = Read(array, tuple(run.at for run in runs))
            case _:
                raise array.refused("write a formula for")
        if isinstance(array, Input):
            if array.role != "param":
                self.facts = self.facts.given(*(compare("ge0", ix.sub(run.stop, 1)) for run in runs))
            return runs, whole_of(Symbol(array.name, runs, None, array.varies, self._has_zeros(array)))
        if array in self.model.names and not any(run.stop.loops for run in runs):
            return runs, self._named(self.model.names[array], runs, value)
        return runs, value

    def _has_zeros(self, array: Input) -> bool:
        values = self.constants.values.get(array)
        return values is not None and bool(array.shape) and (array.sparse or not values.all())

    def _named(self, name: str, runs: tuple[Run, ...], value: Node) -> Node:
        return whole_of(Symbol(name, runs, simplify(value, self.facts.inside(runs)), value.varies, False))

    def _piece(self, piece: Piece, runs: Sequence[Run]) -> Node:
        known = self._runs(piece.loops)
        here = [equal(self._read(index, known), run.at) for index, run in zip(piece.position, runs)]
        return sum_over(list(known.values()), only_if(here, self._read(piece.value, known)))

    def over(self, loops: Iterable[Loop], body: Node) -> Element:
        known = self._runs(loops)
        return tuple(known.values()), self._read(body, known)

    def _runs(self, loops: Iterable[Loop]) -> dict[Loop, Run]:
        known: dict[Loop, Run] = {}
        for loop in loops:
            known[loop] = new_run(self._count(loop.count, known))
        return known

    def _count(self, count: Index, known: dict[Loop, Run]) -> Index:
        own, usual = self._read(ix.unclipped(count), known), self.model.canonical(count)
        if usual is not ix.unclipped(count) and self.elements.keys() >= set(arrays_read([usual])):
            self.facts = self.facts.given(equal(own, self._read(usual, {})))
        return own

    def _read(self, root: Node, known: dict[Loop, Run]) -> Any:
        done: dict[Node, Node] = {loop: run.at for loop, run in known.items()}

        def needs(node: Node) -> Sequence[Node]:
            return () if node in done or node in self._constant else self._operands(node)

        for node in walk.dependencies_first([root], needs):
            if node not in done:
                done[node] = self._constant.get(node) or self._translate(node, done, known)
                if self.lets and node is not root and self._deserves_name(node, done[node]):
                    done[node] = self._as_part(done[node], known, self.lets)
                if not node.loops:
                    self._constant[node] = done[node]
        return done[root]

    def _operands(self, node: Node) -> Sequence[Node]:
        if not is_call(node, "add", "sub"):
            return node.children
        return [term for _, term in self._signed_terms(node)]

    def _signed_terms(self, node: Node) -> list[tuple[bool, Node]]:
        """Those of a long sum all at once: adding them one by one would take quadratic time."""
        terms: list[tuple[bool, Node]] = []
        while is_call(node, "add", "sub") and not (terms and (node in self.model.names or node in self._shared)):
            terms.append((is_call(node, "sub"), node.children[1]))
            node = node.children[0]
        return [(False, node), *reversed(terms)]

    def _translate(self, node: Node, done: dict[Node, Any], known: dict[Loop, Run]) -> Node:
        value: Node
        match node:
            case Number(literal):
                return algebra.number(literal)
            case Index():
                return self._index(node, done)
            case Real(index):
                return real(done[index])
            case Read(array, position):
                runs, element = self.elements[array]
                value = moved(element, runs, [done[index] for index in position])
                if isinstance(array, Input | Table):
                    return value
            case Call("add" | "sub", _):
                terms = self._signed_terms(node)
                value = add(*(algebra.neg(done[term]) if minus else done[term] for minus, term in terms))
            case Call(name, (left, right)) if name in _COMPARISONS and (gap := self._gap(left, right)):
                test, margin = _COMPARISONS[name]
                return compare(test, ix.sub(self._read(gap, known), margin))
            case _:
                assert isinstance(node, Call)
                value = apply(node.name, *(done[each] for each in node.arguments))
        if node in self.model.names and not node.loops:
            return self._named(self.model.names[node], (), value)
        return value if self.lets else self.room.checked(value)

    def _deserves_name(self, node: Node, value: Node) -> bool:
        if isinstance(value, Index | Read) or isinstance(node, Real) or is_call(value, *CONDITIONS, *ON_INDEX):
            return False
        return size(value) > (_LARGEST_SHARED if node in self._shared else _LARGEST_PART) or depth(value) > _DEEPEST

    def _gap(self, left: Node, right: Node) -> Index | None:
        """right - left, if both are whole and one moves with a loop."""
        found: dict[Node, Index] = {}
        for node in postorder([left, right], lambda node: is_call(node, *_ON_INDICES) and not node.varies):
            match node:
                case Number(value) if abs(value) <= ix.LARGEST and value % 1 == 0:
                    found[node] = ix.constant(int(value))
                case Real(index):
                    found[node] = index
                case Read(_, ()) if node in self._whole:
                    found[node] = Whole(node)
                case Call(name, arguments) if name in _ON_INDICES and all(each in found for each in arguments):
                    found[node] = _ON_INDICES[name](*(found[each] for each in arguments))
        return ix.sub(found[right], found[left]) if left in found and right in found else None

    def _index(self, index: Index, done: dict[Node, Any]) -> Any:
        """Sizes are taken to clip as they do now: `x[:m]` has m elements rather than `min(m, n)`."""
        with suppress(Unbound):
            match index:
                case IndexCall("clamp", inner, _):  # its guard stays around it
                    return done[inner]
                case IndexCall("min" | "max" as name, left, right) if not index.loops:
                    low, high = sorted((left, right), key=self.constants.size)
                    self._assume(compare("ge0", ix.sub(done[high], done[low])))
                    return done[low if name == "min" else high]
                case Whole(Call("where", (Call("lt", (left, Number(0))) as wraps, _, plain))) if not index.loops:
                    if left is plain and not self.constants.node(wraps):
                        limit = self._read(plain.index if isinstance(plain, Real) else Whole(plain), {})
                        self._assume(compare("ge0", limit))
                        return limit
        return rebuild(index, [done[each] for each in index.children])

    def _assume(self, condition: Node) -> None:
        if not self.facts.decide(condition):
            implied = Assumptions().given(condition).decide
            self.assumptions = [*(each for each in self.assumptions if not implied(each)), condition]
            self.facts = self.facts.given(condition)

    def _as_part(self, value: Node, known: dict[Loop, Run], lets: Lets) -> Node:
        lengths = {run: define.longest(loop.count) for loop, run in known.items() if run.at in value.loops}
        if not self.elements.keys() >= set(arrays_read(lengths.values())):
            return value  # a ragged loop whose greatest length the model never works out
        runs = [run._replace(stop=self._count(length, {})) for run, length in lengths.items()]
        value = _protected(value) if self._is_ragged else value
        return lets.name("part", runs, simplify(value, self.facts.inside(runs)), numbered=True)


def _without_filtered_list(over: tuple[Loop, ...], body: Node) -> tuple[tuple[Loop, ...], Node]:
    """Turns a sum along a filtered list, such as `x[mask]`, into a sum with that filter."""
    for read in reads([body]):
        match read.array:
            case Pieces((length,), (Piece((loop,), (IndexCall("clamp", _, _),), Call("where", (keep, kept, _))),)):
                if read.index == over[-1:] and over[-1].count is ix.unclipped(length):
                    own = Loop(1 + max(each.level for each in body.loops), loop.count)
                    keep, kept = substitute_all([keep, kept], {loop: own})
                    (direct,) = rewrite([body], lambda node, copy, read=read, kept=kept: kept if node is read else copy)  # type: ignore[misc]
                    if over[-1] not in direct.loops:
                        return (*over[:-1], own), build.where(keep, direct, 0)
    return over, body


def _may_be_out_of_range(node: Node) -> bool:
    return (isinstance(node, IndexCall) and node.name == "clamp") or (isinstance(node, Loop) and bool(node.count.loops))


def _protected(node: Node) -> Node:
    """The formula with 0 for any element that is out of range, so that it can stand outside its guards."""
    if isinstance(node, Reduce):
        run, body = algebra.opened(node)
        return reduction(node.kind, Run(run.at, *map(_protected, run[1:])), _protected(body))  # type: ignore[arg-type]
    node = rebuild(node, list(map(_protected, formula.operands(node))))
    if isinstance(node, Read):
        return only_if([within(index, ix.ZERO, length) for index, length in zip(node.index, node.array.shape)], node)
    return node
