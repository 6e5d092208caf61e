"""Results as HTML tables, for notebooks."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

_MOST_ROWS = 60


def result_html(result: Any) -> str:
    heading = f"{'Solved' if result.success else 'Not solved'}: {result.message}"
    errors = result.fit.stderr if result.fit else {}
    names = list(result.values)[:_MOST_ROWS]
    rows = [(name, result.values[name], *([errors.get(name)] if errors else [])) for name in names]
    facts = {"objective": result.objective, "verdict": result.check.verdict, "method": result.method}
    facts |= {"stationarity": result.check.stationarity, "iterations": result.iterations}
    warnings = "".join(f"<p>Warning: {_cell(each)}</p>" for each in result.warnings)
    values = _table(rows, ["variable", "value", *["std. error"] * bool(errors)])
    return f"<p><b>{_cell(heading)}</b></p>{values}{facts_html(facts)}{warnings}"


def facts_html(facts: Mapping[str, Any]) -> str:
    return _table(facts.items())


def _table(rows: Iterable[Sequence[Any]], headings: Sequence[str] = ()) -> str:
    head = "".join(f"<th>{each}</th>" for each in headings)
    body = "".join(
        f"<tr><th>{_cell(name)}</th>{''.join(f'<td>{_cell(each)}</td>' for each in rest)}</tr>" for name, *rest in rows
    )
    return f"<table>{f'<thead><tr>{head}</tr></thead>' * bool(head)}<tbody>{body}</tbody></table>"


def _cell(value: Any) -> str:
    if isinstance(value, np.ndarray | list):
        value = np.array2string(np.asarray(value), precision=7, separator=", ", threshold=24)
    text = f"{value:.10g}" if isinstance(value, float) else "none" if value is None else str(value)
    # Notebooks typeset whatever stands between dollar signs, unless an element boundary parts them.
    return escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")
