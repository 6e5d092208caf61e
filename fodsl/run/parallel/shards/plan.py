"""Divides a model into the terms that each shard adds up over its rows, and the rest, which counts once."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from fodsl.analysis.structure.prox import add_up
from fodsl.base.limits import deep_recursion
from fodsl.language.graph import build
from fodsl.language.graph.nodes import Array, Index, Node, Size
from fodsl.language.graph.walk import arrays_behind, arrays_read
from fodsl.language.model.model import CheckedModel, Constraint, Data, Fit, Param, Requirement, Variable, Variant
from fodsl.language.model.parsed import ParsedModel
from fodsl.language.model.terms import Term, split_terms
from fodsl.language.model.value import Value
from fodsl.run.parallel.shards.rows import NoSplit, Restater, Total, no_split

Step = Requirement | Param | Data | Variable


class SplitPlan:
    """`rows` is the model of a shard. `rest`, and `whole` with every fit line, are bound to no rows."""

    def __init__(self, model: CheckedModel, sharded: Collection[str]) -> None:
        self.size_of = _row_sizes(model, sharded)
        self._span, self._spans = model.spans[model.objective], dict(model.spans)
        self._restater = restater = Restater(set(self.size_of.values()), self._spans, self._span)
        self._inputs = {step: self._step(step) for step in model.steps if not isinstance(step, Requirement)}
        objectives, stated = self._divided(model.objective), self._divided(model.stated)
        if not objectives[0].varies:
            raise no_split("no term of the objective is a sum over them", self._span)
        fits = [self._fit(fit) for fit in model.fits]
        by_row = [fit for fit in fits if restater.along_rows(fit.residual.axes)]
        scope = dict(self._scope(model))
        self.lost = [name for name, value in model.lets.items() if not value.rank and name not in scope]
        common = replace(
            model,
            constraints=[self._constraint(each) for each in model.constraints],
            lets={name: scope[name] for name in model.lets if name in scope},
            scope=scope,
            spans=self._spans,
            indexing={new.array for old, new in self._inputs.items() if old.array in model.indexing},
            equal_to=model.equal_to | dict(self._equalities(model)),
        )
        self._placed: dict[Array, Total] = {}
        steps = list(self._with_totals([self._inputs.get(step) or self._step(step) for step in model.steps]))  # type: ignore[arg-type]
        central = [step for step in steps if not isinstance(step, Requirement) or not self._is_about_rows(step)]
        others = [fit for fit in fits if fit not in by_row]
        self.rows = replace(common, steps=steps, objective=objectives[0], stated=stated[0], fits=by_row)
        self.rest = replace(common, steps=central, objective=objectives[1], stated=stated[1], fits=others)
        self.whole = replace(self.rest, objective=build.add(*objectives), stated=build.add(*stated), fits=fits)
        self.paired = restater.paired
        for each in (self.rows, self.rest, self.whole):
            self._spans.setdefault(each.objective, self._span)

    def next_total(self, known: Collection[str]) -> Total | None:
        return next((total for total in self._placed.values() if total.array.name not in known), None)

    def rows_before(self, total: Total) -> CheckedModel:
        """As much of a shard's model as can be bound without this total."""
        end = next(k for k, step in enumerate(self.rows.steps) if getattr(step, "array", None) is total.array)
        return replace(self.rows, steps=self.rows.steps[:end], constraints=[])

    def _divided(self, root: Node) -> tuple[Node, Node]:
        restater, by_row, others = self._restater, list[Term](), list[Term]()
        for term in split_terms(root, self._spans):
            restater.span = self._spans.get(term.core, self._span)
            guard, weight, core, *loops = restater.nodes([term.guard, term.weight, term.core, *term.loops])
            (by_row if restater.along_rows(term.loops) else others).append(Term(tuple(loops), guard, weight, core))
        return add_up(by_row, self._spans), add_up(others, self._spans)

    def _value(self, value: Any) -> Any:
        if value is None:
            return None
        body, *axes = self._restater.nodes([value.body, *value.axes])
        return replace(value, body=body, axes=tuple(axes))

    def _step(self, step: Step) -> Any:
        restater = self._restater
        restater.span = step.span
        match step:
            case Requirement():
                return replace(
                    step, holds=restater.local(step.holds), enough=step.enough and restater.local(step.enough)
                )
            case Param():
                return Param(restater.array(step.array), step.span, self._value(step.default))
            case Data():
                return Data(restater.array(step.array), step.span)
        return Variable(restater.array(step.array), step.span, *map(self._value, (step.start, step.lower, step.upper)))

    def _fit(self, fit: Fit) -> Fit:
        self._restater.span = fit.span
        observed, curve, sigma, residual = map(self._value, (fit.observed, fit.curve, fit.sigma, fit.residual))
        return Fit(fit.span, observed, curve, sigma, residual, fit.loss, self._restater.nodes([fit.scale])[0])

    def _constraint(self, old: Constraint) -> Constraint:
        self._restater.span = old.span
        if not old.bound or self._restater.along_rows(old.loops):
            raise no_split("it has a constraint that is not a plain bound", old.span)
        value, lower, upper, element, low, high, *loops = self._restater.nodes(
            [old.value, old.lower, old.upper, *old.bound, *old.loops]
        )
        return replace(old, loops=tuple(loops), value=value, lower=lower, upper=upper, bound=(element, low, high))

    def _scope(self, model: CheckedModel) -> Iterator[tuple[str, Any]]:
        """The names that have a meaning away from the rows."""
        for name, meaning in model.scope.items():
            with suppress(NoSplit):
                if not isinstance(meaning, Value):
                    yield name, meaning
                elif not self._restater.along_rows(meaning.axes):
                    yield name, self._value(meaning)

    def _equalities(self, model: CheckedModel) -> Iterator[tuple[Index, Index]]:
        for first, second in model.equal_to.items():
            yield self._restater.local(first), self._restater.local(second)

    def _with_totals(self, steps: Sequence[Step]) -> Iterator[Step]:
        """Each total comes just before its first use, and so after the requirements that make it safe to compute."""
        for step in steps:
            yield from self._totals_behind(arrays_read(_formulas(step)))
            yield step
        yield from self._totals_behind(list(self._restater.totals))

    def _totals_behind(self, arrays: Sequence[Array]) -> Iterator[Step]:
        for array in arrays_behind(arrays):
            if array not in self._placed and (total := self._restater.totals.get(array)):
                yield from self._totals_behind([total.part])
                self._placed[array] = total
                yield Data(total.array, self._span)

    def _is_about_rows(self, requirement: Requirement) -> bool:
        return self._restater.mentions_rows(_formulas(requirement))


