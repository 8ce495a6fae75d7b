"""Plants that brake to a standstill anywhere, against their stopping distances."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from support.vehicles import FOLLOWER, TRAIN, for_model, funnel_of, kinds, uniform

import dsps


def test_a_train_is_safe_where_it_has_room_to_brake():
    result, points = funnel_of(TRAIN), uniform([0, 0], [10, 5])
    room, inside = 10 - points[:, 0] - points[:, 1] ** 2 / 4, result.contains(points)
    assert kinds(result)[0] == "stopping" and result.verify()
    assert (room[inside] >= 0).all() and inside[room > 0.05].all()


def test_a_state_at_rest_on_its_limit_is_proved_and_may_stay_there():
    result, states = funnel_of(TRAIN), [[0.0, 0.0], [5.0, 0.0], [9.99, 0.0]]
    assert result.contains(states).all() and not result.contains([5.0, -1e-300]).any()
    assert result.filter(states[1:], [0.0]).tolist() == [[0.0]] * 2
    assert (result.filter(states, [-1.0]) >= 0).all()


def test_braking_keeps_the_limit_in_exact_arithmetic():
    result = funnel_of(TRAIN)
    for x, v in ((Fraction(3), Fraction(5)), (Fraction(9), Fraction(1, 8))):
        for _ in range(120):
            u = Fraction(float(np.ravel(result.control([float(x), float(v)]))[0]))
            x, v = Fraction(float(x)) + Fraction(float(v)) / 10 + u / 200, Fraction(float(v)) + u / 10
            assert v >= 0 and x <= 10
        assert v < 1e-6


def test_a_follower_is_safe_unless_the_leader_backs_or_is_too_near():
    result, points = funnel_of(FOLLOWER), uniform([1, 0, -1], [10, 6, 6])
    gap, v, lead = points.T
    room, inside = gap - 1 - np.maximum(v - lead, 0) ** 2 / 4, result.contains(points)
    assert result.verify() and any("`gap` may move on forever" in note for note in result.notes)
    assert (lead[inside] >= 0).all() and (room[inside] >= -0.01).all()  # the gap counts only at the samples
    assert inside[(room > 0.1) & (lead > 0)].all()
    assert result.contains([[1e6, 1, 3], [1e6, 1, -1e-9]]).tolist() == [True, False]


@pytest.mark.thorough
def test_a_window_is_not_needed():
    result = funnel_of(FOLLOWER.replace("window gap in [0, 10] and lead in [-1, 6]", ""))
    assert result.contains([[500, 5, 2], [1.1, 5, 2]]).tolist() == [True, False]
    assert any("A `window` says where to measure" in note for note in result.notes)


def test_a_start_set_that_touches_the_limit_is_proved():
    assert dsps.verify(dsps.loads(f"{TRAIN}initial x in [1, 5] and v in [0, 1]")).status == "proved"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("der(v) = u", "der(v) = u + 1e-30"),
        ("der(v) = u", "der(v) = u - 1e-30"),
        ("der(v) = u", "der(v) = 40*u"),  # it overshoots the limit
        ("der(v) = u", "der(v) = -u"),
        ("der(v) = u", "der(v) = u + 0*sqrt(x - 5)"),
        ("u in [-2, 2]", "u in [-1, 2]"),
    ],
)
def test_the_proof_does_not_pass_for_another_plant(old, new):
    assert not for_model(funnel_of(TRAIN), TRAIN.replace(old, new)).verify()


def test_a_plant_that_creeps_at_rest_has_no_proved_state():
    creeping = TRAIN.replace("der(x) = v", "der(x) = v + 1e-30")
    assert not for_model(funnel_of(TRAIN), creeping).contains([[5.0, 0.0], [5.0, 1.0]]).any()


@pytest.mark.parametrize("damage", [{"basis": [[1e3]]}, {"basis": [[0.0]]}, {"decaying": [0]}])
def test_a_damaged_core_is_not_proved(damage):
    result = funnel_of(TRAIN)
    damaged = replace(result, cores=[{**result.cores[0], **damage}], core_laws=result.core_laws[:1])
    assert not damaged.verify() and not damaged.contains([9.9, 4.0]).any()


def test_a_car_in_the_wind_cannot_rest_on_its_limit():
    """Each gust that may push it back must be met by pushing on, so it creeps to the wall."""
    result = funnel_of(TRAIN.replace("der(v) = u", "der(v) = u + w\ndisturbance w in [-0.1, 0.1]"))
    assert result.volume == 0 and not result.contains([5.0, 0.0]).any()
