"""Checks a model's statements, in order."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fodsl.base.errors import ModelError, Source, Span
from fodsl.base.limits import ARRAY_ELEMENTS, VARIABLES, deep_recursion
from fodsl.language.graph import build
from fodsl.language.graph.arrays import Input, Table
from fodsl.language.graph.nodes import Array, Index, Node, Read, Size
from fodsl.language.graph.sparse import reads_sparse
from fodsl.language.model.broadcast import broadcast, broadcast_to
from fodsl.language.model.builtins import to_size
from fodsl.language.model.constraints import check_constraint
from fodsl.language.model.context import Context
from fodsl.language.model.expansion import check_expansion
from fodsl.language.model.expressions import CONSTANTS, Checker, Definition
from fodsl.language.model.fits import check_fit
from fodsl.language.model.model import CheckedModel, Data, Measure, Param, Variable, Variant
from fodsl.language.model.value import MAX_RANK, Value, axes_of
from fodsl.language.model.whole import is_whole
from fodsl.language.syntax import tree


def check(source: Source, statements: Sequence[tree.Statement], variant: Variant) -> CheckedModel:
    check_expansion(statements)
    with deep_recursion():
        return _Statements(source, statements, variant).run()


def declared_names(statements: Sequence[tree.Statement]) -> Iterator[tuple[str, Span]]:
    for statement in statements:
        if isinstance(statement, tree.DataStatement):
            yield from ((wanted.name, wanted.span) for wanted in statement.request.wanted)
        elif isinstance(
            statement, tree.ParamStatement | tree.VariableStatement | tree.LetStatement | tree.DefinitionStatement
        ):
            yield statement.name.name, statement.name.span


class _Statements:
    def __init__(self, source: Source, statements: Sequence[tree.Statement], variant: Variant) -> None:
        self.statements, self.variant, self.ranks = statements, variant, dict(variant.ranks)
        self.model = CheckedModel(source)
        self.context = Context(self.model, variant)
        self.checker = Checker(self.context)
        self.checker.all_declared = dict(reversed(list(declared_names(statements))))
        self.declared_at: dict[str, Span] = {}
        self.sense: Span | None = None

    def run(self) -> CheckedModel:
        for statement in self.statements:
            getattr(self, f"_{type(statement).__name__.removesuffix('Statement').lower()}")(statement)
        model, text = self.model, self.model.source.text.rstrip()
        end = Span(model.source, max(0, len(text) - 1), len(text))
        if not self.sense and not model.fits:
            raise ModelError("the model has no objective", end, "add a line: minimize ..., maximize ... or fit y ~ ...")
        if not model.variables:
            raise ModelError("the model has no variables", self.sense or end, "declare the unknowns: var x")
        if model.maximize and model.fits:
            raise ModelError("`fit` can't go with `maximize`", self.sense, "minimize its negative instead")
        model.spans.setdefault(model.objective, self.sense or model.fits[0].span)
        return model

    def _declare(self, name: str, span: Span, meaning: Value | Definition) -> None:
        if name in self.declared_at:
            raise ModelError(f"{name} is declared twice", span, f"it is also on line {self.declared_at[name].line}")
        if name == "None":
            raise ModelError("None can't be declared", span, "it stands only in an index")
        self.declared_at[name], self.checker.order[name] = span, len(self.declared_at)
        self.model.scope[name] = meaning

    def _constant(self, expression: tree.Expression, what: str) -> Value:
        return self.context.constant(self.checker.value(expression), expression.span, what)

    def _shape(self, sizes: Sequence[tree.Expression], least: int) -> list[Index]:
        if len(sizes) > MAX_RANK:
            raise ModelError(f"this has more than {MAX_RANK} axes", sizes[-1].span)
        return [to_size(self.context, self.checker.value(each), each.span, least) for each in sizes]

    def _param(self, statement: tree.ParamStatement) -> None:
        name, span, context = statement.name.name, statement.name.span, self.context
        default = self._constant(statement.value, "a param") if statement.value else None
        if default and default.rank and name not in self.ranks and not statement.shape and reads_sparse(default.body):
            self._declare(name, span, default)  # stored, it would be dense
            return
        if statement.shape:
            shape = self._shape(statement.shape, 0)
            default = default and broadcast_to(context, default, axes_of(shape), span, f"the value of {name}")
        elif self.ranks.get(name) or (default and isinstance(getattr(default.body, "array", None), Table)):
            shape = _own_sizes(name, self.ranks.get(name) or (default.rank if default else 0))
            default = None if self.ranks.get(name) else default
        else:
            shape = list(map(context.length, default.counts)) if default else []
        array = Input(name, "param", tuple(shape), False)
        is_given = name in self.ranks
        if name in self.variant.fractional or (default and not is_given and not is_whole(context, default.body)):
            context.fractional.add(array)
        if default:
            context.require_size(default.counts, ARRAY_ELEMENTS, span, f"{name} has {{}} elements")
        if statement.shape:
            context.require_size(shape, ARRAY_ELEMENTS, span, f"{name} has {{}} elements")
        self.model.steps.append(Param(array, span, default))
        is_mask = name in self.variant.masks or bool(default and default.is_condition)
        self._declare(name, span, replace(Value.of(array), is_condition=is_mask))

    def _data(self, statement: tree.DataStatement) -> None:
        for wanted, sizes in zip(statement.request.wanted, statement.shapes):
            shape = [self._data_size(each) for each in sizes] if sizes else _own_sizes(wanted.name, wanted.rank)
            array = Input(wanted.name, "data", tuple(shape), wanted.name in self.variant.sparse)
            self.model.steps.append(Data(array, wanted.span))
            is_mask = wanted.name in self.variant.masks
            self._declare(wanted.name, wanted.span, replace(Value.of(array), is_condition=is_mask))
            for size in shape:
                self.context.know_positive(size)

    def _data_size(self, size: tree.Expression) -> Index:
        if isinstance(size, tree.Name) and size.name not in self.model.scope and size.name not in CONSTANTS:
            self._declare(size.name, size.span, Value(build.real(Size(size.name))))
            return Size(size.name)
        return self._shape([size], 1)[0]

    def _variable(self, statement: tree.VariableStatement) -> None:
        name, span, context = statement.name.name, statement.name.span, self.context
        limits = statement.bounds.items if isinstance(statement.bounds, tree.ArrayLiteral) else ()
        if statement.bounds and len(limits) != 2:
            hint = "write all the lower bounds, then all the upper ones: in [[0, 0, 0], [1, 2, 3]]"
            raise ModelError("bounds are written `in [lower, upper]`", statement.bounds.span, hint)
        shape = statement.shape and self._shape(statement.shape, 1)
        given = [statement.start, *(limits or [None, None])]
        roles = {"the start": build.ZERO, "the lower bound": build.MINUS_INFINITY, "the upper bound": build.INFINITY}
        values = [self._constant(each, what) if each else Value(roles[what]) for each, what in zip(given, roles)]
        axes = axes_of(shape) if shape else values[0].axes or broadcast(context, values, span)[0]
        counts = tuple(axis.count for axis in axes)
        for count in counts:
            context.require(build.compare("lt", 0, count), span, lambda _: (f"{name} has no elements", None))
            context.know_positive(count)
        context.require_size(counts, VARIABLES, span, f"{name} has {{}} elements")
        start, lower, upper = (
            broadcast_to(context, value, axes, each.span if each else span, f"{what} of {name}")
            for value, each, what in zip(values, given, roles)
        )
        array = Input(name, "variable", counts, False)
        self.model.steps.append(Variable(array, span, start, lower, upper))
        self._declare(name, span, Value.of(array))

    def _let(self, statement: tree.LetStatement) -> None:
        name, value = statement.name.name, self.checker.value(statement.value)
        if value.rank and value.body.children and not isinstance(value.body, Read):
            value = self.context.store(value, statement.value.span)
        named: Node | Array = value.body
        if isinstance(named, Read) and named.index == value.axes and not isinstance(named.array, Input):
            named = named.array
        self.model.names.setdefault(named, name)
        self.model.lets[name] = value
        self._declare(name, statement.name.span, value)

    def _definition(self, statement: tree.DefinitionStatement) -> None:
        names = [each.name for each in statement.arguments]
        for k, argument in enumerate(statement.arguments):
            if argument.name in names[:k]:
                raise ModelError(f"the argument {argument.name} is named twice", argument.span)
        definition = Definition(statement, len(self.declared_at), self.checker.is_elementwise(statement.body))
        self._declare(statement.name.name, statement.name.span, definition)

    def _objective(self, statement: tree.ObjectiveStatement) -> None:
        if self.sense:
            hint = f"the first is on line {self.sense.line}: add the two in one expression"
            raise ModelError("a model has only one objective", statement.span, hint)
        value, context = self.checker.value(statement.value), self.context
        if value.rank:

            def explain(measure: Measure) -> tuple[str, str]:
                shape = context.shape_text(value.counts, measure)
                hint = "add its elements up with sum(...), or with sumsq(...) for their squares"
                return f"the objective must be one number, but this has shape {shape}", hint

            context.require(build.FALSE, statement.value.span, explain)
            return self._set_objective(statement, build.ZERO)
        self._set_objective(statement, value.body)

    def _set_objective(self, statement: tree.ObjectiveStatement, body: Node) -> None:
        self.sense, self.model.maximize, self.model.stated = statement.span, statement.maximize, body
        self.model.objective = build.add(self.model.objective, body)

    def _fit(self, statement: tree.FitStatement) -> None:
        fit, term = check_fit(self.checker, statement)
        self.model.fits.append(fit)
        self.model.objective = build.add(self.model.objective, term)

    def _constraint(self, statement: tree.ConstraintStatement) -> None:
        self.model.constraints += check_constraint(self.checker, statement)


def _own_sizes(name: str, rank: int) -> list[Index]:
    """Sizes that the array of this name sets. No model can spell their names."""
    return [Size(f"{name} len" if rank == 1 else f"{name} shape {k}") for k in range(rank)]
