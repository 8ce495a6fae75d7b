import os
import signal
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from support.checks import assert_no_member_escapes
from support.models import KNOWN, example, example_text, predator_prey_in, random_model, solved

import dsps
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.cell_grid import cell_grid_of
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.results.rollouts import EscapeSearch


def assert_brackets(result, volume, doubt=0.0):
    assert result.guarantee == "proved"
    assert result.volume <= volume + doubt and volume - doubt <= result.outer_volume
    assert result.verify()


@pytest.mark.parametrize("name", KNOWN)
def test_known_volumes(name):
    gap = 5e-3 if name.startswith("slow") else 1e-3
    result = solved(name, "pave", gap=gap)
    assert_brackets(result, *KNOWN[name])
    assert result.outer_volume - result.volume <= gap * result.safe_volume
    assert_no_member_escapes(result)


def test_far_from_the_origin_in_other_units():
    result = dsps.solve(predator_prey_in(0.003, 1e6, 4000, -250), "pave")
    assert_brackets(result, 12 * 3.0864, 12 * 0.0005)
    assert result.gap <= 1e-3


def test_a_fractal_border():
    result = solved("basilica", "pave", gap=0.01)
    assert result.gap <= 0.01 and result.verify()
    assert result.contains([[0, 0], [-1, 0], [0, 1]]).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("text", "volume"),
    [
        # No double holds these bounds, and x' = x must not be widened.
        ("safe x in [0.1, 0.7]\nx' = x", 0.6),
        ("safe x in [0, 0.9]\nx' = 0.5*x - 0.3*x^2", 0.9),
        ("safe x in [0, 1]\nmode a when x <= 0.3 { x' = x/2 }\nmode b otherwise { x' = 2 }", 0.3),
        # Where guards overlap, the worse mode counts.
        ("safe x in [0, 1]\nmode a when x <= 0.8 { x' = x/2 }\nmode b when x >= 0.4 { x' = 2 }", 0.4),
        (
            (
                "safe x in [-1, 1]\nmode a { disturbance d in {0.1, 0.3}; x' = d }\n"
                "mode b { disturbance d where 0.25 <= d^2 <= 1; x' = d*x^2*2 }"
            ),
            1.0,
        ),
        # Only a disturbance in the middle of its range does harm.
        ("disturbance d in [-1, 1.3]\nsafe x in [0, 1]\nx' = x^2*(2 - d^2)", 0.5),
        ("safe x in [-1, 1]\nx' = 0*log(x) + 0.5", 1.0),
        ("safe x in [-1, 4] and sqrt(x) <= 1\nx' = 0.5", 1.0),
        ("safe x in [-1, 1]\nmode a when log(x) < 0 { x' = 0.5 }\nmode b otherwise { x' = 0.5 }", 1.0),
        ("safe x in [0, 3]\nx' = abs(tan(x))/4", None),
    ],
)
def test_borders_that_rounding_or_logic_could_get_wrong(text, volume):
    result = dsps.solve(dsps.loads("state x\n" + text), "pave", gap=1e-3)
    assert_brackets(result, result.volume if volume is None else volume)
    assert result.gap <= 1e-3
    assert_no_member_escapes(result)


def test_a_one_point_mode_is_not_lost_between_cells():
    text = "state x\nsafe x in [-1, 1]\nmode a { x' = 0.75 }\nmode b when %s { x' = 5 }"
    assert dsps.solve(dsps.loads(text % "0 <= x <= 0"), "pave").contains([0, 0.1]).tolist() == [False, True]
    assert dsps.solve(dsps.loads(text % "x > 1"), "pave").contains([1]).all()
    assert not dsps.solve(dsps.loads(text % "x >= 1"), "pave").contains([1]).any()


def test_a_decimal_bound_is_rounded_each_way():
    result = dsps.solve(dsps.loads("state x\nsafe x in [0.3, 1.1]\nx' = x"), "pave")
    assert result.outer.min() < Fraction(3, 10) < result.inner.min()
    assert result.inner.max() < Fraction(11, 10) < result.outer.max()


@pytest.mark.parametrize("seed", range(24))
def test_random_models_on_both_sides(seed):
    model = random_model(seed)
    result = dsps.solve(model, "pave", gap=0.04, time_limit=2)
    assert result.verify()
    assert_no_member_escapes(result)
    points = Dynamics(model).safe_points(300)
    excluded, search = points[~result.may_contain(points)], EscapeSearch(Dynamics(model), per_axis=7)
    for point in excluded[~search.escapes(excluded, 300)][:6]:  # each of these searches takes a tenth of a second
        assert search.worst_from(point, 300).escaped


