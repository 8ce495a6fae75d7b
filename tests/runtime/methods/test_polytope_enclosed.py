"""`polytope` with numbers that are only enclosed, against scipy's exponential and the plain iteration."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.spatial
from support.oracles import plain_maximal_polytope

import dsps
from dsps.compiler.targets.affine import affine_system
from dsps.runtime.checkers.polytope.farkas import Piece
from dsps.runtime.checkers.polytope.rows import axis_row, box_rows, preimage
from dsps.runtime.methods.polytope.programs.multipliers import certify
from dsps.runtime.methods.polytope.result import PolytopeResult, saved_piece
from dsps.runtime.support.budget import Budget

PI = Fraction("3.14159265358979323846264338327950288419716939937510")
HAIR = Fraction(1, 10**40)


def solved(text, **settings):
    result = dsps.solve(dsps.loads(text), "polytope", **settings)
    assert result.verify().status == "proved"
    return result


def area_of(normals, offsets):
    corners = scipy.spatial.HalfspaceIntersection(np.c_[normals, -offsets], np.zeros(normals.shape[1])).intersections
    return scipy.spatial.ConvexHull(corners).volume


def end_of(row, offset, system):
    """Of a row over one state, in the model's units."""
    return system.scaling.centre[0] + system.scaling.radius[0] * Fraction(offset, row.normal[0])


def test_a_bound_in_degrees_is_linear_and_maximal():
    model = dsps.loads("""
        state angle, rate
        safe angle in [-30*pi/180, 30*pi/180] and rate in [-2, 2]
        angle' = angle + 0.1*rate
        rate' = 0.8*rate - 0.2*angle
    """)
    result, units = dsps.solve(model), np.diag([math.pi / 6, 2])
    normals, offsets = plain_maximal_polytope(np.linalg.inv(units) @ np.array([[1, 0.1], [-0.2, 0.8]]) @ units, 0)
    assert (result.method, result.maximal, result.facets) == ("polytope", True, len(offsets))
    assert result.volume == pytest.approx(area_of(normals, offsets) * np.linalg.det(units), rel=1e-9)
    assert result.verify().status == "proved"


@pytest.mark.parametrize("seed", range(4))
def test_a_sampled_plant_matches_the_exponential(seed):
    rates = np.round(np.random.default_rng(seed).normal(size=(3, 3)), 2)
    rates -= np.round(np.linalg.eigvals(rates).real.max() + 0.4, 1) * np.eye(3)
    result = solved(f"state x[3]\nperiod 0.2\nsafe x in [-1, 1]\nder(x) = {np.round(rates, 2).tolist()}*x")
    normals, offsets = plain_maximal_polytope(scipy.linalg.expm(0.2 * rates), 0)
    assert result.maximal
    assert result.volume == pytest.approx(area_of(normals, offsets), rel=1e-8)


def test_an_enclosed_disturbance_and_gain_match_the_plain_iteration():
    result = solved("""
        state x, y
        disturbance d, e in [-pi/100, pi/100]
        safe x, y in [-1, 1]
        x' = pi/4*x + 0.5*y + d
        y' = -0.4*x + sqrt(2)/3*y + e
    """)
    normals, offsets = plain_maximal_polytope(np.array([[math.pi / 4, 0.5], [-0.4, 2**0.5 / 3]]), math.pi / 100)
    assert result.maximal
    assert result.volume == pytest.approx(area_of(normals, offsets), rel=1e-9)


@pytest.mark.parametrize(
    ("lines", "truth"),
    [
        ("x' = pi/2*x", 2 / PI),
        ("disturbance d in [-pi/10, pi/10]\nx' = x + d", 1 - PI / 10),
        ("disturbance d where pi*d <= 1 and d >= 0\nx' = x + d", 1 - 1 / PI),
        ("disturbance d in [1, pi]\nx' = d*x", 1 / PI),
        ("disturbance d, e where d >= 0 and e >= 0 and d + e <= pi/10\nx' = x + d + 2*e", 1 - PI / 5),
    ],
)
def test_the_true_preimage_lies_between_the_inner_and_the_outer(lines, truth):
    system = affine_system(dsps.loads(f"state x\nsafe x in [-1, 1]\n{lines}"))
    rows = [preimage(axis_row(0, 1, 1, 1), step) for step in system.branches[0].maps]
    inner, outer = (min(end_of(row, row[part], system) for row in rows) for part in (1, 2))
    assert truth - Fraction(1, 10**16) < inner < truth - HAIR
    assert truth + HAIR < outer < truth + Fraction(1, 10**16)


def test_sets_are_rounded_inward_and_guards_outward():
    controlled = affine_system(dsps.loads("state x\ncontrol u in [-1, pi]\nsafe pi*x <= 1 and x >= -1\nx' = u"))
    (safe,) = (row for row in controlled.safe if row.normal[0] > 0)
    assert end_of(safe, safe.offset, controlled) < 1 / PI - HAIR < 1 / PI + HAIR < end_of(safe, safe.outer, controlled)
    (limit,) = (row for row in controlled.inputs if row.normal[1] > 0)
    centre, radius = (part[1] for part in controlled.scaling)
    assert Fraction(limit.offset, limit.normal[1]) < (PI - centre) / radius < Fraction(limit.outer, limit.normal[1])
    text = "state x\nsafe x in [-4, 4]\nmode a when x <= pi { x' = 0 }\nmode b when x > pi { x' = 1 }"
    switched = affine_system(dsps.loads(text))
    below, above = (end_of(branch.guard[0], branch.guard[0].offset, switched) for branch in switched.branches)
    assert above < PI - HAIR < PI + HAIR < below


