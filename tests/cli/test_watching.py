"""`--trace`, `--plot`, the progress line and the theory in the report; `fodsl compare` and `fodsl methods`."""

import csv
import json
import shutil
import sys
from pathlib import Path

import pytest

from fodsl.base.resources import resource
from fodsl.cli.main import run
from fodsl.solvers.methods.registry import all_methods


@pytest.fixture
def fodsl(tmp_path, monkeypatch, capsys):
    """Runs a command line among copies of the examples, and gives its status, output and errors."""
    shutil.copytree(resource("models"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def call(line):
        status = run(line.split() + ["--backend", "numpy"] * (".fo" in line))
        return status, *capsys.readouterr()

    return call


def test_a_trace_has_the_start_and_every_step_as_the_user_wrote_them(fodsl):
    Path("hill.fo").write_text("var step = 1\nmaximize 4 - step^2")
    fodsl("solve hill.fo --method gd --step 0.25 --max-iter 2 --trace t.csv")
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    columns = ("iteration", "objective", "stationarity", "step", "variable step")
    assert [[row[name] for name in columns] for row in rows] == [
        ["0", "3.0", "2.0", "", "1.0"],
        ["1", "3.75", "1.0", "0.25", "0.5"],
        ["2", "3.9375", "0.5", "0.25", "0.25"],
    ]


def test_bad_input_leaves_an_earlier_trace_alone(fodsl):
    Path("t.csv").write_text("earlier")
    assert fodsl("solve cubic.fo --method nestrov --trace t.csv")[0] == 2
    assert Path("t.csv").read_text() == "earlier"


def test_watching_changes_no_iterate(fodsl):
    plain, watched = (json.loads(fodsl(f"solve lasso.fo --json {flags}")[1]) for flags in ("", "--trace t.csv"))
    assert all(plain[key] == watched[key] for key in ("values", "iterations", "evaluations"))


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only_and_is_erased(fodsl, monkeypatch, terminal):
    monkeypatch.setattr(
        "fodsl.solvers.driver.session.Session.seconds", property(lambda session: float(session.iterations))
    )
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    _, out, err = fodsl("solve ill_conditioned.fo --method gd --max-iter 5 --json")
    assert json.loads(out)["iterations"] == 5
    assert ("\rgd  iteration 4  objective" in err and not err.split("\r")[-2].strip()) if terminal else not err


@pytest.mark.parametrize(
    "line",
    [
        "compare ill_conditioned.fo --methods gd:1,nesterov,linear-cg",
        "solve cubic.fo --start x1=-1",
        "solve cubic.fo --start x1=2,x2=-3",
    ],
)
def test_runs_that_converge_diverge_or_never_move_are_drawn(fodsl, monkeypatch, line):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr("fodsl.report.plots.contours.SECONDS", 0)
    status, _, err = fodsl(f"{line} --plot p.png")
    assert status in (0, 1) and not err and Path("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flag", "words"),
    [("--plot no/p.png", "no folder"), ("--plot p.txt", "format"), ("--trace no/t.csv", "no folder")],
)
def test_a_bad_path_is_refused_before_the_model_is_read(fodsl, flag, words):
    pytest.importorskip("matplotlib")
    status, _, err = fodsl(f"solve absent.fo {flag}")
    assert status == 2 and words in err


def test_a_missing_matplotlib_names_the_extra(fodsl, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = fodsl("solve cubic.fo --plot p.png")
    assert status == 2 and "fodsl[plot]" in err


def test_the_report_says_what_the_theory_promises(fodsl):
    # L = 100, μ = 1, R² = 53 and the first gap is 2031.25: 2650·0.99ᵏ ≤ 0.00203125 from k = 1402 on.
    out = fodsl("solve ill_conditioned.fo --method gd")[1]
    assert "L/μ = 100\n" in out and "within 1,402 iterations" in out and "gap to optimum" in out
    assert "theory" not in fodsl("solve pl_condition.fo --method gd")[1]


def test_compare_gives_each_method_its_own_settings(fodsl):
    status, out, _ = fodsl("compare cubic.fo --methods gd:exact,fista,newton --option restart=none --json")
    results = json.loads(out)["results"]
    assert status == 0 and [each["method"] for each in results] == ["gd", "fista", "newton"]
    for result, flags in zip(results, ["gd --step exact", "fista --option restart=none", "newton"]):
        alone = json.loads(fodsl(f"solve cubic.fo --json --method {flags}")[1])
        assert (result["iterations"], result["values"]) == (alone["iterations"], alone["values"])


def test_compare_shows_a_failure_beside_a_success(fodsl):
    status, out, _ = fodsl("compare ill_conditioned.fo --methods gd,newton --max-iter 5")
    assert status == 1
    assert [line.split()[:2] for line in out.splitlines()[1:]] == [["gd", "max_iter"], ["newton", "converged"]]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--methods ista,nestrov", "nesterov"),
        ("--methods ista,newton", "prox term"),
        ("--methods fista,ista --option restrat=none", "restart"),
        ("--methods auto --step exact", "step rule"),
        ("--methods ,", "no method"),
    ],
)
def test_compare_refuses_bad_input_before_any_result(fodsl, flags, words):
    status, out, err = fodsl(f"compare lasso.fo {flags}")
    assert (status, out) == (2, "") and words in err


def test_methods_lists_every_method_and_describes_one(fodsl):
    names = [each["name"] for each in json.loads(fodsl("methods --json")[1])["methods"]]
    assert names == ["auto", *(each.name for each in all_methods())]
    assert "one of pr, fr, hs; by default pr" in fodsl("methods cg")[1]


@pytest.mark.parametrize(
    ("name", "objective"),
    [("cubic", 55 / 6), ("pl_condition", 0), ("sensor_network", 0), ("worst_case", (1 / 102 - 1) / 8)],
)
def test_examples_reach_their_known_minima(fodsl, name, objective):
    status, out, _ = fodsl(f"solve {name}.fo --json")
    assert status == 0 and json.loads(out)["objective"] == pytest.approx(objective, abs=1e-12)


def test_the_lasso_example_recovers_its_support_and_log_sum_exp_is_bounded(fodsl):
    x = json.loads(fodsl("solve lasso.fo --json")[1])["values"]["x"]
    assert [j for j, value in enumerate(x) if value] == [0, 15, 30, 45]
    assert fodsl("solve log_sum_exp.fo")[0] == 0
