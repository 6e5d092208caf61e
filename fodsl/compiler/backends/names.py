"""How printed code refers to arrays, sizes, loops and temporaries."""

from itertools import count

from fodsl.compiler.backends.printing import ATOM, SUM, Text
from fodsl.compiler.program.stages import Buffer, Program
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Index, Node


class Names:
    """Names that hold none of a model's text. The caller passes the constants and sizes in the order listed here."""

    def __init__(self, program: Program) -> None:
        self._arguments = {array for vector in program.arguments for array in vector}
        self._buffers: dict[Array, str] = {}
        self.constants: dict[Array, str] = {}
        self.sizes: dict[Index, str] = {}
        self._numbers = count()

    def array(self, array: Array) -> str:
        if isinstance(array, Buffer) or array in self._arguments:
            return self._buffers.setdefault(array, f"b{len(self._buffers)}")
        return self.constants.setdefault(array, f"c{len(self.constants)}")

    def size(self, size: Index) -> Text:
        """Any index without loops."""
        if (value := ix.literal(size)) is not None:
            return Text(str(value), SUM if value < 0 else ATOM)
        return Text(self.sizes.setdefault(size, f"n{len(self.sizes)}"))

    def temporary(self, node: Node) -> str:
        return f"t{next(self._numbers)}"

    def loop(self, level: int) -> str:
        return "ijk"[level] if level < 3 else f"i{level}"
