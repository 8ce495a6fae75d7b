"""Real processes that die, hang and compile, and a real Dask cluster over loopback."""

import json
import math
import subprocess
import sys
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import numpy as np
import psutil
import pytest
from support.models import ROOT
from support.sweeps import PLANT, call_a_kernel, misbehave, volume, workers_of

import dsps
from dsps.runtime.methods.initial_set import batches
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.pool import pool as pools
from dsps.runtime.support.pool import tasks
from dsps.runtime.support.pool.executors import local_pool
from dsps.runtime.support.thread_pool import core_count

UNGUARDED_SCRIPT = """
import json, signal, sys
sys.path.append(sys.argv[1])
import dsps
from support.sweeps import workers_of

def meddle(event):
    if event.stage.startswith("1 of"):
        workers_of()[0].kill()
    if event.stage.startswith("3 of"):
        signal.raise_signal(signal.SIGINT)

print("started")
rows = dsps.sweep(dsps.load("m.dsps"), {"gain": "1:40:40"}, workers=1, out="t.csv", progress=meddle)
print(json.dumps([rows, rows.unfinished, len(workers_of())]))
"""


@pytest.mark.thorough
def test_a_killed_worker_loses_nothing_and_ctrl_c_keeps_the_finished_rows(tmp_path):
    (tmp_path / "m.dsps").write_text(PLANT)
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    printed = subprocess.check_output([sys.executable, "script.py", ROOT / "tests"], cwd=tmp_path)
    _, report = printed.splitlines()
    rows, unfinished, left_running = json.loads(report)
    assert len(rows) >= 3 and unfinished == 40 - len(rows) > 0 and not left_running
    assert [row["volume"] for row in rows] == pytest.approx([volume(gain + 1) for gain in range(len(rows))])
    assert len((tmp_path / "t.csv").read_text().splitlines()) == 1 + len(rows)


@pytest.mark.thorough
def test_a_process_that_keeps_dying_or_hangs_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "_TRIES", 2)
    before = workers_of()
    with local_pool(1, None) as pool:
        ((_, dead),) = pool.outcomes(misbehave, tmp_path / "log", ["die"], Budget())
        assert "status 9" in dead.reason and (tmp_path / "log").read_text() == "die\ndie\n"
        ((_, hung),) = pool.outcomes(misbehave, tmp_path / "log", ["hang"], Budget(), patience=0.3)
        assert hung.is_overdue and not dead.is_overdue and set(workers_of()) <= set(before)


@pytest.mark.thorough
def test_workers_share_the_cores_and_one_compiling(tmp_path):
    notices = []
    with local_pool(2, notices.append) as pool:
        outputs = [output for _, output in pool.outputs(call_a_kernel, str(tmp_path), [0, 1], Budget())]
    assert sorted(compiled for compiled, _ in outputs) == [0, 1]
    assert all(max(threads) <= max(core_count() // 2, 1) for _, threads in outputs)
    assert ["Compiling" in notice.stage for notice in notices] == [True]


@contextmanager
def loopback_cluster(**more):
    from distributed import Client, LocalCluster

    # With no dashboard Dask still serves its health over HTTP, so that gets an address too.
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": http}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options, **more) as local, Client(local) as client:
        yield client


@pytest.fixture(scope="module")
def cluster():
    with loopback_cluster() as client:
        yield client


def tasks_done(cluster):
    scheduler = cluster.cluster.scheduler
    return sum(prefix.state_counts["memory"] for prefix in scheduler.task_prefixes.values())


@pytest.mark.thorough
def test_a_sweep_on_dask_outlives_its_worker(cluster, monkeypatch):
    monkeypatch.setattr(pools, "_DESERTED_SECONDS", math.inf)
    (pid,) = cluster.run(lambda: psutil.Process().pid).values()

    def kill_the_worker(event):
        if event.stage.startswith("1 of"):
            psutil.Process(pid).kill()

    rows = dsps.sweep(dsps.loads(PLANT), {"gain": "1:6:6"}, cluster, progress=kill_the_worker)
    assert [row["volume"] for row in rows] == pytest.approx([volume(gain) for gain in range(1, 7)])
    assert not rows.warnings and tasks_done(cluster) >= 6


@pytest.mark.thorough
def test_a_sweep_whose_last_worker_is_gone_ends_on_this_machine(monkeypatch):
    monkeypatch.setattr(pools, "_DESERTED_SECONDS", 0)
    said = []

    def end_the_worker(event):
        said.append(event.stage)
        if event.stage.startswith("0 of"):
            client.cluster.scale(0)
            client.cluster.sync(client.cluster._correct_state)

    with loopback_cluster(processes=False, protocol="tcp", worker_dashboard_address="127.0.0.1:0") as client:
        rows = dsps.sweep(dsps.loads(PLANT), {"gain": 2}, client, progress=end_the_worker)
    assert rows[0]["volume"] == pytest.approx(volume(2))
    assert "no worker left" in rows.warnings[0] and rows.warnings[0] in said


def test_a_query_on_dask_keeps_its_order(cluster, cli):
    dsps.solve(dsps.loads(PLANT, {"gain": 3})).save("r.npz")
    heights = [f"{y:.2f}" for y in np.random.default_rng(0).uniform(-0.5, 0.5, 201)]
    Path("points.csv").write_text("x,y\n" + "".join(f"0,{y}\n" for y in heights))
    before = tasks_done(cluster)
    outcome = cli("query", "r.npz", "points.csv", "--json", "--scheduler", cluster.scheduler.address)
    expected = ["inside" if abs(Fraction(y)) <= Fraction("0.3") else "outside" for y in heights]
    assert json.loads(outcome.stdout)["status"] == expected
    assert tasks_done(cluster) > before and not outcome.stderr


@pytest.mark.thorough
def test_cells_on_dask_fare_as_they_do_here(cluster, monkeypatch):
    shared_out, agreements = batches._shared_out, []

    def compare(funnel, low, high, *rest):
        there = shared_out(funnel, low, high, *rest)
        agreements.append(np.array_equal(there[:2], funnel.follow(low, high)[:2]))
        return there

    monkeypatch.setattr(batches, "_shared_out", compare)
    monkeypatch.setattr(batches, "_WORTH_SENDING", 8)
    model = dsps.loads(
        "state x, v\nx' = x + 0.1*v\nv' = 0.95*v - 0.1*x\nsafe x, v in [-1, 1]\ninitial x^2 + v^2 <= 0.9"
    )
    before = tasks_done(cluster)
    assert dsps.verify(model, executor=cluster.get_executor(), time_limit=1e6).status == "proved"
    assert len(agreements) > 1 and all(agreements) and tasks_done(cluster) > before


def test_only_an_initial_set_is_verified_on_an_executor():
    with pytest.raises(dsps.InputError, match="initial"):
        dsps.verify(dsps.loads(PLANT), "x <= 1", executor="tcp://127.0.0.1:1")
