import json

import numpy as np
import pytest

from fodsl.base.resources import resource
from fodsl.cli.main import run

TRUTHS = {  # as the examples' comments state them
    "decay": {"a": 2.5, "k": 0.6, "c": 0.4},
    "peaks": {"height": [180, 110], "centre": [470, 502], "width": [9, 14]},
    "dose_response": {"bottom": 5, "top": 97, "ec50": 0.8, "hill": 1.2},
    "robust": {"a": 2, "k": 0.3, "omega": 2.2, "phase": 0.4},
}
LINE = (
    "param t = [0, 1, 2, 3], y = [1, 3, 5, 8]\nvar a, b, c, d in [0, 1]\nlet twice = 2*b\nfit y ~ a + b*t + c - d*t^3"
)


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "new.csv").write_text("t\n1.5\n10\n")

    def call(text, *flags):
        (tmp_path / "m.fo").write_text(text)
        return run(["solve", "m.fo", "--backend", "numpy", *flags]), capsys.readouterr()

    return call


@pytest.mark.parametrize("name", TRUTHS)
def test_each_example_finds_the_values_behind_its_data(name, capsys):
    assert run(["solve", str(resource("models") / f"{name}.fo"), "--backend", "numpy", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["warnings"] == []
    for variable, truth in TRUTHS[name].items():
        assert np.all(
            np.abs(np.subtract(result["values"][variable], truth)) < 3 * np.array(result["fit"]["stderr"][variable])
        )


def test_the_report_says_which_errors_it_gives_and_why_some_are_missing(solve):
    status, printed = solve(LINE, "--fix", "c", "--absolute-sigma", "--predict", "new.csv")
    rows = {line.split()[0]: " ".join(line.split()[1:]) for line in printed.out.splitlines() if line}
    assert status == 0
    assert rows["b"] == "2.3 0.4472 1.423 to 3.177"  # 1/√Σ(t − 1.5)², and 1.96 times that
    assert (rows["c"], rows["d"], rows["twice"]) == ("0 none fixed", "0 none on a bound", "4.6 0.8944")
    assert rows["errors"].startswith("from sigma as the true error")
    assert rows["1.5"] == "4.25 0.5 3.27 to 5.23 2.059 to 6.441"


def test_a_prediction_is_part_of_the_json_and_a_plot_is_written(solve, tmp_path):
    status, printed = solve(LINE, "--fix", "d", "--predict", "new.csv", "--plot", "fit.svg", "--json")
    result = json.loads(printed.out)
    assert (status, result["fit"]["undetermined"], result["fit"]["interval95"]["a"]) == (0, ["a", "c"], None)
    assert result["prediction"]["value"] == pytest.approx([4.25, 23.8])
    assert np.shape(result["prediction"]["prediction95"]) == (2, 2)
    assert "95% confidence" in (tmp_path / "fit.svg").read_text()


def test_only_the_lines_whose_columns_the_table_has_are_predicted(solve):
    text = "param u = [1, 2], t = [1, 3]\nvar a\nfit [2, 4] ~ a*u\nfit [2, 6] ~ a*t"
    _, printed = solve(text, "--predict", "new.csv", "--json")
    result = json.loads(printed.out)
    assert [(each["line"], each["value"]) for each in result["predictions"]] == [(1, pytest.approx([3, 20]))]
    assert "line 3 has no prediction" in result["warnings"][0]


@pytest.mark.parametrize(
    ("text", "table", "words"),
    [
        (LINE, "absent.csv", "absent.csv"),
        ("param s = [1, 2] var a fit [1, 2] ~ a*s", "new.csv", 'no column "s"'),
        ("var x minimize x^2", "new.csv", "no fit line"),
    ],
)
def test_a_prediction_that_cannot_be_made_is_bad_input(solve, text, table, words):
    status, printed = solve(text, "--predict", table)
    assert (status, printed.out) == (2, "")
    assert words in printed.err
