"""Sets a page of derivatives as plain text, or as a LaTeX document that needs only amsmath."""

from collections.abc import Iterator, Sequence

from fodsl.analysis.derive import notation
from fodsl.analysis.derive.notation import Typeset
from fodsl.analysis.derive.report import Page, ReportLine

_WIDTH, _LATEX_WIDTH = 100, 90  # in characters of the plain text
_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath}
\usepackage[landscape, margin=15mm]{geometry}
\allowdisplaybreaks
\begin{document}"""


def _rows(formula: Typeset, width: int) -> Iterator[Sequence[Typeset]]:
    """The terms of a long sum, as many in a row as fit."""
    row: list[Typeset] = []
    for term in formula.terms or [formula]:
        if row and sum(len(each.plain) + 1 for each in (*row, term)) > width:
            yield row
            row = []
        row.append(term)
    yield row


def _plain(left: str, line: ReportLine) -> str:
    rows = [" ".join(term.plain for term in row) for row in _rows(line.right, _WIDTH - len(left))]
    text = f"{left} = " + f"\n{' ' * len(left)} ".join(rows)
    if not line.clauses:
        return text
    gap = "    " if len(text) < _WIDTH - 30 else f"\n{' ' * len(left)}   "
    return text + gap + " ".join(each.plain for each in line.clauses)


def as_text(page: Page) -> str:
    parts = [[_plain(f"let {line.left.plain}", line) for line in page.lets]]
    parts += [
        [f"# {title}", *(_plain(line.left.plain, line) for line in lines)] for title, lines in page.sections.items()
    ]
    if page.assumptions:
        parts.append([f"# These hold while {' and '.join(each.plain for each in page.assumptions)}."])
    return "\n\n".join("\n".join(part) for part in parts if part)


def _aligned(line: ReportLine) -> str:
    rows = [" ".join(term.latex for term in row) for row in _rows(line.right, _LATEX_WIDTH)]
    if line.clauses:
        rows.append(rf"\text{{for }} {notation.listed(line.clauses).latex}")
    return f"{line.left.latex} &= " + " \\\\\n  &\\qquad {} ".join(rows)


def as_latex(page: Page) -> str:
    parts = [_PREAMBLE]
    shared = {"Shared parts": page.lets} if page.lets else {}
    for title, lines in (shared | page.sections).items():
        parts.append(rf"\subsection*{{{title}}}")
        if lines:
            parts += [r"\begin{align*}", " \\\\\n".join(map(_aligned, lines)), r"\end{align*}"]
    if page.assumptions:
        parts.append(f"These hold while ${notation.listed(page.assumptions).latex}$.")
    return "\n".join([*parts, r"\end{document}"])
