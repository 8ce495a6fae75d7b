import random
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

import dsps
from dsps.compiler.algebra.simplex import Simplex
from dsps.compiler.model.vertices import vertices_of


def safe_set(condition):
    return dsps.loads(f"state x, y\nsafe {condition}\nx' = x; y' = y").safe


@pytest.mark.parametrize(
    ("condition", "box"),
    [
        ("abs(x) + abs(y) <= 1", [(-1, 1), (-1, 1)]),
        ("-1 <= x - y <= 1 and -3 <= x + y <= 3", [(-2, 2), (-2, 2)]),
        ("x^2 + x*y + y^2 <= 3", [(-2, 2), (-2, 2)]),
        ("x^2 - 2e6*x + 1e12 + 1e6*y^2 <= 1", [(1e6 - 1, 1e6 + 1), (-1e-3, 1e-3)]),
        ("(x - 1e6)^4 + (1000*y)^4 <= 1", [(1e6 - 1, 1e6 + 1), (-1e-3, 1e-3)]),
        ("x^4 - x^2 + y^2 <= 2", [(-(2**0.5), 2**0.5), (-1.5, 1.5)]),
        ("(x^2 + y^2)^2 <= x^2 - y^2", [(-1, 1), (-(8**-0.5), 8**-0.5)]),
        ("x^2*y^2 + x^2 + y^2 + x*y <= 1", [(-1.06433, 1.06433)] * 2),
        ("y >= x^2 and y <= 4", [(-2, 2), (0, 4)]),
        ("(x + y)^2 <= 1 and (x - y)^2 <= 1", [(-1, 1), (-1, 1)]),
        ("sqrt(x^2 + y^2) <= pi", [(-np.pi, np.pi), (-np.pi, np.pi)]),
    ],
)
def test_the_box_holds_the_set_and_is_close(condition, box):
    found, true = np.array(safe_set(condition).box, dtype=float), np.array(box)
    excess = (found - true) * [-1, 1] / (true[:, 1:] - true[:, :1])
    assert (excess >= 0).all()
    assert (excess < 0.05).all()


def test_a_quadratic_in_one_variable_is_a_box():
    region = safe_set("x^2 <= 0.01 and 3*y <= 1 and y >= 0")
    assert region.is_box
    assert region.box == ((Fraction(-1, 10), Fraction(1, 10)), (0, Fraction(1, 3)))


def test_vertices():
    assert vertices_of(safe_set("x >= 0 and y >= 0 and x + 3*y <= 1 and x <= 5")) == [
        (0, 0),
        (0, Fraction(1, 3)),
        (1, 0),
    ]


@pytest.mark.parametrize("seed", range(40))
def test_simplex_against_highs(seed):
    rng = random.Random(seed)
    table = np.array([[rng.randint(-3, 3) for _ in range(4)] for _ in range(rng.randint(2, 9))])
    program = Simplex([(tuple(map(Fraction, row[:3])), Fraction(row[3])) for row in table.tolist()], 3)
    problem = {"A_ub": table[:, :3], "b_ub": -table[:, 3], "bounds": (-1e4, 1e4)}
    assert program.is_feasible == linprog(np.zeros(3), **problem).success
    for axis, direction in ((0, 1), (1, -1), (2, 1)) if program.is_feasible else ():
        best, exact = (
            linprog(-direction * np.eye(3)[axis], **problem).x[axis],
            program.extreme(axis, direction),
        )
        assert abs(best) > 100 if exact is None else float(exact) == pytest.approx(best, abs=1e-7)
