"""Results as HTML tables, for notebooks."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

_MOST_ROWS = 60


def result_html(
    heading: str,
    values: Mapping[str, object],
    errors: Mapping[str, object],
    facts: Mapping[str, object],
    warnings: list[str],
) -> str:
    rows = [(name, values[name], *([errors.get(name)] if errors else [])) for name in list(values)[:_MOST_ROWS]]
    table = _table(rows, ["variable", "value", "std. error"] if errors else ["variable", "value"])
    warned = "".join(f"<p>Warning: {_cell(each)}</p>" for each in warnings)
    return f"<p><b>{_cell(heading)}</b></p>{table}{facts_html(facts)}{warned}"


def facts_html(facts: Mapping[str, object]) -> str:
    return _table(facts.items())


def _table(rows: Iterable[Sequence[object]], headings: Sequence[str] = ()) -> str:
    head = "".join(f"<th>{each}</th>" for each in headings)
    body = "".join(
        f"<tr><th>{_cell(name)}</th>{''.join(f'<td>{_cell(each)}</td>' for each in rest)}</tr>" for name, *rest in rows
    )
    head = f"<thead><tr>{head}</tr></thead>" if head else ""
    return f"<table>{head}<tbody>{body}</tbody></table>"


def _cell(value: object) -> str:
    if isinstance(value, np.ndarray | list):
        value = np.array2string(np.asarray(value), precision=7, separator=", ", threshold=24)
    text = f"{value:.10g}" if isinstance(value, float) else "none" if value is None else str(value)
    # Notebooks typeset whatever stands between dollar signs, unless an element boundary parts them.
    return escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")
