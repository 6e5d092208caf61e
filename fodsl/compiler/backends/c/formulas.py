"""Prints formulas as C."""

from collections.abc import Collection, Sequence

from fodsl.compiler.backends.names import Names
from fodsl.compiler.backends.printing import ATOM, CHOICE, SUM, UNARY, Formulas, Lines, Text, affine, infix, is_size
from fodsl.compiler.program.lower import is_costly
from fodsl.compiler.program.stages import IndexTable
from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS
from fodsl.language.graph import index as ix
from fodsl.language.graph import sparse
from fodsl.language.graph.arrays import Input, SparsePart
from fodsl.language.graph.nodes import Affine, Array, Call, Index, IndexCall, Loop, Node, Number, Read, Real, Whole

BLOCK_START = Loop(-1, ix.ZERO)  # the first row of the present block


class CFormulas(Formulas):
    real = "double"
    may_branch = False  # in a loop that is not vectorised

    def __init__(self, lines: Lines, names: Names, local: Collection[Array] = (), pitch: Index | None = None) -> None:
        """Local arrays hold one block of rows. With a `pitch` they are transposed, and that is their rows' length."""
        super().__init__(lines)
        self.names, self.local, self.pitch = names, local, pitch
        self.known[BLOCK_START] = Text("lo")
        self._branches: set[Node] = set()

    def address(self, array: Array, position: Sequence[Index]) -> Index:
        if array not in self.local:
            return ix.flatten(position, array.shape)
        row = ix.sub(position[0], BLOCK_START)
        if self.pitch:
            return ix.add(row, ix.mul(self.pitch, ix.flatten(position[1:], array.shape[1:])))
        return ix.flatten([row, *position[1:]], array.shape)

    def operands(self, node: Node) -> Sequence[Node]:
        if isinstance(node, Read) and not sparse.is_sparse(node):
            return (self.address(node.array, node.index),)
        return () if isinstance(node, Loop) else super().operands(node)

    def count_uses(self, roots: Sequence[Node]) -> None:
        super().count_uses(roots)
        choices = (node for node in self.pending(roots) if isinstance(node, Call) and node.name == "where")
        self._branches.update(branch for choice in choices for branch in choice.arguments[1:])

    def must_name(self, node: Node) -> bool:
        # Both branches are computed ahead of a choice, so that it becomes a blend of vectors and not a jump.
        return super().must_name(node) or is_costly(node) or (node in self._branches and bool(node.children))

    def assign(self, node: Node, code: str) -> str:
        is_condition = isinstance(node, Call) and node.name in CONDITIONS
        name = self.names.temporary(node)
        kind = "ptrdiff_t" if isinstance(node, Index) else "int" if is_condition else self.real
        self.lines.add(f"const {kind} {name} = {code};")
        return name

    def number(self, value: float) -> Text:
        return Text(repr(value).replace("inf", "INFINITY"), UNARY if value < 0 else ATOM)

    def function(self, name: str, operands: Sequence[Text]) -> Text:
        spelling = FUNCTIONS[name].c
        assert spelling is not None
        if name == "where":
            return Text(spelling.format(*(each.inside(SUM) for each in operands)), CHOICE)
        if name == "scale" and self.may_branch:
            return Text(f"branching_scale({operands[0].code}, {operands[1].code})")
        if name == "not":
            return Text(spelling.format(operands[0].inside(ATOM)), UNARY)
        return Text(spelling.format(*(each.code for each in operands)))

    def spell(self, node: Node, operands: list[Text]) -> Text:
        codes = [each.code for each in operands]
        if isinstance(node, Index) and is_size(node):
            return self.names.size(node)
        match node:
            case Number(value):
                return self.number(float(value))
            case Call(name, _):
                return infix(name, operands) or self.function(name, operands)
            case Read(Input(_, _, _, True) as matrix, _):
                parts = [self.names.array(sparse.part(matrix, each)) for each in ("indptr", "indices", "data")]
                return Text(f"sparse_element({', '.join(parts + codes)})")
            case Read(array, _):
                return Text(f"{self.names.array(array)}[{codes[0]}]")
            case Real():
                return Text(f"({self.real}){operands[0].inside(ATOM)}", UNARY)
            case Affine():
                return affine(node, operands)
            case IndexCall(name, _, _):
                return infix(name, operands) or Text(f"index_{name}({', '.join(codes)})")
            case Whole(Read(SparsePart(_, "indptr" | "indices", _) | IndexTable(), _)):
                return Text(f"(ptrdiff_t){codes[0]}", UNARY)
        assert isinstance(node, Whole)
        return Text(f"whole({codes[0]})")
