"""The funnel's plain intervals against exact arithmetic. Its helpers run here as plain Python."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from flint import arb, ctx

import dsps
from dsps.runtime.numerics.affine.boxes import is_future_safe, product_range, sum_below
from dsps.runtime.numerics.affine.forms import load_constants, working_space
from dsps.runtime.numerics.affine.linearisations import ranged_exponential
from dsps.runtime.numerics.affine.program import assemble

NUMBERS = [sign * size for sign in (-1, 1) for size in (0.0, 5e-324, 1e-200, 0.1, 1 / 3, 7.0, 1e200)]


@pytest.fixture(autouse=True)
def quietly():
    with ctx.workprec(640), np.errstate(all="ignore"):
        yield


def test_sums_and_products_are_rounded_outwards_and_keep_their_signs():
    for a, b in itertools.product(NUMBERS, repeat=2):
        (low, high), exact = product_range(a, a, b, b), Fraction(a) * Fraction(b)
        assert low <= exact <= high and (exact < 0 or low >= 0) and (exact > 0 or high <= 0)
        assert sum_below(a, b) <= Fraction(a) + Fraction(b)


def test_zero_times_a_half_line_is_zero():
    assert product_range(0.0, 0.0, -np.inf, np.inf) == (0, 0)
    assert product_range(0.0, 2.0, 1.0, np.inf) == (0, np.inf)


@pytest.mark.parametrize(
    ("safe", "box", "is_safe"),
    [
        ("x >= 1 + 2*y", [[4, np.inf], [0, 1]], True),
        ("x >= 1 + 2*y", [[2.9, np.inf], [0, 1]], False),
        ("x^2 + y^2 >= 1", [[1.1, np.inf], [-np.inf, np.inf]], True),
        ("x^2 + y^2 >= 1", [[-np.inf, np.inf], [0.9, 2]], False),
        ("x^2 >= 1 or y in [-0.1, 0.1]", [[-np.inf, np.inf], [0, 0.05]], True),
        ("x^2 >= 1 or y in [-0.1, 0.1]", [[-np.inf, np.inf], [0, 0.2]], False),
        ("y >= sin(x) - 0.5", [[0, np.inf], [0, 0.1]], False),
        ("sqrt(x) + y >= 0", [[-1, 4], [1, 2]], False),
    ],
)
def test_a_box_with_no_end_is_safe_only_if_all_of_it_is(safe, box, is_safe):
    program = assemble(dsps.loads(f"state x, y\nsafe {safe}\nwindow x, y in [-9, 9]\nx' = x\ny' = y"), [])
    load_constants(program, work := working_space(program))
    work.future[:] = box
    assert is_future_safe(program, work) == is_safe


def test_the_line_of_a_wide_exponential_holds_it_and_stays_positive():
    generator = np.random.default_rng(0)
    for c, r in zip(generator.normal(0, 20, 60), 10 ** generator.uniform(-6, 1, 60), strict=True):
        middle, slope, remainder = map(float, ranged_exponential(c, r))
        assert middle - slope * r - remainder > 0 or r > 5
        for share in np.linspace(-1, 1, 9):
            offset = arb(r) * share
            assert abs((arb(c) + offset).exp() - middle - slope * offset) <= remainder
