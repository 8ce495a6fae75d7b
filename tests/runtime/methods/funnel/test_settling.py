"""Plants that hold anywhere, chatter or drift, and the user's own backup controllers."""

from dataclasses import replace

import numpy as np
import pytest
from support.checks import assert_no_member_escapes
from support.vehicles import CRUISER, HOVERCRAFT, RELAY, SWERVER, for_model, funnel_of, kinds, uniform

import dsps

# Its gain vanishes at each equilibrium, so no linearisation shows how to hold it.
CUBIC = """
    state x
    control u in [-1, 1]
    safe x in [-3, 3]
    x' = 1.2*x + 0.3*u*abs(u)
    backup root { u = -clip(3*x, -1, 1) }
"""
SWITCHED_RELAY = """
    state x
    control switch in {3, 7}
    safe x in [-2, 2]
    mode down when switch == 3 { x' = 1.1*x - 0.1 }
    mode up otherwise { x' = 1.1*x + 0.1 }
"""


def test_a_craft_in_the_wind_is_safe_where_it_has_room_to_brake():
    result, points = funnel_of(HOVERCRAFT), uniform([-5, -4], [5, 4])
    x, v = points.T
    room, inside = 5 - np.sign(v) * x - v**2 / 3.8, result.contains(points)
    assert (room[inside] >= 0).all() and inside[(room > 0.4) & (np.abs(x) < 4.9)].all()
    assert result.verify()


def test_a_relay_chatters_in_all_that_it_can_bring_back():
    result, points = funnel_of(RELAY), uniform([-2], [2])
    inside = result.contains(points)
    assert (np.abs(points[inside]) <= 1).all() and inside[np.abs(points[:, 0]) < 0.97].all()
    assert set(result.filter(points[inside], [0.3]).ravel()) == {-1.0, 1.0} and result.verify()


@pytest.mark.thorough
def test_finite_controls_work_beside_a_continuous_one():
    result = funnel_of("""
        state x, y, z
        control p, q in {-1, 1}
        control r in [-1, 1]
        safe x, y, z in [-2, 2]
        x' = 1.1*x + 0.1*p
        y' = 1.1*y + 0.1*q
        z' = 1.1*z + 0.1*r
    """)
    points = uniform([-1.2] * 3, [1.2] * 3)
    sizes, inside = np.abs(points).max(axis=1), result.contains(points)
    assert (sizes[inside] <= 1).all() and inside[sizes < 0.95].all()


def test_a_distance_and_a_clock_may_grow_forever():
    result, points = funnel_of(CRUISER), uniform([0, 5.1, -1e6], [1e6, 9.9, 1e6])
    assert result.contains(points).all() and result.verify()


def test_a_drift_towards_a_limit_is_not_proved_however_far_it_is():
    bounded = for_model(funnel_of(CRUISER), CRUISER.replace("along >= 0", "along <= 1e9"))
    assert not bounded.contains([[1.0, 7.0, 0.0]]).any()


def test_a_saved_core_cannot_let_a_state_drift_that_the_plant_reads(tmp_path):
    result = funnel_of(CRUISER)
    assert "settling" in kinds(result)
    result.save(path := tmp_path / "cruiser.npz")
    tiring = CRUISER.replace("push + hill", "push + hill - 1e-9*clock")
    np.savez(path, **{**np.load(path), "model_text": np.array(tiring)})
    with pytest.raises(dsps.InputError, match="drift"):
        dsps.load_result(path)


@pytest.mark.parametrize("damage", [{"floor": 0.0}, {"floor": 1e3}, {"stride": 1}, {"edges": [[1e-9]]}])
def test_no_saved_shape_can_make_a_false_proof(damage):
    result, points = funnel_of(RELAY), uniform([1.001], [2])
    damaged = replace(result, cores=[{**result.cores[0], **damage}], core_laws=result.core_laws[:1])
    assert not damaged.contains(np.r_[points, -points]).any()


def test_a_backup_of_the_users_is_proved():
    result, points = funnel_of(CUBIC), uniform([-3], [3])
    inside = result.contains(points)
    assert (np.abs(points[inside]) <= 1.5).all() and inside[np.abs(points[:, 0]) < 1.45].all()
    assert result.verify() and any(terms.get("backup") == 0 for terms in result.law_terms)


@pytest.mark.thorough
def test_a_backup_beyond_the_controls_limits_gains_nothing_by_it():
    result = funnel_of(CUBIC.replace("-clip(3*x, -1, 1)", "-3*x"))
    assert result.contains([[1.4], [1.6]]).tolist() == [True, False]
    assert result.control([[1.4]]).tolist() == [[-1.0]]


def test_a_manoeuvre_passes_a_post_that_it_cannot_stop_before():
    result = funnel_of(SWERVER)
    ahead, too_near = [-2.0, 0.0, 1.9, 0.0], [-0.55, 0.0, 1.9, 0.0]
    assert result.contains([ahead, too_near]).tolist() == [True, False]
    assert_no_member_escapes(result, count=20, among=64)


def test_a_switch_that_picks_the_mode_may_chatter(tmp_path):
    funnel_of(SWITCHED_RELAY).save(path := tmp_path / "relay.npz")
    result, points = dsps.load_result(path), uniform([-2], [2])
    inside = result.contains(points)
    assert result.is_averaged and result.model == dsps.loads(SWITCHED_RELAY) and result.verify()
    assert (np.abs(points[inside]) <= 1).all() and inside[np.abs(points[:, 0]) < 0.97].all()
    assert result.control([[0.9], [-0.9]]).tolist() == [[3.0], [7.0]]
