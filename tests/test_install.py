"""The built wheel, unpacked away from the checkout, must hold all that it needs."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


@pytest.mark.parametrize("backend", ["c", "numpy"])
def test_solves_an_example_with_and_without_a_compiler(installed, backend, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(installed)} | ({"PATH": str(tmp_path)} if backend == "numpy" else {})
    script = f"""
import sys, fodsl.cli.main
assert fodsl.__file__.startswith({str(installed)!r})
sys.modules["ziglang"] = None
fodsl.cli.main.main()"""

    def fodsl(*arguments):
        command = [sys.executable, "-c", script, *arguments]
        return subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True, text=True)

    fodsl("examples", "logistic")
    done = fodsl("solve", "logistic.fo", "--method", "nesterov", "--json")
    assert (json.loads(done.stdout)["backend"], done.stderr.count("NumPy")) == (backend, backend == "numpy")
    assert (installed / "fodsl" / "py.typed").exists()
