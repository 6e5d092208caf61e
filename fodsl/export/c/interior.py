"""The functions through which the interior-point method sees the model."""

from collections.abc import Callable, Iterator

from fodsl.analysis.structure.formulas import Degrees
from fodsl.analysis.structure.sides import side_label
from fodsl.analysis.structure.unbound import convex_if, smooth_if
from fodsl.compiler.program.lower import lower
from fodsl.compiler.sparse.lifted import LiftedProgram, places_of
from fodsl.export.c.kernel import Kernel
from fodsl.export.c.listing import EntriesKernel, PlacesKernel
from fodsl.export.plan import ABOUT_SIDES, ExportPlan, listing
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Index, Node

RECORD = 8  # reals at the start of the work memory, in which a setup leaves its mark
_ABOUT_KINKS = (
    "the model has kinks or jumps, and interior can't end on one: where the solution may lie there, give the term a "
    "variable of its own, as in t >= u, t >= -u for abs(u)"
)


class InteriorGlue:
    method, sets = "interior", None

    def __init__(self, plan: ExportPlan, kernel: Callable[..., Kernel]) -> None:
        self.plan, model = plan, plan.model
        self.minimised = build.neg(model.objective) if model.maximize else model.objective
        rows = [define.tabulate(each.loops, each.value) for each in plan.constraints]
        objective = define.tabulate((), self.minimised).array
        program = lower([*(row.array for row in rows), objective], plan.variables, {**model.names, objective: "f"})
        lifted = LiftedProgram(program, model)
        self.derived = lifted.count
        about = ["The constraints, then the derived variables. It returns what is minimised."]
        self.values = kernel("lifted_values", about, lifted.values, "last")
        self.gradient = kernel("lifted_gradient", ["The gradient of what is minimised."], lifted.gradient)
        jacobian, hessian = lifted.jacobian, lifted.hessian
        self.jacobian = kernel("jacobian_entries", ["The entries of the rows' Jacobian."], jacobian, kind=EntriesKernel)
        about = ["The entries of the Lagrangian's Hessian. `direction` weighs each row, and then the objective."]
        self.hessian = kernel("hessian_entries", about, hessian, kind=EntriesKernel)
        self.places = [
            kernel(f"{name}_places", [f"Where the {name.title()}'s entries lie."], places_of(each), kind=PlacesKernel)
            for name, each in {"jacobian": jacobian, "hessian": hessian}.items()
        ]
        convex = listing({"convex": build.indicator(build.all_of(self._convex_if()))})
        self.convex = kernel("is_convex", ["Whether the whole problem is proved convex."], convex, "last")
        roots, self.sides = [self.minimised, *rows], None
        if (smooth := smooth_if(roots, model.spans)) is not build.TRUE and (label := side_label(roots)).varies:
            self.sides = kernel("sides", [ABOUT_SIDES], plan.program([define.tabulate((), label).array]), "last")
        if smooth is build.FALSE:
            plan.request.notes.append(_ABOUT_KINKS)

    def _convex_if(self) -> Iterator[Node]:
        spans, degree = self.plan.model.spans, Degrees()
        yield convex_if(self.minimised, spans)
        for each in self.plan.constraints:
            if degree(each.value) > 1 and each.upper is not build.INFINITY:
                yield convex_if(each.value, spans)
            if degree(each.value) > 1 and each.lower is not build.MINUS_INFINITY:
                yield convex_if(build.neg(each.value), spans)

    @property
    def is_constant(self) -> bool:
        return not self.minimised.varies

    @property
    def scratch(self) -> list[Index]:
        kernels = self.values, self.gradient, self.jacobian, self.hessian, self.convex, self.sides
        return [ix.ZERO, *(each.scratch for each in kernels if each)]
