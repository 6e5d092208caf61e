"""How large a formula may grow, and the `let`s that take its parts where it would grow larger."""

from collections.abc import Iterable, Sequence
from itertools import count
from typing import NamedTuple

from fodsl.analysis.derive.algebra import moved
from fodsl.analysis.derive.formula import Run, Symbol, depth, height, new_run, size
from fodsl.language.graph.nodes import Node, Read

_MAX_HEIGHT = 8


class FormulaTooLong(Exception):
    """A formula can't be read unless its parts get names."""


class Room(NamedTuple):
    size: int
    depth: int

    def checked(self, node: Node) -> Node:
        if size(node) > self.size or depth(node) > self.depth or height(node) > _MAX_HEIGHT:
            raise FormulaTooLong
        return node


class Lets:
    def __init__(self, taken: Iterable[str]) -> None:
        self.taken = set(taken)
        self.made: set[Symbol] = set()
        self._numbers = count(1)

    def free_name(self, wanted: str) -> str:
        while wanted in self.taken:
            wanted += "_"
        self.taken.add(wanted)
        return wanted

    def name(self, wanted: str, runs: Sequence[Run], value: Node, *, numbered: bool = False) -> Node:
        """Makes a `let` of a formula, along those of the runs that it depends on, and gives the element to read."""
        used = [run for run in runs if run.at in value.loops]
        own = tuple(new_run(run.stop) for run in used)
        name = self.free_name(f"{wanted}{next(self._numbers)}" if numbered else wanted)
        symbol = Symbol(name, own, moved(value, used, [run.at for run in own]), value.varies, False)
        self.made.add(symbol)
        return Read(symbol, tuple(run.at for run in used))
