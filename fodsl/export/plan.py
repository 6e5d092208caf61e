"""A model as every target sees it: its inputs, its requirements and its programs, for data of any size."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from fodsl.analysis.derive.partial import bind_params, bind_partly
from fodsl.analysis.structure.sides import side_label
from fodsl.analysis.structure.unbound import convex_if, smooth_if
from fodsl.base.errors import DataError, ModelError, Span, printable, suggest
from fodsl.compiler.program.derivatives import forward, jacobian, reverse
from fodsl.compiler.program.lower import lower
from fodsl.compiler.program.stages import Buffer, Program, Store, accumulate, giving, offsets
from fodsl.export.bounds import bounds_program, start_program
from fodsl.export.conditions import conditions_of
from fodsl.export.inputs import ExportInputs
from fodsl.export.penalty import CompositeSplit, split_composite
from fodsl.export.request import ExportRequest
from fodsl.export.sample import Sample, find_sample
from fodsl.export.sets import SetsProgram, sets_program
from fodsl.language.data.load import Loaded
from fodsl.language.graph import build, define
from fodsl.language.graph.evaluate import Unbound
from fodsl.language.graph.nodes import Array, Node, Size
from fodsl.language.graph.walk import arrays_read
from fodsl.language.model.model import Constraint, Param, Requirement, Variant
from fodsl.language.model.squares import is_usable_weight, residual_formulas
from fodsl.language.syntax import tree
from fodsl.solvers.projection import Refusal

_QUOTED_LINES, _QUOTED_LETS, _QUOTED_WIDTH = 200, 10, 110
ABOUT_SIDES = "A number that changes only where the point crosses, reaches or leaves a kink."


class ExportPlan:
    def __init__(self, request: ExportRequest) -> None:
        self.request, self.data = request, _data_at_hand(request)
        self.binding, variant = bind_params(request.parsed, request.params, self._sparse_matrices())
        self.model = model = self.binding.model
        if self.data:
            bind_partly(request.parsed, request.params, self.data)  # for its errors
        self.inputs = ExportInputs(self.binding)
        self.variables = [each.array for each in model.variables]
        self.size = offsets(self.variables)[1]
        self.requirements = list(self._requirements(variant))
        for requirement in self.requirements:
            if requirement.holds is build.FALSE:
                raise ModelError("no data can give this the shape that it needs here", requirement.span)
        self.conditions = conditions_of(self.requirements, self.inputs)
        self.residuals, self.constant_terms = residual_formulas(model, self.may_weigh)
        self._refuse_unfit_solver()

    def _sparse_matrices(self) -> frozenset[str]:
        requests = self.request.parsed.requests
        matrices = [wanted.name for each in requests for wanted in each.wanted if wanted.rank == 2]
        for name in sorted(self.request.sparse.difference(matrices)):
            raise ModelError(f"the model has no data matrix called {name}", hint=suggest(name, matrices))
        found = self.data.arrays if self.data else {}
        return self.request.sparse | {name for name, array in found.items() if hasattr(array, "indptr")}

    def _requirements(self, variant: Variant) -> Iterator[Requirement]:
        """The model's own, and two more: no array is empty, and a length that broadcasts by default stays 1."""
        for step in self.model.steps:
            if isinstance(step, Requirement):
                yield step
            elif (
                isinstance(step, Param) and step.array in self.inputs.fields and step.array not in self.inputs.optional
            ):
                lengths = (size for size in step.array.shape if not isinstance(size, Size))
                yield from (_requirement(build.compare("lt", 0, size), step.span) for size in lengths)
        for size in sorted(variant.stretched, key=lambda each: each.key):
            yield _requirement(build.compare("eq", size, 1), self.model.spans[self.model.objective])

    def may_weigh(self, weight: Node) -> bool:
        """Whether a weight is finite and not negative, as far as the default params tell."""
        try:
            return is_usable_weight(self.binding, weight)
        except Unbound:
            return True

    def _refuse_unfit_solver(self) -> None:
        model, solver = self.model, self.request.solver
        general = next((each.span for each in model.constraints if not each.bound), None)
        if general and solver and solver != "interior" and not self.sets:
            hint = "use --target c --solver interior, or fista for a simplex, a ball or a half-space"
            raise ModelError(f"{solver} takes bounds, but no general constraint", general, hint)
        place = model.spans[model.objective]
        if solver == "lm" and (self.constant_terms is None or not self.residuals):
            other = "fista" if self.composite.program else "lbfgs"
            raise ModelError("lm needs a sum of squares, and this objective is none", place, f"use --solver {other}")
        if solver == "lbfgs" and self.composite.program:
            raise ModelError("lbfgs can't take a prox term (a 1-norm or a 2-norm)", place, "use --solver fista")

    @cached_property
    def sample(self) -> Sample | None:
        return find_sample(self.request, self.inputs, self.binding.constants, self.data)

    @cached_property
    def sets(self) -> SetsProgram | None:
        """The general constraints, for a solver that projects onto them."""
        solver = self.request.solver
        if not self.constraints or solver not in ("nesterov", "fista"):
            return None
        found = sets_program(self.model, self.sample.binding if self.sample else None)
        if isinstance(found, Refusal):
            hint = "--solver interior takes any smooth constraint, for the target c"
            raise ModelError(f"{solver} needs a cheap projection, but this constraint {found.why}", found.span, hint)
        return found

    @cached_property
    def composite(self) -> CompositeSplit:
        """The function that a solver minimises."""
        return split_composite(self.binding, self.may_weigh)

    @cached_property
    def facts(self) -> dict[str, Node]:
        """What a solver is told of the smooth part: 1 or 0, by the inputs."""
        model, smooth = self.model, self._smooth
        conditions = {"convex": convex_if(smooth, model.spans), "smooth": smooth_if([smooth], model.spans)}
        return {name: build.indicator(condition) for name, condition in conditions.items()}

    @property
    def _smooth(self) -> Node:
        root = build.neg(self.model.objective) if self.model.maximize else self.model.objective
        return root if self.request.solver == "lm" else self.composite.smooth

    def sides_program(self) -> Program | None:
        """Labels the sides of the smooth part's kinks, if it has any."""
        label = side_label([self._smooth])
        return self.program([define.tabulate((), label).array]) if label.varies else None

    def program(self, arrays: Sequence[Array]) -> Program:
        return lower(arrays, self.variables, self.model.names)

    def scalar_programs(self, node: Node) -> tuple[Program, Program, Program]:
        """The value; the gradient and the value; the Hessian times a vector."""
        array = define.tabulate((), node).array
        value = lower([array], self.variables, {**self.model.names, array: "f"})
        both = reverse(value)
        return value, both, forward(giving(both, both.results[:-1]))

    def residual_programs(self) -> tuple[Program, Program]:
        """The residuals, and their Jacobian."""
        names = dict.fromkeys(self.residuals, "r") | self.model.names
        values = lower(self.residuals, self.variables, names)
        return values, jacobian(values)

    @cached_property
    def constraints(self) -> list[Constraint]:
        """Those that do more than bound a variable."""
        return [each for each in self.model.constraints if not each.bound]

    def constraint_programs(self) -> tuple[Program, Program, Program]:
        """Their values, and their lower and upper limits. A family that is no rectangle is filled up with zeros."""
        shapes = [define.tabulate(each.loops, each.value).array for each in self.constraints]
        limits = (
            [define.tabulate(each.loops, getattr(each, side)).array for each in self.constraints]
            for side in ("lower", "upper")
        )
        low, high = (replace(lower(each, [], {}, constants_given=False), arguments=()) for each in limits)
        return self.program(shapes), low, high

    @property
    def solver_parts(self) -> list[str]:
        """The optional parts of a solver in C that this model needs."""
        fits = self.model.fits if self.request.solver == "lm" else []
        return (
            ["errors"] * bool(fits)
            + ["cauchy"] * any(fit.loss == "cauchy" for fit in fits)
            + ["sets"] * bool(self.sets)
        )

    def variable_programs(self) -> tuple[Program, Program, Program]:
        """The start, which may lie outside the bounds, and the lower and upper bounds."""
        return start_program(self.model), bounds_program(self.model, 1), bounds_program(self.model, -1)

    def constant_program(self, array: Array, label: str) -> Program:
        """Computes one constant array from those that it reads."""
        defined = self.inputs.definition(array)
        program = lower([defined], [], {defined: label}, constants_given=False, given=set(arrays_read(defined.parts)))
        return replace(program, arguments=())

    @property
    def file_name(self) -> str:
        return re.sub(r"[^\w.<>-]", "_", Path(self.model.source.name).name)

    @property
    def quoted_model(self) -> list[str]:
        """The model's lines, without control characters and cut to a readable size."""
        lines = [_cut(line.expandtabs(4)) for line in self.model.source.text.strip("\n").split("\n")]
        return [*lines[:_QUOTED_LINES], "..."] if len(lines) > _QUOTED_LINES else lines

    def quote(self, span: Span) -> str:
        return _cut(f"line {span.line}: {span.text}", _QUOTED_WIDTH - 20)

    def line_at(self, span: Span) -> str:
        text = self.model.source.text
        end = text.find("\n", span.end)
        return self.quote(Span(span.source, span.start - span.column + 1, len(text) if end < 0 else end))

    @property
    def objective_lines(self) -> list[str]:
        """Those of the `let`s and of the objective."""
        statements = self.request.parsed.statements
        spans = [each.name.span.to(each.value.span) for each in statements if isinstance(each, tree.LetStatement)]
        spans = spans[-_QUOTED_LETS:] + [
            each.span for each in statements if isinstance(each, tree.ObjectiveStatement | tree.FitStatement)
        ]
        return list(dict.fromkeys(map(self.line_at, spans)))


def listing(numbers: Mapping[str, Node]) -> Program:
    """A program that gives these constants."""
    stores = [Store(Buffer(name, (), False), (), node) for name, node in numbers.items()]
    return Program(tuple(accumulate((), stores)), (), tuple(store.target for store in stores))


def _requirement(holds: Node, span: Span) -> Requirement:
    return Requirement(holds, span, lambda _: ("a size does not fit", None))


def _cut(line: str, width: int = _QUOTED_WIDTH) -> str:
    return printable(line[:width].rstrip()) + ("..." if len(line) > width else "")


def _data_at_hand(request: ExportRequest) -> Loaded | None:
    """An export needs no data. Where there is some, it shows which matrices are sparse, and fills the example."""
    parsed = request.parsed
    try:
        return parsed.load(request.data, drop_missing=request.drop_missing)
    except DataError as fault:
        if request.data is not None:
            raise
        wanted = [each for request in parsed.requests for each in request.wanted if request.path]
        if any(each.rank == 2 and each.name not in request.sparse for each in wanted):
            request.notes.append(
                f"matrices are dense unless --sparse names them, since no data was read ({fault.message})"
            )
        return None