def test_an_error_is_no_disturbance():
    """The true map is the identity, which keeps every state."""
    result = solved("state x\nsafe x in [-1, 1]\nx' = x + sin(1)^2 + cos(1)^2 - 1", time_limit=2)
    assert not result.maximal
    assert result.may_contain([[-1.0], [0.0], [1.0]]).all()


def test_a_set_that_only_the_rounded_map_keeps_is_not_proved():
    assert not solved("state x\nsafe x in [-1, 1]\nx' = (1 + pi*1e-30)*x", time_limit=2).pieces


def test_exact_entries_and_signs_keep_marginal_facets():
    held = solved("state x, y\nperiod 0.1\nsafe x, y in [-1, 1]\nder(x) = 0\nder(y) = x/2 - y")
    tanks = solved("state a, b\nperiod 0.1\nsafe a, b in [0, 1]\nder(a) = -a\nder(b) = a - 2*b")
    assert (held.maximal, tanks.maximal) == (True, True)
    assert (held.volume, tanks.volume) == pytest.approx((4, 1))
    leaking = solved("state a, b\nperiod 0.1\nsafe a, b in [0, 1]\nder(a) = -a\nder(b) = -1e-30*a - b", time_limit=2)
    assert not leaking.contains([[1.0, 0.0]]).any()


def test_instability_is_proved_only_where_it_is_true():
    unstable = solved("state x, v\nperiod 0.1\nsafe x, v in [-1, 1]\nder(x) = v\nder(v) = x")
    assert unstable.outer_volume == 0
    assert f"{math.exp(0.1):.6g}" in unstable.warnings[0]
    turning = solved("state x, v\nperiod pi/2\nsafe x, v in [-1, 1]\nder(x) = v\nder(v) = -x", time_limit=2)
    assert turning.outer_volume >= 4


def test_a_continuous_plant_gets_a_controller():
    text = "state x, v\ncontrol u in [-pi/4, pi/4]\nperiod 0.5\nsafe x, v in [-1, 1]\nder(x) = v\nder(v) = x + u"
    result, step = solved(text), scipy.linalg.expm(0.5 * np.array([[0, 1, 0], [1, 0, 1], [0, 0, 0]]))[:2]
    states = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    states = states[result.contains(states)]
    assert len(states) > 250
    for _ in range(20):
        inputs = result.filter(states, [[9.0]])
        assert np.abs(inputs).max() <= math.pi / 4
        states = np.c_[states, inputs] @ step.T


def test_the_backward_reach_holds_only_safe_states():
    result = solved("""
        state x
        safe x in [-4, 4]
        mode calm when x <= pi/2 { x' = pi/8*x }
        mode wild when x > pi/2 { x' = pi*x - 7 }
    """)
    states = starts = np.linspace(-4, 4, 2001)
    survives = np.ones(len(states), dtype=bool)
    for _ in range(200):
        states = np.where(states <= math.pi / 2, math.pi / 8 * states, math.pi * states - 7).clip(-9, 9)
        survives &= np.abs(states) <= 4
    inside = result.contains(starts[:, None])
    assert not (inside & ~survives).any()
    assert inside.sum() > 0.99 * survives.sum()


def test_a_proof_that_took_an_enclosed_plane_as_curved_still_verifies():
    model = dsps.loads("state x\nsafe x in [-1, 1] and pi*x <= 3\nx' = x/2")
    system = affine_system(model, rounds_safe_rows=False)
    box = ((Fraction(-1, 2), Fraction(1, 2)),)
    piece = Piece(tuple(box_rows(box, 1)), (), box)
    result = PolytopeResult(
        model=model,
        guarantee="proved",
        volume=1.0,
        pieces=[saved_piece(piece, certify(model, system, piece, Budget(None, None, None)))],
        outer_rows=[],
        scaling=[list(map(str, part)) for part in system.scaling],
    )
    assert system.curved
    assert result.verify().status == "proved"


def test_a_facet_moved_out_to_its_outer_bound_is_refused():
    result = solved("state x\nsafe x in [-1, pi]\nx' = x/2")
    assert result.outer_rows != result.pieces[0]["facets"]
    assert replace(result, pieces=[result.pieces[0] | {"facets": result.outer_rows}]).verify().status == "unknown"


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("x' = clip(x, -0.5, 0.5)", "`clip`"),
        ("periodic x in [-pi, pi]\nx' = x/2", "periodic"),
        ("period 0.1\nder(x) = -x^3", "rates are not linear"),
    ],
)
def test_what_is_not_affine_is_refused_with_its_cause(lines, cause):
    with pytest.raises(dsps.ModelError, match=cause):
        solved(f"state x\nsafe x in [-1, 1]\n{lines}")
