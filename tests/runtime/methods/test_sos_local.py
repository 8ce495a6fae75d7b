"""`sos` where the set is a small part of the safe set, and the check of its certificates."""

import json
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
import scipy.optimize
import sympy
from support.checks import members
from support.models import ROOT, plant

import dsps
from dsps.compiler.algebra.functions import Enclosed
from dsps.compiler.algebra.scaling import scaling_of
from dsps.compiler.targets.sos.claims import homogeneous, local_fences
from dsps.runtime.checkers.sos.exact import composed, is_never_negative, terms_of, to_flint
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.inputs import extreme_samples

# Its rest is far from the origin, and its set is a millionth of the safe set.
AWKWARD = """
state P, T
disturbance d in [-0.01, 0.01]
let x = (P - 101325)/25
let y = (T - 0.004)/0.000002
safe P in [90000, 120000] and T in [0.002, 0.005]
P' = 101325 + 25*(0.5*x + y^2 + d)
T' = 0.004 + 0.000002*(0.7*y + x^2 - x*y)
"""
# Stable rests at x = 1 and -1, with a saddle between them.
TWO_RESTS = "state x, y\nsafe x, y in [-3, 3]\nx' = 1.4*x - 0.4*x^3 + 0.2*y\ny' = 0.5*y + 0.3*y^2"
FOUR_STATES = """
state a, b, c, e
safe a, b, c, e in [-2, 2]
a' = 0.6*a + 0.3*b; b' = 0.7*b - 0.4*a + e^2; c' = 0.5*c + a^2; e' = 0.2*c - 0.6*e
"""
# Where x >= 0 the rests fill a line, and x + y/3 is conserved.
HELD = """
state x, y, z
disturbance d in [-0.1, 0.1]
safe x^2 + y^2 + z^2 <= 1
mode right when x >= 0 { x' = x + 0.1*y; y' = 0.7*y; z' = (0.5 + d)*z + 0.1*y }
mode left otherwise { x' = 2*x; y' = y; z' = z }
"""


@cache
def saved(name):
    return dsps.load_result(ROOT / "tests" / "saved" / f"v2_sos_{name}.npz")


def assert_is_invariant(result):
    """By the checker, and by one plain step from members of which half are on the border."""
    assert (result.guarantee, result.invariant, result.certificate["kind"]) == ("proved", True, "local")
    assert result.verify()
    if len(starts := members(result)):
        tables = [extreme_samples(mode.disturbances, 8) for mode in result.model.modes]
        following, is_open = Dynamics(result.model).successors(starts, np.empty((len(starts), 0)), tables)
        assert result.contains(following[is_open]).all()


@pytest.mark.parametrize(("name", "degree", "maximal"), [("narrow_basin", 4, 0.382), ("turning_map", 6, 3.27)])
@pytest.mark.thorough
def test_most_of_a_small_maximal_set_is_proved(name, degree, maximal):
    result = dsps.solve(plant(name), "sos", degree=degree)
    assert_is_invariant(result)
    assert 0.7 * maximal < result.volume < maximal


@pytest.mark.parametrize(
    ("text", "inside"),
    [
        (AWKWARD, [[101325, 0.004], [101330, 0.004]]),
        (TWO_RESTS, [[1, 0], [-1, 0]]),
        (FOUR_STATES, [[0, 0, 0, 0], [0.2, 0.2, 0.2, 0.2]]),
        (HELD, [[0.2, 0, 0], [0.8, 0, 0], [0.5, 0.2, 0.2]]),
    ],
    ids=["awkward", "two rests", "four states", "held"],
)
@pytest.mark.thorough
def test_an_ellipsoid_is_found_about_the_rests(text, inside):
    result = dsps.solve(dsps.loads(text), "sos", degree=2)
    assert_is_invariant(result)
    assert result.contains(inside).all() and result.volume > 0


def test_an_optimiser_needs_only_the_exported_polynomial(tmp_path):
    result = saved("local")
    dsps.export(result, tmp_path / "set.json")
    data = json.loads((tmp_path / "set.json").read_text())

    def u(point):
        return np.prod((point - data["centre"]) ** np.array(data["exponents"]), axis=1) @ data["coefficients"]

    room = {"type": "ineq", "fun": lambda point: -u(point) - 1e-5}
    best = scipy.optimize.minimize(lambda point: -point[0], np.zeros(2), constraints=room).x
    assert result.contains([best, best + np.array([1e-3, 0])]).tolist() == [True, False]
    assert float(result.to_sympy().subs(dict(zip(sympy.symbols("x y"), best, strict=True)))) == pytest.approx(u(best))
    far = np.random.default_rng(0).standard_cauchy((2000, 2))
    assert [u(point) <= 0 for point in far] == result.contains(far).tolist()


