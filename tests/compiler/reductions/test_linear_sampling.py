from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy

import dsps
from dsps.compiler import compile_kernels
from dsps.compiler.algebra.enclosed import expand_enclosed, is_enclosed_polynomial
from dsps.compiler.algebra.functions import Enclosed
from dsps.compiler.front.overrides import value_text


def balls(model):
    """The middle and radius of each coefficient of each update: the variables, then the constant."""
    size = len(model.symbols)
    monomials = [*map(tuple, np.eye(size, dtype=int).tolist()), (0,) * size]
    expanded = [expand_enclosed(update, model.symbols) for update in model.modes[0].updates]
    return [[(middle.get(m, 0), radius.get(m, 0)) for m in monomials] for middle, radius in expanded]


def exactly(number):
    number = Fraction(number)
    return mpmath.mpf(number.numerator) / number.denominator


@pytest.mark.parametrize("seed", range(12))
def test_the_exponential_is_enclosed_tightly(seed):
    generator = np.random.default_rng(seed)
    rows = generator.normal(size=(3, 5)).round(2) * (generator.random((3, 5)) < 0.5) * 10 ** (seed % 3)
    period = "pi/20" if seed % 4 == 0 else "0.1"
    model = dsps.loads(
        f"state x[3]\ncontrol u in [0, 1]\nperiod {period}\nder(x) = {value_text(rows.round(2))}*[x; u; 1]"
    )
    with mpmath.workdps(80):
        whole = mpmath.matrix([[exactly(repr(v)) for v in row] for row in rows.round(2).tolist()] + [[0] * 5] * 2)
        true = mpmath.expm(whole * (mpmath.pi / 20 if seed % 4 == 0 else exactly("0.1")))
        for i, row in enumerate(balls(model)):
            for j, (middle, radius) in enumerate(row):
                assert abs(true[i, j] - exactly(middle)) <= exactly(radius) + mpmath.mpf(10) ** -60
                assert radius <= 1e-20 * (1 + abs(middle))


def test_integrators_stay_exact_beside_a_lag():
    model = dsps.loads("state p, v, a\ncontrol u in [0, 1]\nperiod 0.1\nder(p) = v\nder(v) = u\nder(a) = v - a")
    same = dsps.loads("state p, v, a\ncontrol u in [0, 1]\np' = p + v/10 + u/200\nv' = v + u/10\na' = a")
    assert model.modes[0].updates[:2] == same.modes[0].updates[:2] and model.modes[0].updates[2].has(Enclosed)


def test_held_values_stay_held():
    # The feedback and the digital state keep their values of the sample, and need not be linear.
    model = dsps.loads("""
        state x, z
        control u in [-1, 1]
        period 0.5
        der(x) = sqrt(2)*(z^2 - x) + u
        z' = z + x
        feedback u = sin(x)
    """)
    x, z, decay = 0.3, 0.8, np.exp(-(2**0.5) / 2)
    expected = [decay * x + (1 - decay) * (z**2 + np.sin(x) / 2**0.5), z + x]
    assert compile_kernels(model).updates[0](x, z)[1:] == pytest.approx(expected, rel=1e-14)
    assert not model.flows and not model.controls


def test_by_euler_is_the_step_written_out():
    stepped = dsps.loads("state x\nperiod 0.1 by euler\nder(x) = log(x) - x^3")
    assert stepped == dsps.loads("state x\nx' = x + 0.1*(log(x) - x^3)")


def test_a_rate_that_is_linear_only_where_it_is_defined_is_a_flow():
    model = dsps.loads("state x\nsafe x in [1, 2]\nperiod 3\nder(x) = -x/x")
    assert len(model.flows) == 1 and model.partial_conditions


def test_a_stiff_lag_is_enclosed_about_zero():
    ((decay, push),) = balls(dsps.loads("state x\nperiod 1\nder(x) = 1e9*(1 - x)"))
    assert decay[0] == 0 and 0 < decay[1] < 1e-100 and abs(push[0] - 1) <= push[1] < 1e-20


def test_a_polynomial_in_constants_is_enclosed():
    model = dsps.loads("state x, y\nx' = (pi*x - sqrt(2)*y + 1)^3*cos(1) + x\ny' = sin(x)")
    update, other = model.modes[0].updates
    assert is_enclosed_polynomial(update) and not is_enclosed_polynomial(other)
    x, y = model.symbols
    true = sympy.Poly((sympy.pi * x - sympy.sqrt(2) * y + 1) ** 3 * sympy.cos(1) + x, x, y)
    middle, radius = expand_enclosed(update, model.symbols)
    assert set(middle) == set(true.monoms())
    for monomial, value in true.terms():
        assert abs((value - middle[monomial]).evalf(60)) <= radius[monomial] < 1e-20
