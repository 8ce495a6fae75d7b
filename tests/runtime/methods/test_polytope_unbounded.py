"""`polytope` where the safe set or a control has no box."""

import ctypes
import math
import shutil
import subprocess
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from support.models import plant

import dsps

HEIGHT = "state h, v\nperiod 0.1\nsafe h >= 5 and v in [-10, 10]\nder(h) = 6 - h + v\nder(v) = -v"
LANDING = "state h, v\ncontrol u in [-1, 1]\nperiod 0.5\nsafe h >= 5 and v in [-2, 2]\nder(h) = v\nder(v) = u"
CART = "state p, v, a\nperiod 0.1\nsafe v in [-1, 1]\nder(p) = v\nder(v) = a - v\nder(a) = -2*a - v"


def solved(text, **settings):
    result = dsps.solve(dsps.loads(text), "polytope", **settings)
    assert result.verify().status == "proved"
    return result


def scattered(size, count=3000):
    """Near the origin, and very far from it."""
    generator = np.random.default_rng(0)
    return generator.normal(size=(count, size)) * generator.choice([1, 1, 10, 1e3, 1e12], (count, size))


def survivors(states, rates, period, is_safe):
    """The last column of `rates` is the constant."""
    step = scipy.linalg.expm(period * np.vstack([rates, np.zeros(len(rates) + 1)]))
    states, alive = np.c_[states, np.ones(len(states))], np.ones(len(states), dtype=bool)
    for _ in range(600):
        alive &= is_safe(states)
        states = states @ step.T
    return alive


def test_the_rocket_runs_as_written():
    result = dsps.solve(plant("rocket"))
    assert (result.method, result.maximal, result.facets, result.verify().status) == ("polytope", True, 40, "proved")
    assert result.volume == pytest.approx(0.992778, abs=5e-7)
    assert not result.may_contain([[0, 0, 0, 1e6]]).any()


@pytest.mark.parametrize(
    ("text", "rates", "is_safe"),
    [
        (HEIGHT, [[-1, 1, 6], [0, -1, 0]], lambda x: (x[:, 0] >= 5) & (np.abs(x[:, 1]) <= 10)),
        (CART, [[0, 1, 0, 0], [0, -1, 1, 0], [0, -1, -2, 0]], lambda x: np.abs(x[:, 1]) <= 1),
    ],
)
def test_an_unbounded_maximal_set_is_what_simulation_finds(text, rates, is_safe, tmp_path):
    solved(text).save(tmp_path / "set.npz")
    result, states = dsps.load_result(tmp_path / "set.npz"), scattered(len(rates))
    truth = survivors(states, rates, 0.1, is_safe)
    assert (result.maximal, result.volume, result.vertices) == (True, math.inf, None)
    assert (result.to_dict()["volume"], result.verify().status) == (None, "proved")
    assert np.array_equal(result.contains(states), truth)
    assert np.array_equal(result.may_contain(states), truth)


def test_a_half_plane_under_noise_is_tested_exactly_far_out():
    result = solved("state x, y\ndisturbance d in [-pi/100, pi/100]\nsafe x + 3*y <= 1\nx' = x/2 + d\ny' = y/2")
    far = np.array([[1 - 3 * y + step, y] for y in (1e15, -1e15, 1e300) for step in (-1, 0, 1)])
    assert (result.maximal, result.facets) == (True, 1)
    assert result.contains(far).tolist() == [Fraction(x) + 3 * Fraction(y) <= 1 for x, y in far]


def test_a_window_only_measures():
    plain, seen = solved(HEIGHT), solved(HEIGHT + "\nwindow h in [0, 20]")
    states = np.random.default_rng(0).uniform([0, -10], [20, 10], (200_000, 2))
    assert seen.pieces == plain.pieces
    assert seen.volume == pytest.approx(400 * plain.contains(states).mean(), rel=0.01)
    bounded = solved("state x\nsafe x in [-4, 4]\nwindow x in [0, 1]\nx' = x/2")
    assert (bounded.volume, bounded.contains([[-4.0]]).all()) == (pytest.approx(1), True)


