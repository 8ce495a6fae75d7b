"""`query` judges the decimal that was typed, not the double nearest to it."""

import math
import random
from fractions import Fraction as F
from functools import cache

import pytest
from support.models import ROOT

import dsps
from dsps.runtime.checkers.points import Points
from dsps.runtime.results.query import statuses

HAIR = F(1, 10**30)


@cache
def halving(safe, method, states="x"):
    updates = "\n".join(f"{name}' = {name}/2" for name in states.split(", "))
    return dsps.solve(dsps.loads(f"state {states}\nsafe {safe}\n{updates}"), method, time_limit=3600)


@pytest.mark.parametrize(
    ("method", "on_border"), [("polytope", "inside"), ("vi", "inside"), ("pave", "unknown"), ("sos", None)]
)
def test_a_tenth_means_one_in_ten(method, on_border):
    result = halving("x in [-0.1, 0.1]", method)
    found = statuses(result, [[F("0.1")], [F("-0.1")], [F("0.1") + HAIR], [F("0.05")], [F(10**400)], [F(1, 10**400)]])
    assert "outside" not in found[:2] and on_border in (None, found[0]) and on_border in (None, found[1])
    assert found[2:] == ["outside", "inside", "outside", "inside"]
    assert method == "vi" or not result.contains([0.1])[0]  # that double is above a tenth


@pytest.mark.parametrize("method", ["polytope", "vi", "pave", "sos"])
def test_a_decimal_just_outside_whose_double_is_inside(method):
    assert statuses(halving("x in [-0.5, 0.5]", method), [[F("0.5") + HAIR], [-F("0.5") - HAIR]]) == ["outside"] * 2


def test_a_polytope_is_judged_exactly_on_a_facet_that_the_safe_set_does_not_have():
    result = dsps.solve(dsps.loads("state x, y\nsafe x, y in [-1, 1]\nx' = 0.3*x + 3*y\ny' = 0"), "polytope")
    generator = random.Random(0)
    xs = [F(generator.randint(-999, 999), 1000) for _ in range(200)]
    points = [(x, (1 - F("0.3") * x) / 3 + generator.choice([-HAIR, 0, HAIR])) for x in xs]
    expected = ["inside" if F("0.3") * x + 3 * y <= 1 else "outside" for x, y in points]
    assert statuses(result, points) == expected and len(set(expected)) == 2


def test_a_curved_border_is_judged_exactly():
    result = halving("x^2 + y^2 <= 1", "pave", "x, y")
    assert statuses(result, [(F("0.6"), F("0.8")), (F("0.6"), F("0.8") + HAIR)]) == ["unknown", "outside"]


@pytest.mark.parametrize("path", sorted((ROOT / "tests" / "saved").glob("*.npz")), ids=lambda path: path.stem)
def test_a_double_gets_the_same_answer_as_from_python(path):
    result, generator = dsps.load_result(path), random.Random(0)
    sides = [(float(1.1 * low - high / 10), float(1.1 * high - low / 10)) for low, high in result._box]
    points = [[generator.uniform(*side) for side in sides] for _ in range(300)]
    inside = result.contains(points)
    possible = inside if result.guarantee == "estimate" else result.may_contain(points)
    expected = ["inside" if a else "unknown" if b else "outside" for a, b in zip(inside, possible, strict=True)]
    assert statuses(result, [list(map(F, point)) for point in points]) == expected
    assert statuses(result, []) == []


def test_each_coordinate_lies_between_adjacent_doubles():
    values = [F(1, 3), F(-1, 10), F(1, 2), F(0), F(1, 10**400), F(-1, 10**320), F(10**400), F(-(10**400))]
    points = Points.of_fractions([values], len(values))
    for value, low, high in zip(values, points.low[0].tolist(), points.high[0].tolist(), strict=True):
        assert low == value == high or (low < value < high and math.nextafter(low, math.inf) == high)
