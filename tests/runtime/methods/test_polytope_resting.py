"""Plants that rest on a limit, drift or follow, against braking distances and steps in exact arithmetic."""

import ctypes
import shutil
import subprocess
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from support.checks import members

import dsps
from dsps.compiler.targets.affine.form import affine_form_of


def car(inputs="[-5, 2]", safe="x in [0, 100] and v in [0, 30]", speed="v", rate="a", more=""):
    return f"state x, v\ncontrol a in {inputs}\nperiod 0.3\nsafe {safe}\nder(x) = {speed}\nder(v) = {rate}\n{more}"


LAG = (
    "state x, v, a\ncontrol u in [-5, 2]\nsafe x in [0, 20] and v in [0, 5] and a in [-5, 2]\n"
    "der(x) = v\nder(v) = a\nder(a) = 2*(u - a)\nperiod 0.3"
)
# Each with a state at rest on its limits.
PLANTS = {
    "car": (car(), [100, 0]),
    "brake_only": (car("[-5, 0]"), [100, 0]),
    "wall_at_0": (car(safe="x in [-100, 0] and v in [0, 30]"), [0, 0]),
    "upper_limit": (car(safe="x in [0, 100] and v in [-30, 0]"), [0, 0]),
    "limit_of_5": (car(safe="x in [0, 100] and v in [5, 30]", speed="v - 5"), [100, 5]),
    "drag": (car(rate="a - v/10"), [100, 0]),
    "lag": (LAG, [20, 0, 0]),
    "euler_lag": (LAG + " by euler", [20, 0, 0]),
    "two_cars": (
        car(more="state y, w\ncontrol b in [-3, 3]\nsafe y in [0, 20] and w in [0, 5]\nder(y) = w\nder(w) = b"),
        [100, 0, 20, 0],
    ),
    "side_wind": (
        car(more="state y\ncontrol s in [-1, 1]\ndisturbance w in [-0.1, 0.1]\nsafe y in [-1, 1]\ny' = y + s/5 + w"),
        [100, 0, 0],
    ),
    "clock": (car(more="state t\nder(t) = 1\nwindow t in [0, 1]"), [100, 0, 1e9]),
    "open_road": (car(safe="x <= 100 and v in [0, 30]", more="window x in [0, 100]"), [100, 0]),
    "follower": (
        car(safe="x in [2, 100] and v, lead in [0, 20]", speed="lead - v", more="state lead\nder(lead) = 0"),
        [2, 0, 0],
    ),
}


@cache
def solved(name):
    return dsps.solve(dsps.loads(PLANTS[name][0]), "polytope")


def stepping(model):
    """The middle of the step's matrix, exactly, with no disturbance."""
    middle = affine_form_of(model).modes[0].steps[0].matrix.middle
    return np.array([[Fraction(int(a.p), int(a.q)) for a in row] for row in middle.tolist()])


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.thorough
def test_proved_with_little_missing_and_at_rest(name):
    result, rest = solved(name), PLANTS[name][1]
    assert result.verify() and not result.warnings
    assert 0.995 * result.outer_volume <= result.volume <= result.outer_volume
    assert result.contains(rest).all() and result.may_contain(rest).all()
    idle = np.zeros(len(result.model.control_names))
    assert result.filter(rest, idle)[0, 0] == 0


@pytest.mark.parametrize("name", ["car", "brake_only", "open_road", "follower"])
def test_the_border_is_the_braking_distance(name):
    """In n whole steps and one that ends at rest. Behind a leader, the last step may end slower than the leader."""
    speeds = np.linspace(0, 14, 57)
    steps, last = np.divmod(speeds, 5 * 0.3)
    distances = (speeds + last) / 2 * 0.3 * steps + last * 0.3 / 2
    for lead in [0] if name != "follower" else [0, 6]:
        least = distances if lead == 0 else speeds**2 / 10 - 5 * 0.3**2 / 8
        result = solved(name)

        def states(gaps, lead=lead):
            return (
                np.c_[2 + gaps, speeds + lead, speeds * 0 + lead] if name == "follower" else np.c_[100 - gaps, speeds]
            )

        assert result.contains(states(1.001 * distances + 1e-9)).all()
        assert result.may_contain(states(distances + 1e-9)).all()
        assert not result.contains(states(least - 1e-9)).any()
        assert not result.may_contain(states(least - 1e-3)).any()


