"""Puts together NAME.h, NAME.c, example.c, a Makefile and a CMakeLists.txt."""

from collections.abc import Sequence
from typing import Any

from fodsl.compiler.backends.c.helpers import called_in, helper_sources
from fodsl.compiler.backends.templates import render
from fodsl.compiler.program.stages import Program, offsets
from fodsl.export.c.capacity import MOST_PROBED, default_work
from fodsl.export.c.checks import Checks, needs_kernel
from fodsl.export.c.example import Example
from fodsl.export.c.fields import Fields, public_names, table
from fodsl.export.c.interior import RECORD, InteriorGlue
from fodsl.export.c.kernel import Kernel, declaration, room_for
from fodsl.export.c.language import c_language, commented
from fodsl.export.c.listing import PlacesKernel
from fodsl.export.c.solver import SolverGlue
from fodsl.export.c.stack import stack_words
from fodsl.export.c.work import WorkMacros, largest
from fodsl.export.inputs import Constant
from fodsl.export.names import ExportNames, Symbols
from fodsl.export.plan import ExportPlan
from fodsl.export.request import ExportRequest
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Table
from fodsl.language.graph.nodes import Array, Index, Size, Whole
from fodsl.run.native.source import solver_source, work_expression
from fodsl.solvers.nlp.interior_source import interior_source

_ROW_LIMITS = ("row_lower", "row_upper")


def files(request: ExportRequest) -> dict[str, str]:
    return _Export(ExportPlan(request)).files()


