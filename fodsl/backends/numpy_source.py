"""Prints a program as the body of a vectorised NumPy function."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from fodsl.backends.names import Names
from fodsl.backends.printing import ATOM, PRODUCT, UNARY, Formulas, Lines, Text, affine, infix, is_size
from fodsl.functions.registry import FUNCTIONS
from fodsl.graph import index as ix
from fodsl.graph.nodes import Affine, Array, Call, Index, IndexCall, Loop, Node, Number, Read, Real
from fodsl.graph.sparse import is_sparse, reads_sparse
from fodsl.graph.walk import postorder
from fodsl.model.model import CheckedModel
from fodsl.program.simplify import along_entries, in_order, merged, with_primitives
from fodsl.program.stages import Accumulate, Program, Scan, Store, offsets

_INDEX_CALLS = {"floordiv": "np.floor_divide", "mod": "np.mod", "min": "np.minimum", "max": "np.maximum"}
_TYPICAL_ROW = 64


def function_body(program: Program, model: CheckedModel, names: Names, arguments: Sequence[str]) -> Lines:
    """It returns a tuple of the results, and calls the helpers of `fodsl.functions.numeric` by their names."""
    lines, program = Lines(), with_primitives(program)
    stages = merged([in_order(s, s.loops, model.canonical) if isinstance(s, Accumulate) else s for s in program.stages])
    used = {array for stage in stages for array in stage.reads}
    for vector, arrays in zip(arguments, program.arguments):
        for array, start in offsets(arrays)[0].items():
            if array in used:
                lines.add(f"{names.array(array)} = {_cut(vector, array, start, names)}")
    lowest = {array for s in stages if isinstance(s, Accumulate) and s.keeps_largest for array in s.writes}
    scanned = {stage.target for stage in stages if isinstance(stage, Scan)}
    for array in program.buffers:
        if array not in scanned:
            shape = _tuple([names.size(size).code for size in array.shape])
            fresh = f"np.full({shape}, -np.inf)" if array in lowest else f"np.zeros({shape})"
            lines.add(
                f"{names.array(array)} = {fresh if array.shape else 'np.float64(-np.inf)' if array in lowest else 'np.float64(0)'}"
            )
    for stage in stages:
        if isinstance(stage, Scan):
            factor = names.array(stage.factor) if stage.factor else None
            lines.add(
                f"{names.array(stage.target)} = scan({names.array(stage.source)}, {factor}, {stage.axis}, {stage.backward})"
            )
            continue
        others = [store for store in stage.stores if not _print_product(lines, names, model, stage, store)]
        for part in (
            along_entries(Accumulate(stage.loops, tuple(others), stage.keeps_largest), model.same) if others else ()
        ):
            _print_stage(lines, names, part)
    lines.add(f"return {_tuple([names.array(result) for result in program.results])}")
    return lines


def _tuple(items: Sequence[str]) -> str:
    return f"({', '.join(items)}{',' * (len(items) == 1)})"


def _cut(vector: str, array: Array, start: Index, names: Names) -> str:
    if not array.shape:
        return f"{vector}[{names.size(start).code}]"
    run = f"{vector}[{names.size(start).code}:{names.size(ix.add(start, ix.product(array.shape))).code}]"
    return run + f".reshape({', '.join(names.size(size).code for size in array.shape)})" * (len(array.shape) > 1)


class Grid(Formulas):
    """Formulas on a box, where each loop is a dimension and affine indices are slices, or on flat lists of steps."""

    def __init__(self, lines: Lines, names: Names, loops: Sequence[Loop]) -> None:
        super().__init__(lines)
        self.names, self.loops, self.is_box = names, list(loops), ix.is_box(loops)
        self.block: Loop | None = None  # the loop that runs from `first` over `rows` steps only

    def count(self, loop: Loop) -> str:
        return "rows" if loop is self.block else self.names.size(ix.maximum(loop.count, ix.ZERO)).code

    def slices(self, array: Array, position: Sequence[Index]) -> tuple[str, list[Loop]] | None:
        """The subscript of a view, and the loops along its dimensions."""
        found = ix.as_slices(position) if self.is_box and not _is_clamped(position) else None
        if found is None:
            return None
        items = [self._slice(loop, start, step, size) for (loop, start, step), size in zip(found, array.shape)]
        while items and items[-1] == ":":
            items.pop()
        return f"[{', '.join(items)}]" if items else "", [loop for loop, _, _ in found if loop]

    def _slice(self, loop: Loop | None, start: Index, step: int, size: Index) -> str:
        first = self.names.size(start)
        if loop is None:
            return first.code
        if loop is self.block:
            moved = "first" if step == 1 else f"{step} * first"
            return f"span({moved if start is ix.ZERO else f'{first.code} + {moved}'}, rows{f', {step}' * (step != 1)})"
        if step == 1 and start is ix.ZERO and ix.unclipped(size) is loop.count:
            return ":"
        return f"span({first.code}, {self.count(loop)}{f', {step}' * (step != 1)})"

    def spread(self, code: str, own: Sequence[Loop]) -> str:
        """An array along some of the loops, as one that broadcasts over all of them."""
        if not own:
            return code
        code += _transposed(own, [loop for loop in self.loops if loop in own])
        return code + f"[{', '.join(':' if loop in own else 'None' for loop in self.loops)}]" * (
            len(own) < len(self.loops)
        )

    def operands(self, node: Node) -> Sequence[Node]:
        is_view = isinstance(node, Read) and not is_sparse(node) and self.slices(node.array, node.index)
        return () if is_view or isinstance(node, Loop) else super().operands(node)

    def assign(self, node: Node, code: str) -> str:
        name = self.names.loop(self.loops.index(node)) if isinstance(node, Loop) else self.names.temporary(node)
        self.lines.add(f"{name} = {code}")
        return name

    def must_name(self, node: Node) -> bool:
        return isinstance(node, Loop) or super().must_name(node)

    def spell(self, node: Node, operands: list[Text]) -> Text:
        codes = [each.code for each in operands]
        if is_size(node):
            return self.names.size(node)  # type: ignore[arg-type]
        match node:
            case Number(value):
                return Text(repr(float(value)).replace("inf", "np.inf"), UNARY if value < 0 else ATOM)
            case Call(name, arguments):
                if arguments and all(isinstance(each, Number) for each in arguments):  # Python's floats would raise
                    operands[0] = Text(f"np.float64({codes[0]})")
                return infix(name, operands) or Text(_call(name, codes))
            case Read(array, position):
                name = self.names.array(array)
                if is_sparse(node):
                    return Text(f"lookup({name}, {', '.join(codes)})")
                if view := self.slices(array, position):
                    return Text(self.spread(name + view[0], view[1]))
                return Text(
                    f"take({name}, {_tuple(codes)})"
                    if _is_clamped(position)
                    else f"{name}[{', '.join(codes)}]"
                    if codes
                    else name
                )
            case Real(index):
                return (
                    Text(f"1.0 * {operands[0].inside(UNARY)}", PRODUCT)
                    if index.loops
                    else Text(f"np.float64({codes[0]})")
                )
            case Loop():
                run = "np.arange(first, first + rows)" if node is self.block else f"np.arange({self.count(node)})"
                return Text(self.spread(run, [node]) if self.is_box else run)
            case Affine():
                return affine(node, operands)
            case IndexCall(name, _, _):
                return infix(name, operands) or Text(f"{_INDEX_CALLS.get(name, name)}({', '.join(codes)})")
        return Text(f"whole({codes[0]})")


def _is_clamped(position: Sequence[Index]) -> bool:
    return any(isinstance(node, IndexCall) and node.name == "clamp" for node in postorder(position))


def _call(name: str, arguments: Sequence[str]) -> str:
    constants = {"pi": "np.float64(np.pi)", "true": "np.True_", "false": "np.False_"}
    function = FUNCTIONS[name].numpy
    assert function is not None
    prefix = "np." * (getattr(np, function.__name__, None) is function)
    return constants.get(name) or f"{prefix}{function.__name__}({', '.join(arguments)})"


def _transposed(have: Sequence[Loop], wanted: Sequence[Loop]) -> str:
    order = [list(have).index(loop) for loop in wanted]
    return "" if order == sorted(order) else ".T" if len(order) == 2 else f".transpose({', '.join(map(str, order))})"


def _print_product(lines: Lines, names: Names, model: CheckedModel, stage: Accumulate, store: Store) -> bool:
    """Prints a store as a product of matrices or vectors, if it is one."""
    value, view = store.value, Grid(lines, names, stage.loops).slices(store.target, store.position)
    if not (view and isinstance(value, Call) and value.name in ("mul", "scale")) or stage.keeps_largest:
        return False
    left, right = value.arguments
    kept, summed = view[1], left.loops & right.loops
    if (
        len(stage.loops) < 2
        or len(summed) != 1
        or set(kept) != left.loops ^ right.loops
        or len(kept) + 1 < len(stage.loops)
    ):
        return False
    if max(len(left.loops), len(right.loops)) > 2 or (reads_sparse(left) and reads_sparse(right)):
        return False
    if kept[0] in right.loops:
        left, right = right, left
    sides = [(left, [*(left.loops - summed), *summed]), (right, [*summed, *(right.loops - summed)])]
    if any(reads_sparse(side) and not _is_whole_matrix(side, model) for side, _ in sides):
        return False
    first, second = (_operand(lines, names, side, loops) for side, loops in sides)
    product = (
        f"{first.inside(PRODUCT)} @ {second.inside(UNARY)}"
        if value.name == "mul"
        else f"product({first.code}, {second.code})"
    )
    lines.add(f"{names.array(store.target)}{view[0]} += {product}")
    return True


def _is_whole_matrix(node: Node, model: CheckedModel) -> bool:
    if not (isinstance(node, Read) and is_sparse(node) and len(node.loops) == 2):
        return False
    return all(
        isinstance(each, Loop) and model.same(each.count, size) for each, size in zip(node.index, node.array.shape)
    )


def _operand(lines: Lines, names: Names, node: Node, loops: Sequence[Loop]) -> Text:
    if isinstance(node, Read) and is_sparse(node):
        return Text(names.array(node.array) + ".T" * (list(node.index) != list(loops)))
    grid = Grid(lines, names, loops)
    grid.count_uses([node])
    text = grid.text(node)
    # The other side's loops take the same names, so this side is finished first.
    return text if isinstance(node, Read) and not grid.operands(node) else Text(grid.assign(node, text.code))


def _print_stage(lines: Lines, names: Names, stage: Accumulate) -> None:
    grid = Grid(lines, names, stage.loops)
    with ExitStack() as stack:
        if len(stage.loops) > 1:
            steps = ix.product(ix.extreme(loop.count, 1) or ix.constant(_TYPICAL_ROW) for loop in stage.loops[1:])
            stack.enter_context(
                lines.block(f"for first, rows in blocks({grid.count(stage.loops[0])}, {names.size(steps).code}):")
            )
            grid.block = stage.loops[0]
        shape = _tuple(list(map(grid.count, stage.loops))) if grid.is_box else _print_steps(grid)
        grid.count_uses([store.value for store in stage.stores])
        for store in stage.stores:
            _print_store(grid, store, shape, stage.keeps_largest)


def _print_steps(grid: Grid) -> str:
    """Lists every step of loops that are not a box, and gives the shape of the lists."""
    outer = grid.text(grid.loops[0]).code
    for depth, loop in enumerate(grid.loops[1:], 1):
        counts, name = grid.text(loop.count).code, grid.names.loop(depth)
        grid.lines.add(f"parent, {name} = ragged({counts}, len({outer}))")
        steps = {each: grid.known[each] for each in grid.loops[:depth]}
        grid.lines.add(*(f"{text.code} = {text.code}[parent]" for text in steps.values()))
        grid.known = {**steps, loop: Text(name)}  # type: ignore[dict-item]
    return f"{outer}.shape"


def _print_store(grid: Grid, store: Store, shape: str, keeps_largest: bool) -> None:
    value, target = grid.text(store.value), grid.names.array(store.target)
    view = grid.slices(store.target, store.position) if store.position else ("", [])
    if view is None:
        position = _tuple([grid.text(each).code for each in store.position])
        grid.lines.add(f"scatter_{'max' if keeps_largest else 'add'}({target}, {position}, {value.code}, {shape})")
        return
    subscript, kept = view
    summed = [k for k, loop in enumerate(grid.loops) if loop not in kept]
    is_full = store.value.loops.issuperset(grid.loops) or (
        grid.is_box and store.value.loops.issuperset(grid.loops[k] for k in summed)
    )
    if summed:
        whole = value.inside(ATOM) if is_full else f"np.broadcast_to({value.code}, {shape})"
        options = [f"axis={_tuple(list(map(str, summed)))}"] * bool(kept) + ["initial=-np.inf"] * keeps_largest
        value = Text(f"{whole}.{'max' if keeps_largest else 'sum'}({', '.join(options)})")
    turn = _transposed([loop for loop in grid.loops if loop in kept], kept) if summed or store.value.loops else ""
    code = value.inside(ATOM) + turn if turn else value.code
    if keeps_largest:
        grid.lines.add(f"{target}{subscript} = np.maximum({target}{subscript}, {code})")
    else:
        grid.lines.add(f"{target}{subscript} += {code}")
