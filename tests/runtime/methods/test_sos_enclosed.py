"""`sos` with coefficients that are only enclosed, and what it refuses."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy

import dsps
from dsps.compiler.algebra.functions import Enclosed
from dsps.compiler.algebra.scaling import scaling_of
from dsps.compiler.targets.sos.claims import Chart

PI_GAIN = "state x\nparam k = pi/4\nsafe x in [-1, 1]\nx' = k*x + 0.5*x^2\n"
CONTRACTING = PI_GAIN.replace("0.5*", "0.1*")


@pytest.mark.parametrize(
    ("text", "least", "most"),
    [
        (CONTRACTING, 1.9, 2),
        ("state x\nsafe x in [-pi/6, pi/6]\ndisturbance d in [-sqrt(2)/10, sqrt(2)/10]\nx' = x/2 + d\n", 1, np.pi / 3),
        (
            "state x\nsafe x in [-1, 1]\nmode a when x <= pi/10 { x' = x/2 }\nmode b otherwise { x' = -x/sqrt(2) }\n",
            1.9,
            2,
        ),
        ("state x, v\nperiod 0.3\nsafe x^2 + v^2 <= 1\nder(x) = v - x\nder(v) = -x - v\n", 3, np.pi),
    ],
)
@pytest.mark.thorough
def test_a_set_is_proved(text, least, most, tmp_path):
    model = dsps.loads(text)
    dsps.solve(model, "sos", degree=4).save(tmp_path / "r.npz")
    result = dsps.load_result(tmp_path / "r.npz")
    assert result.guarantee == "proved" and result.invariant and result.verify()
    assert least < result.volume <= most + (result.volume_error or 0)
    assert dsps.verify(model, result.inequality).status != "refuted"


@pytest.mark.thorough
def test_a_gain_of_pi_over_four_is_polynomial():
    """The maximal set runs from -1 up to the unstable fixed point."""
    result = dsps.solve(dsps.loads(PI_GAIN), "sos")
    assert result.guarantee == "proved" and result.verify() and result.volume > 0.8
    assert not result.contains([2 * (1 - np.pi / 4) + 1e-9])[0]


def test_the_checker_charges_the_radius():
    result = dsps.solve(dsps.loads(CONTRACTING), "sos", degree=4)
    (mode,), (x,) = result.model.modes, result.model.safe.symbols

    def with_radius(radius):
        gain = Enclosed(Fraction(np.pi / 4), radius, "k")
        model = replace(result.model, modes=(replace(mode, updates=(gain * x + x**2 / 10,)),))
        return replace(result, model=model).verify()

    assert with_radius(Fraction(1, 10**15))
    assert "falls short" in with_radius(Fraction(1, 100)).reason


def test_a_chart_bounds_a_polynomial_from_either_side():
    x = sympy.Symbol("x")
    chart = Chart([x], scaling_of(((Fraction(-1), Fraction(1)),)))
    expr = Enclosed(Fraction(2), Fraction(1, 10), "k") * x**2 - 1
    assert chart.terms(expr, 1) == {(2,): 2, (0,): Fraction(-9, 10)}
    assert chart.terms(expr, -1) == {(2,): 2, (0,): Fraction(-11, 10)}


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("periodic x in [-pi, pi]\nsafe x <= 1\nx' = x/2", "no periodic states"),
        ("period 0.1\nsafe x in [-1, 1]\nder(x) = -x^3", "exact flow"),
        ("safe x in [-4, 4] and not (x in [1, 2])\nx' = x/2", "no obstacles"),
    ],
)
def test_a_refusal_names_its_cause(rest, cause):
    with pytest.raises(dsps.ModelError, match=cause):
        dsps.solve(dsps.loads(f"state x\n{rest}\n"), "sos")
