"""Ellipsoids, where no polytope is invariant."""

import json
import math
import pickle
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from support.models import example, plant

import dsps
from dsps.runtime.methods import choice, messages
from dsps.runtime.methods.polytope import explicit
from dsps.runtime.results.query import statuses

TURN = "x' = 0.6*x - 0.8*y\ny' = 0.8*x + 0.6*y\n"
SQUARE = "state x, y\nsafe x, y in [-1, 1]\n"
SPIRAL = "x' = (1 - 1e-10)*(0.6*x - 0.8*y) + w\ny' = (1 - 1e-10)*(0.8*x + 0.6*y)"
# The largest ellipsoid's volume, over pi.
CASES = {
    "in a disc": ("state x, y\nsafe x^2 + y^2 <= 1\n" + TURN, 1),
    "off a disc's centre": ("state x, y\nsafe (x - 0.2)^2 + y^2 <= 1\n" + TURN, 0.64),
    "beside an obstacle": (SQUARE + "safe x <= 0.3 or y <= 0.4\n" + TURN, 0.25),
    "in a strip": ("state x, y\nsafe x in [-1, 1]\n" + TURN, 1),
    "skewed": (SQUARE + "x' = y\ny' = -x + 1.2*y", 0.8),
    "by an enclosed angle": (SQUARE + "x' = cos(0.3)*x - sin(0.3)*y\ny' = sin(0.3)*x + cos(0.3)*y", 1),
    "by an eighth": (SQUARE + "x' = (x - y)/sqrt(2)\ny' = (x + y)/sqrt(2)", 1),
    "an undamped spring": (SQUARE + "period 0.1\nder(x) = y\nder(y) = -4*(x - 0.5)", 0.5),
    "at an enclosed rate": (SQUARE + "period 0.1\nder(x) = 4*pi*y\nder(y) = -pi*x", 0.5),
    "in awkward units": (
        "state x, y\nsafe x in [0, 2e6] and y in [-1e-4, 1e-4]\n"
        "x' = 1e6 + 0.6*(x - 1e6) - 0.8e10*y\ny' = 0.8e-10*(x - 1e6) + 0.6*y",
        100,
    ),
    "with a state that shrinks": ("state x, y, z\nsafe x, y, z in [-1, 1]\nz' = 0.5*z\n" + TURN, 4 / 3),
    "switched": (SQUARE + f"mode a {{\n{TURN}}}\nmode b {{\nx' = 0.5*y\ny' = 0.9*x\n}}", 1),
    "slow, with noise": (SQUARE + "disturbance w in [0, 1e-11]\n" + SPIRAL, 1),
}


@cache
def rotation():
    return dsps.solve(plant("rotation"))


def test_a_rotation_gets_its_whole_disc_with_no_flags():
    result = rotation()
    assert result.volume == pytest.approx(math.pi, rel=1e-12) and result.verify()
    on_circle = [Fraction(3, 5), Fraction(4, 5)]
    beyond = [Fraction(3, 5), Fraction(4, 5) + Fraction(1, 10**30)]
    assert statuses(result, [on_circle, beyond, [Fraction(2), Fraction(0)]]) == ["inside", "unknown", "outside"]
    assert result.support([[3, 4], [0, 0]]).tolist() == [5, 0]


@pytest.mark.parametrize("name", CASES)
def test_it_is_nearly_the_largest(name):
    text, share = CASES[name]
    result = dsps.solve(dsps.loads(text), "polytope")
    assert result.kind == "ellipsoid" and result.verify()
    assert 0.99 * share <= result.volume / math.pi <= share * (1 + 1e-9)


def test_boxes_stay_first_unless_the_model_only_turns():
    assert choice.options(dsps.loads(CASES["in a disc"][0]))[0].method == "polytope"
    assert choice.options(example("slow_spiral"))[0].method == "pave"
    assert dsps.solve(dsps.loads(SQUARE + "x' = -y\ny' = x")).volume == pytest.approx(4)


