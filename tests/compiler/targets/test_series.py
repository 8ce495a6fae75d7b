"""A flow's Taylor coefficients and slopes, against sympy's derivatives."""

import math

import pytest
import sympy

import dsps
from dsps.compiler.targets.kernels import to_kernel
from dsps.compiler.targets.series import series_tape, slopes_tape

POINT = (0.3, 0.7, -0.4)
RATES = [
    "x*y - u*x^3",
    "sin(x*y) + cos(u + x)",
    "tan(x) - exp(-y)",
    "log(y)/(1 + x)",
    "sqrt(x + y) + 1/y^2",
    "tanh(x) + atan(y)",
    "y*abs(x - y)",
    "min(x^2, y) - max(x*y, u)",
]
BRANCHES = {"y*abs(x - y)": "y*(y - x)", "min(x^2, y) - max(x*y, u)": "x^2 - x*y"}


@pytest.mark.parametrize("rate", RATES)
def test_series_and_slopes(rate):
    (flow,) = dsps.loads(f"state x, y\ncontrol u in [-1, 1]\nperiod 1\nder(x) = {rate}\nder(y) = u - x").flows
    x, y, u = symbols = sympy.symbols("x y u")
    field, at = sympy.Matrix([sympy.sympify(BRANCHES.get(rate, rate)), u - x]), dict(zip(symbols, POINT, strict=True))
    expected, derivative = [], field
    for k in range(1, 5):
        expected += [float(entry.xreplace(at)) / math.factorial(k) for entry in derivative]
        derivative = derivative.jacobian([x, y]) * field if k < 4 else None
    assert list(map(float, to_kernel(series_tape(flow, 4), "xyu")(*POINT))) == pytest.approx(expected)
    slopes = [float(entry.xreplace(at)) for entry in field.jacobian(symbols)]
    assert list(map(float, to_kernel(slopes_tape(flow), "xyu")(*POINT))) == pytest.approx(slopes)
