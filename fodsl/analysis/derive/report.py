"""A model's derivatives as a page of text, a LaTeX document, or formulas for a program to paste."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

from fodsl.analysis.derive import notation
from fodsl.analysis.derive.algebra import moved
from fodsl.analysis.derive.derivation import Derivation, DerivativeArray, Matrix
from fodsl.analysis.derive.formula import Run, Symbol, symbols
from fodsl.analysis.derive.lets import Room
from fodsl.analysis.derive.matrices import MatrixWriter, NoArrayForm
from fodsl.analysis.derive.notation import Typeset
from fodsl.analysis.derive.simplify import is_listed, simplify
from fodsl.analysis.derive.writer import FREE, SUMMED
from fodsl.base.limits import deep_recursion
from fodsl.language.graph import index as ix
from fodsl.language.graph.build import ZERO
from fodsl.language.graph.nodes import Node
from fodsl.language.graph.walk import arrays_behind, arrays_read, dependencies_first, postorder
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import CheckedModel

# Past these a formula gets `let`s. A program is better served by one long formula than a reader is.
_TO_READ, _TO_PASTE = Room(size=250, depth=20), Room(size=2000, depth=120)
_MAX_LISTED = 150  # elements that are written one by one


class ReportLine(NamedTuple):
    left: Typeset
    right: Typeset
    clauses: Sequence[Typeset] = ()


class Page(NamedTuple):
    sections: dict[str, list[ReportLine]]
    lets: list[ReportLine]
    assumptions: list[Typeset]


class _Found:
    def __init__(self, binding: Binding, room: Room, hessian: bool, jacobian: bool) -> None:
        derivation = Derivation(binding, _room(binding.model, room), with_residuals=jacobian)
        self.gradient = derivation.find(lambda attempt: [attempt.gradient], is_basis=True)[0]
        self.hessian: Matrix = derivation.find(lambda attempt: attempt.hessian()) if hessian else []
        self.jacobian: Matrix = derivation.find(lambda attempt: attempt.jacobian()) if jacobian else []
        blocks = [block for row in (self.gradient, *self.hessian, *self.jacobian) for block in row]
        used = dependencies_first(
            [symbol for block in blocks for symbol in symbols(block.formula)],
            lambda symbol: list(symbols(symbol.body)) if symbol.body else [],
        )
        self._lets = [symbol for symbol in used if symbol in derivation.lets.made]
        self.writer = MatrixWriter(frozenset(derivation.lets.taken), derivation.reader.facts)
        self.assumptions = list(map(self.writer.write, derivation.reader.assumptions))

    def lets(self) -> list[ReportLine]:
        return [
            ReportLine(notation.name(each.name), self.array([[run] for run in each.runs], _body(each)))
            for each in self._lets
        ]

    def block(self, block: DerivativeArray) -> str:
        is_ragged = any(run.stop.loops for run in block.rows)
        rows = [list(block.rows)] if is_ragged else [[run] for run in block.rows]
        return self.array([*rows, *([run] for _, runs in block.by for run in runs)], block.formula, len(rows)).plain

    def array(self, axes: Sequence[Sequence[Run]], formula: Node, rows: int = 0) -> Typeset:
        """An expression for a whole array. An axis that is given as several runs goes through them all."""

        def write(writer: MatrixWriter, k: int, formula: Node) -> Typeset:
            runs = [run for axis in axes[k:] for run in axis]
            if not runs:
                return writer.write(formula)
            if _is_listed(runs, formula):
                steps = map(ix.constant, range(ix.literal(runs[0].stop) or 0))
                elements = (simplify(moved(formula, runs[:1], [step]), writer.facts) for step in steps)
                return notation.array([write(writer, k + 1, element) for element in elements])
            with suppress(NoArrayForm):
                if k == 0 and len(runs) == len(axes):
                    return writer.whole(runs, formula)
            clauses = []
            for run in axes[k]:
                writer, clause = writer.inside(run, SUMMED if k < rows else FREE)
                clauses.append(clause)
            return notation.comprehension(write(writer, k + 1, formula), clauses)

        return write(self.writer, 0, formula)

    def lines(self, name: Typeset, block: DerivativeArray) -> Iterator[ReportLine]:
        runs = [*block.rows, *(run for _, own in block.by for run in own)]
        if runs and _is_listed(runs, block.formula):
            for place in product(*(range(ix.literal(run.stop) or 0) for run in runs)):
                position = list(map(ix.constant, place))
                element = simplify(moved(block.formula, runs, position), self.writer.facts)
                half = len(place) // 2
                is_mirrored = len({each for each, _ in block.by}) < len(block.by) and place[:half] > place[half:]
                if not is_mirrored and (element is not ZERO or len(block.by) < 2):
                    indices = dict(zip(runs, map(notation.literal, place)))
                    yield ReportLine(_heading(name, block, indices), self.writer.write(element))
            return
        with suppress(NoArrayForm):
            if len(runs) <= 2:
                yield ReportLine(_heading(name, block, {}), self.writer.whole(runs, block.formula))
                return
        writer, clauses = self.writer, []
        for run in runs:
            writer, clause = writer.inside(run, SUMMED if run in block.rows else FREE)
            clauses.append(clause)
        heading = _heading(name, block, {run: writer.indices[run.at] for run in runs})
        yield ReportLine(heading, writer.write(block.formula), clauses)


def _room(model: CheckedModel, least: Room) -> Room:
    """A long model may have long derivatives."""
    arrays = arrays_behind(arrays_read([model.objective]))
    length = len(postorder([model.objective, *(part for array in arrays for part in array.parts)]))
    return least._replace(size=least.size + 2 * length)


def _body(symbol: Symbol) -> Node:
    assert symbol.body
    return symbol.body


def _is_listed(runs: Sequence[Run], formula: Node) -> bool:
    """Whether an array is so small, and its elements so unlike, that they are best written one by one."""
    counts = [ix.literal(run.stop) for run in runs]
    if None in counts or math.prod(filter(None, counts)) > _MAX_LISTED:
        return False
    return any(is_listed(formula, run.at) for run in runs)


def _heading(name: Typeset, block: DerivativeArray, indices: dict[Run, Typeset]) -> Typeset:
    def element(array: Typeset, runs: Sequence[Run]) -> Typeset:
        return notation.subscript(array, [indices[run] for run in runs]) if runs and indices else array

    top, by = element(name, block.rows), [element(notation.name(each), runs) for each, runs in block.by]
    if not by:
        return top
    plain, latex = "".join(f"∂{each.plain}" for each in by), r" \, ".join(rf"\partial {each.latex}" for each in by)
    if len(by) == 1:
        return Typeset(f"∂{top.plain}/{plain}", rf"\frac{{\partial {top.latex}}}{{{latex}}}")
    if by[0] == by[1]:
        plain, latex = f"∂{by[0].plain}²", rf"\partial {{{by[0].latex}}}^2"
    return Typeset(f"∂²{top.plain}/{plain}", rf"\frac{{\partial^2 {top.latex}}}{{{latex}}}")


def page(binding: Binding, *, hessian: bool = False, jacobian: bool = False) -> Page:
    with deep_recursion():
        found = _Found(binding, _TO_READ, hessian, jacobian)

        def unused(*words: str) -> Typeset:
            return notation.name(next((word for word in words if word not in found.writer.taken), words[-1]))

        f, r = unused("f", "F", "objective"), unused("r", "R", "residual").plain
        sections = {"Gradient": [line for block in found.gradient for line in found.lines(f, block)]}
        if hessian:
            blocks = [block for row in found.hessian for block in row if block.formula is not ZERO]
            lines = [line for block in blocks for line in found.lines(f, block)]
            sections["Hessian (symmetric; what is not listed is 0)"] = lines
        for k, row in enumerate(found.jacobian, 1):
            name = notation.name(f"{r}_{k}" if len(found.jacobian) > 1 else r)
            lines = sections.setdefault("Residuals and their Jacobian (what is not listed is 0)", [])
            lines += [line for block in row if block.formula is not ZERO for line in found.lines(name, block)]
        return Page(sections, found.lets(), found.assumptions)


def formulas(binding: Binding, *, hessian: bool = False, jacobian: bool = False) -> dict[str, Any]:
    with deep_recursion():
        found = _Found(binding, _TO_PASTE, hessian, jacobian)
        document: dict[str, Any] = {
            "variables": [each.array.name for each in binding.model.variables],
            "gradient": list(map(found.block, found.gradient)),
        }
        if hessian:
            upper = found.hessian
            lower = [[upper[j][k - j] for j in range(k)] for k in range(len(upper))]
            rows = [[*(each._replace(by=each.by[::-1]) for each in left), *right] for left, right in zip(lower, upper)]
            document["hessian"] = [list(map(found.block, row)) for row in rows]
        if jacobian:
            document["residuals"] = [found.block(row[0]) for row in found.jacobian]
            document["jacobian"] = [list(map(found.block, row[1:])) for row in found.jacobian]
        document["lets"] = [f"let {line.left.plain} = {line.right.plain}" for line in found.lets()]
        return document | {"assumptions": [each.plain for each in found.assumptions]}
