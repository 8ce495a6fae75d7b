"""An outer volume is an upper bound, and a search that was cut short says so."""

import math
from fractions import Fraction

import pytest

import dsps

SQUARE = "state x, y\nsafe x, y in [-1, 1]\n"
HALVING = "x' = x/2\ny' = y/2"


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        (SQUARE + HALVING, 4),
        (SQUARE + "x' = -y\ny' = x", 4),
        (SQUARE + "x' = 1.5*y\ny' = 0", Fraction(8, 3)),
        (SQUARE + "window x in [0, 1]\n" + HALVING, 2),
        ("state x, y\nsafe x, y in [-0.3, 0.7]\n" + HALVING, 1),
        ("state x, y\nsafe abs(x) + abs(y) <= 0.7\n" + HALVING, Fraction(98, 100)),
        ("state x[4]\nsafe x in [-0.7, 0.7]\nx' = x/2", Fraction(14, 10) ** 4),
    ],
)
def test_a_maximal_polytope_has_its_outer_volume_rounded_up(text, exact):
    result = dsps.solve(dsps.loads(text), "polytope")
    assert result.maximal and result.volume <= result.outer_volume
    assert exact <= Fraction(result.outer_volume) <= exact * (1 + 1e-8)


def test_a_volume_that_is_a_double_is_given_exactly():
    result = dsps.solve(dsps.loads(SQUARE + HALVING), "polytope")
    assert result.volume == result.polytope_volume == result.outer_volume == 4


def test_a_disc_that_only_turns_has_its_outer_volume_rounded_up():
    model = dsps.loads("state x, y\nsafe x^2 + y^2 <= 1\nx' = 0.6*x - 0.8*y\ny' = 0.8*x + 0.6*y")
    assert math.pi < dsps.solve(model, "polytope").outer_volume < math.pi + 1e-8  # that double is below pi


def test_an_ellipsoid_in_place_of_a_search_that_ran_out_of_time_says_so(monkeypatch):
    model = dsps.loads(SQUARE + "x' = 0.999*(0.6*x - 0.8*y)\ny' = 0.999*(0.8*x + 0.6*y)")
    monkeypatch.setattr("dsps.runtime.methods.polytope.ellipsoid.solver._GRACE", 600)  # its own search ends
    result = dsps.solve(model, "polytope", time_limit=1e-9)
    assert result.kind == "ellipsoid" and result.verify()
    assert result.stopped_by == "time_limit" and "Stopped early by the time limit" in result.warnings[0]
