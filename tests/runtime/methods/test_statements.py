"""Every sentence of a result is true, and advice can be followed."""

import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from support.models import example

import dsps
from dsps.compiler.targets.affine import affine_system
from dsps.runtime.methods import choice, messages
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.outcome import Outcome, outcome_of
from dsps.runtime.methods.pave.drift import plan_for_drift
from dsps.runtime.methods.pave.search import PavingSearch, Tolerance
from dsps.runtime.methods.polytope import explicit as polytopes
from dsps.runtime.methods.polytope.search import iteration
from dsps.runtime.methods.polytope.search.infeasibility import unstable_eigenvalue
from dsps.runtime.methods.vi import solver as value_iteration
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.program import CodeLayout
from dsps.runtime.numerics.volumes import Volume
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError
from dsps.runtime.support.thread_pool import ThreadPool

SLAB = """
    state x, v
    let u = -x - 2*v
    safe x, v in [-BIG, BIG] and -0.1 <= u <= 0.1
    x' = x + 0.1*v
    v' = v + 0.1*u
"""
FREE_SPEED = "state x, v\nsafe x in [-1, 1] and v in [-BIG, BIG]\nx' = x + 0.5*v\nv' = 0.5*v - 0.3*x"
CART = "state x, v\ncontrol u in [-1, 1]\nsafe x in [-1, 1] and v in [-BIG, BIG]\nx' = x + 0.5*v\nv' = v + 0.5*u"
STRONG_CART = """
    state x, v
    control u in [-BIG, BIG]
    disturbance w in [-0.1, 0.1]
    safe x in [-1, 1] and v in [-BIG, BIG]
    x' = x + 0.5*v + w
    v' = v + 0.5*u
"""
RUNAWAY = "state x\ncontrol u in [-1, 1]\nsafe x in [-BIG, BIG]\nx' = 1.5*x + u"
ONE_SIDED = "state x, v\nsafe x in [2, 4] and v in [-1, BIG]\nx' = 1.5 + 0.5*x + v\nv' = 0.5*v"
GUARDED = """
    state x, v
    safe x in [-1, 1] and v in [-BIG, BIG]
    mode a when x <= 0 { x' = 0.5*x + v; v' = 0 }
    mode b otherwise { x' = 0.25*x + v; v' = 0 }
"""
SEGMENT = "state x, y\nsafe x, y in [0, 1] and x + y <= 1 and x + y >= 1\nx' = (x + y)/2\ny' = (x + y)/2"
REPEATED_ROOT = """
    state a, b, c, d, e, f
    param r = 0.999
    safe a, b, c, d, e, f in [-1, 1]
    a' = 6*r*a - 15*r^2*b + 20*r^3*c - 15*r^4*d + 6*r^5*e - r^6*f
    b' = a; c' = b; d' = c; e' = d; f' = e
"""
HEIGHT = """
    state z, v
    control a in [-5, 5]
    safe z in [-1.25, 1.25] and v in [-5, 5]
    z' = z + 0.1*v + 0.005*a
    v' = v + 0.1*a
"""


def sized(text, big):
    return dsps.loads(text.replace("BIG", big))


def words(result):
    return " ".join([*result.warnings, *result.notes])


def assert_claims_no_emptiness(result):
    assert outcome_of(result) is not Outcome.NO_STATE
    assert not re.search("provably empty|maximal set is empty|unstable", words(result))
    assert result.warnings or not result._is_empty


@pytest.mark.parametrize("big", ["1e6", "1e40"])
@pytest.mark.parametrize("text", [SLAB, FREE_SPEED, CART, STRONG_CART, RUNAWAY, ONE_SIDED])
def test_a_box_that_stands_for_no_limit_gives_the_snug_set(text, big):
    snug, large = (dsps.solve(sized(text, size), "polytope") for size in ("20", big))
    assert large.volume == pytest.approx(snug.volume, rel=1e-5) and large.volume > 0
    assert large.outer_volume == pytest.approx(snug.outer_volume, rel=1e-5)
    assert large.maximal == snug.maximal and large.verify()
    corners = snug.vertices
    for stretch, is_inside in ((0.999, True), (1.001, False)):
        points = corners.mean(axis=0) + stretch * (corners - corners.mean(axis=0))
        assert (large.contains(points) == is_inside).all() and (large.may_contain(points) == is_inside).all()


