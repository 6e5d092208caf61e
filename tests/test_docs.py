"""Runs the examples of the README and of docs/, in a folder that holds the example models.

A block's language says how: `fo` is checked; `sh` must succeed; in `console`, each line of output must occur, up to any
"..."; `python` runs, sharing its names with the page's other blocks. A block with a file name after it is saved.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import fodsl
from fodsl.cli.main import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# tests/export builds and runs the C. Lines of `sh` that are not fodsl's own install or start other things.
ELSEWHERE = {"text", "c"}


def blocks(page):
    return re.findall(r"^```(\w*) ?(\S*)\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)


def check_console(code, capsys):
    for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n|\n)*)", code, re.M):
        capsys.readouterr()
        assert run(shlex.split(command)[1:]) in (0, 1)
        printed = [line.split() for line in capsys.readouterr().out.splitlines()]
        for line in shown.splitlines():
            words, is_cut = line.partition("...")[0].split(), "..." in line
            assert any((each[: len(words)] if is_cut else each) == words for each in printed), (command, line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "models", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for language, file, code in blocks(page):
        if file:
            Path(file).write_text(code, "utf-8")
        if language == "fo":
            fodsl.parse(code)
        elif language == "sh":
            for line in re.findall(r"^fodsl (.*)", code, re.M):
                assert run(shlex.split(line, comments=True)) == 0, line
        elif language == "console":
            check_console(code, capsys)
        elif language == "python":
            exec(code, names)
        else:
            assert file or language in ELSEWHERE, f"say how to run:\n{code}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"`[^`\n]*`", "", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text("utf-8")
