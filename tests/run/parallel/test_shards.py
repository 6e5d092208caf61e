"""Shards in threads, against the same rows stacked."""

import json
import pickle

import numpy as np
import pytest

import fodsl
from fodsl.cli.main import run
from fodsl.compiler.backends.c.threads import thread_count
from fodsl.run import pipeline
from fodsl.run.instance import ProblemSpec
from fodsl.run.parallel.shards.instance import sharded
from fodsl.run.parallel.shards.rows import NoSplit
from fodsl.run.parallel.shards.shard import Shard
from fodsl.run.request import Execution, Request
from fodsl.solvers.driver.settings import Settings
from tests.run.parallel.tables import DECAY, LOGISTIC, decay_shards, logistic_shards, write_table


def in_shards(model, **more):
    return sharded(ProblemSpec(model._parsed, backend="numpy", **more), Execution(jobs=2))


def solved_both_ways(text, fix=None, **settings):
    model = fodsl.parse(text)
    with in_shards(model) as problem:
        ours = pipeline.run(problem, Request(Settings(**settings), fix=fix)).result
    return ours, model.solve(backend="numpy", fix=fix, **settings)


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    return decay_shards(tmp_path_factory.mktemp("decay"))


@pytest.fixture(scope="module")
def logistic(tmp_path_factory):
    return logistic_shards(tmp_path_factory.mktemp("logistic"))


@pytest.mark.parametrize(
    "body",
    [
        "var a = 1, b = 2\nminimize mean((a*t + b - y)^2) + a^2 + 7",
        "var a = 1, b = 2\nminimize sumsq(a*t + b - y)/(2*(len(y) - 1)) + len(t)*b^2 + sum(y)",
        "var a = max(y), b = min(t) in [min(y) - 9, sum(y)]\nfit y ~ a + b*(t - mean(t))",
        "param z = (t - mean(t))/sqrt(mean((t - mean(t))^2))\nvar a = 1, b = 2\nfit y ~ a + b*z with sigma = y/max(y)",
        "var a = y[0], b = y[-1]\nfit y ~ a*exp(-(t - t[0])) + b\nfit 0 ~ a with sigma = 3",
        "var a = 1, b = 2\nmaximize -sum(cosh(a*t[i]/9 - b*y[i]) for i in range(len(t)) if t[i] > 3)",
        "var a = 1, b = 2\nminimize mean(abs(a - y[i]) + b^2 for i in range(len(y)) if y[i] > mean(y))",
        "var c[3] = 1\nminimize mean((t[:, None]*c - y[:, None])^2) + logsumexp(y)*norm(c)",
        "var c[2] = 1\nfit y ~ c @ [ones(len(t)), t] with loss = huber(mean(y))",
        "var a = 1, b = 2\nfit y ~ where(t > 3, a*y, b*t)\nsubject to a <= max(t)",
    ],
)
def test_shards_add_up_to_the_stacked_rows(decay, body):
    model = fodsl.parse(f'data t, y from "{decay}"\n{body}')
    whole = model.compile(backend="numpy")
    x, v = whole.x0 + 0.25, np.arange(1.0, len(whole.x0) + 1)
    with in_shards(model) as instance:
        parts = fodsl.Problem(instance)
        for name in ("x0", "lower", "upper"):
            np.testing.assert_allclose(getattr(parts, name), getattr(whole, name), rtol=1e-13)
        for name, arguments in (("value", [x]), ("gradient", [x]), ("hvp", [x, v]), ("hessian", [x])):
            np.testing.assert_allclose(getattr(parts, name)(*arguments), getattr(whole, name)(*arguments), 1e-12, 1e-11)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("var x[len(y)]\nminimize sumsq(x - y)", "an element for each row"),
        ("var x[88]\nminimize sumsq(x - y)", "not in shards"),
        ("var a\nminimize norm(a - y)", "inside another operation"),
        ("var a\nminimize max((a - y)^2)", "not a sum"),
        ("var a\nminimize sumsq(a*t - mean(a*t) - y)", "inside another operation"),
        ("var a\nminimize sumsq(diff(y) - a)", "different rows"),
        ("var a\nfit y ~ a*y[5]", "by their number"),
        ("var a\nfit y ~ a*arange(len(y))", "by their number"),
        ("var a\nfit y ~ a*cumsum(t)", "running sum"),
        ("var a\nminimize sumsq(a*t[:, None] - y)", "pair of rows"),
    ],
)
def test_a_model_that_does_not_split_is_solved_stacked(decay, body, reason):
    model = fodsl.parse(f'data t, y from "{decay}"\n{body}')
    with pytest.raises(NoSplit, match=reason), in_shards(model):
        pass
    stacked, asked = (model.solve(backend="numpy", max_iter=2, jobs=jobs) for jobs in (None, 2))
    assert asked.objective == stacked.objective


