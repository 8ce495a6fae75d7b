"""`verify(model)`, against answers that are known or are worked out here."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest
from click.testing import CliRunner
from support.models import ROOT, plant

import dsps
from dsps.cli.result_commands import verify as verify_command
from dsps.runtime.methods.initial_set.members import InitialSet, Member
from dsps.runtime.methods.initial_set.refutation import Refuter
from dsps.runtime.methods.initial_set.stepping import checked_length
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.simulation.trajectory import Trajectory
from dsps.runtime.support.budget import Budget

OBSTACLE = ROOT / "examples" / "obstacle.dsps"
SPRING = "state x, v\nx' = x + 0.1*v\nv' = v - 0.1*(x + 0.5*v)\n"
SHAKEN = "state x, v\ndisturbance w in [-1, 1]\nx' = x + 0.1*v\nv' = v - 0.1*(x + 0.5*v) + 0.06*w\n"
CART = "state x, v\ncontrol u in [-1, 1]\nx' = x + 0.1*v\nv' = v + 0.1*u\nsafe x in [-1, 1]\n"
CYCLE = """state x, y
let r = x^2 + y^2
x' = (0.8*x - 0.6*y)*(1.3 - 0.3*r)
y' = (0.6*x + 0.8*y)*(1.3 - 0.3*r)
safe x, y in [-1.5, 1.5] and r >= 0.1
"""
SWITCH = "state x\nmode far when x >= 1 { x' = -0.9*x }\nmode near otherwise { x' = 0.9*x }\nsafe x in [-2, 3]\n"
WHEEL = "state t\nperiodic t in [-pi, pi]\nt' = t - 0.5*sin(t - 2)\nsafe t <= -1 or t >= 0\n"


def verdict_on(text):
    return dsps.verify(dsps.loads(text), time_limit=60)


@pytest.mark.thorough
def test_obstacle_is_proved_for_the_samples():
    verdict = dsps.verify(plant("obstacle"), time_limit=60)
    assert verdict.status == "proved"
    assert "between samples" in verdict.not_checked[0]


def test_the_command_refutes_obstacle_with_a_run_into_the_block():
    outcome = CliRunner().invoke(verify_command, [str(OBSTACLE), "--set", "x0=0", "--set", "y0=-1.5", "--json"])
    report = json.loads(outcome.stdout)
    (x, y), steps = report["counterexample"]["start"], report["counterexample"]["steps"]
    assert (outcome.exit_code, report["status"]) == (1, "refuted")
    assert x**2 + (y + 1.5) ** 2 <= 0.16
    for _ in range(500 * len(steps)):
        x, y = x + 1e-4 * y, y + 1e-4 * (-x + x**3 / 3 - y)
    assert [x, y] == pytest.approx(steps[-1]["state"], abs=1e-3)
    assert -1.4 < x < -0.6 and -1.4 < y < -0.6


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(SPRING + "safe x <= 1\ninitial x in [0.1, 0.1] and v in [0.3, 0.3]", id="point, no box"),
        pytest.param(SPRING + "safe x, v in [-1, 1]\ninitial x in [0, 1] and v in [0, 0]", id="at rest on the border"),
        pytest.param(SPRING + "safe x, v in [-1, 1]\ninitial 0.3 <= x + v <= 0.3 and x in [0, 0.7]", id="slanted line"),
        pytest.param(CYCLE + "initial x in [0.5, 0.7] and y in [0, 0.2]", id="cycle"),
        pytest.param(CART + "initial x, v in [-0.5, 0.5]", id="controls"),
        pytest.param(SWITCH + "initial x in [0.5, 2.2]", id="guards"),
        pytest.param(WHEEL + "initial t in [-pi, -2]", id="across the seam"),
        pytest.param("state x\nx' = x - 1e-5*(x + x^3)\nsafe x in [-2, 2]\ninitial x in [1, 1.5]", id="slow"),
        pytest.param("state x\nx' = x + 1\nsafe x >= 0\ninitial x in [0, 1]", id="drift"),
    ],
)
def test_safe_starts_are_proved(text):
    verdict = verdict_on(text)
    assert verdict.status == "proved", verdict.reason


@pytest.mark.parametrize(
    ("text", "is_doomed"),
    [
        (SPRING + "safe x, v in [-1, 1]\ninitial x^2 + v^2 <= 1.0001", lambda x, v: max(abs(x), abs(v)) > 1),
        (SPRING + "safe x <= 1\ninitial x in [0, 1] and v in [0, 1e-6]", lambda x, v: x + 0.1 * v > 1),
        (SPRING + "safe x >= -0.9\ninitial 0.7 <= (x - 1.5)^2 + v^2 <= 0.7", lambda x, v: x > 1.5),
        (CART + "initial x in [0, 0.5] and v in [0, 1.2]", lambda x, v: x + sum(np.arange(v, 0, -0.1)) / 10 > 1),
        (SWITCH + "initial x in [0.5, 2.23]", lambda x: 0.9 * x > 2),
        ("state x\nx' = sqrt(x) - 0.5\nsafe x in [-3, 3]\ninitial x in [1, 2]", lambda x: 1 <= x <= 2),
        ("state x\nx' = x + 5e-5*(3 - x)\nsafe x <= 2\ninitial x in [0, 0.5]", lambda x: 0 <= x <= 0.5),
    ],
    ids=["partly outside", "leaves at once", "circle", "controls", "guards", "undefined", "slow"],
)
def test_an_unsafe_start_is_found(text, is_doomed):
    verdict = verdict_on(text)
    assert verdict.status == "refuted", verdict.reason
    assert is_doomed(*verdict.counterexample["start"])


@pytest.mark.parametrize(("size", "shape"), [(2, "box"), (2, "ball"), (12, "box")])
@pytest.mark.parametrize(("margin", "status"), [(1.02, "proved"), (0.98, "refuted")])
def test_a_linear_plant_turns_at_its_true_peak(size, shape, margin, status):
    signs = np.random.default_rng(size).choice([-1, 1], size - 1)
    matrix = 0.5 * np.eye(size) + np.diag(signs * 1.25 ** (2 / size) * (1 if size == 2 else 0.6), 1)
    rows = [np.linalg.matrix_power(matrix, step)[0] for step in range(200)]
    peak = np.linalg.norm(rows, 1 if shape == "box" else 2, axis=1).max()
    initial = "x in [-1, 1]" if shape == "box" else "transpose(x)*x <= 1"
    bound = f"{margin * peak:.6f}"
    text = f"state x[{size}]\nx' = {matrix.tolist()}*x\nsafe x[1] in [-{bound}, {bound}]\ninitial {initial}"
    assert verdict_on(text).status == status


def test_a_resonance_is_refuted_by_a_run_that_replays_exactly():
    """No constant disturbance takes x beyond 1.1."""
    run = verdict_on(SHAKEN + "safe x in [-1.2, 1.2]\ninitial x, v in [-0.1, 0.1]").counterexample
    x, v = map(Fraction, run["start"])
    for step in run["steps"]:
        w = Fraction(step["disturbance"]["w"])
        assert abs(w) <= 1
        x, v = x + v / 10, v - (x + v / 2) / 10 + w * Fraction(6, 100)
    assert abs(x) > Fraction(12, 10)
    assert verdict_on(SHAKEN + "safe x in [-2.5, 2.5]\ninitial x, v in [-0.1, 0.1]").status == "proved"


@pytest.mark.parametrize(("push", "length"), [(1.0, 2), (0.5, None), (1.5, None)])
def test_the_check_refuses_a_run_that_stays_or_that_cheats(push, length):
    model = dsps.loads("state x\ndisturbance w in [-1, 1]\nx' = x + w\nsafe x in [-1, 1]")
    modes, start = (model.modes[0].name,) * 2, np.zeros(1)
    run = Trajectory(model, np.array([[0.0], [1.0], [2.0]]), modes, ({"w": push},) * 2, np.zeros((2, 0)), True)
    assert checked_length(model, Member(start, start, start), run, Budget()) == length


def test_an_unsafe_start_on_a_curve_with_no_rational_point_is_named():
    verdict = verdict_on(SPRING + "safe x in [-3, 1] and v in [-3, 3]\ninitial x^2 + v^2 == 3")
    x, v = verdict.counterexample["start"]
    assert "is not safe" in verdict.reason and not verdict.counterexample["steps"]
    assert x > 1 and x**2 + v**2 == pytest.approx(3)


@pytest.mark.parametrize(("length", "is_doubted"), [(2, True), (3, False)])
def test_a_run_that_leaves_sooner_than_the_true_one_is_not_called_checked(length, is_doubted):
    model = dsps.loads("state x\nx' = x + 1\nsafe x in [-1, 2]\ninitial x == 0")
    states, modes = np.linspace(0, 3, length + 1)[:, None], (model.modes[0].name,) * length
    run = Trajectory(model, states, modes, ({},) * length, np.zeros((length, 0)), True)
    refuter = Refuter(Dynamics(model), InitialSet(model, model.initial))
    verdict = refuter._checked(Member(*[states[0]] * 3), run, False, Budget())
    assert (verdict.status, bool(verdict.not_checked)) == ("refuted", is_doubted)


def test_unknown_says_which_part():
    """Beyond 1 the runs grow for ever, and stay safe."""
    verdict = verdict_on("state x, y\nx' = x^3\ny' = y/2\nsafe x >= y^2 - 2\ninitial x in [0, 1.25] and y in [0, 1]")
    part = verdict.undecided
    assert verdict.status == "unknown" and part["why"] in verdict.reason
    assert part["share"] == pytest.approx(0.2, abs=0.03)
    assert 0.95 < part["low"][0] <= 1 <= part["example"][0] <= part["high"][0] == 1.25


def test_no_time_gives_unknown():
    verdict = dsps.verify(plant("obstacle"), time_limit=1e-6)
    assert (verdict.status, verdict.undecided["share"]) == ("unknown", 1)
    assert "time" in verdict.undecided["why"]


def test_trimming_a_cell_loses_no_member():
    model = dsps.loads(SPRING + "safe x <= 9\ninitial x^2 + v^2 <= 1")
    starts, generator = InitialSet(model, model.initial), np.random.default_rng(0)
    for angle in generator.uniform(0, math.tau, 20):
        member = 0.999 * np.array([[math.cos(angle), math.sin(angle)]])
        low, high = starts.trimmed(member - generator.random(2), member + generator.random(2))
        assert len(low) == 1 and (low <= member).all() and (member <= high).all()
    assert starts.trimmed(np.array([[0.9, 0.0]]), np.array([[1.0, 1.0]]))[1][0, 1] <= 0.5


def test_a_model_with_nothing_to_verify_is_told_both_ways():
    with pytest.raises(dsps.InputError, match=r"needs a candidate.*`initial"):
        dsps.verify(dsps.loads(SPRING + "safe x <= 1"))


def test_an_equality_fixes_a_start():
    assert verdict_on(SPRING + "safe x, v in [-1, 1]\ninitial x in [0, 1] and v == 0").status == "proved"
    assert verdict_on(SPRING + "safe x <= 1\ninitial x == 1 and v == 0.25").counterexample["start"] == [1, 0.25]


@pytest.mark.parametrize(("starts", "status"), [("t in [3, 3.3]", "proved"), ("t in [3, 3.6]", "refuted")])
def test_starts_beyond_a_periodic_range_are_wrapped(starts, status):
    text = "state t\nperiodic t in [-pi, pi]\nt' = t + 0.3*sin(t)\nsafe t >= 2 or t <= -2.8\ninitial "
    assert verdict_on(text + starts).status == status


@pytest.mark.parametrize(
    ("lines", "status"),
    [
        ("periodic t in [0, 360]; t' = 0.5*t + 20; safe t <= 100; initial t in [-1e-7, 10]", "refuted"),
        ("periodic t in [0, 360]; t' = 0.5*t + 90; safe t >= 1; initial t in [-10, 0]", "refuted"),
        ("periodic t in [-pi, pi]; t' = 0.5*t; safe t <= 1; initial t in [-pi, 0]", "proved"),
    ],
)
def test_no_sliver_at_a_seam_is_lost_or_gained(lines, status):
    assert verdict_on(f"state t; {lines}").status == status
