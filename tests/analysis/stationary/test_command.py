import json

import pytest

from fodsl.cli.main import run

pytestmark = pytest.mark.usefixtures("stationary")
CUBIC = "var x1, x2 minimize x1^3/3 + x1^2/2 + 2*x1*x2 + x2^2/2 - x2 + 9"


@pytest.fixture
def command(tmp_path, capsys):
    def call(text, *flags):
        (tmp_path / "m.fo").write_text(text)
        return run(["stationary", str(tmp_path / "m.fo"), *map(str, flags)]), "".join(capsys.readouterr())

    return call


def test_the_report_shows_its_reasoning(command):
    status, output = command(CUBIC)
    assert status == 0
    for words in ("no global minimum", "2*x1 + x2 - 1", "55/6", "pivots 5, 1/5", "-0.236068", "falls along"):
        assert words in output


def test_a_param_from_the_command_line_is_exact(command):
    _, output = command("param a var x minimize (x - a)^2", "--set", "a=1/3", "--json")
    assert json.loads(output)["points"][0]["exact"] == {"x": "1/3"}


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("var x, y minimize x^2 + y^2 subject to x + y >= 1", [], "general constraints"),
        ("var x[100] minimize sumsq(x)", [], "fodsl check"),
        ("var x minimize x^2", ["--time-limit", "-1"], "time_limit"),
        ("var x[3] minimize sumsq(x)", ["--plot", "p.png"], "one or two free variables"),
        ("var x minimize 1/(x - x)", [], "not defined at any point"),
    ],
)
def test_refusals(command, text, flags, words):
    status, output = command(text, *flags)
    assert status == 2 and words in output


@pytest.mark.parametrize(
    ("text", "labels"),
    [("var x minimize x + 1/x", ["minimum", "maximum"]), ("var x[2] minimize (sumsq(x) - 1)^2", ["family", "maximum"])],
)
def test_the_plot_marks_each_kind(command, tmp_path, text, labels):
    assert command(text, "--plot", tmp_path / "p.svg")[0] == 0
    picture = (tmp_path / "p.svg").read_text()
    assert all(label in picture for label in labels) and "saddle" not in picture