class _Export:
    def __init__(self, plan: ExportPlan) -> None:
        self.plan, self.inputs, self.request = plan, plan.inputs, plan.request
        self.name, self.real = self.request.name, self.request.real
        self.symbols = Symbols(self.inputs, c_language(self.name))
        self.fields = Fields(plan, self.symbols)
        self.kernels: list[Kernel] = []
        self.main = self._main_kernels()
        self.solver: SolverGlue | InteriorGlue | None = None
        if self.request.solver == "interior":
            self.solver = InteriorGlue(plan, self._kernel)
        elif self.request.solver:
            self.solver = SolverGlue(plan, self._kernel, self.main["gradient"], self.main["hvp"])
        self.constraint_count = offsets(self.main["constraints"].program.results)[1] if plan.constraints else ix.ZERO
        self.residual_count = offsets(plan.residuals)[1]
        self.computing: dict[Constant, Kernel] = {}
        self.constants = self._constants()
        self.tasks = self._tasks()
        self.checks = Checks(plan, self.fields, self.computing, self.constants)

    def _kernel(
        self,
        name: str,
        about: Sequence[str],
        program: Program,
        *returns: Any,
        kind: type[Kernel] = Kernel,
        **options: Any,
    ) -> Kernel:
        self.kernels.append(kind(name, about, program, self.symbols, self.real, *returns, **options))
        return self.kernels[-1]

    def _main_kernels(self) -> dict[str, Kernel]:
        plan, kernel, model = self.plan, self._kernel, self.plan.model
        declared = list(dict.fromkeys(plan.line_at(each.span) for each in model.variables))[:10]
        start, lower, upper = plan.variable_programs()
        value, both, product = plan.scalar_programs(model.objective)
        found = {
            "start": kernel("start_as_written", ["The start.", *declared], start),
            "lower": kernel("lower_limits", ["The lower bounds."], lower),
            "upper": kernel("upper_limits", ["The upper bounds."], upper),
            "value": kernel("objective_at", ["The objective.", *plan.objective_lines], value, "last"),
            "gradient": kernel("gradient_at", ["The gradient. It returns the objective."], both, "last"),
            "hvp": kernel("hessian_along", ["The Hessian times a direction."], product),
        }
        if plan.residuals:
            values, matrix = plan.residual_programs()
            found["residuals"] = kernel("residuals_at", ["The residuals.", *plan.objective_lines], values)
            found["jacobian"] = kernel("jacobian_at", ["Their Jacobian, row by row."], matrix)
        if plan.constraints:
            values, low, high = plan.constraint_programs()
            lines = list(dict.fromkeys(plan.line_at(each.span) for each in plan.constraints))[:10]
            found["constraints"] = kernel("constraints_at", ["The general constraints.", *lines], values)
            found["row_lower"] = kernel("lower_row_limits", ["Their lower limits."], low)
            found["row_upper"] = kernel("upper_row_limits", ["Their upper limits."], high)
        return found

    def _constants(self) -> list[Constant]:
        """All that the functions and the requirements use. Those that need it get a function of their own."""
        conditions = filter(None, self.plan.conditions)
        wanted = [*self.inputs.optional, *self.inputs.used_by(condition.holds for condition in conditions)]
        while True:
            used = [each for kernel in self.kernels for each in kernel.names.used if not isinstance(each, Size)]
            constants = self.inputs.behind([*wanted, *used])
            missing = [each for each in constants if needs_kernel(each, self.inputs) and each not in self.computing]
            if not missing:
                return constants
            for array in missing:
                assert isinstance(array, Array)
                name, program = self.symbols[array], self.plan.constant_program(array, "result")
                about = [f"Works out {name}, which no variable changes."]
                self.computing[array] = self._kernel(f"{name}_made", about, program, "out" if array.shape else "last")

    @property
    def has_bounds(self) -> bool:
        model = self.plan.model
        limits = [(each.lower.body, each.upper.body) for each in model.variables]
        return set(limits) != {(build.MINUS_INFINITY, build.INFINITY)} or any(each.bound for each in model.constraints)

    @property
    def _counts(self) -> list[Index]:
        """Within the work memory's size, they can't overflow."""
        return [ix.add(self.constraint_count, self.solver.derived)] if isinstance(self.solver, InteriorGlue) else []

    def _tasks(self) -> dict[str, Index]:
        """The work memory of each: the constants, then what the most demanding function needs."""
        n, main = self.plan.size, self.main
        stored = ix.add(*(room_for(array) for array in self.computing if isinstance(array, Array) and array.shape))
        bounds = [main["lower"].scratch, main["upper"].scratch]
        common = [ix.ONE, *(ix.add(ix.mul(2 * self.has_bounds, n), each) for each in bounds)]
        common += [each.scratch for task, each in main.items() if task != "jacobian"]
        common += [each.scratch for each in self.computing.values()]
        common += [ix.add(ix.mul(2, self.constraint_count), main[side].scratch) for side in _ROW_LIMITS if side in main]
        tasks = {"EVAL": common, "HESSIAN": [*common, ix.add(n, main["hvp"].scratch)]}
        if "jacobian" in main:
            tasks["JACOBIAN"] = [*common, main["jacobian"].scratch]
        if isinstance(self.solver, InteriorGlue):
            stored = ix.add(stored, RECORD)
            tasks["SETUP"] = [*tasks["HESSIAN"], *self.solver.scratch, *self._counts]
        elif self.solver:
            scratch = largest([*bounds, *self.solver.scratch], self.inputs)
            others = [each for each in common if each is not ix.ONE and each not in common[1:3]]
            tasks["SOLVE"] = [ix.add(self.solver.held, largest([scratch, *others], self.inputs))]
        return {task: ix.add(stored, largest(sizes, self.inputs)) for task, sizes in tasks.items()}

    def files(self) -> dict[str, str]:
        plan, name, solver = self.plan, self.name, self.request.solver
        names = ExportNames(self.symbols, owner="model->")
        work = WorkMacros(self.tasks, plan.size, self.symbols, name.upper())
        shared = {
            "name": name,
            "NAME": name.upper(),
            "real": self.real,
            "source": plan.file_name,
            "model": plan.model,
            "fields": self.fields,
            "solver": self.solver,
            "is_interior": solver == "interior",
            "has_constraints": bool(plan.model.constraints) or solver == "interior",
            "main": self.main,
            "solver_parts": plan.solver_parts,
            "work": work,
            "size": lambda index: names.size(index).code,
        }
        source = self._source(shared, work.values(names))
        header: dict[str, Any] = {
            "default_work": None,
            "stack_words": stack_words(source),
            "quoted": list(map(commented, plan.quoted_model)),
            "layout": self._layout(),
            "solver_work": solver and solver != "interior" and work_expression(solver, "n"),
        }
        if solver == "interior":
            header["default_work"] = self._default_work(
                shared, render("export/c/header.h.j2", **shared, **header), source
            )
        return {
            f"{name}.h": render("export/c/header.h.j2", **shared, **header),
            f"{name}.c": source,
            "example.c": render("export/c/example.c.j2", example=Example(plan, self.fields), **shared),
            "Makefile": render("export/c/Makefile.j2", **shared),
            "CMakeLists.txt": render("export/c/CMakeLists.txt.j2", **shared),
        }

    def _default_work(self, shared: dict[str, Any], header: str, source: str) -> int | None:
        inputs = Example(self.plan, self.fields, MOST_PROBED)
        found: int | str = "the model leaves its sizes or indices to its inputs"
        if inputs.has_own_sizes:
            found = default_work(self.name, header, source, render("export/c/probe.c.j2", example=inputs, **shared))
        if isinstance(found, int):
            return found
        self.request.notes.append(f"there is no {self.name.upper()}_DEFAULT_WORK, since {found}")
        return None

    def _layout(self) -> list[str]:
        """Where each variable lies in x."""
        names, found = public_names(self.symbols), []
        for array, start in offsets(self.plan.variables)[0].items():
            shape = "".join(f"[{names.size(size).code}]" for size in array.shape)
            found.append(f"{array.name}{shape} {'from' if shape else 'is'} x[{names.size(start).code}]")  # type: ignore[attr-defined]
        return list(map(commented, found))

    def _solver_source(self) -> str:
        if (method := self.request.solver) == "interior":
            return interior_source(self.real)
        return solver_source(method, self.real, self.plan.solver_parts) if method else ""

    def _source(self, shared: dict[str, Any], work_arguments: list[str]) -> str:
        plan, inputs, checks, solver = self.plan, self.inputs, self.checks, self.solver
        sizes = [
            plan.size,
            self.residual_count,
            self.constraint_count,
            *self._counts,
            *self.tasks.values(),
            *self.fields.shapes,
        ]
        sizes += [block.rows for block in solver.blocks] if isinstance(solver, SolverGlue) else []
        measured = [each for each in inputs.used_by(sizes) if isinstance(each, Whole) and inputs.is_computed(each)]
        measuring, preparing = checks.measuring(list(dict.fromkeys(measured))), checks.preparing()
        body = render(
            "export/c/functions.c.j2",
            **shared,
            kernels=[each.text for each in self.kernels if not isinstance(each, PlacesKernel)],
            measuring=measuring,
            preparing=preparing,
            work_arguments=work_arguments,
            length=plan.size,
            residual_count=self.residual_count,
            constraint_count=self.constraint_count,
            record=RECORD,
            has_bounds=self.has_bounds,
            solver_source=self._solver_source(),
        )
        mentioned = dict.fromkeys([*(each for kernel in self.kernels for each in kernel.names.used), *checks.used])
        tables = [table(self.symbols[each], each.values, self.real) for each in mentioned if isinstance(each, Table)]
        members = dict.fromkeys([*self.fields.all, *checks.done])
        return render(
            "export/c/source.c.j2",
            **shared,
            body=body,
            used=(used := called_in(body)),
            helpers=helper_sources(used, self.real),
            tables=self.fields.default_tables() + tables,
            members=[declaration(each, self.symbols[each], inputs, self.real) for each in members],
        )