@pytest.mark.parametrize("name", PLANTS)
def test_hostile_runs_stay_inside_in_doubles_and_in_exact_arithmetic(name):
    result, generator = solved(name), np.random.default_rng(0)
    states, exact = np.vstack([members(result, 24), PLANTS[name][1]]), stepping(result.model)
    facets = result._halfspaces[0].exact
    normals, offsets = np.array([normal for normal, _ in facets], object), np.array([end for _, end in facets], object)
    wanted = generator.choice([-9.0, 9.0], (len(states), len(result.model.control_names)))
    for time in range(300):
        inputs = result.filter(states, wanted if time < 250 else -wanted)
        points = np.c_[states, inputs, np.ones(len(states))]
        if time in (0, 100):
            following = np.vectorize(Fraction)(points[::3]) @ exact.T
            assert (following @ normals.T <= offsets).all()
        states = points @ exact.astype(float).T
    assert result.contains(states).all()


@pytest.mark.parametrize("speed", [5e-324, 1e-310, 1e-290, 1e-20])
def test_a_speed_near_underflow_keeps_its_sign(speed):
    for name in ("car", "brake_only"):
        (brake,) = solved(name).filter([99, speed], [-5])[0]
        assert brake <= 0 <= Fraction(speed) + Fraction(3, 10) * Fraction(brake)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("name", ["brake_only", "lag", "two_cars", "open_road"])
def test_the_c_controller_agrees_with_python(name, tmp_path):
    result, rest = solved(name), np.array(PLANTS[name][1], dtype=float)
    dsps.export(result, source := tmp_path / "controller.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, source, "-o", library := tmp_path / "controller.so"], check=True)
    nudges = np.eye(len(rest))[:2] * [[1e-13], [-5e-324]]
    points = np.vstack([members(result, 40), rest, rest + nudges, rest * np.nan])
    compiled = ctypes.CDLL(str(library))
    wanted = np.random.default_rng(0).uniform(-6, 6, (len(points), len(result.model.control_names)))
    for function, given, expected in (
        (compiled.dsps_control, [points], result.control(points, outside="nan")),
        (compiled.dsps_filter, [points, wanted], result.filter(points, wanted, outside="nan")),
    ):
        found = np.full(wanted.shape, np.nan)
        for arguments in zip(*given, found, strict=True):
            function(*(array.ctypes.data_as(ctypes.c_void_p) for array in arguments))
        assert found == pytest.approx(expected, abs=1e-8, nan_ok=True)
        assert np.isnan(found[:, 0]).tolist() == [False] * 41 + [True] * 3


def test_a_saved_result_verifies_and_a_changed_one_does_not(tmp_path):
    result = solved("drag")
    result.save(tmp_path / "car.npz")
    again = dsps.load_result(tmp_path / "car.npz")
    assert again.verify() and again.filter([100, 0], [2]).tolist() == [[0]]
    (piece,) = result.pieces
    assert not replace(result, pieces=[{**piece, "rests": []}]).verify()
    for rate in ("a - v/10.001", "a - v/10 + 1e-30", "a - v/10 - 1e-30"):
        assert not replace(result, model=dsps.loads(car(rate=rate))).verify()


def test_a_rest_that_needs_an_inexact_input_is_named():
    result = dsps.solve(dsps.loads(car("[0, 20]", rate="a - 9.81")), "polytope")
    assert not result.pieces and not result.maximal
    assert "`v` = 0 and `a` = 9.81" in " ".join(result.warnings)
    assert result.may_contain([[100, 0], [99, 20]]).tolist() == [True, False]


@pytest.mark.thorough
def test_a_follower_with_no_box_is_cut_past_the_window_and_its_outer_bound_is_not():
    window = "state lead\nder(lead) = 0\nwindow x in [0, 100] and v, lead in [0, 20]"
    result = dsps.solve(dsps.loads(car(safe="x >= 2", speed="lead - v", more=window)), "polytope", time_limit=8)
    assert result.verify() and result.volume >= 0.995 * result.outer_volume
    points = [[42.1, 20, 0], [1e12, 20, 20], [41.9, 20, 0], [50, 300, 300]]
    assert result.contains(points).tolist() == [True, True, False, False]
    assert result.may_contain(points).tolist() == [True, True, False, True]
