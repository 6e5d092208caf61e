"""Small models with their right answers, most of them traps, run through the command line.

A case has a `model`, other `files`, the command to `run`, and what must hold: the `exit` status, words that it `says`,
and values that the JSON must have (`expect`, by dotted path); or `either`, a list of such outcomes.
"""

import json
import shlex
import tomllib
from pathlib import Path

import pytest

from fodsl.cli.main import run

FOLDER = Path(__file__).parent / "cases"
BACKENDS = {"language": ["c", "numpy", "casadi"], "real-data": ["c", "numpy"], "fitting": ["c", "numpy"]}
CASES = [
    pytest.param(case, backend, id=f"{path.stem}-{name}-{backend}")
    for path in sorted(FOLDER.glob("*.toml"))
    for name, case in tomllib.loads(path.read_text("utf-8")).items()
    for backend in BACKENDS.get(path.stem, ["numpy"])
]


def follow(found, steps):
    for k, step in enumerate(steps):
        if found is None:
            break
        if step == "*":
            return [follow(item, steps[k + 1 :]) for item in found]
        found = found[int(step) if isinstance(found, list) else step]
    return found


def agrees(found, wanted, rtol):
    if isinstance(wanted, list):
        return (
            isinstance(found, list)
            and len(found) == len(wanted)
            and all(map(agrees, found, wanted, [rtol] * len(wanted)))
        )
    if isinstance(wanted, bool | str):
        return found is None if wanted == "null" else type(found) is type(wanted) and found == wanted
    if not isinstance(wanted, dict):
        return type(found) in (int, float) and abs(found - wanted) <= rtol * (abs(wanted) or 1)
    if "any" in wanted:
        return any(agrees(found, each, rtol) for each in wanted["any"])
    if found is None:
        return False
    if "has" in wanted:
        return any(agrees(each, wanted["has"], rtol) for each in found)
    if "count" in wanted:
        return agrees(len(found), wanted["count"], rtol)
    if "abs" in wanted:
        return agrees(abs(found), wanted["abs"], rtol)
    return wanted.get("min", found) <= found <= wanted.get("max", found)


def faults(outcome, status, printed, rtol):
    if status != outcome.get("exit", 0):
        return [f"exit status {status}"]
    said, document = (printed.out + printed.err).lower(), json.loads(printed.out)
    unsaid = [word for word in outcome.get("says", []) if word.lower() not in said]
    expected = outcome.get("expect", {}).items()
    return unsaid + [path for path, wanted in expected if not agrees(follow(document, path.split(".")), wanted, rtol)]


@pytest.mark.parametrize(("case", "backend"), CASES)
def test_case(case, backend, tmp_path, monkeypatch, capsys, request):
    command, *flags = shlex.split(case["run"])
    if "$DATA" in case["run"]:
        flags = [flag.replace("$DATA", str(request.getfixturevalue("reference_data"))) for flag in flags]
    for name, text in {"model.fo": case["model"], **case.get("files", {})}.items():
        (tmp_path / name).write_bytes(text.encode())
    monkeypatch.chdir(tmp_path)
    status = run([command, "model.fo", "--json", "--backend", backend, *flags])
    printed = capsys.readouterr()
    found = [faults(outcome, status, printed, case.get("rtol", 1e-6)) for outcome in case.get("either", [case])]
    assert [] in found, printed
