"""Writes formulas on whole arrays where that can be done: `A.T @ (A @ x - b)`, with no index in sight."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Self

from fodsl.analysis.derive import notation
from fodsl.analysis.derive.algebra import add, equal, mul, opened, substitute
from fodsl.analysis.derive.formula import ON_INDEX, Reduce, Run, factors_of, is_call, parts, terms_of
from fodsl.analysis.derive.notation import MATRIX, POWER, Typeset, infix
from fodsl.analysis.derive.sums import sum_over
from fodsl.analysis.derive.writer import Writer
from fodsl.language.graph import index as ix
from fodsl.language.graph.build import ONE, TWO, ZERO
from fodsl.language.graph.nodes import Call, Index, Loop, Node, Read, Real, Whole

_ALL, _NEW_AXIS = Typeset(":", ":"), Typeset("None", r"\ast")


class NoArrayForm(Exception):
    """This formula needs its indices."""


class MatrixWriter(Writer):
    """What it writes broadcasts along `axes`. Without axes it writes one number, and never fails."""

    axes: tuple[Run, ...] = ()

    def along(self, *axes: Run) -> Self:
        if any(run.start.loops or run.stop.loops for run in axes):
            raise NoArrayForm
        inner = copy.copy(self)
        inner.axes, inner.facts = axes, self.facts.inside(run for run in axes if run not in self.axes)
        return inner

    def whole(self, axes: Sequence[Run], node: Node) -> Typeset:
        """The array with this element, in its full shape."""
        inner = self.along(*axes)
        if all(run.at in node.loops for run in axes):
            return inner.write(node)
        filled = self._made("zeros" if node is ZERO else "ones", *(self.index(run.stop) for run in axes))
        if node is ZERO or node is ONE:
            return filled
        return notation.fraction([inner.write(node), filled], [])

    def _made(self, function: str, *arguments: Typeset) -> Typeset:
        if not self.is_free(function):
            raise NoArrayForm
        return replace(self.call(function, *arguments), is_array=True)

    def _used(self, node: Node) -> tuple[Run, ...]:
        return tuple(run for run in self.axes if run.at in node.loops)

    def write(self, node: Node) -> Typeset:
        used = self._used(node)
        if used == self.axes:
            if used and (isinstance(node, Real) or is_call(node, *ON_INDEX)):
                raise NoArrayForm
            return super().write(node)
        text = self.along(*used).write(node)
        if not used or self.axes[-len(used) :] == used:
            return text
        subscripts = [_ALL if run in used else _NEW_AXIS for run in self.axes[self.axes.index(used[0]) :]]
        return notation.subscript(text, subscripts, is_array=True)

    def in_order(self, factors: Sequence[Node]) -> list[Node]:
        """Numbers go before arrays, and the factors that scale the rows of a matrix go together."""
        ordered = sorted(super().in_order(factors), key=lambda each: len(self._used(each)))
        of_rows = [each for each in ordered if len(self.axes) > 1 and self._used(each) == self.axes[:1]]
        if len(of_rows) < 2:
            return ordered
        return [
            Call("mul", tuple(of_rows)) if each is of_rows[0] else each for each in ordered if each not in of_rows[1:]
        ]

    def operation(self, node: Call) -> Typeset:
        match node:
            case Call("sqrt" | "root", (Reduce("sum", _, _, _, Call("pow", (_, two))) as squares,)) if two is TWO:
                run, body = opened(squares)
                with suppress(NoArrayForm):
                    return self._reduced("norm", [run], body.children[0])
            case Call("where", (condition, then, otherwise)) if self._used(condition):
                if len(self.axes) == 2 and otherwise is ZERO and condition is equal(*(run.at for run in self.axes)):
                    return self._diagonal(then)
                if any(isinstance(each, Whole) and each.loops for each in parts(node)):
                    raise NoArrayForm  # it may be out of range where it is not used
                return self._made("where", *map(self.write, node.arguments))
        return super().operation(node)

    def _diagonal(self, value: Node) -> Typeset:
        rows, columns = self.axes
        if not (rows.start is columns.start and self.facts.same(rows.stop, columns.stop)):
            raise NoArrayForm
        value = substitute(value, {columns.at: rows.at})
        if rows.at in value.loops:
            return self._made("diag", self.along(rows).write(value))
        identity = self._made("eye", self.index(ix.sub(rows.stop, rows.start)))
        return notation.fraction([identity] if value is ONE else [self.write(value), identity], [])

    def read(self, node: Read) -> Typeset:
        if not self.axes:
            return super().read(node)
        order = [run for index in node.index for run in self._used(index)]
        is_gathered = [bool(self._used(index)) and isinstance(index, Whole) for index in node.index]
        is_turned = tuple(order) != self.axes
        if len(order) != len(self.axes) or (is_turned and len(order) != 2):
            raise NoArrayForm
        if any(is_gathered[1:]) or (is_gathered[0] and not all(map(self._used, node.index))):
            raise NoArrayForm
        items = list(map(self._item, node.index, node.array.shape))
        while items and items[-1] == _ALL:
            items.pop()
        array = self.array(node.array)
        text = notation.subscript(array, items, is_array=True) if items else replace(array, is_array=True)
        return notation.transposed(text) if is_turned else text

    def _item(self, index: Index, length: Index) -> Typeset:
        used = self._used(index)
        if not used:
            return self.along().position(index, length)
        if isinstance(index, Whole):
            return self.along(*used).write(index.value)
        at, first, beyond = used[0]
        if index.loops != {at} or ix.stride(index, at) != 1:
            raise NoArrayForm
        start, stop, facts = substitute(index, {at: first}), substitute(index, {at: beyond}), self.facts
        if not (facts.at_most(0, start) and facts.at_most(stop, length)):
            raise NoArrayForm
        low = Typeset("", "") if start is ix.ZERO else self.index(start)
        high = Typeset("", "") if facts.same(stop, length) else self.position(stop, length)
        return Typeset(f"{low.plain}:{high.plain}", f"{low.latex}:{high.latex}")

    def reduction(self, node: Reduce) -> Typeset:
        run, body = opened(node)
        try:
            return self._summed(run, body) if node.kind == "sum" else self._reduced(node.kind, [run], body)
        except NoArrayForm:
            if not self.axes:
                return super().reduction(node)
            if node.kind != "sum" or not is_call(body, "add"):
                raise
        return self.write(add(*(sum_over([run], term) for term in terms_of(body))))

    def _reduced(self, kind: str, runs: Sequence[Run], body: Node) -> Typeset:
        if not self.is_free(kind) or len(self.axes) > 1 or any(run.at not in body.loops for run in runs):
            raise NoArrayForm
        is_first = len(self.axes) == 1 and not _comes_first(self.axes[0].at, runs[0].at, body)
        elements = self.along(*((*runs, *self.axes) if is_first else (*self.axes, *runs))).write(body)
        axis = int(not is_first)
        keyword = [Typeset(f"axis={axis}", rf"\mathrm{{axis}}={axis}")] if self.axes else []
        return replace(self.call(kind, elements, *keyword), is_array=bool(self.axes))

    def _summed(self, run: Run, body: Node) -> Typeset:
        factors = factors_of(body)[1] if factors_of(body)[0] == 1 else (body,)
        if not self.axes:
            if isinstance(body, Reduce) and body.kind == "sum":
                inner, element = opened(body)
                return self._reduced("sum", [run, inner], element)
            if len(factors) == 2 and all(isinstance(each, Read) and run.at in each.loops for each in factors):
                return self._times(*map(self.along(run).write, factors))
            return self._reduced("sum", [run], body)
        rows, columns = self.axes[0], self.axes[-1]
        left = mul(*(each for each in factors if rows.at in each.loops))
        right = mul(*(each for each in factors if rows.at not in each.loops))
        if len(self.axes) > 2 or run.at not in left.loops & right.loops or self._used(left) != (rows,):
            return self._reduced("sum", [run], body)
        if len(self.axes) == 1:
            return self._times(self._matrix(left, rows, run), self.along(run).write(right))
        return self._times(self._matrix(left, rows, run), self._matrix(right, run, columns))

    def _matrix(self, element: Node, rows: Run, columns: Run) -> Typeset:
        if _comes_first(rows.at, columns.at, element):
            return self.along(rows, columns).write(element)
        return notation.transposed(self.along(columns, rows).write(element))

    def _times(self, left: Typeset, right: Typeset) -> Typeset:
        return replace(infix(MATRIX, left, ("@", right), tight=POWER), is_array=bool(self.axes))


def _comes_first(first: Loop, second: Loop, node: Node) -> bool:
    """Whether the matrices in a formula have these indices in this order, so that it needs fewer transposes."""
    matrices = [each for each in parts(node) if isinstance(each, Read) and len(each.index) > 1]
    matrices.sort(key=lambda read: not read.loops >= {first, second})

    def axis(at: Loop) -> float:
        return next((k for read in matrices for k, index in enumerate(read.index) if at in index.loops), 0.5)

    return axis(first) <= axis(second)
