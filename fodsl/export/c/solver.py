"""The functions through which a solver sees the model, and the memory that they need."""

from collections.abc import Callable
from typing import NamedTuple

from fodsl.analysis.structure.sets import VARIABLE_TABLES
from fodsl.export.c.kernel import Kernel
from fodsl.export.c.work import SOLVER_WORK, largest
from fodsl.export.plan import ABOUT_SIDES, ExportPlan, listing
from fodsl.export.sets import ABOUT_SETS
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Index
from fodsl.language.graph.walk import rewrite
from fodsl.run.native.blocks import STEPS, ResidualGroup, parts

_BLOCK_ROWS = 32  # of the Jacobian that lm holds at a time


class ResidualKernels(NamedTuple):
    """Residuals that share a loss, and come `steps` at a time."""

    linearize: Kernel
    bend: Kernel
    is_windowed: bool
    loss: str
    rows: Index
    width: Index
    steps: int

    @property
    def block_rows(self) -> Index:
        return ix.maximum(ix.mul(self.steps, self.width), ix.ONE)


class SolverGlue:
    def __init__(self, plan: ExportPlan, kernel: Callable[..., Kernel], gradient: Kernel, hvp: Kernel) -> None:
        """The last two are those of the objective as written."""
        self.plan, self.method, self._kernel = plan, plan.request.solver, kernel
        self.gradient, self.hvp, self.penalty = gradient, hvp, None
        model, self.groups = plan.model, ix.ZERO
        self.negates = model.maximize
        if self.method != "lm" and (program := plan.composite.program):
            self.groups, self.negates = plan.composite.groups, False
            _, both, product = plan.scalar_programs(plan.composite.smooth)
            self.gradient = kernel(
                "smooth_part", ["What is minimised, less its prox terms, and the gradient."], both, "last"
            )
            self.hvp = kernel("smooth_part_along", ["The Hessian of that, times a direction."], product)
            about = ["For each variable its weight in the 1-norms and its centre, then its place among the 2-norms."]
            self.penalty = kernel("prox_terms", about, program)
        self.sets = plan.sets and kernel("sets", [ABOUT_SETS], plan.sets.program)
        sides = plan.sides_program()
        self.sides = sides and kernel("sides", [ABOUT_SIDES], sides, "last")
        found = parts(model, plan.residuals) if self.method == "lm" else []
        self.blocks = [self._block(part) for part in found]
        facts = dict(plan.facts)
        if self.blocks:
            facts["offset"] = build.total(plan.constant_terms or ())
            facts |= {f"width{k + 1}": part.fit.scale if part.fit else build.ONE for k, part in enumerate(found)}
        more = "; its constant term; the width of each loss" if found else ""
        about = [f"Whether the objective is proved convex, and free of kinks{more}."]
        self.facts, self.fact_count = kernel("facts", about, listing(facts)), len(facts)

    def _block(self, part: ResidualGroup) -> ResidualKernels:
        lines = [self.plan.line_at(part.fit.span)] if part.fit else []
        which = "Some residuals, `steps` from `first` on" if part.windowed else "Residuals"
        about = [f"{which}: their Jacobian column by column, then themselves.", *lines]
        linearize = self._kernel("linearized", about, part.linearize, is_windowed=part.windowed)
        bend = self._kernel(
            "bends", ["Their second derivatives along a direction."], part.bend, is_windowed=part.windowed
        )
        steps = max(1, _BLOCK_ROWS // (ix.literal(part.width) or _BLOCK_ROWS)) if part.windowed else 1
        steps = min(steps, ix.literal(part.height) or steps)
        loss = f"FO_{(part.fit.loss if part.fit else 'linear').upper()}"
        return ResidualKernels(linearize, bend, part.windowed, loss, ix.mul(part.height, part.width), part.width, steps)

    @property
    def has_groups(self) -> bool:
        return self.groups is not ix.ZERO

    @property
    def set_rows(self) -> Index:
        return self.plan.sets.rows if self.plan.sets else ix.ZERO

    @property
    def sets_room(self) -> Index:
        """The tables, of which two are for the rows, and two more vectors of each length."""
        return ix.add(ix.mul(VARIABLE_TABLES + 2, self.plan.size), ix.mul(4, self.set_rows))

    @property
    def block_rows(self) -> Index:
        return largest([ix.ZERO, *(block.block_rows for block in self.blocks)], self.plan.inputs)

    @property
    def held(self) -> Index:
        """The memory that lasts through a solve: the bounds, the solver's own, and a block or the prox terms."""
        n = self.plan.size
        held = ix.add(ix.mul(2, n), SOLVER_WORK, ix.mul(ix.add(n, 2), self.block_rows))
        if self.penalty:
            held = ix.add(held, ix.mul(len(self.penalty.program.results), n))
        if self.sets:
            held = ix.add(held, self.sets_room, ix.mul(2, ix.add(self.set_rows, n, 2)))
        # An index takes the room of at most two numbers, and one more of them aligns the rest.
        return ix.add(held, self.groups, ix.mul(2, ix.add(self.groups, n, 2))) if self.has_groups else held

    @property
    def scratch(self) -> list[Index]:
        """What each of the functions that a solve calls needs besides."""
        found = [
            each.scratch for each in (self.gradient, self.hvp, self.penalty, self.sets, self.facts, self.sides) if each
        ]
        for block in self.blocks:
            steps = ix.constant(block.steps)
            sizes = [block.linearize.scratch, block.bend.scratch]
            found += rewrite(sizes, lambda node, copy, steps=steps: steps if node is STEPS else copy)  # type: ignore[misc]
        return found
