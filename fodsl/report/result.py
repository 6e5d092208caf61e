"""The reports of `solve` and `check`."""

from collections.abc import Sequence

import numpy as np

from fodsl.language.model.binding import Binding
from fodsl.report.numbers import array, counted, left_out, listed, number, table
from fodsl.run.result import Multipliers, PointCheck, Result

_MOST_VARIABLES = 40
_DIRECTION_SHOWN = 6
Row = tuple[str, ...]


def describe_result(result: Result, binding: Binding, theory: Sequence[Row] = ()) -> str:
    outcome = "Solved" if result.success else "Not solved"
    heading = (
        f"{outcome}: {_kind(result.check)}." if result.success else f"{outcome} ({result.status}): {result.message}."
    )
    if result.success and result.fit and result.fit.undetermined:
        heading += f" But the data don't determine {listed(result.fit.undetermined)} here."
    work = f"{counted(result.iterations, 'iteration')} in {result.seconds:.2g} s"
    facts = [("objective", number(result.objective, 12)), *_check_rows(result.check, binding, not result.success)]
    facts.append(("method", f"{result.method}, {work} on the {result.backend} back end"))
    facts += [("chosen because", result.reason)] if result.reason else []
    if result.fit:
        from fodsl.report.fit import describe_fit

        values = describe_fit(result, result.fit, binding)
    else:
        values = table(_value_rows(result, binding))
    parts = [heading, values, table([*facts, *theory])]
    if hasattr(result, "minima"):
        from fodsl.report.many import describe_minima

        parts.append(describe_minima(result))  # type: ignore[arg-type]
    return "\n\n".join(parts)


def describe_check(check: PointCheck, binding: Binding) -> str:
    note = [("note", check.multipliers_note)] if check.multipliers_note else []  # `solve` gives it as a warning
    return f"This point is {_kind(check)}.\n\n{table([*_check_rows(check, binding, False), *note])}"


def _kind(check: PointCheck) -> str:
    words = check.verdict.replace("_", " ")
    if check.verdict in ("not_stationary", "degenerate"):
        return words if check.verdict == "not_stationary" else "stationary, of a kind that the tests can't decide"
    return f"a {words}" + (", proved global" if check.proved_global else "")


def _value_rows(result: Result, binding: Binding) -> list[Row]:
    rows: list[Row] = [(name, "=", array(result.values[name])) for name in list(binding.slots)[:_MOST_VARIABLES]]
    hidden = len(binding.slots) - len(rows)
    return rows + left_out(hidden)


def _pair_rows(binding: Binding) -> list[Row]:
    """The bounds of two-element variables as they were read: [[0, 1], [2, 3]] may have been meant as two pairs."""
    pairs = [
        (name, binding.lower[slot.place], binding.upper[slot.place])
        for name, slot in binding.slots.items()
        if slot.shape == (2,)
    ]
    return [
        (f"bounds of {name}", f"{array(lower)} <= {name} <= {array(upper)}")
        for name, lower, upper in pairs[:_MOST_VARIABLES]
        if np.isfinite([lower, upper]).any()
    ]


def _check_rows(check: PointCheck, binding: Binding, with_verdict: bool) -> list[Row]:
    rows: list[Row] = [("verdict", _kind(check))] if with_verdict else []
    rows += [("evidence", check.reason), ("stationarity", number(check.stationarity, 3))]
    if check.min_eigenvalue is not None:
        span = f"{number(check.min_eigenvalue, 6)} to {number(check.max_eigenvalue, 6)}"
        rows.append(("eigenvalues", span + (" (estimated)" if check.eigenvalues_estimated else "")))
    if check.direction is not None and not check.success:
        largest = np.sort(np.argsort(-abs(check.direction))[:_DIRECTION_SHOWN])
        moves = zip(binding.element_names(largest.tolist()), check.direction[largest] / abs(check.direction).max())
        rows.append(("improves along", ", ".join(f"{name} {move:+.3g}" for name, move in moves if move)))
    rows += _pair_rows(binding)
    if check.active_bounds:
        rows.append(("on a bound", listed(check.active_bounds)))
    if check.violation:
        rows.append(("violation", number(check.violation, 3)))
    if check.multipliers:
        rows.append(("multipliers", _multipliers(check.multipliers, binding)))
        rows.append(("signed so that", "∇f + Σ λ ∇(left − right) = 0"))
    if check.certified is not None:
        rows.append(("certified", f"{'yes' if check.certified else 'no'}: {check.certificate}"))
    if check.enclosure:
        rows.append(("enclosure", _enclosure(check.enclosure, binding)))
    return rows


def _multipliers(entries: Multipliers, binding: Binding) -> str:
    spans = dict.fromkeys(each.span for each in binding.model.constraints)
    rows: list[Row] = [
        (span.text[:50], array(np.asarray(entry))) for span, entry in zip(spans, entries[:_MOST_VARIABLES])
    ]
    return table(rows + left_out(len(entries) - len(rows)))


def _enclosure(enclosure: dict[str, list[float | list[float]]], binding: Binding) -> str:
    """With all the digits of each end, since fewer might round inward."""
    lo, hi = (np.concatenate([np.ravel(ends[side]) for ends in enclosure.values()]).tolist() for side in (0, 1))
    names = binding.element_names(list(range(min(len(lo), _MOST_VARIABLES))))
    rows: list[Row] = [(name, f"in [{low!r}, {high!r}]") for name, low, high in zip(names, lo, hi)]
    return table(rows + left_out(len(lo) - len(rows)))
