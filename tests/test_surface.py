"""What programs and stored files may rely on. Names may be added to surface.json, but none may leave it."""

import dataclasses
import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import pytest

import fodsl
from fodsl.cli.main import COMMANDS, run
from fodsl.language.model.calls import NAMES
from fodsl.solvers.methods.registry import all_methods

HERE = Path(__file__).parent
PINNED = HERE / "stored" / "surface.json"
MODEL = (
    "data t[m], y[m] from 'd.csv' param w = 1 var a = 1, b in [-9, 9] let c = 2*a fit y ~ w*a*t + b subject to a >= 0"
)
RUNS = {
    "solve": "solve m.fo --certify --predict d.csv",
    "solve --starts": "solve m.fo --starts 2",
    "solve --by": "solve m.fo --by g",
    "eval": "eval m.fo --hessian --jacobian",
    "check": "check m.fo",
    "analyze": "analyze m.fo",
    "derive": "derive m.fo --hessian --jacobian",
    "stationary": "stationary m.fo",
    "compare": "compare m.fo --methods lm",
    "error": "solve missing.fo",
}
BY_USERS_NAMES = {
    "values",
    "exact",
    "stderr",
    "interval95",
    "enclosure",
    "derived",
    "evaluations",
    "columns",
    "starts",
    "gradient",
}


def keys(document, path=""):
    if isinstance(document, list):
        return {key for item in document for key in keys(item, path)}
    if not isinstance(document, dict):
        return set()
    inner = (keys(value, f"{path}{key}.") for key, value in document.items() if key not in BY_USERS_NAMES)
    return {path + key for key in document}.union(*inner)


def signature(name, member):
    if not inspect.isfunction(member):
        return [name]
    parameters = [each for each in inspect.signature(member).parameters.values() if each.name != "self"]
    places = [k if each.kind is each.POSITIONAL_OR_KEYWORD else "*" for k, each in enumerate(parameters)]
    return [name, *(f"{name}({place}: {each.name})" for place, each in zip(places, parameters))]


def python_names():
    members = {name: getattr(fodsl, name) for name in fodsl.__all__}
    for kind in (fodsl.Model, fodsl.Problem, fodsl.Result):
        fields = {each.name: None for each in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
        members |= {f"{kind.__name__}.{name}": each for name, each in (vars(kind) | fields).items() if name[0] != "_"}
    return [entry for name, member in members.items() for entry in signature(name, member)]


def c_names(header):
    code = re.sub(r"/\*.*?\*/", "", header, flags=re.S)
    structs = re.findall(r"typedef struct \{(.*?)\} (\w+);", code, re.S)
    fields = [
        f"{name}: {' '.join(field.split())}" for body, name in structs for field in body.split(";") if field.strip()
    ]
    return [*re.findall(r"^\w.*\(.*\);", code, re.M), *fields, *re.findall(r"\bM_[A-Z_]*[A-Z]\b", code)]


def surface(folder, read_output):
    (folder / "m.fo").write_text(MODEL)
    (folder / "d.csv").write_text("t,y,g\n" + "".join(f"{t},{2 * t + t % 3},{t % 2}\n" for t in range(8)))
    commands = {name: import_module(f"fodsl.cli.{name}").command for name in COMMANDS}
    found = {
        f"flags of {name}": [flag for each in command.params for flag in each.opts if flag[0] == "-"]
        for name, command in commands.items()
    }
    for name, command in RUNS.items():
        run([*command.split(), "--backend", "numpy", "--json"])
        found[f"JSON of {name}"] = keys(json.loads(read_output()))
    fodsl.load("m.fo").generate("c", folder, solver="lm", name="m")
    found |= {
        "functions": NAMES,
        "methods": [each.name for each in all_methods()],
        "Python": python_names(),
        "C": c_names((folder / "m.h").read_text()),
    }
    return {part: sorted(set(names)) for part, names in found.items()}


def test_the_public_surface(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert surface(tmp_path, lambda: capsys.readouterr().out) == json.loads(PINNED.read_text())


@pytest.mark.parametrize("path", sorted((HERE / "stored").glob("format*/*.fo")), ids=lambda path: path.stem)
def test_a_stored_model_opens_with_its_result(path):
    problem, file = fodsl.load(path).compile(backend="numpy"), path.with_suffix(".json")
    assert problem.value(file) == pytest.approx(json.loads(file.read_text())["objective"], rel=1e-12)
    assert problem.check(file).verdict == "strict_local_minimum"
