"""The time limit and Ctrl-C end every phase. Each phase here would never end of itself, or only after minutes."""

import json
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import fodsl
from fodsl.base import halting

ENDLESS = "var x minimize sum((x - sin(i + j))^2 for i in range(300000) for j in range(300000))"
DECAY = "param y = [5, 3.1, 1.7, 1.1] var a = 1, k = 1 fit y ~ a*exp(-k*arange(4))"
DISC = "var x = 3, y = 1 maximize -(x - 2)^4 - abs(y) subject to x^2 + y^2 <= 1"
PATIENCE = 30  # seconds


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)  # from any thread, it is the main one that hears it


def assert_work_ends():
    for thread in threading.enumerate():
        if thread.name == "fodsl work":
            thread.join(PATIENCE)
            assert not thread.is_alive()


@pytest.fixture
def stuck(monkeypatch):
    """Makes a function hang as a native call would: deaf to all, until the test is over."""
    over = threading.Event()

    def make(target, first=lambda: None):
        monkeypatch.setattr(target, lambda *_, **__: (first(), over.wait(10 * PATIENCE), halting.heed()))

    yield make
    over.set()
    assert_work_ends()


@pytest.mark.parametrize("backend", ["numpy", "c"])
def test_a_long_evaluation_is_ended(backend):
    problem = fodsl.parse(ENDLESS).compile(backend=backend)
    result = problem.solve(time_limit=0.5)
    assert (result.status, result.success, result.values, np.isnan(result.objective)) == (
        "time_limit",
        False,
        {"x": 0},
        True,
    )
    assert_work_ends()
    for work in (problem.value, problem.hessian, problem.check, lambda x: problem.solve(start=x)):
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.5, press_ctrl_c).start()
            work([0.0])
        assert_work_ends()


@pytest.mark.parametrize("by_ctrl_c", [False, True])
@pytest.mark.parametrize(
    ("text", "phase"),
    [
        (DECAY, "fodsl.run.fitting.results.fitted"),
        (DECAY, "fodsl.solvers.driver.solve._final_check"),
        (DISC, "fodsl.solvers.nlp.solve.Attempts._finish"),
    ],
)
def test_a_later_phase_keeps_the_best_point(text, phase, by_ctrl_c, stuck, monkeypatch):
    problem = fodsl.parse(text).compile(backend="numpy")
    solved = problem.solve()
    monkeypatch.setattr("fodsl.run.instance.LONG_SIZE", 0)
    stuck(phase, press_ctrl_c if by_ctrl_c else lambda: None)
    result = problem.solve(time_limit=None if by_ctrl_c else 2)
    assert (result.status, result.success, result.fit) == ("interrupted" if by_ctrl_c else "time_limit", False, None)
    assert result.iterations > 0
    assert result.x == pytest.approx(solved.x, abs=1e-3)
    assert np.isnan(result.objective) or result.objective == pytest.approx(solved.objective, rel=1e-3)
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_long_compilation_leaves_the_start(stuck):
    problem = fodsl.parse("var x = 2 maximize -cosh(x)").compile(backend="numpy")
    stuck("fodsl.compiler.backends.engine.lower")
    result = problem.solve(time_limit=0)
    assert (result.status, result.values, result.check.verdict) == ("time_limit", {"x": 2}, "not_stationary")


def test_a_callback_runs_on_the_thread_of_its_caller():
    threads, problem = set(), fodsl.parse(DECAY).compile(backend="numpy")
    assert problem.solve(time_limit=1e6, callback=lambda _: threads.add(threading.current_thread())).success
    assert threads == {threading.current_thread()}
    with pytest.raises(ZeroDivisionError):
        problem.solve(time_limit=1e6, callback=lambda _: 1 / 0)


def test_a_small_solve_starts_no_thread(monkeypatch):
    monkeypatch.delattr(halting.Watch, "run")
    assert fodsl.parse(DECAY).compile(backend="numpy").solve().success


def test_the_command_does_not_wait_for_what_it_gave_up(tmp_path):
    (tmp_path / "m.fo").write_text(DECAY)
    hang = "import time, fodsl.run.fitting.results as r; r.fitted = lambda *_: time.sleep(999)\n"
    hang += "from fodsl.cli.main import main; main()"
    command = [sys.executable, "-c", hang, "solve", "m.fo", "--backend", "numpy", "--time-limit", "2", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=4 * PATIENCE)
    assert (done.returncode, json.loads(done.stdout)["status"]) == (1, "time_limit")


def test_ctrl_c_ends_long_evaluations_of_many_data_sets():
    problem = fodsl.parse("data c[1] " + ENDLESS.replace("sin(", "c[0]*sin(")).compile({"c": [1.0]}, backend="numpy")
    threading.Timer(0.5, press_ctrl_c).start()
    assert list(problem.solve_many({"c": [[1.0], [2.0]]}, jobs=2).status) == ["interrupted"] * 2
