"""The sizes of work memory, as macros that are constant expressions where their arguments are."""

from collections.abc import Iterable, Mapping

from fodsl.compiler.backends.printing import ATOM, PRODUCT, Text, affine, infix
from fodsl.export.inputs import ExportInputs, is_atom
from fodsl.export.names import ExportNames, Symbols
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Affine, Index, IndexCall, Read, Size, Whole
from fodsl.language.graph.walk import postorder

SOLVER_WORK = Size("work of the solver")


def largest(sizes: Iterable[Index], inputs: ExportInputs) -> Index:
    """Their maximum, without those that another is known to reach."""
    kept: list[Index] = []
    for size in map(inputs.plain, sizes):
        if not any(inputs.is_at_least_zero(ix.sub(other, size)) for other in kept):
            kept = [other for other in kept if not inputs.is_at_least_zero(ix.sub(size, other))] + [size]
    result = kept[0]
    for size in kept[1:]:
        result = IndexCall("max", result, size)
    return result


class WorkMacros:
    """`formulas` holds each task's size in terms of the `arguments`. The header has them if they are all fields."""

    def __init__(self, tasks: Mapping[str, Index], length: Index, symbols: Symbols, prefix: str) -> None:
        self.inputs, self.symbols, self.prefix = symbols.inputs, symbols, prefix
        self.length = self.inputs.plain(length)
        sizes = {task: self.inputs.plain(size) for task, size in tasks.items()}
        nodes = postorder([self.length, *sizes.values()], lambda node: not _is_opaque(node))
        whole = [Whole(Read(param, ())) for param in self.inputs.whole]
        fields: list[Index] = [*self.inputs.sizes, *(each for each in whole if each in nodes)]
        others = [node for node in nodes if _is_opaque(node) and node not in fields]
        self.is_public = not others
        self.depends_on_sizes = any(node in nodes for node in [*fields, *others])
        self.arguments = {size: symbols[size] for size in fields}
        self.arguments |= {size: symbols.claim("size") for size in others}  # type: ignore[misc]
        self.formulas = {task: self._text(size).code for task, size in sizes.items()}

    def values(self, names: ExportNames) -> list[str]:
        """The arguments, as a function with these names gives them."""
        return [names.size(size).inside(ATOM) for size in self.arguments]

    def _text(self, size: Index) -> Text:
        if size in self.arguments:
            return Text(f"({self.arguments[size]})")
        if size is SOLVER_WORK:
            return Text(f"{self.prefix}_SOLVER_({self._text(self.length).code})")
        if isinstance(size, Affine):
            return affine(size, [self._text(atom) for atom, _ in size.terms])
        assert isinstance(size, IndexCall)
        left, right = self._text(size.left), self._text(size.right)
        if size.name == "floordiv":
            divisor = ix.literal(size.right) or 1
            if not self.inputs.is_at_least_zero(size.left):  # C's quotient rounds towards 0
                left = Text(f"({left.code} - ({left.code} < 0 ? {divisor - 1} : 0))")
            return Text(f"({left.inside(PRODUCT)} / {divisor})")
        return infix(size.name, [left, right]) or Text(f"{self.prefix}_{size.name.upper()}_({left.code}, {right.code})")


def _is_opaque(node: object) -> bool:
    """Whether a macro can't work it out."""
    if isinstance(node, IndexCall):
        return node.name in ("mod", "clamp") or (node.name == "floordiv" and (ix.literal(node.right) or 0) <= 0)
    return isinstance(node, Whole) and is_atom(node)
