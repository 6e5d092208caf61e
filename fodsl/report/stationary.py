"""The report of `stationary`."""

from collections import Counter
from typing import Any

import numpy as np

from fodsl.analysis.stationary.results import Family, StationaryPoint, StationaryPoints
from fodsl.base.errors import printable
from fodsl.language.model.binding import Binding
from fodsl.report.numbers import number, table

_IN_FULL, _IN_BRIEF = 16, 200  # points
_LARGEST_HESSIAN = 6
_LONGEST_POLYNOMIAL = 160  # characters
_PROOFS = {
    "algebraic": "a Gröbner basis and exact real roots",
    "intervals": "interval arithmetic over the whole box",
    "convexity": "the convexity of the objective",
}
Row = tuple[str, ...]


def describe_stationary(result: StationaryPoints, binding: Binding) -> str:
    parts = ["\n".join([_heading(result), *_boundedness(result, binding.model.maximize)])]
    if result.gradient:
        parts.append(table([(f"∂f/∂{name}", "=", formula) for name, formula in result.gradient.items()]))
    names = binding.element_names(list(range(binding.size)))
    free = [name for name, low, high in zip(names, binding.lower, binding.upper) if low < high]
    if len(result.points) <= _IN_FULL:
        for k, point in enumerate(result.points, 1):
            parts.append(f"Point {k}: {_kind(point)}\n{_indented(_rows(point, names, free))}")
    else:
        parts.append(_brief(result.points, names))
    parts += [f"Family {k}: {_family(family, names, free)}" for k, family in enumerate(result.families, 1)]
    notes = list(map(printable, result.notes))
    if np.isfinite([binding.lower, binding.upper])[:, binding.lower < binding.upper].any():
        notes.append("A point that only a bound holds in place is not stationary here: `fodsl solve` finds those.")
    return "\n\n".join([*parts, *filter(None, ["\n".join(notes)])])


def _counted(count: int, one: str, many: str) -> str:
    return f"{count or 'no'} {one if count == 1 else many}"


def _heading(result: StationaryPoints) -> str:
    found = _counted(len(result.points), "stationary point", "stationary points")
    if result.families:
        found = found.replace("stationary", "isolated stationary")
        found += f" and {_counted(len(result.families), 'family', 'families')}"
    if result.complete:
        return f"Found {found}. There are no others: proved by {_PROOFS[result.method]}."
    if result.conditions:
        return f"Found {found}, for params with {' and '.join(result.conditions)}. For other values there may be more."
    return f"Found {found}. The list is incomplete, or not proved complete."


def _boundedness(result: StationaryPoints, maximize: bool) -> list[str]:
    sides = [("below", "minimum", result.bounded_below), ("above", "maximum", result.bounded_above)]
    side, best, bounded = sides[maximize]
    if bounded is None:
        return [f"Whether the objective is bounded {side} is not known."]
    return [
        f"The objective is bounded {side}." if bounded else f"The objective is not bounded {side}: no global {best}."
    ]


def _kind(point: StationaryPoint) -> str:
    if point.verdict == "degenerate" and point.cases:
        return "its kind depends on the params"
    return "of a kind that is not decided" if point.verdict == "degenerate" else point.verdict.replace("_", " ")


def _indented(rows: list[Row]) -> str:
    return "\n".join(f"  {line}" for line in table(rows).split("\n"))


def _flat(by_name: dict[str, Any]) -> list[Any]:
    return [element for value in by_name.values() for element in np.ravel(np.array(value, dtype=object))]


def _both(formula: str | None, value: float | None) -> str:
    """A formula and its digits, where they differ."""
    if value is None or formula is None or formula == number(value, 12):
        return formula or number(value, 12)
    return f"{formula} = {number(value, 12)}"


def _rows(point: StationaryPoint, names: list[str], free: list[str]) -> list[Row]:
    rows: list[Row] = []
    formulas = _flat(point.exact) if point.exact else [None] * len(names)
    for name, formula, value in zip(names, formulas, _flat(point.values)):
        if polynomial := point.root_of.get(name):
            shown = polynomial if len(polynomial) <= _LONGEST_POLYNOMIAL else "a long polynomial (--json gives it)"
            rows.append((name, f"{formula}, a root of {shown}"))
        else:
            rows.append((name, _both(formula, value)))
    if point.exact_objective or point.objective is not None:
        rows.append(("objective", _both(point.exact_objective, point.objective)))
    rows += [("exists if", " and ".join(point.conditions))] if point.conditions else []
    if point.hessian and len(point.hessian) <= _LARGEST_HESSIAN:
        rows.append(("Hessian", table([[_entry(each) for each in row] for row in point.hessian])))
    if point.eigenvalues:
        rows.append(("eigenvalues", ", ".join(map(_entry, point.eigenvalues))))
    if point.descent and point.verdict == "saddle":
        rows.append(
            ("falls along", ", ".join(f"{name} {move:+.4g}" for name, move in zip(free, point.descent) if move))
        )
    for verdict, conditions in point.cases.items():
        rows += (
            [(verdict.replace("_", " ").removeprefix("strict local "), f"if {' and '.join(conditions)}")]
            if conditions
            else []
        )
    return rows + ([("because", "\n".join(point.reasons))] if point.reasons else [])


def _entry(value: float | str) -> str:
    return value if isinstance(value, str) else number(value, 6)


def _brief(points: list[StationaryPoint], names: list[str]) -> str:
    rows = [(*map(number, _flat(point.values)), number(point.objective), _kind(point)) for point in points[:_IN_BRIEF]]
    counts = ", ".join(f"{kind}: {count}" for kind, count in Counter(map(_kind, points)).items())
    return f"{table([(*names, 'objective', 'kind'), *rows])}\n\n{counts}. --json gives every point, with its reasons."


def _family(family: Family, names: list[str], free: list[str]) -> str:
    heading = " and ".join([*family.equations, *family.conditions])
    if family.integers:
        heading += f", for whole {', '.join(family.integers)}"
    if family.example is None:
        return heading
    rows = _rows(family.example, names, free)
    return f"{heading}\n  One of its points: {_kind(family.example)}\n{_indented(rows)}"
