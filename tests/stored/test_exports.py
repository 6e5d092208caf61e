"""Exports are compared with stored copies, so that a change to generated code is seen and meant.

To accept a change: `python -m tests.stored.test_exports`, and read the difference.
"""

from pathlib import Path

import pytest

import fodsl
from fodsl.base.resources import resource

FOLDER = Path(__file__).parent / "exports"
EXPORTS = [("decay", "c", None), ("lasso", "numpy", "fista"), ("rosenbrock", "casadi", None)]


def write(model, target, solver, folder):
    return fodsl.load(resource("models", f"{model}.fo")).generate(target, folder, solver=solver)


@pytest.mark.parametrize(("model", "target", "solver"), EXPORTS)
def test_the_export_is_the_stored_one(model, target, solver, tmp_path):
    written = {path.name: path.read_text("utf-8") for path in write(model, target, solver, tmp_path)}
    assert written == {path.name: path.read_text("utf-8") for path in (FOLDER / model).iterdir() if path.is_file()}


if __name__ == "__main__":
    for each in EXPORTS:
        write(*each, FOLDER / each[0])