def test_a_large_box_under_guards():
    result = dsps.solve(sized(GUARDED, "1e9"))
    assert result.volume == pytest.approx(4, rel=0.02) and result.verify()  # each x has a range of 2 for v


@pytest.mark.parametrize(("method", "settings"), [("pave", {"gap": 0.01}), ("vi", {"grid": 41})])
def test_a_method_that_is_lost_in_a_large_box_warns(method, settings):
    result = dsps.solve(sized(FREE_SPEED, "1e9"), method, **settings)
    assert_claims_no_emptiness(result)
    assert messages.LOOSE_BOUNDS in " ".join(result.warnings) and result.may_contain([0, 0]).all()


@pytest.mark.parametrize("method", ["pave", "polytope"])
def test_no_volume_is_not_no_state(method):
    result = dsps.solve(dsps.loads(SEGMENT), method, time_limit=2)
    assert_claims_no_emptiness(result)
    assert result.may_contain([[0.5, 0.5], [1, 0]]).all()


def test_an_unstable_model_keeps_its_equilibrium():
    result = dsps.solve(dsps.loads("state x\nsafe x in [-1, 1]\nx' = 1.5*x"), "polytope")
    assert (result.maximal, result.outer_volume) == (False, 0) and "is empty" not in words(result)
    assert result.may_contain([0, 0.1]).tolist() == [True, False]


@pytest.mark.parametrize(("root", "size"), [("0.999", None), ("1", None), ("1.001", pytest.approx(1.001))])
def test_a_repeated_root_is_placed_exactly(root, size):
    assert unstable_eigenvalue(affine_system(dsps.loads(REPEATED_ROOT.replace("0.999", root)))) == size


def test_a_thin_stable_set_is_not_called_unstable_or_empty():
    result = dsps.solve(dsps.loads(REPEATED_ROOT), "polytope")
    assert_claims_no_emptiness(result)
    assert result.outer_volume > 0 and result.may_contain([[0] * 6, [0.999**-k / 2 for k in range(6)]]).all()


@pytest.mark.thorough
def test_a_thin_ellipse_is_no_crash():
    model = dsps.loads("state x, y\nsafe 1e20*(x - y)^2 + (x + y)^2 <= 1\nx' = x/2\ny' = y/2")
    result = dsps.solve(model, "polytope", time_limit=5)
    assert_claims_no_emptiness(result)
    assert result.outer_volume >= np.pi / 2e10


@pytest.mark.parametrize(("update", "is_blamed"), [("0.9*x + w", True), ("0.5*x + 0.9 + w", False)])
def test_disturbances_are_blamed_only_if_a_state_is_safe_without_them(update, is_blamed):
    model = dsps.loads(f"state x\ndisturbance w in [-0.2, 0.2]\nsafe x in [-1, 1]\nx' = {update}")
    result = dsps.solve(model, "polytope")
    assert outcome_of(result) is Outcome.NO_STATE
    assert (messages.TOO_MUCH_NOISE in words(result)) == is_blamed


@pytest.mark.parametrize("drift", ["0.7", "0.11", "0.0301"])
def test_the_steps_to_drive_every_state_out_are_enough(drift):
    result = dsps.solve(dsps.loads(f"state x\nsafe x in [-1, 1]\nx' = x + {drift}"), "polytope")
    assert -1 + int(re.search(r"within (\d+) step", words(result))[1]) * Fraction(drift) > 1


def test_a_search_cut_short_says_how_much_may_be_missing(monkeypatch):
    monkeypatch.setattr(polytopes, "_MOST_FACETS", 18)
    result = dsps.solve(dsps.loads(HEIGHT), "polytope")
    assert result.stopped_by == "size_limit" and "rounding" not in words(result)
    missing = float(re.search(r"up to ([\d.]+)% of the maximal set", " ".join(result.warnings))[1])
    # Braking from speed k/2 takes k steps and a height of k^2/40, and in between the border is straight.
    speeds = np.arange(11) / 2
    maximal = 25 - 2 * sum((speeds[1:] ** 2 + speeds[:-1] ** 2) / 10 / 2 * 0.5)
    assert result.outer_volume >= maximal and missing >= 100 * (1 - result.volume / maximal) > 1