def test_an_ellipsoid_stands_in_where_no_polytope_was_proved(monkeypatch, tmp_path):
    model = dsps.loads(SQUARE + "disturbance w in [0, 1e-5]\n" + SPIRAL.replace("1e-10", "1e-4"))
    nothing = replace(dsps.solve(dsps.loads(SQUARE + "x' = 2\ny' = 0"), "polytope"), model=model, maximal=False)
    nothing = replace(nothing, outer_rows=[["4", "4", "7"]], outer_volume=3.99)
    monkeypatch.setattr(explicit, "solve", lambda _: nothing)
    result = dsps.solve(model)
    assert result.verify() and result.volume > 0.99 * math.pi and messages.ELLIPSOID_INSTEAD in result.notes
    result.save(tmp_path / "r.npz")
    assert dsps.load_result(tmp_path / "r.npz").may_contain([[0.8, 0.8], [0.99, 0.99]]).tolist() == [True, False]
    assert result.outer_volume == 3.99


def test_a_window_cuts_the_volume():
    result = dsps.solve(dsps.loads(SQUARE + "window x in [0, 1]\n" + TURN), "polytope")
    assert abs(result.volume - math.pi / 2) <= result.volume_error < 0.05


@pytest.mark.parametrize(
    "text",
    [
        SQUARE + TURN.replace("0.6*x", "(0.6 + 1e-30)*x"),
        SQUARE + "disturbance w in [0, 1e-30]\n" + TURN.replace("0.6*x", "w + 0.6*x"),
        SQUARE + "disturbance w in [-2e-10, 2e-10]\n" + SPIRAL,
        SQUARE + "x' = cos(0.3)*x - sin(0.3)*y\ny' = sin(0.3)*x + cos(0.3 - 1e-40)*y",
        SQUARE + "period 0.1\nder(x) = y\nder(y) = -x + 1e-40*y",
        SQUARE + "period 0.1 by euler\nder(x) = y\nder(y) = -x",
        SQUARE + "safe x <= 1 - 1e-30\n" + TURN,
        SQUARE + "safe x^2 + y^2 <= 1 - 1e-30\n" + TURN,
        SQUARE + "safe x^2 + y^2 >= 1e-6\n" + TURN,
        SQUARE + "safe x^4 + y^4 <= 0.99\n" + TURN,
    ],
)
def test_the_disc_fails_for_a_model_that_differs_by_a_hair(text):
    assert not replace(rotation(), model=dsps.loads(text)).verify()


def test_a_shadow_is_inside():
    result = dsps.solve(dsps.loads(CASES["with a state that shrinks"][0]))
    A, b = result.projection(["z", "x"])
    distances = b / np.linalg.norm(A, axis=1)
    assert distances.min() > 0.999 and distances.max() < 1
    assert dsps.plot(result, project=True).axes


def test_files_and_commands(cli):
    rotation().save("r.npz")
    for copy in (dsps.load_result("r.npz"), pickle.loads(pickle.dumps(rotation()))):
        assert copy.verify() and copy.to_dict() == json.loads(json.dumps(rotation().to_dict()))
    for suffix in ("csv", "mat", "json"):
        cli("export", "r.npz", "--out", f"r.{suffix}")
    with open("r.json") as stream:
        assert json.load(stream)["exact_P"] == [["1", "0"], ["0", "1"]]
    with open("m.dsps", "w") as stream:
        stream.write(SQUARE + TURN)
    assert "P = [1, 0; 0, 1]" in cli("run", "m.dsps", "--plot", "p.png").output
    shapes = (
        [["1", "0"], ["0", "-1"]],
        [["1", "1/2"], ["0", "1"]],
        [["1"]],
        [["1/0", "0"], ["0", "x"]],
        [[1, 0], [0, 1]],
    )
    for shape in shapes:
        replace(rotation(), exact_shape=shape).save("bad.npz")
        with pytest.raises(dsps.InputError, match="damaged"):
            dsps.load_result("bad.npz")
