"""An array expression as the checker holds it: one formula, over one loop for each axis."""

from collections.abc import Sequence
from dataclasses import dataclass

from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Index, Loop, Node, Read
from fodsl.language.graph.walk import Notes, substitute

# Axes count down from this level, from the last one on, so that those which broadcast together are the same loop.
LAST_AXIS = 1000
MAX_RANK = 32


def axes_of(counts: Sequence[Index]) -> tuple[Loop, ...]:
    return tuple(Loop(LAST_AXIS + 1 - len(counts) + k, ix.unclipped(count)) for k, count in enumerate(counts))


def is_axis(loop: Loop) -> bool:
    return loop.level > LAST_AXIS - 2 * MAX_RANK


@dataclass(frozen=True)
class Value:
    body: Node
    axes: tuple[Loop, ...] = ()
    is_condition: bool = False  # as an index it is a mask

    @staticmethod
    def of(array: Array) -> "Value":
        axes = axes_of(array.shape)
        return Value(Read(array, axes), axes)

    @property
    def rank(self) -> int:
        return len(self.axes)

    @property
    def counts(self) -> tuple[Index, ...]:
        """The shape, with a negative length standing for 0."""
        return tuple(axis.count for axis in self.axes)

    def at(self, position: Sequence[Index], notes: Notes | None = None) -> Node:
        return substitute(self.body, dict(zip(self.axes, position, strict=True)), notes)