def test_verify_rejects_what_was_tampered_with():
    result = solved("switched_quadratic", "pave", gap=1e-3)
    doomed, enlarged = [[[-0.86, -0.85], [0.0, 0.01]]], result.inner.copy()
    enlarged[np.abs(result.inner.mean(axis=2) - [-0.76, 0]).sum(axis=1).argmin(), 0, 0] -= 0.05
    changed = dsps.loads(example_text("switched_quadratic").replace("d^2 <= 0.01", "d^2 <= 0.0105"))
    for tampered, cause in (
        (replace(result, inner=np.vstack([result.inner, doomed])), "leaves the set"),
        (
            replace(result, inner=np.vstack([result.inner, [[[0.0, 0.01], [0.89, 0.9]]]])),
            "leaves the safe set",
        ),
        (replace(result, inner=np.vstack([result.inner, [[[-0.85, -0.85], [0.0, 0.0]]]])), "leaves the set"),
        (replace(result, inner=enlarged), "leaves the set"),
        (
            replace(result, inner=result.inner[(np.abs(result.inner).min(axis=2) > 0.01).any(axis=1)]),
            "leaves the set",
        ),
        (replace(result, model=changed), "leaves the set"),
    ):
        verdict = tampered.verify()
        assert not verdict and cause in verdict.reason
    assert "the outer set" in result.verify().not_checked


@pytest.mark.parametrize("seed", range(10))
def test_the_union_against_a_bitmap(seed):
    generator = np.random.default_rng(seed)
    boxes, queries = (np.sort(generator.integers(0, 9, (count, 2, 2)), axis=2) for count in (14, 300))
    queries, pixels = queries[(queries[:, :, 0] < queries[:, :, 1]).all(axis=1)], np.zeros((8, 8), dtype=bool)
    for (a, b), (c, d) in boxes:
        pixels[a:b, c:d] = True
    union = BoxUnion(boxes * 1.0, cell_grid_of(((Fraction(0), Fraction(7)),) * 2))
    assert union.covers(queries[:, :, 0] * 1.0, queries[:, :, 1] * 1.0).tolist() == [
        pixels[a:b, c:d].all() for (a, b), (c, d) in queries
    ]
    points, solid = (
        generator.integers(0, 17, (300, 2)) / 2,
        boxes[(boxes[:, :, 0] < boxes[:, :, 1]).all(axis=1)],
    )
    inside = ((solid[:, :, 0] <= points[:, None]) & (points[:, None] <= solid[:, :, 1])).all(axis=2).any(axis=1)
    assert ((union.locate(points) >= 0) == inside).all()


@pytest.mark.parametrize("limit", [{"time_limit": 0.3}, {"memory_limit": 0.005}])
def test_a_limit_gives_a_sound_bracket_and_says_so(limit):
    result = dsps.solve(example("switched_quadratic"), "pave", gap=1e-9, **limit)
    assert [result.stopped_by] == list(limit)
    assert any("wide" in warning for warning in result.warnings)
    assert_brackets(result, *KNOWN["switched_quadratic"])


@pytest.mark.parametrize(("method", "settings"), [("pave", {"gap": 1e-9}), ("vi", {})])
@pytest.mark.thorough
def test_ctrl_c_returns_what_is_known(method, settings):
    events = []

    def interrupt_once(event):
        events.append(event)
        if len(events) == 150:
            os.kill(os.getpid(), signal.SIGINT)

    result = dsps.solve(example("switched_quadratic"), method, progress=interrupt_once, **settings)
    assert result.stopped_by == "interrupt" and "Ctrl-C" in result.warnings[0]
    assert result.volume == pytest.approx(2.38, abs=0.6)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_empty_inner_set_says_which_kind():
    assert "provably tiny" in solved("slow_drift", "pave", gap=5e-3).warnings[0]
    assert "provably empty" in dsps.solve(dsps.loads("state x\nsafe x in [0, 1]\nx' = x + 0.1"), "pave").notes[0]
    rotation = dsps.loads("state x, y\nsafe x^2 + y^2 <= 1\nx' = 0.6*x - 0.8*y\ny' = 0.8*x + 0.6*y")
    assert "could not tell" in dsps.solve(rotation, "pave", time_limit=0.3).warnings[-1]
