"""What the printers of C and NumPy share: indented lines, and formulas with as few temporaries as will do."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from fodsl.language.graph.nodes import Affine, Call, Index, Node
from fodsl.language.graph.walk import dependencies_first

# How tightly the top of an expression binds.
CHOICE, CONDITION, SUM, PRODUCT, UNARY, ATOM = range(6)
_INFIX = {"add": ("+", SUM), "sub": ("-", SUM), "mul": ("*", PRODUCT), "div": ("/", PRODUCT)}
_RELATIONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "and": "&", "or": "|"}
_INFIX |= {name: (sign, CONDITION) for name, sign in _RELATIONS.items()}
_LINE = 90  # an expression longer than this gets a name


class Text(NamedTuple):
    code: str
    binding: int = ATOM

    def inside(self, binding: int) -> str:
        return self.code if self.binding >= binding else f"({self.code})"


class Lines:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self._margin = ""

    def add(self, *lines: str) -> None:
        self.lines += [self._margin + line if line else line for line in lines]

    @contextmanager
    def block(self, opening: str, closing: str | None = None) -> Iterator[None]:
        self.add(opening)
        self._margin += "    "
        yield
        self._margin = self._margin[:-4]
        if closing:
            self.add(closing)

    def __str__(self) -> str:
        return "\n".join(self.lines)


def infix(name: str, operands: Sequence[Text]) -> Text | None:
    """The operators that C and Python spell alike. Brackets keep the order of evaluation as it is."""
    if name == "neg":
        return Text(f"-{operands[0].inside(ATOM)}", UNARY)
    if name not in _INFIX:
        return None
    sign, binding = _INFIX[name]
    left = operands[0].inside(binding + (binding == CONDITION))
    return Text(f"{left} {sign} {operands[1].inside(binding + 1)}", binding)


def affine(index: Affine, atoms: Sequence[Text]) -> Text:
    parts = [
        (factor < 0, atom.inside(PRODUCT) if abs(factor) == 1 else f"{abs(factor)} * {atom.inside(UNARY)}")
        for atom, (_, factor) in zip(atoms, index.terms)
    ]
    if index.offset or not parts:
        is_first = parts and parts[0][0] and index.offset > 0
        parts.insert(0 if is_first else len(parts), (index.offset < 0, str(abs(index.offset))))
    code = " ".join(f"{'-' if is_negative else '+'} {part}" for is_negative, part in parts)
    binding = SUM if index.terms else UNARY if index.offset < 0 else ATOM
    if code.startswith("+"):
        return Text(code[2:], binding)
    return Text(f"0 {code}" if index.terms else str(index.offset), binding)


def is_size(node: Node) -> bool:
    """An index that is known before a program runs."""
    return isinstance(node, Index) and not node.loops


class Formulas:
    """Prints formulas, naming each part that is used twice, is long, or that `must_name` picks."""

    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.known: dict[Node, Text] = {}
        self.uses = Counter[Node]()

    def operands(self, node: Node) -> Sequence[Node]:
        return () if is_size(node) else node.children

    def spell(self, node: Node, operands: list[Text]) -> Text:
        raise NotImplementedError

    def assign(self, node: Node, code: str) -> str:
        """Writes a line that keeps the value, and gives its name."""
        raise NotImplementedError

    def must_name(self, node: Node) -> bool:
        return self.uses[node] > 1 and bool(self.operands(node))

    def pending(self, roots: Iterable[Node]) -> list[Node]:
        """The parts not printed yet, operands first."""
        order = dependencies_first(roots, lambda node: () if node in self.known else self.operands(node))
        return [node for node in order if node not in self.known]

    def count_uses(self, roots: Sequence[Node]) -> None:
        self.uses.update(roots)
        for node in self.pending(roots):
            self.uses.update(self.operands(node))

    def define(self, node: Node, named: bool = False) -> None:
        text = self.spell(node, [self.known[each] for each in self.operands(node)])
        is_long = len(text.code) > _LINE and isinstance(node, Call)
        self.known[node] = Text(self.assign(node, text.code)) if named or is_long or self.must_name(node) else text

    def text(self, root: Node) -> Text:
        for node in self.pending([root]):
            self.define(node)
        return self.known[root]
