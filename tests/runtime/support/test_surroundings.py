"""Memory limits, Ctrl-C, the time limit and the kernel cache."""

import math
import os
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest
from support.models import example

import dsps
from dsps.compiler.targets.sos.program import Formulation
from dsps.runtime.methods.sos import interior_point
from dsps.runtime.methods.sos.backends import choose_backend
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.simulation import open_loop
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.memory import free_memory, room_in_groups
from dsps.runtime.support.worker_process import WorkerProcess

V2 = "42 32 0:39 / /sys/fs/cgroup rw shared:1 - cgroup2 cgroup2 rw"
V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory"
TREES = {
    "none": ("", "", {}, math.inf),
    "v2_unlimited": ("0::/", V2, {"memory.max": "max", "memory.current": 5}, math.inf),
    "v2_in_use": ("0::/", V2, {"memory.max": 1000, "memory.current": 300}, 700),
    "v2_high": ("0::/", V2, {"memory.max": "max", "memory.high": 400}, 400),
    "v2_cached_files": (
        "0::/",
        V2,
        {"memory.max": 1000, "memory.current": 900, "memory.stat": "anon 100\nactive_file 300\ninactive_file 500"},
        900,
    ),
    "v2_parent_binds": (
        "0::/a/b",
        V2,
        {"a/b/memory.max": 800, "a/memory.max": 1000, "a/memory.current": 600, "c/memory.max": 1},
        400,
    ),
    "v1_nested": (
        "4:memory:/job\n1:cpu:/other\n0::/",
        V1.format("/"),
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/job/memory.limit_in_bytes": 1000,
            "memory/job/memory.usage_in_bytes": 400,
            "memory/job/memory.stat": "inactive_file 7\ntotal_inactive_file 100",
        },
        700,
    ),
    "v1_container": (
        "4:memory:/docker/1/job",
        V1.format("/docker/1"),
        {"memory/memory.limit_in_bytes": 1000, "memory/job/memory.limit_in_bytes": 500},
        500,
    ),
    "no_proc": ("", "", {"memory.max": 1000}, 1000),
    "garbage": ("?", "- - -", {"memory.max": "-", "memory.stat": "x"}, math.inf),
}


@pytest.mark.parametrize("tree", TREES)
def test_the_room_in_control_groups(tmp_path, tree):
    groups, mounts, files, room = TREES[tree]
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **contents}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert room_in_groups(tmp_path) == room


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="the system has no such limit")
def test_the_room_under_ulimit():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 10**8, before[1]))
    try:
        assert free_memory() == pytest.approx(1e8, rel=0.1)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)


def test_ctrl_c_stops_a_run_and_the_one_around_it():
    outer, inner = Budget(), Budget()
    with outer.catching_interrupts(), inner.catching_interrupts():
        signal.raise_signal(signal.SIGINT)
        with suppress(dsps.SolveError):
            inner.part(1.0).require_time("the end")
        assert outer.stop_reason == inner.stop_reason == "interrupt"
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("solver", ["scs", "clarabel", "sampled"])
@pytest.mark.parametrize("by_ctrl_c", [True, False])
def test_a_solver_that_cannot_poll_is_stopped(solver, by_ctrl_c, monkeypatch):
    monkeypatch.setattr(interior_point, "_MOST_UNPOLLED_WORK", 0)
    program, children = Formulation(example("predator_prey"), {}).program(10), psutil.Process().children()
    budget = Budget(None if by_ctrl_c else 1e-6)
    with budget.catching_interrupts(), pytest.raises(dsps.SolveError, match="stopped by") as failure:
        if by_ctrl_c:
            signal.raise_signal(signal.SIGINT)
        choose_backend(solver).solve(program, budget)
    assert failure.value.was_interrupted == by_ctrl_c == (budget.stop_reason == "interrupt")
    assert set(psutil.Process().children()) <= set(children)


def test_the_sampled_solver_gives_the_same_answer_in_another_process(monkeypatch):
    program = Formulation(example("predator_prey"), {}).program(4)
    here = interior_point.solve(program, Budget())
    monkeypatch.setattr(interior_point, "_MOST_UNPOLLED_WORK", 0)
    assert interior_point.solve(program, Budget()).coefficients == pytest.approx(here.coefficients)


def test_another_process_is_reused_and_its_death_is_a_solver_failure():
    apart = WorkerProcess()
    first = list(apart.items(map, (os.getpgid, [0]), Budget()))
    assert first == list(apart.items(map, (os.getpgid, [0]), Budget())) != [os.getpgid(0)]
    with pytest.raises(dsps.SolveError, match="ended with status 9"):
        list(apart.items(os._exit, (9,), Budget()))
    with pytest.raises(dsps.SolveError, match="ValueError"):
        list(apart.items(int, ("x",), Budget()))


def test_polling_does_not_change_a_simulation(monkeypatch):
    model = dsps.loads("state x\nsafe x in [-1, 1]\nx' = x + 1/128")
    monkeypatch.setattr(open_loop, "_POLL_SECONDS", 1e-5)
    run = open_loop.EscapeSearch(Dynamics(model)).worst_from(np.zeros(1))
    assert run.escaped and run.states[:, 0].tolist() == [step / 128 for step in range(130)]


KERNEL = """
import pathlib, sys
from dsps.runtime.numerics.jit import kernel

def triple(x):
    return 3 * x

def compilations():
    fresh = kernel(triple)
    assert (fresh(2), fresh(0.5)) == (6, 1.5)
    return sum(fresh.stats.cache_misses.values())

def flipped(data):
    return data[:600] + bytes(255 - byte for byte in data[600:608]) + data[608:]

assert (compilations(), compilations()) == (2, 0)
for suffix in ("nbc", "nbi"):
    for damage in (lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data[::-1], flipped):
        for path in pathlib.Path(sys.argv[1]).rglob(f"*.{suffix}"):
            path.write_bytes(damage(path.read_bytes()))
        assert compilations() > 0 or (suffix, damage) == ("nbi", flipped)
        assert compilations() == 0
first, second = pathlib.Path(sys.argv[1]).rglob("*.nbc")
first.write_bytes(second.read_bytes())
assert compilations() == 1
"""


@pytest.mark.thorough
def test_a_damaged_kernel_cache_is_rebuilt_silently(tmp_path):
    (script := tmp_path / "kernels.py").write_text(KERNEL)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, script, tmp_path], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