def _formulas(step: Step) -> list[Node]:
    if isinstance(step, Requirement):
        return [step.holds, *filter(None, [step.enough])]
    values = [each for each in vars(step).values() if isinstance(each, Value)]
    return [*step.array.shape, *(node for value in values for node in (value.body, *value.axes))]


def _row_sizes(model: CheckedModel, sharded: Collection[str]) -> dict[str, Index]:
    sizes = {data.array.name: data.array.shape[0] for data in model.data if data.array.name in sharded}
    for data in model.data:
        name, shape = data.array.name, data.array.shape
        if name in sizes and not isinstance(shape[0], Size):
            raise no_split(f"the model fixes the number of rows of {name}", data.span)
        if any(size in sizes.values() for size in shape[name in sizes :]):
            raise no_split(f"{name} is as long as the rows, but is not read from the same shards", data.span)
    return sizes


_plan_of = lru_cache(maxsize=8)(SplitPlan)


class SplitModel(ParsedModel):
    """Binds a shard's model as far as the `known` totals allow, or with `known` None, the model with no rows."""

    plan: SplitPlan  # that of the last binding

    def __init__(self, base: ParsedModel, sharded: frozenset[str], known: Collection[str] | None = None) -> None:
        vars(self).update(vars(base))
        self._base, self._sharded, self._known = base, sharded, known

    def __reduce__(self) -> tuple[Any, ...]:
        return SplitModel, (self._base, self._sharded, self._known)

    def checked(self, variant: Variant) -> CheckedModel:
        with deep_recursion():  # also a lock, so that the shards of one process share a plan and its compiled code
            self.plan = plan = _plan_of(self._base.checked(variant), self._sharded)
        if not variant.stretched.isdisjoint(plan.size_of.values()):
            raise no_split("the files of a shard differ in their number of rows")
        if self._known is None:
            return plan.whole
        total = plan.next_total(self._known)
        return plan.rows_before(total) if total else plan.rows
