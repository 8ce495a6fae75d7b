"""The trusted base's Taylor coefficients of a flow, and their slopes, against sympy's derivatives."""

import math

import numpy as np
import pytest
import sympy

import dsps
from dsps.compiler.intervals.arithmetic import Interval
from dsps.compiler.intervals.flows.field import VectorField
from dsps.compiler.intervals.ranges import Boxes

POINT, ORDER = np.array([[0.25], [0.75], [-0.375]]), 4
RATES = {  # each with the branch that it takes at the point
    "x*y*(1 + x) - 3*u*x^5": None,
    "u/(1 + x)^3 + 1/y^2": None,
    "sin(x*y) + u^2": None,
    "log(y) - sqrt(x)": None,
    "tanh(x) + atan(y)": None,
    "y*abs(x - y)": "y*(y - x)",
    "min(x^2, y) - max(x*y, u)^2": "x^2 - (x*y)^2",
}


@pytest.mark.parametrize("rate", RATES)
def test_each_term_and_its_slopes_are_enclosed_tightly(rate):
    (flow,) = dsps.loads(f"state x, y\ncontrol u in [-1, 1]\nperiod 0.5\nder(x) = {rate}\nder(y) = u - x").flows
    field = VectorField(flow, Boxes, Interval(POINT[:2], POINT[:2]), Interval(POINT[2:], POINT[2:]))
    x, y, u = symbols = sympy.symbols("x y u")
    at = {symbol: sympy.Float(value, 40) for symbol, value in zip(symbols, POINT[:, 0], strict=True)}
    rates, derivative = sympy.Matrix([sympy.sympify(RATES[rate] or rate), u - x]) / 2, sympy.Matrix([x, y])
    for order, term in enumerate(field.series(ORDER, with_slopes=True)):
        slopes = derivative.jacobian(symbols)
        exact = np.array(derivative.row_join(slopes).xreplace(at) / math.factorial(order), dtype=float)
        low, high = term[:, :, 0].ends
        assert (low <= exact).all() and (exact <= high).all() and (high - low).max() < 1e-10
        derivative = slopes[:, :2] * rates
