"""Minimal sets, against the series for their support."""

import json
import math
import pickle
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.spatial
from support.models import ROOT, plant
from support.oracles import mass_spring_chain

import dsps
from dsps.runtime.checkers.convex.balls import Balls, least_eigenvalue
from dsps.runtime.checkers.convex.surface import surrounds
from dsps.runtime.methods import messages
from dsps.runtime.results.query import statuses

TURN = np.array([[0.5, 0.6], [-0.4, 0.7]])
FLOW = scipy.linalg.expm(0.05 * np.array([[0, 1, 0], [-1, -1, 1], [0, 0, 0]]))
HALVING = "state x\ndisturbance w in [1, 2]\nx' = 0.5*x + w\n"  # the minimal set is [2, 4]


def turning(noise):
    return f"state x, y\ndisturbance a, b {noise}\nx' = 0.5*x + 0.6*y + a\ny' = -0.4*x + 0.7*y + b\n"


def among(*points):
    return lambda directions: (directions @ np.array(points, dtype=float).T).max(axis=1)


# The text, the matrix, and the support of all that a step adds.
CASES = {
    "off centre": (turning("where a in [1, 2] and b in [-3, 0]"), TURN, among((1, -3), (2, -3), (1, 0), (2, 0))),
    "triangle": (turning("where a >= 0 and b >= 0 and a + b <= 1"), TURN, among((0, 0), (1, 0), (0, 1))),
    "round": (
        turning("where (a - 1)^2 + 4*b^2 <= pi"),
        TURN,
        lambda d: d[:, 0] + math.sqrt(math.pi) * np.hypot(d[:, 0], d[:, 1] / 2),
    ),
    "continuous": (
        "state x, v\nperiod 0.05\ndisturbance w in [0, 1]\nder(x) = v\nder(v) = -x - v + w",
        FLOW[:2, :2],
        among((0, 0), FLOW[:2, 2]),
    ),
    "slow, in awkward units": (
        "state x, y\ndisturbance w in [-1, 1]\nx' = 0.998*x + 1e9*y\ny' = -0.5*y + 1e-7*w",
        np.array([[0.998, 1e9], [0, -0.5]]),
        among((0, 1e-7), (0, -1e-7)),
    ),
    "a disc and a range": (
        "state x[3]\ndisturbance a, b, c where a^2 + b^2 <= 1 and abs(c) <= 2\nx' = 0.5*x + [a; b; c]",
        np.eye(3) / 2,
        lambda d: np.hypot(d[:, 0], d[:, 1]) + 2 * np.abs(d[:, 2]),
    ),
    "a triangle in seven states": (
        "state x[7]\ndisturbance a, b where a >= 0 and b >= 0 and a + b <= 1\n"
        "x' = diag(-0.6, -0.4, -0.2, 0.1, 0.3, 0.5, 0.7)*x + ones(7, 1)*a + [1; 0; 0; 2; 0; 0; 0]*b",
        np.diag([-0.6, -0.4, -0.2, 0.1, 0.3, 0.5, 0.7]),
        among([0] * 7, [1] * 7, [1, 0, 0, 2, 0, 0, 0]),
    ),
}


def series(matrix, added, directions):
    found = np.zeros(len(directions))
    for _ in range(math.ceil(40 / (1 - np.abs(np.linalg.eigvals(matrix)).max()))):
        found, directions = found + added(directions), directions @ matrix
    return found


def assert_close_and_invariant(result, matrix, added):
    size = len(matrix)
    even = np.random.default_rng(1).normal(size=(60, size))
    directions = np.vstack([np.eye(size), even / np.ptp(result.bounds), even @ np.linalg.inv(result.frame)])
    ahead, behind = np.split(series(matrix, added, np.vstack([directions, -directions])), 2)
    found = result.support(directions)
    assert (ahead <= found).all() and (found <= ahead + result.gap * (ahead + behind) / 2).all()
    assert (result.support(directions @ matrix) + added(directions) <= found).all()
    assert result.verify()


@cache
def chain():
    matrix = mass_spring_chain(4, 0.3, 0.8)
    return matrix, dsps.minimal(dsps.from_matrices(matrix, safe=(-1, 1), disturbance=(-0.002, 0.002)))