def test_a_solver_that_gives_up_is_reported(monkeypatch):
    def give_up(*_):
        raise SolveError("no answer")

    monkeypatch.setattr(iteration, "irredundant", give_up)
    result = dsps.solve(example("tube_mpc"), "polytope")
    assert (result.stopped_by, result.maximal) == ("solver", False) and result.outer_volume > 6.91
    assert messages.stopped("solver") in result.warnings


def test_the_sweep_cap_is_reported(monkeypatch):
    monkeypatch.setattr(value_iteration, "_MOST_SWEEPS", 3)
    result = dsps.solve(example("slow_drift"), "vi", grid=21)
    assert result.stopped_by == "step_limit" and "may shrink further" in words(result)


def test_the_last_recheck_mends_a_wrong_inner_set():
    model = dsps.loads("state x\nsafe x in [-1, 1]\nx' = x + 0.5")
    with ThreadPool() as workers:
        job = Job(model, {}, Budget(), Dynamics(model), Volume(2.0))
        search = PavingSearch(job, CodeLayout(model), workers, Tolerance(0.01, False), plan_for_drift(model))
        trees = search.inner_eroder.trees
        search._inner = trees.whole_frame((8,))
        assert not len(trees.places(search.confirmed_inner()[0]))


@pytest.mark.parametrize(
    ("text", "method", "advice"),
    [
        ("control u in [-1, 1]\nx' = sin(x) + u", "sos", "pave or vi"),
        ("control u in [-1, 1]\nx' = x + u", "sos", "pave, polytope or vi"),
        ("x' = x^2", "polytope", "pave, sos or vi"),
        ("x' = x/2 + 0*sqrt(x)", "polytope", "pave or vi"),
    ],
)
def test_a_refusal_names_only_methods_that_take_the_model(text, method, advice):
    with pytest.raises(dsps.ModelError) as caught:
        dsps.solve(dsps.loads("state x\nsafe x in [-1, 1]\n" + text), method)
    assert caught.value.diagnostics[0].fix == f"use --method {advice}"


def test_advice_names_no_method_that_refuses_or_has_had_its_turn(monkeypatch):
    assert "Try --method funnel." in dsps.solve(example("cart_pole"), "pave", time_limit=1e-3).notes
    assert (
        "Try --method polytope or sos or funnel." in dsps.solve(example("slow_spiral"), "pave", time_limit=1e-3).notes
    )
    monkeypatch.setitem(choice.SECONDS, "pave", 1e-3)
    result = dsps.solve(dsps.loads(SEGMENT))
    assert "Try --method sos." in result.notes and messages.tried_too("pave", False) in result.notes


def test_a_volume_that_underflows_is_not_an_empty_set():
    assert outcome_of(replace(dsps.solve(example("tube_mpc")), volume=0.0)) is Outcome.SAFE_STATES


@pytest.mark.parametrize(
    ("text", "first_word", "is_settled"),
    [
        (SEGMENT, "inconclusive", False),
        ("state x\nsafe x in [-1, 1]\nx' = 2*x", "proved", False),
        ("state x\nsafe x in [-1, 1]\nx' = x + 1", "proved", True),
    ],
)
def test_the_summary_of_an_empty_set(cli, text, first_word, is_settled):
    Path("m.dsps").write_text(text)
    summary = cli("run", "m.dsps", "--method", "polytope").stdout
    assert f"guarantee  {first_word}:" in summary and ("undecided  nothing" in summary) == is_settled
    assert '"guarantee": "proved"' in cli("run", "m.dsps", "--method", "polytope", "--json").stdout


@pytest.mark.parametrize(("bound", "text"), [(1.2341, "1.24"), (0.3, "0.3"), (9.991e-20, "1e-19"), (0.0, "0")])
def test_a_printed_bound_is_rounded_up(bound, text):
    assert messages.at_most(bound) == text
