"""Prints a program as the body of a vectorised NumPy function."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import assert_never

from fodsl.compiler.backends.names import Names
from fodsl.compiler.backends.numpy.formulas import NumpyFormulas, transposed, tuple_of
from fodsl.compiler.backends.numpy.products import may_be_product, print_product
from fodsl.compiler.backends.printing import ATOM, Lines, Text
from fodsl.compiler.program.simplify import along_entries, along_filters, in_order, merged, with_primitives
from fodsl.compiler.program.stages import Accumulate, Program, Scan, Store, WholeStage, offsets
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Index
from fodsl.language.model.model import CheckedModel

_TYPICAL_ROW = 64


def function_body(program: Program, model: CheckedModel, names: Names, arguments: Sequence[str]) -> Lines:
    """It returns a tuple of the results, and calls the helpers of `fodsl.language.functions.numeric` by their names."""
    lines, program = Lines(), with_primitives(along_filters(program))
    stages = merged(program.map(lambda nest: in_order(nest, nest.loops, model.canonical)).stages, alone=may_be_product)
    used = {array for stage in stages for array in stage.reads}
    for vector, arrays in zip(arguments, program.arguments):
        for array, start in offsets(arrays)[0].items():
            if array in used:
                lines.add(f"{names.array(array)} = {_cut(vector, array, start, names)}")
    lowest = program.lowest
    set_whole = {array for stage in stages if isinstance(stage, WholeStage) for array in stage.writes}
    for array in program.buffers:
        if array not in set_whole:
            lines.add(f"{names.array(array)} = {_fresh(array, names, array in lowest)}")
    for stage in stages:
        match stage:
            case Accumulate():
                others = tuple(store for store in stage.stores if not print_product(lines, names, model, stage, store))
                for part in along_entries(replace(stage, stores=others), model.same) if others else ():
                    _print_stage(lines, names, part)
            case Scan():
                source, factor = names.array(stage.source), stage.factor and names.array(stage.factor)
                lines.add(f"{names.array(stage.target)} = scan({source}, {factor}, {stage.axis}, {stage.backward})")
            case _:
                assert_never(stage)
    lines.add(f"return {tuple_of([names.array(result) for result in program.results])}")
    return lines


def _fresh(array: Array, names: Names, is_lowest: bool) -> str:
    if not array.shape:
        return "np.float64(-np.inf)" if is_lowest else "np.float64(0)"
    shape = tuple_of([names.size(size).code for size in array.shape])
    return f"np.full({shape}, -np.inf)" if is_lowest else f"np.zeros({shape})"


def _cut(vector: str, array: Array, start: Index, names: Names) -> str:
    if not array.shape:
        return f"{vector}[{names.size(start).code}]"
    run = f"{vector}[{names.size(start).code}:{names.size(ix.add(start, ix.product(array.shape))).code}]"
    return f"{run}.reshape({', '.join(names.size(size).code for size in array.shape)})" if array.shape[1:] else run


def _print_stage(lines: Lines, names: Names, stage: Accumulate) -> None:
    grid = NumpyFormulas(lines, names, stage.loops)
    with ExitStack() as stack:
        if len(stage.loops) > 1:
            steps = ix.product(ix.extreme(loop.count, 1) or ix.constant(_TYPICAL_ROW) for loop in stage.loops[1:])
            blocks = f"blocks({grid.count(stage.loops[0])}, {names.size(steps).code})"
            stack.enter_context(lines.block(f"for first, rows in {blocks}:"))
            grid.block = stage.loops[0]
        shape = tuple_of(list(map(grid.count, stage.loops))) if grid.is_box else print_steps(grid)
        grid.count_uses([store.value for store in stage.stores])
        for store in stage.stores:
            _print_store(grid, store, shape, stage.keeps_largest)


def print_steps(grid: NumpyFormulas) -> str:
    """Lists every step of loops that are not a box, and gives the shape of the lists."""
    outer = grid.text(grid.loops[0]).code
    for depth, loop in enumerate(grid.loops[1:], 1):
        counts, name = grid.text(loop.count).code, grid.names.loop(depth)
        grid.lines.add(f"parent, {name} = ragged({counts}, len({outer}))")
        steps = {each: grid.known[each] for each in grid.loops[:depth]}
        grid.lines.add(*(f"{text.code} = {text.code}[parent]" for text in steps.values()))
        grid.known = {**steps, loop: Text(name)}  # type: ignore[dict-item]
    return f"{outer}.shape"


def _print_store(grid: NumpyFormulas, store: Store, shape: str, keeps_largest: bool) -> None:
    value, target = grid.text(store.value), grid.names.array(store.target)
    view = grid.slices(store.target, store.position) if store.position else ("", [])
    if view is None:
        position = tuple_of([grid.text(each).code for each in store.position])
        grid.lines.add(f"scatter_{'max' if keeps_largest else 'add'}({target}, {position}, {value.code}, {shape})")
        return
    subscript, kept = view
    summed = [k for k, loop in enumerate(grid.loops) if loop not in kept]
    is_full = store.value.loops.issuperset([grid.loops[k] for k in summed] if grid.is_box else grid.loops)
    if summed:
        whole = value.inside(ATOM) if is_full else f"np.broadcast_to({value.code}, {shape})"
        options = [f"axis={tuple_of(list(map(str, summed)))}"] if kept else []
        options += ["initial=-np.inf"] if keeps_largest else []
        value = Text(f"{whole}.{'max' if keeps_largest else 'sum'}({', '.join(options)})")
    turn = transposed([loop for loop in grid.loops if loop in kept], kept) if summed or store.value.loops else ""
    code = value.inside(ATOM) + turn if turn else value.code
    if keeps_largest:
        grid.lines.add(f"{target}{subscript} = np.maximum({target}{subscript}, {code})")
    else:
        grid.lines.add(f"{target}{subscript} += {code}")
