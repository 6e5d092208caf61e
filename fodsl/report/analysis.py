"""The report of `analyze`."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from fodsl.analysis.structure.summary import Analysis, Constant, Convexity
from fodsl.report.numbers import array, listed, number, table

_SCOPES = {"global": "everywhere", "box": "inside the bounds", "local": "near the start"}
_DIGITS = 6
Row = tuple[str, str]


def describe_analysis(analysis: Analysis) -> str:
    rows = [("structure", ", ".join(analysis.structure).replace("_", " ") or "smooth")]
    rows += [("prox terms", ", ".join(analysis.prox_terms))] if analysis.prox_terms else []
    word, shape = ("concave", analysis.concavity) if analysis.concavity else ("convex", analysis.convexity)
    if analysis.concavity:
        rows.append(("convex", _answer(analysis.convexity)))
    rows.append((word, "\n".join([f"{_answer(shape)}: {shape.how}", *_evidence(shape)])))
    rows.append(("L", _constant(analysis.lipschitz, "at most", ROUND_CEILING)))
    rows.append(("μ", _constant(analysis.strong_concavity or analysis.strong_convexity, "at least", ROUND_FLOOR)))
    if analysis.condition_number:
        rows.append(("condition number", f"at most {_rounded(analysis.condition_number, ROUND_CEILING)}"))
    rows.append(("method", f"{analysis.method}: {analysis.reason}"))
    return "\n\n".join([table(rows), *_pointer(shape, word)])


def _answer(shape: Convexity) -> str:
    return {True: "yes", False: "no", None: "not proved"}[shape.holds]


def _evidence(shape: Convexity) -> list[str]:
    values = [
        f"{name} = {array(np.ravel(value) if np.ndim(value) else value, 4)}"
        for name, value in (shape.witness or {}).items()
    ]
    return [f"at {listed(values)}"] if values else []


def _pointer(shape: Convexity, word: str) -> list[str]:
    span = shape.obstacle
    if span is None:
        return []
    (text, marks), margin = span.excerpt(), " " * len(str(span.line))
    place = f"line {span.line}, column {span.column}"
    return [f"The proof that it is {word} fails at {place}:\n{span.line} | {text}\n{margin} | {marks}"]


def _constant(constant: Constant, side: str, rounding: str) -> str:
    if constant.value is None:
        return f"none known\n{constant.how}"
    if constant.kind == "estimate":
        return f"about {number(constant.value, 4)} {_SCOPES[constant.scope]} (estimate)\n{constant.how}"
    return f"{side} {_rounded(constant.value, rounding)} {_SCOPES[constant.scope]} (bound)\nfrom {constant.how}"


def _rounded(value: float, rounding: str) -> str:
    """To the safe side, since a reader may pass it on as an option."""
    return number(float(Context(_DIGITS, rounding).create_decimal(repr(value))), _DIGITS)