def moved(numbers, place, amount):
    return [str(Fraction(number) + Fraction(amount) * (index == place)) for index, number in enumerate(numbers)]


def with_model(result, old, new):
    assert old in result.model.source.text
    return {"model": dsps.loads(result.model.source.text.replace(old, new))}


def with_no_multiplier(result):
    own, inside, *_ = (len(basis) ** 2 for basis in result.certificate["bases"][0])
    factors = result.gram_factors.copy()
    factors[own : own + inside] = 0
    return {"gram_factors": factors}


def with_no_squares(result, claim):
    bases = result.certificate["bases"]
    start, end = (sum(len(basis) ** 2 for listed in bases[:count] for basis in listed) for count in (claim, claim + 1))
    return {
        "certificate": {"kind": "local", "bases": [*bases[:claim], [], *bases[claim + 1 :]]},
        "gram_factors": np.delete(result.gram_factors, np.s_[start:end]),
    }


def with_last_factor_doubled(result):
    size = sum(len(basis) ** 2 for basis in result.certificate["bases"][-1])
    return {"gram_factors": np.r_[result.gram_factors[:-size], 2 * result.gram_factors[-size:]]}


def with_an_enclosed_gain(result):
    first, *others = result.model.modes
    updates = (Enclosed(Fraction(1), Fraction(1, 10**15), "k") * first.updates[0], *first.updates[1:])
    return {"model": replace(result.model, modes=(replace(first, updates=updates), *others))}


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("local", lambda r: {"coefficients": moved(r.coefficients, 0, "-0.05")}, "`mode main` falls short"),
        ("local", lambda r: {"centre": moved(r.centre, 1, "0.01")}, "`mode main` falls short"),
        ("local", lambda r: {"radius": moved(r.radius, 0, "-0.1")}, "`mode main` falls short"),
        ("local", with_no_multiplier, "`mode main` falls short"),
        ("local", with_last_factor_doubled, "`far y` falls short"),
        ("local", lambda r: with_no_squares(r, 0), "never to rise"),
        ("local", lambda r: with_no_squares(r, 1), "does not fit"),
        ("local", lambda r: {"certificate": {"kind": "local", "bases": r.certificate["bases"][:-1]}}, "does not fit"),
        ("local", lambda r: with_model(r, "[-0.01, 0.01]", "[-0.03, 0.03]"), "`mode main` falls short"),
        ("local", lambda r: with_model(r, "[-1, 1]", "[-0.2, 1]"), "`safe 1` falls short"),
        ("held", lambda r: {"coefficients": moved(r.coefficients, 1, "1e-30")}, "never to rise"),
        ("held", lambda r: with_model(r, "x4' = x4", "x4' = x4 + 1e-30"), "never to rise"),
        ("held", lambda r: with_model(r, "[-0.1, 0.1]", "[-0.1, 0.6]"), "never to rise"),
        ("held", with_an_enclosed_gain, "never to rise"),
        ("held", lambda r: with_model(r, "x7 >= 0", "x7 >= 0.3"), "`mode below` falls short"),
    ],
)
def test_a_tampered_certificate_is_rejected(name, change, reason):
    verdict = replace(saved(name), **change(saved(name))).verify()
    assert not verdict and reason in verdict.reason


def test_the_fences_reach_every_state_beyond_the_box():
    model = plant("narrow_basin")
    u = {(0, 0): Fraction(-1), (1, 0): Fraction(2), (1, 2): Fraction(-3, 7), (0, 2): Fraction(5)}
    fences = local_fences(model, scaling_of(model.safe.box))[-2:]
    for x, y in ((Fraction(-40), Fraction(3)), (Fraction(1, 2), Fraction(7, 5))):
        axis, largest, (v, w) = (0, x, (1 / x, y / x)) if abs(x) > abs(y) else (1, y, (x / y, 1 / y))
        claimed = sum(c * v**i * w**j for (i, j), c in terms_of(composed(fences[axis], homogeneous(u))).items())
        assert largest**4 * claimed == sum(c * x**i * y**j for (i, j), c in u.items())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0", True),
        ("(x - y + 1)**2", True),
        ("(x - y + 1)**2 - 1/10**40", False),
        ("x**2 + x/10**40", False),
        ("(1 - d**2)*x**2 + (1 + d)*y**2", True),
        ("(d**2 - 1/100)*x**2", False),  # it holds at both ends
        ("(1 - 2*d)*x**2", False),
        ("1 + 9*(d**3 - d)", False),  # and this in the middle too
        ("x**2 + x**3", False),
    ],
)
def test_what_is_never_negative(text, expected):
    terms = sympy.Poly(sympy.sympify(text), *sympy.symbols("x y d")).as_dict()
    assert is_never_negative(to_flint({m: Fraction(c.p, c.q) for m, c in terms.items()}, 3), 2) == expected
