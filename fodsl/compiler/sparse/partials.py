"""The partial derivatives of a program's stages, and where constants show that they are 0."""

from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import cast

from fodsl.compiler.program.derivatives import local_partials
from fodsl.compiler.program.simplify import along_entries, along_filters
from fodsl.compiler.program.stages import Accumulate, Buffer, Program
from fodsl.language.graph import build
from fodsl.language.graph.nodes import Call, Node, Read
from fodsl.language.graph.sparse import SameSize
from fodsl.language.graph.walk import postorder


class StagePartials:
    def __init__(self, stage: Accumulate) -> None:
        self.loops, self.partials = stage.loops, local_partials(stage)
        self.formulas = list(dict.fromkeys(formula for _, _, formula in self.partials))

    @cached_property
    def _constant(self) -> dict[Node, bool]:
        """Whether each part of the formulas is known when data is bound."""
        found: dict[Node, bool] = {}
        for node in postorder(self.formulas):
            is_filled = isinstance(node, Read) and isinstance(node.array, Buffer)
            found[node] = not (node.varies or is_filled) and all(found[each] for each in node.children)
        return found

    @cached_property
    def is_filtered(self) -> bool:
        """Whether a condition on the steps, as of a sum with an `if`, chooses among the formulas."""
        choices = (node.arguments[0] for node in self._constant if isinstance(node, Call) and node.name == "where")
        return any(self._constant[condition] and len(condition.loops) > 1 for condition in choices)

    @cached_property
    def presence(self) -> dict[Node, Node]:
        """For each formula, a condition without variables that holds wherever it can differ from 0."""
        found: dict[Node, Node] = {}
        for node in postorder(self.formulas, lambda node: isinstance(node, Call) and not self._constant[node]):
            found[node] = build.truth(node) if self._constant[node] else self._presence(node, found)
        return {formula: found[formula] for formula in self.formulas}

    def _presence(self, node: Node, found: dict[Node, Node]) -> Node:
        match node:
            case Call("mul" | "scale", factors):
                return build.all_of(found[each] for each in factors)
            case Call("add" | "sub", terms):
                return any_of([found[each] for each in terms])
            case Call("neg" | "div", (top, *_)):
                return found[top]
            case Call("where", (condition, then, otherwise)) if self._constant[condition]:
                branches = (condition, found[then]), (build.call("not", condition), found[otherwise])
                return any_of([build.all_of(each) for each in branches])
            case Call("where", (_, then, otherwise)):
                return any_of([found[then], found[otherwise]])
        return build.TRUE


def any_of(conditions: Sequence[Node]) -> Node:
    return reduce(partial(build.call, "or"), dict.fromkeys(conditions), cast(Node, build.FALSE))


def stage_partials(program: Program, same: SameSize) -> list[StagePartials]:
    """They hold for every binding of the model."""
    found: list[StagePartials] = []
    for stage in along_filters(program).stages:
        if not isinstance(stage, Accumulate):
            raise TypeError(f"a stage of the kind {type(stage).__name__} has no sparse partials")
        found += map(StagePartials, along_entries(stage, same))
    return [each for each in found if each.partials]