@cache
def tube():
    return dsps.minimal(plant("tube"))


@pytest.fixture(params=["polytope", "sum"])
def result(request):
    return tube() if request.param == "polytope" else chain()[1]


@pytest.mark.parametrize("name", CASES)
def test_it_is_invariant_and_within_the_gap(name):
    text, matrix, added = CASES[name]
    result = dsps.minimal(dsps.loads(text))
    assert_close_and_invariant(result, matrix, added)
    assert not result.floor.any() and (result.A is None) == (len(matrix) > 3)
    if result.A is not None:
        assert ((result.vertices @ (result.A @ matrix).T).max(axis=0) + added(result.A) <= result.b).all()


@pytest.mark.parametrize("gap", [1e-5, 0.2, 3])
def test_other_gaps(gap):
    text, matrix, added = CASES["triangle"]
    assert_close_and_invariant(dsps.minimal(dsps.loads(text), gap), matrix, added)


def test_the_tube_has_its_known_size():
    shares = tube().bounds[:, 1] / [33.466, 152.682, 44.936]
    assert (shares > 1).all() and (shares < 1.01).all() and 1 < tube().volume / 252_090 < 1.01**3


def test_a_sum_in_many_states_holds_its_runs_and_nothing_far():
    matrix, result = chain()
    assert_close_and_invariant(result, matrix, lambda d: 0.002 * np.abs(d).sum(axis=1))
    directions = np.random.default_rng(0).normal(size=(20, 8))
    farthest, power = np.zeros((20, 8)), np.eye(8)
    for _ in range(2000):
        farthest, power = farthest + 0.002 * np.sign(directions @ power) @ power.T, matrix @ power
    assert result.fits and result.contains(np.vstack([farthest, farthest / 2])).all()
    assert not result.may_contain(1.011 * farthest).any()


def test_the_volume_of_a_sum():
    poles = np.linspace(-0.6, 0.6, 7)
    result = dsps.minimal(dsps.from_matrices(np.diag(poles), disturbance=(-1, 1)))
    assert abs(result.volume - np.prod(2 / (1 - np.abs(poles)))) <= result.volume_error < 0.1 * result.volume


@pytest.mark.parametrize(
    ("updates", "ends"),
    [
        ("x' = 0.5*x + w\ny' = 0.5*y + w", [(-2, -2), (2, 2)]),
        ("x' = 0.5*x + 1e15*y + w\ny' = 0.5*y", [(-2, 0), (2, 0)]),
        ("x' = 0.5*x + 1 + 0*w\ny' = x + 0.2*y", [(2, 2.5), (2, 2.5)]),
    ],
)
def test_a_flat_set_says_how_much_more_it_may_hold(updates, ends):
    result = dsps.minimal(dsps.loads(f"state x, y\ndisturbance w in [-1, 1]\n{updates}"))
    directions = np.array([[1, 0], [0, 1], [1, -1], [-1, 1], [-1, -1]])
    exact, behind = among(*ends)(directions), among(*ends)(-directions)
    allowed = 0.01 * ((exact + behind) / 2 + np.linalg.norm(directions * result.floor, axis=1))
    assert result.verify() and result.contains(ends).all() and "flat" in result.notes[0] and result.floor.max() < 1e-5
    assert (result.support(directions) <= exact + allowed).all()


@pytest.mark.parametrize(
    ("safe", "fits", "warnings"),
    [
        ("", None, []),
        ("safe x <= 4.1", True, []),
        ("safe x^2 <= 17 and not (x in [0, 1])", True, []),
        ("safe x <= 4", False, [messages.MAY_LEAVE_SAFE_SET]),
        ("safe x >= 2.1", False, [messages.LEAVES_SAFE_SET]),
        ("safe not (x in [2.9, 3.1])", False, [messages.MAY_LEAVE_SAFE_SET]),
    ],
)
def test_it_is_called_safe_only_if_it_fits(safe, fits, warnings):
    result = dsps.minimal(dsps.loads(HALVING + safe))
    assert (result.fits, result.warnings) == (fits, warnings)
    assert (result.verify().reason == "the set is safe and invariant") == bool(fits)
    assert bool(replace(result, fits=True).verify()) == bool(fits)
    assert statuses(result, [[Fraction(x)] for x in (2, 3, 4, 5)]) == ["inside"] * 3 + ["outside"]


