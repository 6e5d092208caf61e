import csv
import json

import numpy as np
import pytest

import fodsl
from fodsl.cli.main import run
from fodsl.compiler.backends.numpy.code import NumpyCode
from fodsl.run.parallel import groups
from tests.run.parallel.tables import DECAY, decay_groups, write_table

NAMES = ["b", "=1+1", "NA", "007", "7", "-x"]


@pytest.fixture
def table(tmp_path):
    groups = decay_groups(tmp_path / "runs.csv", NAMES)
    (tmp_path / "m.fo").write_text(DECAY.format("runs.csv"))
    return tmp_path / "m.fo", groups


def command(model, *more):
    return run(["solve", str(model), "--backend", "numpy", "--jobs", "1", "--by", *map(str, more)])


def test_each_group_is_fitted_as_if_alone(table):
    model = fodsl.load(table[0])
    results = model.solve(backend="numpy", by="sample", jobs=1)
    assert results.groups == NAMES and results.success
    for name, columns in table[1].items():
        alone = model.solve(columns, backend="numpy")
        assert results[name].values == alone.values and results[name].fit.stderr == alone.fit.stderr
    assert results[-1].predict({"t": [2.0]}).confidence95.tolist() == alone.predict({"t": [2.0]}).confidence95.tolist()


def test_nothing_is_compiled_twice(table, monkeypatch):
    compiled, make = [], NumpyCode.__init__
    monkeypatch.setattr(NumpyCode, "__init__", lambda code, *rest: make(code, *rest) or compiled.append(code.source))
    fodsl.load(table[0]).solve(backend="numpy", by="sample", jobs=1)
    assert len(set(compiled)) == len(compiled) > 0


def test_labels_from_python():
    pandas = pytest.importorskip("pandas")
    model, y, labels = fodsl.parse("data y\nvar c\nfit y ~ c"), [1.0, 10, 3, 20], [5, 2, 5, 2]
    frame = pandas.DataFrame({"y": y, "g": labels})
    for results in (
        model.solve({"y": y, "g": labels}, backend="numpy", by="g"),
        model.solve({"y": y}, backend="numpy", by=np.array(labels)),
        model.compile(frame, backend="numpy").solve(by="g"),
        fodsl.parse("data y, g\nvar c\nfit y ~ c").solve(frame, backend="numpy", by="g", starts=2),
    ):
        assert {each.group: each.values["c"] for each in results} == pytest.approx({"5": 2, "2": 15})


def test_labels_from_parquet(tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(arrow.table({"g": ["u", "v", "u"], "y": [1.0, 5, 3]}), tmp_path / "d.parquet")
    results = fodsl.parse("data y\nvar c\nfit y ~ c").solve(tmp_path / "d.parquet", backend="numpy", by="g")
    assert {each.group: each.values["c"] for each in results} == pytest.approx({"u": 2, "v": 5})


def test_the_labels_stay_out_of_a_matrix_and_other_data_stays_whole(tmp_path):
    write_table(tmp_path / "d.csv", u=[1, 0, 1, 0], site=list("aabb"), v=[0, 1, 0, 1], y=[1, 2, 3, 4])
    model = fodsl.parse(f'data y, * as A[m, n] from "{tmp_path}/d.csv"\ndata c[4]\nvar w[n]\nfit y ~ A @ w * sum(c)')
    results = model.solve({"c": [0.25] * 4}, backend="numpy", by="site")
    np.testing.assert_allclose([each.x for each in results], [[1, 2], [3, 4]])


def test_a_group_that_fails_stops_no_other(tmp_path, capsys):
    write_table(tmp_path / "d.csv", g=list("aabbcc"), y=[1, 3, 1, 2, 4, 6], s=[1, 1, 1, 0, 1, 1])
    (tmp_path / "m.fo").write_text('data y, s from "d.csv"\nvar c\nfit y ~ c with sigma = s')
    assert command(tmp_path / "m.fo", "g", "--json", "--start", "c=max(y)") == 1
    a, b, c = json.loads(capsys.readouterr().out)["results"]
    assert (a["group"], a["values"]["c"], c["values"]["c"]) == ("a", pytest.approx(2), pytest.approx(5))
    assert not b["success"] and "row 4 of d.csv (line 5)" in b["message"]


def test_names_stay_text_in_a_spreadsheet(table, capsys):
    output = table[0].with_name("out.csv")
    assert command(table[0], "sample", "-o", output) == 0
    assert "Solved 6 of 6 groups" in capsys.readouterr().out
    rows = list(csv.DictReader(output.read_text().splitlines()))
    assert [row["group"] for row in rows] == ["b", "'=1+1", "NA", "007", "7", "'-x"]
    alone = fodsl.load(table[0]).solve(table[1]["b"], backend="numpy")
    assert (float(rows[0]["k"]), float(rows[0]["k_stderr"])) == (alone.values["k"], alone.fit.stderr["k"])


def test_ctrl_c_keeps_the_finished_groups(table, capsys, monkeypatch):
    calls, solve = [], groups.run

    def interrupted_at_the_third(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(groups, "run", interrupted_at_the_third)
    assert command(table[0], "sample", "--json") == 130
    statuses = [each["status"] for each in json.loads(capsys.readouterr().out)["results"]]
    assert statuses == ["converged"] * 2 + ["interrupted"] * 4


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["sampel"], "did you mean sample?"),
        (["sample", "--fix", "q"], "no variable called q"),
        (["sample", "--method", "ln"], "ln"),
        (["sample", "--trace", "t.csv"], "can't go with --by"),
    ],
)
def test_bad_input(table, capsys, more, message):
    assert command(table[0], *more) == 2
    assert message in capsys.readouterr().err


def test_a_row_with_no_group(tmp_path):
    write_table(tmp_path / "d.csv", g=["a", "", "a", "b", "b"], y=[1, 50, 3, "", 7])
    model = fodsl.parse(f'data y from "{tmp_path}/d.csv"\nvar c\nfit y ~ c')
    results = model.solve(backend="numpy", by="g", drop_missing=True)
    assert [each.values["c"] for each in results] == pytest.approx([2, 7]) and len(results.warnings) == 2
    write_table(tmp_path / "d.csv", g=["a", ""], y=[1, 2])
    with pytest.raises(fodsl.DataError, match=r"row 2 of .* has no group"):
        model.solve(backend="numpy", by="g")