@pytest.mark.parametrize("method", ["auto", "lbfgs", "nesterov", "drsom", "newton-cg"])
def test_ordinary_methods_and_the_check(logistic, method):
    ours, stacked = solved_both_ways(LOGISTIC.format(logistic), method=method)
    assert ours.success and ours.check.proved_global
    np.testing.assert_allclose(ours.x, stacked.x, atol=1e-6)
    assert ours.check.min_eigenvalue == pytest.approx(stacked.check.min_eigenvalue, rel=1e-5)


def test_a_prox_term_counts_once(logistic):
    ours, stacked = solved_both_ways(LOGISTIC.format(logistic).replace("0.05*sumsq", "0.12*norm1"))
    assert ours.success and ours.method == "fista" and (ours.x == 0).any()
    np.testing.assert_allclose(ours.x, stacked.x, atol=1e-6)


def test_the_constants_are_bounds(logistic):
    model = fodsl.parse(LOGISTIC.format(logistic))
    whole = model.compile(backend="numpy")
    largest = np.linalg.eigvalsh(whole.hessian(whole.x0))[-1]  # the logistic loss is most curved at 0
    with in_shards(model) as problem:
        assert largest <= problem.objective.facts.lipschitz <= 2 * largest


@pytest.mark.parametrize(
    ("ending", "fix"),
    [("", None), ("", {"c": 0.4}), ("with loss = cauchy(0.03)", None), ("\nfit 0.5 ~ c with sigma = 0.1", None)],
)
def test_a_fit_has_the_errors_of_the_stacked_rows(decay, ending, fix):
    ours, stacked = solved_both_ways(DECAY.format(decay) + ending, fix)
    assert ours.success and ours.method == "lm" and ours.fit.dof == stacked.fit.dof
    np.testing.assert_allclose(ours.x, stacked.x, rtol=1e-8)
    np.testing.assert_allclose(ours.fit.covariance, stacked.fit.covariance, rtol=1e-6)
    assert ours.fit.derived["half"].stderr == pytest.approx(stacked.fit.derived["half"].stderr, rel=1e-6)
    assert (ours.fit.rss, ours.fit.bic) == pytest.approx((stacked.fit.rss, stacked.fit.bic), rel=1e-7)
    bands = (each.predict({"t": [1.0, 9.0]}).prediction95 for each in (pickle.loads(pickle.dumps(ours)), stacked))
    np.testing.assert_allclose(*bands, rtol=1e-6)


def test_redundant_variables_and_an_infinite_slope(decay):
    text = f'data t, y from "{decay}"\nvar a = 1, b = 1, k = 0 in [0, inf]\nfit y ~ a*b*exp(-sqrt(k)*t)'
    ours, stacked = solved_both_ways(text)
    assert ours.fit.undetermined == stacked.fit.undetermined == ["a", "b"]
    assert ours.fit.stderr["k"] == pytest.approx(stacked.fit.stderr["k"], rel=1e-6)


def test_a_derived_value_that_needs_all_rows_is_not_lost_on_one_machine(decay):
    model = fodsl.parse(DECAY.format(decay) + "let worst = max(abs(a*exp(-k*t) + c - y))")
    assert set(model.solve(backend="numpy", jobs=2).fit.derived) == {"half", "worst"}


def test_each_site_has_its_own_matrix_and_vector(tmp_path):
    random = np.random.default_rng(3)
    blocks = [(random.normal(size=(m, 4)), random.normal(size=m)) for m in (2, 7, 5)]
    for k, (A, b) in enumerate(blocks):
        np.save(tmp_path / f"A{k}.npy", A), np.save(tmp_path / f"b{k}.npy", b)
    text = f'data A[m, n] from "{tmp_path}/A*.npy"\ndata b[m] from "{tmp_path}/b*.npy"\nvar x[n]\n'
    ours, _ = solved_both_ways(text + "minimize sumsq(A @ x - b)/2")
    np.testing.assert_allclose(ours.x, np.linalg.lstsq(*map(np.concatenate, zip(*blocks)))[0], rtol=1e-10)


