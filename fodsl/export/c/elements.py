"""Prints formulas whose constant arrays are not stored: each element is worked out where it is read."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import count

from fodsl.base.errors import ModelError
from fodsl.compiler.backends.printing import Text
from fodsl.export.c.formulas import ExportFormulas
from fodsl.export.inputs import Constant, in_primitives, is_atom
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, Pieces
from fodsl.language.graph.nodes import Index, Loop, Node, Piece, Read
from fodsl.language.graph.walk import is_clamped, open_reduction, postorder, substitute

REDUCTIONS = {
    "sum": ("0", "{0} += {1};"),
    "prod": ("1", "{0} *= {1};"),
    "max": ("-INFINITY", "{0} = larger({0}, {1});"),
    "min": ("INFINITY", "{0} = smaller({0}, {1});"),
}
_FIRST_LEVEL = 2000  # beyond those of a model's own loops


class Elements:
    def __init__(self, formulas: ExportFormulas, stored: Collection[Constant]) -> None:
        self.formulas, self.stored = formulas, stored
        self.lines, self.names, self.inputs = formulas.lines, formulas.names, formulas.names.inputs
        self._levels, self._depth = count(_FIRST_LEVEL, 100), 0

    def text(self, node: Node) -> Text:
        """It first prints any statements that the expression needs."""
        known = self.formulas.known
        for read in postorder([node], lambda each: each not in known and not is_atom(each)):
            is_new = isinstance(read, Read) and read not in known and read.array not in self.stored
            if is_new and isinstance(read, Read) and self.inputs.is_computed(read.array):
                known[read] = self.element(read)
        self.formulas.uses.clear()
        self.formulas.count_uses([node])
        return self.formulas.text(node)

    def element(self, read: Read) -> Text:
        array = self.inputs.definition(read.array)
        # A clamped index may point into an empty array, whose formula holds nowhere.
        if not is_clamped(read.index) and read.array not in self.inputs.optional:
            if isinstance(array, Formula) and array.reduction in REDUCTIONS:
                return self._reduced(array, read.index)
            if isinstance(array, Pieces):
                name = self._accumulator("sum", "element")
                for piece in array.pieces:
                    self._add_piece(name, piece, read.index)
                return Text(name)
        model = self.inputs.model
        raise ModelError(
            "a size of this model depends on an array that exported C can't work out before it has work memory",
            model.spans.get(read, model.spans[model.objective]),
            "give that size as a param, or that array as data",
        )

    def _accumulator(self, reduction: str, wish: str) -> str:
        name = self.names.local(wish)
        self.lines.add(f"{self.formulas.real} {name} = {REDUCTIONS[reduction][0]};")
        return name

    def _reduced(self, array: Formula, position: Sequence[Index]) -> Text:
        over, body = open_reduction(array, position, next(self._levels))
        if not over:
            return self.text(in_primitives(body))
        name = self._accumulator(array.reduction, array.reduction)
        with ExitStack() as stack:
            for loop in over:
                stack.enter_context(self.loop(loop))
            self.lines.add(REDUCTIONS[array.reduction][1].format(name, self.text(in_primitives(body)).code))
        return Text(name)

    def _add_piece(self, name: str, piece: Piece, position: Sequence[Index]) -> None:
        """A loop that the position settles becomes a test of its range. Any other is searched."""
        at: dict[Loop, Index] = {}
        with ExitStack() as stack:
            for level, loop in enumerate(piece.loops, next(self._levels)):
                length = substitute(loop.count, at)
                steps = (
                    ix.sub(wanted, ix.sub(own, loop))
                    for own, wanted in zip(piece.position, position)
                    if not ix.sub(own, loop).loops
                )
                if step := next(steps, None):
                    at[loop] = step
                    self._only_if(stack, [build.compare("le", 0, step), build.compare("lt", step, length)])
                else:
                    at[loop] = searched = Loop(level, length)
                    stack.enter_context(self.loop(searched))
            self._only_if(
                stack,
                [build.compare("eq", substitute(own, at), wanted) for own, wanted in zip(piece.position, position)],
            )
            self.lines.add(f"{name} += {self.text(in_primitives(substitute(piece.value, at))).code};")

    def _only_if(self, stack: ExitStack, conditions: Sequence[Node]) -> None:
        if (holds := build.all_of(conditions)) is not build.TRUE:
            stack.enter_context(self.scope(f"if ({self.text(holds).code}) {{"))

    @contextmanager
    def loop(self, loop: Loop) -> Iterator[None]:
        name, length = self.names.loop(self._depth), self.text(loop.count).code
        with self.scope(f"for (ptrdiff_t {name} = 0; {name} < {length}; {name}++) {{"):
            self.formulas.known[loop] = Text(name)
            self._depth += 1
            yield
            self._depth -= 1

    @contextmanager
    def scope(self, opening: str) -> Iterator[None]:
        """A block, after which its temporaries are forgotten."""
        known = self.formulas.known
        outside = dict(known)
        with self.lines.block(opening, "}"):
            yield
        known.clear()
        known.update(outside)
