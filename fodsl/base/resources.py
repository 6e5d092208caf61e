"""Finds the grammar, the templates and the examples: inside the package when installed, beside it in a checkout."""

from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]


def resource(*parts: str) -> Path:
    installed = PACKAGE / "_resources"
    return (installed if installed.is_dir() else PACKAGE.parent).joinpath(*parts)