def test_a_set_far_from_the_guessed_scale_is_not_called_empty():
    result = solved("state h\nsafe h >= 5\nh' = 2*h - 1e6")
    assert result.contains([[999_000.0], [1.1e6]]).tolist() == [False, True]
    assert result.may_contain([[1e6], [1e200]]).all()


def test_emptiness_is_proved_with_no_box():
    for lines in ("safe x >= 5\nx' = 0\ny' = y", "disturbance d in [-1, 1]\nsafe x in [-1, 1]\nx' = y\ny' = y + d"):
        result = solved(f"state x, y\n{lines}")
        assert (result.maximal, result.pieces) == (True, [])


def test_a_control_with_no_limit_is_bounded_by_its_use():
    result = solved("state x\ncontrol u in [-inf, inf]\nsafe x in [-1, 1]\nx' = 2*x + u/1000")
    assert (result.maximal, result.volume) == (True, pytest.approx(2))
    assert result.filter([[1.0]], [[-1e9]])[0, 0] == pytest.approx(-3000)


def test_a_chosen_bound_on_a_control_rules_no_state_out():
    result = solved("state x\ncontrol u, w in [-inf, inf]\nsafe x in [-1, 1]\nx' = 1e6*x + u + w", time_limit=5)
    assert result.may_contain([[-1.0], [1.0]]).all()
    assert result.maximal == result.contains([[0.99]]).all()


def test_an_unbounded_set_has_a_controller():
    result, states = solved(LANDING), np.abs(scattered(2)) * [1, -1] + [5, 0]
    states = states[result.contains(states)]
    assert states.max() > 1e12
    for _ in range(30):
        inputs = result.filter(states, [[-9.0]])
        assert np.abs(inputs).max() <= 1
        states = states @ np.array([[1, 0], [0.5, 1]]) + inputs * [0.125, 0.5]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_its_c_controller_agrees(tmp_path):
    result, states = solved(LANDING), scattered(2, 500)
    (tmp_path / "c.c").write_text(result._c_source())
    subprocess.run(
        ["cc", "-std=c99", "-Wall", "-Werror", "-shared", "-fPIC", "c.c", "-o", "c.so"], cwd=tmp_path, check=True
    )
    control, inputs = ctypes.CDLL(str(tmp_path / "c.so")).dsps_control, np.full((len(states), 1), np.nan)
    for state, written in zip(states, inputs, strict=True):
        control(state.ctypes, written.ctypes)
    np.testing.assert_allclose(inputs, result.control(states, outside="nan"), atol=1e-9)


def test_where_no_unbounded_set_is_proved_a_part_is_given_as_a_part():
    result = solved("state x, y\nperiod 0.1\nsafe x + y <= 1\nder(x) = -x\nder(y) = -y")
    assert (result.maximal, result.outer_volume) == (False, None)
    assert 1000 < result.volume < math.inf
    assert result.may_contain([[-1e9, 1e9], [-1e9, -1e9]]).all()
    assert any("bounds that dsps chose" in note for note in result.notes)


def test_an_obstacle_is_kept_out_of_every_piece():
    result = solved("state x, y\nsafe not (x in [1, 2] and y in [1, 2])\nx' = x/2\ny' = y/2", time_limit=10)
    assert result.contains([[0, 0], [1.5, 1.5], [3, 3]]).tolist() == [True, False, False]
    assert result.may_contain([[-1e9, 0]]).all()


def test_a_proof_on_the_cube_does_not_pass_for_an_unbounded_one():
    result = solved("state x, y\nsafe x in [-1, 1]\nx' = x/2\ny' = y")
    for lines in ("x' = x/2 + 1e-30*y\ny' = y", "x' = x/2 + sin(pi)*y\ny' = y"):
        assert replace(result, model=dsps.loads(f"state x, y\nsafe x in [-1, 1]\n{lines}")).verify().status == "unknown"
    for sides in ([], [[1, 1]], [[0, 1], [1, -1], [1, 1]], [[2, 1]], [[1, 0]], [["1", 1]], "all"):
        assert replace(result, open_sides=sides).verify().status == "unknown"


def test_an_unbounded_set_is_drawn():
    assert solved(HEIGHT)._repr_png_().startswith(b"\x89PNG")
