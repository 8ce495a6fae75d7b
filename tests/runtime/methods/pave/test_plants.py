"""Short steps, loose boxes, three states and curved disturbances."""

from dataclasses import replace

import numpy as np
import pytest
from support.checks import assert_no_member_escapes
from support.models import example, plant

import dsps
from dsps.runtime.methods.pave import controller

PATIENCE = {"time_limit": 600}
# The maximal set is x in [-1/2, 1/2] and y in [-1, 1].
SQUARING = "state x, y\nsafe x in [-{0}, {0}] and y in [-1, 1]\nx' = 2*x^2\ny' = y/2 + x/2"


@pytest.mark.parametrize("reach", ["0.7", "3000"])
def test_the_default_gap_follows_the_set(reach):
    result = dsps.solve(dsps.loads(SQUARING.format(reach)), "pave", **PATIENCE)
    assert result.volume <= 2 <= result.outer_volume <= result.volume / (1 - 1e-3)
    assert not result.stopped_by and not result.warnings
    assert result.gap <= result.settings["gap"] == pytest.approx(1e-3 * 2 / result.safe_volume, rel=1e-2)


def test_a_given_gap_is_a_share_of_the_safe_set():
    result = dsps.solve(dsps.loads(SQUARING.format(30)), "pave", gap=0.01)
    assert 1e-3 * result.outer_volume < result.outer_volume - result.volume <= 0.01 * 120
    assert result.settings["gap"] == 0.01


@pytest.mark.thorough
def test_a_set_with_no_volume_ends_the_default_search():
    result = dsps.solve(dsps.loads("state x, y\nsafe x, y in [-1, 1]\nx' = 2*x\ny' = y/2"), "pave", **PATIENCE)
    assert not result.stopped_by and "provably tiny" in result.warnings[0]
    assert result.may_contain([[0, 0.9], [1e-6, 0]]).tolist() == [True, False]


@pytest.mark.thorough
def test_short_steps_in_a_loose_box():
    result = dsps.solve(plant("balance"), "pave", gap=0.006)
    assert result.volume <= 0.573 <= result.outer_volume and result.verify()


@pytest.mark.thorough
def test_a_car_that_cannot_stop():
    result = dsps.solve(plant("car"), "pave", gap=0.35)
    assert result.verify() and result.volume > result.safe_volume / 2
    # It needs a metre to turn away from a wall.
    assert result.contains([-1, 1, -1.5]).all() and not result.may_contain([3.9, -2, 0]).any()
    generator = np.random.default_rng(0)
    states = result.inner[generator.integers(result.inner_boxes, size=200)].mean(axis=2)
    for _ in range(60):
        turn = result.filter(states, generator.uniform(-1, 1, (200, 1)))[:, 0]
        states = states + 0.1 * np.column_stack([np.cos(states[:, 2]), np.sin(states[:, 2]), turn])
        assert (np.abs(states[:, :2]) <= 4).all() and (np.hypot(*(states[:, :2] - 1).T) >= 0.8).all()


def test_a_disc_of_disturbances():
    """A run stays within the radius 0.8 just if the disc is no wider than 0.4."""
    text = "state x, y\ndisturbance v, w where v^2 + w^2 <= 0.04\nsafe x^2 + y^2 <= 1\n"
    text += "mode far when x^2 + y^2 >= 0.64 { x' = 2; y' = 0 }\nmode near otherwise { x' = x/2 + v; y' = y/2 + w }"
    result = dsps.solve(dsps.loads(text), "pave", gap=0.01)
    assert result.volume <= np.pi * 0.64 <= result.outer_volume and result.verify()
    assert_no_member_escapes(result)
    assert not dsps.solve(dsps.loads(text.replace("0.04", "0.17")), "pave", gap=0.01).outer_boxes


def test_the_result_does_not_depend_on_the_cores(monkeypatch):
    results = []
    for cores in ("1", "2"):
        monkeypatch.setenv("DSPS_CORES", cores)
        results.append(dsps.solve(example("unstable_plant"), "pave", gap=0.004))
    for name in ("inner", "outer", "inputs"):
        assert np.array_equal(*(getattr(result, name) for result in results))


def test_boxes_left_with_one_input_are_told_of(monkeypatch):
    monkeypatch.setattr(controller, "_LEAST_WORK", 0)
    result = dsps.solve(dsps.loads("state x\ncontrol u in [-1, 1]\nsafe x in [-1, 1]\nx' = x/2 + u"), "pave")
    assert "one certified input" in result.notes[-1] and not result.stopped_by and result.verify()


def test_verify_shows_progress():
    result, events = dsps.solve(example("predator_prey"), "pave", gap=2e-4), []
    assert dsps.verify(result, progress=events.append)
    shares = [event.share for event in events if event.share is not None]
    assert shares == sorted(shares) and shares[0] == 0 and shares[-1] == 1 and len(set(shares)) > 2


@pytest.mark.parametrize(
    "text",
    [
        "control u in [1e15 + 0.125, 1e15 + 1.125]\nx' = 2*x - (u - 1e15 - 0.625)",
        "control u in [1 + 2^-52, 1 + 2^-51]\nx' = x/2 + 2^60*max(u - 1 - 2^-52, 0)",
    ],
)
def test_a_control_whose_range_is_a_few_doubles(text):
    result = dsps.solve(dsps.loads("state x\nsafe x in [-1, 1]\n" + text), "pave", gap=0.45, time_limit=20)
    assert result.contains([0]).all() and result.verify()


@pytest.mark.thorough
def test_no_gap_in_a_safe_set_with_no_volume():
    model = dsps.loads("state x, y; safe x, y in [-1, 1] and x*y <= 0 and x*y >= 0; x' = x/2; y' = y/2")
    result = dsps.solve(model, "pave", gap=0, time_limit=0.3)
    assert result.may_contain([[0, 0.5], [0.5, 0.5]]).tolist() == [True, False]


@pytest.mark.thorough
def test_joined_inputs_in_a_set_that_intervals_overestimate():
    controls = "control u, v in [-1, 1] where u^2 + v^2/2 + sqrt(1 - u^2 - v^2)^2 <= 1.01"
    result = dsps.solve(dsps.loads(f"state x\n{controls}\nsafe x in [-1, 1]\nx' = x/2 + v/10"), "pave")
    assert result.verify()
    assert "outside the control's set" in replace(result, inputs=1.2 * result.inputs).verify().reason


@pytest.mark.parametrize("unit", ["1e170", "1e-170"])
def test_a_frame_whose_volume_is_beyond_the_doubles(unit):
    text = f"state x, y\nsafe x, y in [-{unit}, {unit}]\nx' = 2*y\ny' = x/4"
    result = dsps.solve(dsps.loads(text), "pave", gap=0.05)
    assert result.contains(float(unit) * np.array([[0.9, 0.4], [0.9, 0.6]])).tolist() == [True, False]
    assert result.verify() and "nan" not in " ".join(result.warnings)


def test_no_proof_rests_on_a_square_that_overflows():
    model = dsps.loads("state x\nsafe x in [-1e170, 1e170]\nx' = 0.7*x + 3e-171*x^2 + 1e168")
    assert dsps.solve(model, "pave", gap=0.02, time_limit=0.2).verify()
