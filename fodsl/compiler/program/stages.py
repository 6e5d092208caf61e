"""A program: a short list of stages, whose length follows a model's text and never its data.

Every buffer starts at 0 (at −∞, if its stage keeps the largest), and all the stages that write it come before all that
read it. A stage's formulas are graphs of single operations, each with its meaning in sympy (see the registry).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, Self

from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Given
from fodsl.language.graph.build import ZERO, add, call
from fodsl.language.graph.nodes import Array, Index, Loop, Node, Read
from fodsl.language.graph.walk import arrays_read


class Buffer(Given):
    """An array that a program fills, or takes as an argument. It `varies` if it has a derivative."""

    __match_args__ = ("name", "shape", "varies")
    name: str


class IndexTable(Given):
    """Positions that were worked out for one binding, and are in range."""

    __match_args__ = ("name", "shape")
    name: str
    part = "indices"  # it is stored as those of a sparse matrix are


class Store(NamedTuple):
    target: Array
    position: tuple[Index, ...]
    value: Node


@dataclass(frozen=True, eq=False)
class Accumulate:
    """`for loops: target[position] += value`, for each store. Products of matrices are of this form too."""

    loops: tuple[Loop, ...]
    stores: tuple[Store, ...]
    keeps_largest: bool = False  # in place of adding; then it has no derivative

    @property
    def nodes(self) -> list[Node]:
        return [*self.loops, *(node for _, position, value in self.stores for node in (*position, value))]

    @cached_property
    def reads(self) -> list[Array]:
        return arrays_read(self.nodes)

    @property
    def writes(self) -> list[Array]:
        return list(dict.fromkeys(store.target for store in self.stores))

    def with_nodes(self, nodes: Sequence[Node]) -> "Accumulate":
        """The same stores, on replacements for `self.nodes`."""
        supply: Iterator[Any] = iter(nodes)
        loops = tuple(islice(supply, len(self.loops)))
        stores = [Store(each.target, tuple(islice(supply, len(each.position))), next(supply)) for each in self.stores]
        return replace(self, loops=loops, stores=tuple(stores))

    def map(self, change: Callable[["Accumulate"], "Accumulate"]) -> "Accumulate":
        return change(self)


class WholeStage:
    """A stage without formulas, which reads and sets whole arrays. Passes over formulas leave it as it is.

    It needs a rule for its derivatives only if something that it writes varies.
    """

    loops: tuple[Loop, ...] = ()
    stores: tuple[Store, ...] = ()
    keeps_largest = False

    def map(self, change: Callable[[Accumulate], Accumulate]) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class Scan(WholeStage):
    """`y[k + 1] = factor[k]·y[k] + source[k + 1]` along an axis; backward, `y[k] = factor[k]·y[k + 1] + source[k]`.

    The factor lies on the links, so that each direction is the other's transpose. Its shape is the start of the
    target's, and without one it is 1.
    """

    target: Array
    source: Array
    factor: Array | None
    axis: int
    backward: bool = False

    @property
    def reads(self) -> list[Array]:
        return [self.source, self.factor] if self.factor else [self.source]

    @property
    def writes(self) -> list[Array]:
        return [self.target]

    def feeds(self, into: Array) -> list[Accumulate]:
        """Stages that give each element from its neighbour. With that frozen, they are its local derivative."""
        whole = loops_over(self.target.shape)
        stages = [Accumulate(whole, (Store(into, whole, Read(self.source, whole)),))]
        if self.factor:
            links = loops_over([ix.sub(size, k == self.axis) for k, size in enumerate(self.target.shape)])
            after = tuple(ix.add(loop, k == self.axis) for k, loop in enumerate(links))
            known, made = (after, links) if self.backward else (links, after)
            step = call("scale", Read(self.factor, links[: len(self.factor.shape)]), Read(self.target, known))
            stages.append(Accumulate(links, (Store(into, made, step),)))
        return stages


Stage = Accumulate | Scan


@dataclass(frozen=True, eq=False)
class Program:
    """Takes flat vectors, each cut into arrays in order, and gives the results as one flat vector.

    Any other array that it reads but does not write is a constant.
    """

    stages: tuple[Stage, ...]
    arguments: tuple[tuple[Array, ...], ...]  # the variables, then perhaps a direction or weights
    results: tuple[Array, ...]

    @property
    def buffers(self) -> list[Array]:
        """Those that it fills, or leaves at 0."""
        given = {array for vector in self.arguments for array in vector}
        used = (array for stage in self.stages for array in (*stage.reads, *stage.writes) if isinstance(array, Buffer))
        return [array for array in dict.fromkeys([*used, *self.results]) if array not in given]

    @property
    def lowest(self) -> set[Array]:
        """The buffers that start at −∞."""
        return {array for stage in self.stages if stage.keeps_largest for array in stage.writes}

    @property
    def has_sparse_partials(self) -> bool:
        """Whether formulas give all its partial derivatives. Those of a whole stage count as dense."""
        return all(isinstance(stage, Accumulate) for stage in self.stages)

    def map(self, change: Callable[[Accumulate], Accumulate]) -> "Program":
        """With each stage that has formulas changed."""
        return replace(self, stages=tuple(stage.map(change) for stage in self.stages))


def loops_over(shape: Sequence[Index]) -> tuple[Loop, ...]:
    return tuple(Loop(level, ix.unclipped(size)) for level, size in enumerate(shape))


def offsets(arrays: Iterable[Array]) -> tuple[dict[Array, Index], Index]:
    """Where each array starts when they are laid end to end, and their total length."""
    starts, end = {}, ix.ZERO
    for array in arrays:
        starts[array], end = end, ix.add(end, ix.product(array.shape))
    return starts, end


def accumulate(loops: Sequence[Loop], stores: Iterable[Store]) -> list[Stage]:
    """A stage with one store for each place, or none if nothing is left to add."""
    sums: dict[tuple[Array, tuple[Index, ...]], Node] = {}
    for target, position, value in stores:
        if value is not ZERO:
            sums[target, position] = add(sums.get((target, position), ZERO), value)
    return [Accumulate(tuple(loops), tuple(Store(*place, value) for place, value in sums.items()))] if sums else []


def giving(program: Program, results: Sequence[Array]) -> Program:
    """The part of a program that these results need."""
    needed, kept = set(results), list[Stage]()
    for stage in reversed(program.stages):
        if needed.isdisjoint(stage.writes):
            continue
        if isinstance(stage, Accumulate) and not needed.issuperset(stage.writes):
            stage = replace(stage, stores=tuple(store for store in stage.stores if store.target in needed))
        needed.update(stage.reads)
        kept.append(stage)
    return Program(tuple(reversed(kept)), program.arguments, tuple(results))
