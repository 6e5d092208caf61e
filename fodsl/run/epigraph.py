"""Takes kinks out of a model: `max(a, b)` becomes a variable t with `a <= t` and `b <= t`.

That is the same problem wherever a smaller t is better: in the objective and under an upper limit, with a weight
that is not negative. Likewise for `abs`, and the other way round for `min`. Other kinks stay.
"""

from dataclasses import replace

import numpy as np

from fodsl.analysis.structure.formulas import restate, summands, usual_form
from fodsl.analysis.structure.region import Region, Space
from fodsl.base.arrays import Vector
from fodsl.base.errors import Span
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, Input
from fodsl.language.graph.build import INFINITY, MINUS_INFINITY, ZERO
from fodsl.language.graph.nodes import Array, Call, Loop, Node, Read
from fodsl.language.graph.walk import open_reduction
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import Constraint, Variable
from fodsl.language.model.value import Value


class Epigraph:
    """`binding` minimises, and has the new variables and constraints after the model's own. None if there are none."""

    def __init__(self, original: Binding, node: Node) -> None:
        model = original.model
        self._original, self._notes = original, dict(model.spans)
        self._region = Region(Space(original, original.lower, original.upper), original.lower, original.upper)
        self._variables: dict[tuple[Node, int], Read] = {}
        self._steps: list[Variable] = []
        self._values: list[Array] = []
        self._added: list[Constraint] = []
        objective = self._lifted(node, 1, (), model.variables[0].span)
        constraints = [*map(self._lifted_constraint, model.constraints), *self._added]
        steps = [*model.steps, *self._steps]
        smooth = replace(model, steps=steps, objective=objective, maximize=False, fits=[], constraints=constraints)
        self.binding = (
            Binding(replace(smooth, spans=self._notes), original.params, original.data) if self._steps else None
        )

    def extend(self, x: Vector) -> Vector:
        """With each new variable at the value that it stands for."""
        at = self._original.at(x)
        return np.concatenate([x, *(np.nan_to_num(np.ravel(at.array(each))) for each in self._values)])

    def _lifted_constraint(self, constraint: Constraint) -> Constraint:
        sign = (constraint.lower is MINUS_INFINITY) - (constraint.upper is INFINITY)
        if constraint.bound or not sign:
            return constraint
        return replace(constraint, value=self._lifted(constraint.value, sign, constraint.loops, constraint.span))

    def _lifted(self, node: Node, sign: int, loops: tuple[Loop, ...], span: Span) -> Node:
        """The formula without the kinks that a smaller `sign·node` lets go."""
        parts = summands(restate(node, usual_form, self._notes), ix.next_level({*loops, *node.loops}), self._notes)
        terms, changed = [], False
        for over, weight, part in parts or ():
            bend = _bend(part)
            if bend and (limits := self._region.range(build.mul(bend * sign, weight))).lo >= 0 and limits.hi > 0:
                part, changed = self._variable(part, bend, span), True
            terms.append(define.reduce("sum", over, build.mul(weight, part), self._notes))
        return build.total(terms) if changed else node

    def _variable(self, kink: Node, bend: int, span: Span) -> Read:
        if (kink, bend) not in self._variables:
            own = ix.ordered(kink.loops)
            values = define.tabulate(own, kink).array
            array = Input(f"kink {len(self._steps)}", "variable", values.shape, False)
            t = self._variables[kink, bend] = Read(array, own)
            self._values.append(values)
            self._steps.append(Variable(array, span, *map(Value, (ZERO, MINUS_INFINITY, INFINITY))))
            for over, piece in self._pieces(kink):
                loops = (*own, *over)
                value = build.mul(bend, build.sub(self._lifted(piece, bend, loops, span), t))
                self._added.append(Constraint(span, loops, value, MINUS_INFINITY, ZERO, True, None))
        return self._variables[kink, bend]

    def _pieces(self, kink: Node) -> list[tuple[tuple[Loop, ...], Node]]:
        match kink:
            case Call("abs", (u,)):
                return [((), u), ((), build.neg(u))]
            case Read(Formula() as array, position):
                return [open_reduction(array, position, ix.next_level(kink.loops), self._notes)]
        return [((), each) for each in kink.children]


def _bend(part: Node) -> int:
    """1 for a largest of several, −1 for a least, and 0 for anything else."""
    match part:
        case Call(name, _) | Read(Formula(_, name), _) if part.varies and ix.is_box(part.loops):
            return {"abs": 1, "max": 1, "min": -1}.get(name, 0)
    return 0
