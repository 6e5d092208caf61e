"""Things that go wrong around a run. None may give a traceback or a wrong answer, or damage a file."""

import json
import os
import resource
import signal
import subprocess
import sys
import time

import pytest

from fodsl.base import cache
from fodsl.cli.main import run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses signals, limits and devices of Linux")
BOWL = "var σ minimize (σ - 2)^2"


@pytest.fixture
def start(tmp_path, monkeypatch):
    folder = tmp_path / "a folder, né"
    folder.mkdir()
    monkeypatch.chdir(folder)
    (folder / "m é.fo").write_text(BOWL, "utf-8")

    def begin(*arguments, env=None, **options):
        command = [sys.executable, "-m", "fodsl", *(arguments or ["solve", "m é.fo", "--json"])]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        return subprocess.Popen(command, env=os.environ | (env or {}), text=True, **streams)

    return begin


def finish(process, status):
    out, err = process.communicate(timeout=200)
    assert "Traceback" not in err and "Exception ignored" not in err
    assert process.returncode == status, err
    return out or err


def assert_solved(process):
    assert json.loads(finish(process, 0))["values"] == pytest.approx({"σ": 2})


def test_several_first_runs_share_one_private_cache(start, tmp_path):
    folder = tmp_path / "new caché"
    for process in [start(env={"FODSL_CACHE_DIR": str(folder)}) for _ in range(3)]:
        assert_solved(process)
    assert folder.stat().st_mode & 0o077 == 0
    assert all(entry.name.count(".") == 1 for entry in folder.iterdir())


def test_a_cache_folder_that_cannot_be_made(start):
    assert_solved(start(env={"FODSL_CACHE_DIR": "/dev/null/cache"}))


@pytest.mark.parametrize("fault", ["open to all", "another's"])
def test_a_cache_that_others_control_is_neither_read_nor_written(fault, tmp_path, monkeypatch):
    monkeypatch.setenv("FODSL_CACHE_DIR", str(tmp_path))
    assert cache.content("test", ["key"], lambda: b"planted") == b"planted"
    if fault == "open to all":
        tmp_path.chmod(0o777)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    assert cache.content("test", ["key"], lambda: b"fresh") == b"fresh"
    assert cache.file("other", ["key"], lambda: b"fresh").parent != tmp_path


def test_the_cache_is_bounded_and_clears_only_its_own_files(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("FODSL_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "MAX_BYTES", 10_000)
    (tmp_path / "notes.txt").write_text("mine")
    for k in range(40):
        cache.content("test", [str(k)], lambda: bytes(1000))
    assert run(["cache", "--json"]) == 0
    assert 5000 < json.loads(capsys.readouterr().out)["bytes"] <= 11_016
    assert run(["cache", "--clear"]) == 0
    assert [entry.name for entry in tmp_path.iterdir()] == ["notes.txt"]


def test_a_full_disk_keeps_the_old_output(start):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20, 20))

    with open("out.json", "w") as file:
        file.write("old")
    process = start(
        "solve", "m é.fo", "-o", "out.json", preexec_fn=no_room, env={"PYTHONDONTWRITEBYTECODE": "1", "CC": "false"}
    )
    assert "can't write out.json" in finish(process, 2)
    assert sorted(os.listdir()) == ["m é.fo", "out.json"] and os.path.getsize("out.json") == 3


def test_standard_output_on_a_full_disk(start):
    with open("/dev/full", "w") as full:
        assert "No space" in finish(start("eval", "m é.fo", "--json", "--backend", "numpy", stdout=full), 2)


def test_a_closed_pipe(start):
    reading, writing = os.pipe()
    os.close(reading)
    process = start("eval", "m é.fo", "--backend", "numpy", stdout=writing)
    os.close(writing)
    assert finish(process, 141) == ""


def test_a_terminal_without_utf8(start):
    process = start("derive", "m é.fo", env={"PYTHONIOENCODING": "ascii"})
    assert finish(process, 0).isascii()


def interrupt_when(process, is_ready):
    deadline = time.monotonic() + 120
    while not is_ready() and time.monotonic() < deadline and process.poll() is None:
        time.sleep(0.02)
    process.send_signal(signal.SIGINT)


def test_ctrl_c_while_compiling(start, tmp_path):
    compiler = tmp_path / "slow"
    compiler.write_text(f"#!/bin/sh\ntouch '{tmp_path}/began'\nexec sleep 100\n")
    compiler.chmod(0o755)
    process = start("solve", "m é.fo", env={"CC": str(compiler)})
    interrupt_when(process, (tmp_path / "began").exists)
    assert "interrupted" in finish(process, 130)


def test_ctrl_c_while_solving_gives_the_best_point(start):
    with open("slow.fo", "w") as file:
        file.write("var x = 1, y = 1 minimize x^2 + 1e-12*y^2")
    os.mkfifo("trace.csv")
    flags = "--method gd --step 1e-9 --max-iter 1000000000 --backend numpy --json --trace trace.csv"
    process = start("solve", "slow.fo", *flags.split())
    with open("trace.csv") as trace:
        interrupt_when(process, lambda: trace.readline().startswith("5,"))
        trace.read()
    result = json.loads(finish(process, 130))
    assert result["status"] == "interrupted" and result["objective"] < 1


def test_shell_completion(start):
    words = {"_FODSL_COMPLETE": "bash_complete", "COMP_WORDS": "fodsl solve --me", "COMP_CWORD": "2"}
    assert finish(start(env=words), 0).split() == ["plain,--method"]