@pytest.mark.parametrize(("last", "width"), [("1 2:1 5:2", 5), ("1 0:1 3:2", 4)])
def test_libsvm_shards_of_different_widths(tmp_path, last, width):
    for k, text in enumerate(["1 1:0.5 2:1\n-1 1:2", "-1 3:1\n1 2:-1", last]):
        (tmp_path / f"s{k}.svm").write_text(text + "\n")
    ours, stacked = solved_both_ways(LOGISTIC.format(tmp_path / "s*.svm").replace("y, * as A[m, n]", "A[m, n], y[m]"))
    assert ours.values["w"].shape == (width,)
    np.testing.assert_allclose(ours.x, stacked.x, atol=1e-8)


def test_an_index_column_sets_a_size_for_all_shards(tmp_path):
    write_table(tmp_path / "g0.csv", g=[0, 0, 1], y=[1, 3, 5])
    write_table(tmp_path / "g1.csv", g=[2, 1], y=[-4, 7])
    ours, _ = solved_both_ways(f'data g, y from "{tmp_path}/g*.csv"\nvar level[max(g) + 1]\nfit y ~ level[g]')
    np.testing.assert_allclose(ours.x, [2, 6, -4])


def test_faults_name_the_shard(tmp_path):
    write_table(tmp_path / "p0.csv", y=[1, -1], u=[1, 2], v=[3, 4])
    write_table(tmp_path / "p1.csv", y=[1, -1], u=[1, -2], z=[3, 4])
    with (
        pytest.raises(fodsl.DataError, match=r"p1.csv and .*p0.csv have different columns for A \(v, z\)"),
        in_shards(fodsl.parse(LOGISTIC.format(tmp_path / "p*.csv"))),
    ):
        pass
    model = fodsl.parse(f'data y, u from "{tmp_path}/p*.csv"\nvar a = 1\nfit y ~ log(a*u)')
    with pytest.raises(fodsl.ModelError, match=r"not finite at the start.*row 2 of .*p1.csv"):
        model.solve(backend="numpy", jobs=2)


def test_jobs_use_shards_and_leave_no_mark_on_the_result(decay, monkeypatch):
    loads, load = [], Shard.load
    monkeypatch.setattr(Shard, "load", lambda self: loads.append(self) or load(self))
    one, three = (fodsl.parse(DECAY.format(decay)).solve(backend="numpy", jobs=jobs) for jobs in (1, 3))
    assert len(loads) == 8
    assert one.x.tolist() == three.x.tolist() and one.fit.stderr == three.fit.stderr


@pytest.mark.parametrize("start", ["k=1", "a=max(y)"])
def test_the_command_line_reports_the_same_with_jobs(decay, tmp_path, capsys, start):
    text = DECAY.format(decay).replace("data t, y", 'data "t" as s, y').replace("t)", "s)") + "subject to c <= 0.3"
    (tmp_path / "m.fo").write_text(text)
    write_table(tmp_path / "new.csv", t=[1, 2])
    arguments = ["solve", str(tmp_path / "m.fo"), "--backend", "numpy", "--start", start]
    arguments += ["--predict", str(tmp_path / "new.csv")]
    assert run([*arguments, "--jobs", "2"]) == 0 and "on a bound" in capsys.readouterr().out
    ours, stacked = (
        run([*arguments, "--json", *more]) or json.loads(capsys.readouterr().out) for more in (["--jobs", "2"], [])
    )
    np.testing.assert_allclose(ours["multipliers"], stacked["multipliers"], rtol=1e-6)
    np.testing.assert_allclose(ours["prediction"]["confidence95"], stacked["prediction"]["confidence95"], rtol=1e-6)


def test_jobs_cap_the_threads_of_an_ordinary_solve():
    seen = set()
    for jobs in (1, 3):
        fodsl.parse("var x\nminimize cosh(x - 1)").solve(
            backend="numpy", jobs=jobs, callback=lambda _: seen.add(thread_count())
        )
    assert seen == {1, 3}