def test_the_limits_of_a_feedback_count_as_the_safe_set():
    for limit, fits in ((2.1, True), (1.9, False)):
        model = dsps.from_matrices([[1.5]], [[1]], feedback=[[-1]], control=(-limit, limit), disturbance=(-1, 1))
        assert dsps.minimal(model).fits is fits


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("x' = 1.01*x + w", "stable model"),
        ("x' = -x + w", "stable model"),
        ("x' = 0.5*x^2 + w", "not linear"),
        ("x' = 0.5*w*x", "not linear"),
        ("control u in [-1, 1]\nx' = u + w", "closed loop"),
        ("mode a { x' = w }\nmode b { x' = 0.5*x }", "switches"),
        ("disturbance a, b where a^4 + b^4 <= 1\nx' = a + b + w", "ellipsoid"),
    ],
)
def test_refusals(lines, cause):
    with pytest.raises(dsps.ModelError, match=cause):
        dsps.minimal(dsps.loads(f"state x\ndisturbance w in [-1, 1]\n{lines}"))


def test_bad_gaps_and_limits():
    model = dsps.loads(HALVING)
    for gap in (0, -1, math.nan, math.inf, "1%", True):
        with pytest.raises(dsps.InputError, match="`gap`"):
            dsps.minimal(model, gap)
    with pytest.raises(dsps.SolveError, match="wider"):
        dsps.minimal(dsps.loads(HALVING.replace("[1, 2]", "[-1, 1]")), 1e-17)
    with pytest.raises(dsps.SolveError, match="more slowly"):
        dsps.minimal(dsps.loads(HALVING.replace("0.5", "0.999999")), memory_limit=1e-4)


