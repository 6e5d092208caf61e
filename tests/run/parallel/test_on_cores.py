import json
import os
import subprocess
import sys
import time

import fodsl
from fodsl.run.parallel import on_cores
from fodsl.run.parallel.tasks import Answers
from tests.run.parallel.tables import HIMMELBLAU

SCRIPT = f"""
import json, time, fodsl
from fodsl.run.parallel import on_cores

print("started")
on_cores.FIRST_ITEM = 0
on_cores._work_here = lambda work, pending, *_: [time.sleep(0.05) for _ in iter(lambda: bool(pending), False)]
result = fodsl.parse({HIMMELBLAU!r}).solve(backend="numpy", starts=8, jobs=2)
print(json.dumps(result.to_dict()["minima"]))
"""


def test_other_processes_do_the_same_from_a_script_with_no_main_guard(tmp_path):
    """In the script, the first process leaves all the work to the other."""
    (tmp_path / "script.py").write_text(SCRIPT)
    ran = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=120)
    started, minima = ran.stdout.splitlines()
    assert (started, ran.stderr) == ("started", "")
    assert json.loads(minima) == fodsl.parse(HIMMELBLAU).solve(backend="numpy", starts=8, jobs=1).to_dict()["minima"]


def square_or_die(item):
    number, parent, mark = item
    if os.getpid() != parent:
        mark.touch()
        os._exit(1)
    deadline = time.monotonic() + 60
    while not mark.exists() and time.monotonic() < deadline:
        time.sleep(0.02)
    return number**2


def test_a_process_that_dies_loses_no_result(tmp_path, monkeypatch):
    monkeypatch.setattr(on_cores, "FIRST_ITEM", 0)
    answers = Answers(5, None)
    on_cores.run_on_cores(square_or_die, [(k, os.getpid(), tmp_path / "died") for k in range(5)], answers, 2, 2)
    assert (tmp_path / "died").exists() and answers.found == [0, 1, 4, 9, 16]
