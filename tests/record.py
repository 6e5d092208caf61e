"""Records what fodsl gives for the examples, the suite and the cases, so that `diff -r` shows what a change changed.

    python -m tests.record FOLDER [PATTERN]

Each model gets a folder with the JSON of `solve`, `check` and `analyze`, the C that they compiled, and its exports.
"""

import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

from fodsl.cli.main import run

ROOT = Path(__file__).parents[1]
INPUT_FLAGS = ("--set", "--data")
EXPORTS = [("c", "lbfgs"), ("c", "lm"), ("c", "fista"), ("numpy", "lbfgs"), ("numpy", "lm"), ("numpy", "fista")]


def models():
    """A name, the files with model.fo among them, and the command that the model was written for."""
    data = {path.name: path.read_bytes() for path in (ROOT / "models").iterdir() if path.suffix != ".fo"}
    for path in sorted([*ROOT.glob("models/*.fo"), *ROOT.glob("tests/suite/*.fo")]):
        yield f"{path.parent.name}-{path.stem}", data | {"model.fo": path.read_bytes()}, ["solve"]
    for path in sorted(ROOT.glob("tests/cases/*.toml")):
        for name, case in tomllib.loads(path.read_text("utf-8")).items():
            files = {"model.fo": case["model"], **case.get("files", {})}
            if "$DATA" not in case["run"]:
                yield (
                    f"{path.stem}-{name}",
                    {key: text.encode() for key, text in files.items()},
                    shlex.split(case["run"]),
                )


def without_times(value):
    if isinstance(value, dict):
        return {key: without_times(each) for key, each in value.items() if key != "seconds"}
    return [without_times(each) for each in value] if isinstance(value, list) else value


def output_of(command, *flags):
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(io.StringIO()):
        status = run([command, "model.fo", "--json", *flags])
    text = json.dumps({"exit": status, "output": without_times(json.loads(printed.getvalue()))}, indent=1)
    return text.replace(os.getcwd(), ".") + "\n"


def record(files, command, folder):
    inputs = [word for flag, value in pairwise(command) if flag in INPUT_FLAGS for word in (flag, value)]
    runs = {"own": command} | {name: [name, *inputs] for name in ("solve", "check", "analyze")}
    compiled, real_run = [], subprocess.run

    def noting_sources(arguments, **options):
        compiled.extend(Path(each).read_text() for each in arguments if str(each).endswith(".c"))
        return real_run(arguments, **options)

    with tempfile.TemporaryDirectory() as scratch, chdir(scratch), patch("subprocess.run", noting_sources):
        for name, content in files.items():
            Path(name).write_bytes(content)
        for name, arguments in runs.items():
            if name == "own" or arguments != command:
                (folder / f"{name}.json").write_text(output_of(*arguments))
        for target, solver in [*EXPORTS, ("casadi", None)]:
            name, flags = f"{target}-{solver}", ["--target", target, *(["--solver", solver] if solver else [])]
            (folder / f"{name}.json").write_text(output_of("codegen", *inputs, *flags, "-o", name))
            with suppress(FileNotFoundError):
                shutil.move(name, folder / name)
    (folder / "compiled.c").write_text("\n".join(sorted(compiled)))


def main(destination, pattern=""):
    with tempfile.TemporaryDirectory() as cache:
        os.environ["FODSL_CACHE_DIR"] = cache
        for name, files, command in models():
            if re.search(pattern, name):
                folder = Path(destination, name).absolute()
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir(parents=True)
                record(files, command, folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