def test_a_false_claim_fails_the_check(result):
    louder = result.model.source.text.replace("[-5, 5]", "[-5, 5.1]").replace("0.002]", "0.00204]")
    changes = [{"gap": 1e-3}, {"centre": result.centre + 0.02 * result.bounds[:, 1]}, {"model": dsps.loads(louder)}]
    if result.A is None:
        changes += [{"images": result.images[:, : result.terms // 4]}, {"pad": result.pad / 100}]
    else:
        changes += [{"b": result.b * 0.99}, {"b": result.b * 1.01}, {"weights": -result.weights}]
        changes += [{"surface_simplices": np.roll(result.surface_simplices, 1, axis=0)}]
    for change in changes:
        assert not replace(result, **change).verify(), list(change)


def test_files(result, tmp_path):
    result.save(path := tmp_path / "r.npz")
    for copy in (dsps.load_result(path), pickle.loads(pickle.dumps(result))):
        assert copy.verify() and copy.to_dict() == json.loads(json.dumps(result.to_dict()))
    for suffix in ("json", "mat", "csv"):
        dsps.export(result, tmp_path / f"r.{suffix}")
    assert scipy.io.loadmat(tmp_path / "r.mat")["bounds"] == pytest.approx(result.bounds)
    damage = [{"frame": 0 * result.frame}, {"images": result.images[..., :1]}, {"pad": -1.0}, {"fits": "yes"}]
    damage += [{"parts": [["star", 3]]}, {"parts": [3]}, {"centre": result.centre * np.nan}, {"b": np.ones(2)}]
    for change in damage:
        replace(result, **change).save(path)
        with pytest.raises(dsps.InputError, match="damaged"):
            dsps.load_result(path)


def test_the_table_of_a_sum_gives_its_support(tmp_path):
    result = chain()[1]
    dsps.export(result, tmp_path / "r.csv")
    first = np.loadtxt(tmp_path / "r.csv", delimiter=",", skiprows=1, usecols=2)
    reach = first[0] + np.linalg.norm(first[1:9]) + np.abs(first[9:]).sum()
    assert reach == pytest.approx(result.bounds[0, 1], rel=1e-9)


def test_a_shadow_holds_the_set_and_little_more(result):
    A, b = result.projection([result.states[2], result.states[0]])
    corners = scipy.spatial.HalfspaceIntersection(np.c_[A, -b], np.zeros(2)).intersections
    directions = np.random.default_rng(0).normal(size=(50, 2))
    shares = (directions @ corners.T).max(axis=1) / result.support(directions @ np.eye(len(result.states))[[2, 0]])
    assert shares.min() > 1 - 1e-9 and shares.max() < 1.003


def test_the_commands(cli):
    with open("m.dsps", "w") as stream:
        stream.write(turning("in [-1, 1]") + "safe x <= 1")
    shown = cli("minimal", "m.dsps", "--gap", "0.05", "--out", "r.npz", "--plot", "p.png").output
    assert "does not fit" in shown and "5%" in shown and "can ever leave" not in shown
    assert "not shown to be safe" in cli("verify", "r.npz").output
    assert "not shown to be safe" in cli("export", "r.npz", "--axes", "y", "--out", "s.json").output
    with open("s.json") as stream:
        assert json.load(stream)["rounded"] == "outward"
    assert json.loads(cli("minimal", "tube", "--json").stdout)["fits"] is None
    assert "linear model" in cli("minimal", "predator_prey", status=2).output


def test_the_checks_load_no_solver():
    paths = [str(path) for kind in ("minimal", "ellipsoid") for path in (ROOT / "tests/saved").glob(f"*{kind}*.npz")]
    script = (
        f"import sys, dsps; assert all(dsps.load_result(path).verify() for path in {paths}); "
        "assert not {'cvxpy', 'highspy', 'clarabel', 'scipy.optimize', 'scipy.spatial'} & set(sys.modules)"
    )
    assert len(paths) >= 3
    subprocess.run([sys.executable, "-P", "-c", script], check=True)


def test_balls_hold_the_exact_product():
    generator, exactly = np.random.default_rng(0), np.frompyfunc(Fraction, 1, 1)
    for scale in (1.0, 1e-160, 1e100):
        left, right = (scale * generator.normal(size=(6, 6)) for _ in range(2))
        product = Balls(left, np.abs(left) * 1e-15) @ Balls.exact(right)
        true = (exactly(left) * (1 + Fraction(1, 2 * 10**15))) @ exactly(right)
        assert (exactly(product.low) <= true).all() and (true <= exactly(product.high)).all()
    assert 1 - 1e-9 < least_eigenvalue(Balls.exact([[2, 1], [1, 2]])) <= 1
    assert least_eigenvalue(Balls(np.eye(2), np.full((2, 2), 0.5))) <= 0


def test_only_a_closed_surface_about_the_centre_surrounds_it():
    points, sides = np.array([[1.0, 0], [0, 1], [-1, -1]]), np.array([[0, 1], [1, 2], [2, 0]])
    assert surrounds(points, sides, np.zeros(2))
    assert not surrounds(points, sides[:2], np.zeros(2)) and not surrounds(points, sides, np.ones(2))


@pytest.mark.parametrize(
    "noise",
    [
        "a, b in [-1, 1] where a^2 + b^2 <= 0.01",
        "a, b in [-0.1, 0.1] where a^2 + b^2 <= 0.01 and a + b <= 0.15",
        "a, b where sqrt(a^2 + b^2) <= 0.1",
        "a, b in [-1, 1] where pi*(a^2 + b^2)^0.5 <= pi/10",
    ],
)
def test_a_disc_however_it_is_written(noise):
    result = dsps.minimal(dsps.loads(f"state x, y\ndisturbance {noise}\nx' = 0.5*x + a\ny' = 0.5*y + b"))
    reach = result.support([[1, 0], [0, -1], [0.6, 0.8]])
    assert result.verify() and (reach >= 0.2).all() and (reach <= 0.2 * 1.01).all()


@pytest.mark.parametrize(
    "noise", ["in [-0.09, 1] where a^2 + b^2 <= 0.01", "in [-2, 2] where sqrt(a^2 + b^2 - 1) <= 1"]
)
def test_a_disc_with_a_part_missing_is_not_taken_whole(noise):
    with pytest.raises(dsps.ModelError, match="ellipsoid"):
        dsps.minimal(dsps.loads(f"state x, y\ndisturbance a, b {noise}\nx' = 0.5*x + a\ny' = 0.5*y + b"))
