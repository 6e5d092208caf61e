"""Prints formulas as C for people to read, in either precision."""

from collections.abc import Sequence

import numpy as np

from fodsl.base.errors import ModelError
from fodsl.compiler.backends.c.formulas import CFormulas
from fodsl.compiler.backends.c.helpers import libm
from fodsl.compiler.backends.printing import ATOM, CONDITION, UNARY, Formulas, Lines, Text
from fodsl.export.conditions import IS_WHOLE, compared
from fodsl.export.names import ExportNames
from fodsl.language.graph.nodes import Affine, Call, Loop, Node, Read

_CONNECTIVES = {"and": "&&", "or": "||"}
# What `arange` allows for the rounding of its limits: a few units in the last place.
_ARANGE_SLACK, _ARANGE_SLACK_IN_FLOAT = 2.0**-50, 2.0**-22


class ExportFormulas(CFormulas):
    """A scalar is a plain variable, and not an array of one."""

    names: ExportNames

    def __init__(self, lines: Lines, names: ExportNames, real: str) -> None:
        super().__init__(lines, names)
        self.real = real

    def operands(self, node: Node) -> Sequence[Node]:
        if isinstance(node, Read) and not node.index:
            return ()
        return compared(node, self.names.inputs) or super().operands(node)

    def must_name(self, node: Node) -> bool:
        return Formulas.must_name(self, node) and not self._is_short(node)

    def _is_short(self, node: Node) -> bool:
        """Such as `x[i + 1]`, which reads better than a name for it."""
        if isinstance(node, Read | Affine):
            return all(self._is_short(each) for each in self.operands(node))
        return isinstance(node, Loop) or not self.operands(node)

    def spell(self, node: Node, operands: list[Text]) -> Text:
        match node:
            case Read(array, ()):
                name = self.names.array(array)
                return Text(f"({self.real}){name}", UNARY) if array in self.names.inputs.whole else Text(name)
            case Call("and" | "or" as name, arguments):
                sides = (
                    f"({text.code})" if _needs_brackets(each, text, name) else text.code
                    for each, text in zip(arguments, operands)
                )
                return Text(f" {_CONNECTIVES[name]} ".join(sides), CONDITION)
        return super().spell(node, operands)

    def number(self, value: float) -> Text:
        return literal(_ARANGE_SLACK_IN_FLOAT if self.real == "float" and value == _ARANGE_SLACK else value, self.real)

    def function(self, name: str, operands: Sequence[Text]) -> Text:
        if name == IS_WHOLE:
            return Text(f"{IS_WHOLE}({operands[0].code})")
        if name == "pi":
            return self.number(np.pi)
        text = super().function(name, operands)
        function, bracket, rest = text.code.partition("(")
        return Text(f"{function}f{bracket}{rest}") if self.real == "float" and function in libm() and bracket else text


def _needs_brackets(operand: Node, text: Text, connective: str) -> bool:
    is_other = isinstance(operand, Call) and operand.name in _CONNECTIVES and operand.name != connective
    return is_other and text.binding < ATOM


def literal(value: float, real: str) -> Text:
    binding = UNARY if np.signbit(value) else ATOM
    if np.isinf(value):
        return Text("-INFINITY" if value < 0 else "INFINITY", binding)
    if real == "double":
        return Text(repr(value), binding)
    with np.errstate(all="ignore"):
        single = np.float32(value)
    if np.isinf(single) or (value and not single):
        raise ModelError(
            f"the number {value:g} is beyond single precision", hint="rescale the model, or use --real double"
        )
    return Text(f"{single!s}f", binding)
