import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from fodsl.analysis.stationary.child import last_result, within

ROOT = Path(__file__).parents[3]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc, or relies on RLIMIT_AS")


@on_linux
def test_the_time_limit_ends_the_child():
    pid, why = last_result("tests.analysis.stationary.workloads:endless", (), 2)
    assert "time limit" in why
    assert not os.path.exists(f"/proc/{pid}")


@on_linux
def test_the_memory_limit_keeps_what_was_found():
    result, why = last_result("tests.analysis.stationary.workloads:greedy", (), 60, memory=2**30)
    assert result == "before" and "memory limit" in why


@on_linux
def test_the_child_dies_with_its_parent(tmp_path):
    pid_file = tmp_path / "pid"
    call = f"last_result('tests.analysis.stationary.workloads:endless', ({str(pid_file)!r},), 500)"
    script = f"from fodsl.analysis.stationary.child import last_result; {call}"

    def eventually(holds):
        return any(holds() or time.sleep(0.05) for _ in range(1200))

    def is_gone():
        try:
            return Path(f"/proc/{int(pid_file.read_text())}/stat").read_text().split()[2] == "Z"
        except OSError:
            return True

    with subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": str(ROOT)}) as parent:
        has_started = eventually(lambda: pid_file.exists() and pid_file.read_text())
        parent.kill()
    assert has_started and eventually(is_gone)


def test_a_thread_of_a_script_without_a_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import threading, fodsl\n"
        "model = fodsl.parse('var x minimize x^3 - 3*x')\n"
        "threading.Thread(target=lambda: print([p.exact['x'] for p in model.stationary_points().points])).start()\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("['1', '-1']\n", "")


@pytest.mark.skipif(sys.platform == "win32", reason="it has no timer signal")
def test_shares_of_time_nest():
    assert within(60, lambda: [within(0.01, time.sleep, 60), "on"]) == [None, "on"]
    assert within(0.01, lambda: [within(60, time.sleep, 50), "on"]) is None
