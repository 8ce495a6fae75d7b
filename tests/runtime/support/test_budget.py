"""Counted work decides what a search does, and the wall clock can only stop it."""

import itertools
from dataclasses import replace

import pytest
from support.clocks import set_clock, slower_by
from support.models import plant, solved

import dsps
from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.methods import choice
from dsps.runtime.support import thread_pool
from dsps.runtime.support.budget import Budget

BLOWUP = "state x\nperiod 2\ninitial x in [1.2, 1.3]\nsafe x >= -100\nder(x) = -x + x^2"
STIFF = """state x, y
period 1
initial x, y in [0.1, 0.2]
safe x, y in [-1, 1]
der(x) = -3000*(x - y^2) - x^3
der(y) = -0.01*y + 0.001*sin(x)"""


def test_a_stage_ends_by_its_count_alone(monkeypatch):
    now = [0.0]
    set_clock(monkeypatch, lambda: now[0])
    whole = Budget(10)
    stage, now[0] = whole.part(1), 9.0
    spend(0.75)
    assert (stage.seconds_left, whole.seconds_left) == (0.25, 9.25)
    spend(0.25)
    assert (stage.stop_reason, whole.stop_reason, whole.ran_late) == ("time_limit", None, False)
    later, now[0] = whole.part(5), 10.0
    assert later.stop_reason == "time_limit" and whole.ran_late and whole.part(0, grace=1).seconds_left == 1


def test_work_that_takes_no_budget_is_cut_short_at_its_next_count(monkeypatch):
    set_clock(monkeypatch, lambda: 0.0)
    done = []
    with Budget(1).cutting_short():
        for step in range(9):
            spend(0.3)
            done.append(step)
    spend(1)
    assert done == [0, 1, 2]


@pytest.mark.parametrize(
    ("name", "method", "seconds"),
    [
        ("cart_pole_free", "funnel", 1.5),
        ("boost_converter", "pave", 0.2),
        ("pendulum", "pave", 0.2),
        ("truck", "polytope", 1.5),
        ("predator_prey", "sos", 0.3),
        ("slow_drift", "vi", 0.02),
    ],
)
@pytest.mark.thorough
def test_neither_load_nor_threads_change_a_search_that_runs_out_of_work(name, method, seconds, monkeypatch):
    """The default is cut down so far that it binds."""
    monkeypatch.setitem(choice.SECONDS, method, seconds)
    monkeypatch.setattr(choice, "_schedule_of", lambda _: [choice.Option(method, "")])
    found = []
    for slowness, threads in ((0.1, 1), (3, 3)):
        set_clock(monkeypatch, slower_by(slowness))
        monkeypatch.setattr(thread_pool, "core_count", lambda threads=threads: threads)
        result = dsps.solve(plant(name))
        found.append(({**result.to_dict(), "seconds": 0}, result.contains(result._dynamics.safe_points(64)).tolist()))
    assert found[0] == found[1] and result.volume > 0
    assert result.stopped_by == "time_limit" or result.seconds > 0.3 * seconds


@pytest.mark.parametrize("method", ["pave", "funnel", None])
def test_a_users_limit_holds_by_the_wall_clock_and_the_result_says_so(method, monkeypatch):
    set_clock(monkeypatch, slower_by(100))
    result = dsps.solve(plant("balance"), method, time_limit=10)
    assert result.stopped_by == "time_limit" and "another run may differ" in " ".join(result.warnings)
    assert 8 < result.seconds < 15


@pytest.mark.parametrize(("text", "candidate"), [(BLOWUP, None), (STIFF, None), (STIFF, "x^2 + y^2 <= 0.25")])
def test_verify_keeps_to_its_limit_where_a_flow_is_dear(text, candidate, monkeypatch):
    set_clock(monkeypatch, lambda: 0.0)
    model, counting = dsps.loads(text), Budget()
    dsps.verify(model, candidate, time_limit=0.5)
    assert 0.1 < counting.spent < 0.75


def test_a_step_that_cannot_list_the_disturbances_is_left_out():
    model = dsps.loads(
        "state x, y\ndisturbance d[10] in {-0.01, 0.01}\ninitial x in [0, 1] and y == 0\n"
        "safe x in [-1, 1] and y in [-0.5, 1]\nx' = x - 0.5*y\ny' = 0.3*x + 0.3*y + ones(1, 10)*d"
    )
    assert dsps.verify(model, time_limit=1).status in ("proved", "unknown")


def test_a_time_limit_ends_the_check_of_a_saved_paving(monkeypatch):
    """One box of this flow takes the checker thousands of parts."""
    result = replace(solved("predator_prey", "pave"), model=dsps.loads(STIFF))
    readings = itertools.count()
    set_clock(monkeypatch, lambda: next(readings))
    verdict = dsps.verify(result, time_limit=3)
    assert (verdict.status, verdict.reason) == ("unknown", "the time limit ended the check of the proof")
