"""A real cluster of worker processes on the loopback interface."""

import json
import os
import pickle
import signal
import socket
import sys

import numpy as np
import pytest

import fodsl
from fodsl.cli.main import run
from fodsl.run.instance import ProblemSpec
from fodsl.run.parallel import cluster
from fodsl.run.parallel.groups import solve_groups
from fodsl.run.parallel.shards import sites
from fodsl.run.request import Execution, Request
from fodsl.solvers.driver.settings import Settings
from tests.run.parallel.tables import (
    DECAY,
    HIMMELBLAU,
    LOGISTIC,
    decay_groups,
    decay_shards,
    logistic_shards,
    write_table,
)

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def shared_client():
    options = {"host": "127.0.0.1", "silence_logs": 60, "memory_limit": None}
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(shared_client):
    shared_client.wait_for_workers(2, timeout=60)
    return shared_client


def answers(result):
    """All that a result says, apart from the time."""
    content = result.to_dict()
    return [each | {"seconds": 0} for each in content.get("results", [content])]


def kill_a_worker(client):
    """Its nanny starts another."""
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


def test_starts_groups_and_shards_are_those_of_the_local_run(client, tmp_path):
    decay_groups(tmp_path / "runs.csv", "abcde")
    for text, more in (
        (HIMMELBLAU, {"starts": 10, "seed": 3}),
        (DECAY.format(tmp_path / "runs.csv"), {"by": "sample"}),
        (DECAY.format(decay_shards(tmp_path)), {}),
        (LOGISTIC.format(logistic_shards(tmp_path)), {"method": "lbfgs"}),
    ):
        remote, local = (
            fodsl.parse(text).solve(backend="numpy", **more, **at) for at in ({"client": client}, {"jobs": 1})
        )
        assert remote.success and answers(remote) == answers(local)
    assert not any(client.run(lambda dask_worker: len(dask_worker.fodsl_shards)).values())


def test_solve_many(client):
    Y = np.random.default_rng(0).normal(size=(21, 5))
    S = np.where(np.arange(21)[:, None] == 13, 0, np.ones(5))
    problem = fodsl.parse("data y, s\nvar c\nfit y ~ c with sigma = s").compile({"y": Y[0], "s": S[0]}, backend="numpy")
    results = problem.solve_many({"y": Y, "s": S}, client=client)
    assert list(results.errors) == [13] and results.success.sum() == 20
    np.testing.assert_allclose(results.values["c"], np.where(S[:, 0], Y.mean(axis=1), np.nan), rtol=1e-10)


def test_the_command_line_compiles_on_the_workers(client, tmp_path, capsys):
    (model := tmp_path / "m.fo").write_text(LOGISTIC.format(logistic_shards(tmp_path)))
    assert run(["solve", str(model), "--scheduler", client.scheduler.address, "--method", "drsom", "--json"]) == 0
    stacked = fodsl.load(model).solve(backend="numpy")
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["values"]["w"], stacked.values["w"], atol=1e-6)


def test_what_travels_does_not_grow_with_the_rows(client, tmp_path, monkeypatch):
    sizes, send = [], sites.on_every_worker

    def measured(*arguments):
        found = send(*arguments)
        sizes[-1] = max(sizes[-1], len(pickle.dumps((arguments[2:], found))))
        return found

    monkeypatch.setattr(sites, "on_every_worker", measured)
    for rows in (30, 3000):
        sizes.append(0)
        assert fodsl.parse(DECAY.format(decay_shards(tmp_path, [rows] * 4))).solve(backend="numpy", client=client).fit
    assert sizes[1] <= sizes[0] + 16 < 8 * 3000  # a count takes a byte more as it grows


def test_each_site_reads_files_that_only_it_has(client, tmp_path):
    folders = client.run(os.getcwd)
    try:
        for k, worker in enumerate(folders):
            (folder := tmp_path / f"site{k}").mkdir()
            write_table(folder / f"own{k}.csv", y=[[1, 2, 3], [10]][k])
            client.run(os.chdir, folder, workers=[worker])
        model = fodsl.parse('data y from "own*.csv"\nvar c\nfit y ~ c')
        assert model.solve(backend="numpy", client=client).values["c"] == pytest.approx(4)
        write_table(folder / "own0.csv", y=[4, 5, 6])
        with pytest.raises(fodsl.DataError, match=r"different files called own0\.csv"):
            model.solve(backend="numpy", client=client)
    finally:
        client.run(os.chdir, min(folders.values()))


def test_models_and_shards_that_are_refused(client, tmp_path):
    pattern = decay_shards(tmp_path)
    with pytest.raises(fodsl.ModelError, match="does not split over rows"):
        fodsl.parse(f'data y from "{pattern}"\nvar c\nminimize norm(y - c)').solve(client=client)
    with pytest.raises(fodsl.ModelError, match="certify needs all the rows"):
        fodsl.parse(DECAY.format(pattern)).solve(client=client, certify=True)
    write_table(tmp_path / "decay9.csv", t=[1, 2], z=[3, 4])
    with pytest.raises(fodsl.DataError, match=r'decay9.csv has no column "y"'):
        fodsl.parse(DECAY.format(pattern)).solve(client=client)


def test_a_worker_with_another_version_or_none(client, monkeypatch):
    def hide():
        sys.hidden_fodsl, sys.modules["fodsl"] = __import__("fodsl"), None

    def restore():
        sys.modules["fodsl"] = sys.hidden_fodsl

    model, worker = fodsl.parse(HIMMELBLAU), min(client.nthreads())
    client.run(hide, workers=[worker])
    try:
        with pytest.raises(fodsl.ModelError, match=f"not installed on the worker {worker}"):
            model.solve(starts=2, client=client)
    finally:
        client.run(restore, workers=[worker])
    monkeypatch.setattr(cluster, "VERSION", "99.0")
    with pytest.raises(fodsl.ModelError, match=r"has version .* and this is version 99\.0"):
        model.solve(starts=2, client=client)


@pytest.mark.parametrize("listening", [False, True])
def test_a_scheduler_that_does_not_answer(listening, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    (tmp_path / "m.fo").write_text(HIMMELBLAU)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert run(["solve", str(tmp_path / "m.fo"), "--starts", "2", "--scheduler", address]) == 2
    assert capsys.readouterr().err.startswith(f"error: no Dask scheduler answered at {address}")


def test_a_killed_worker_loses_no_group(client, tmp_path):
    decay_groups(tmp_path / "runs.csv", [f"g{k}" for k in range(60)])
    spec = ProblemSpec(fodsl.parse(DECAY.format(tmp_path / "runs.csv"))._parsed, backend="numpy")
    spread = Execution(by="sample", client=client, progress=lambda done, _: done == 2 and kill_a_worker(client))
    before = set(client.nthreads())
    remote = solve_groups(spec, Request(Settings()), spread)
    assert answers(remote) == answers(solve_groups(spec, Request(Settings()), Execution(by="sample", jobs=1)))
    assert not before <= set(client.nthreads())


def test_a_killed_worker_loses_no_shard(client, tmp_path):
    """Its shards move to the other worker, so the run is also one with fewer workers."""
    model, before = fodsl.parse(DECAY.format(decay_shards(tmp_path))), set(client.nthreads())
    remote = model.solve(
        backend="numpy", client=client, callback=lambda at: at.iteration == 2 and kill_a_worker(client)
    )
    assert answers(remote) == answers(model.solve(backend="numpy", jobs=2, callback=lambda _: None))
    assert not before <= set(client.nthreads())
