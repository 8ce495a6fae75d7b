"""Volumes against known answers, for sets that are thin, tiny, hollow or in pieces."""

import itertools
import math
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

import dsps
from dsps.compiler.targets.affine import affine_system
from dsps.runtime.methods.polytope.programs import geometry
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.volumes import safe_volume, sampled_volume
from dsps.runtime.sampling.convex import convex_volume, rounded
from dsps.runtime.support.budget import Budget


def names(size):
    return [f"x{index}" for index in range(size)]


def model_of(size, *conditions):
    lines = [f"state {', '.join(names(size))}", *(f"safe {condition}" for condition in conditions)]
    return dsps.loads("\n".join([*lines, *(f"{name}' = {name}/2" for name in names(size))]))


def cube(size, radius=1):
    return f"{', '.join(names(size))} in [-{radius}, {radius}]"


def total(size, form):
    return " + ".join(map(form.format, names(size)))


def ball(size, power=2):
    return (2 * math.gamma(1 + 1 / power)) ** size / math.gamma(1 + size / power)


def chain(size, width):
    """A skewed box: each state is near the one before it."""
    return ["x0 in [-1, 1]", *(f"-{width} <= x{i} - x{i - 1} <= {width}" for i in range(1, size))]


def assert_right(volume, truth, precision):
    assert abs(volume.value - truth) <= volume.error <= precision * truth


@pytest.mark.parametrize(
    ("size", "conditions", "truth"),
    [
        (2, [cube(2, "1e9"), "-0.1 <= -x0 - 2*x1 <= 0.1"], 2e8),
        (2, ["1e20*(x0 - x1)^2 + (x0 + x1)^2 <= 1"], math.pi / 2e10),
        (3, chain(3, "1e-20"), 8e-40),
        (3, [cube(3), "x0 + x1 + x2 <= 0"], 4),
        (4, [*(f"{name} >= 0" for name in names(4)), total(4, "{}") + " <= 1"], 1 / 24),
        (30, [cube(30), "x3 + x7 <= 1"], 2**30 * 7 / 8),
        (100, [f"x{i} in [0, {'1e9' if i < 50 else '1e-9'}]" for i in range(100)], 1),
    ],
)
def test_exact_safe_volumes(size, conditions, truth):
    assert safe_volume(Dynamics(model_of(size, *conditions))) == (pytest.approx(truth, rel=1e-12, abs=0), None)


SAMPLED = {
    "dense": (2, [total(2, "{}^4") + " <= 1"], ball(2, 4), 0.002),
    "skewed box": (20, chain(20, "1e-6"), 2 * 2e-6**19, 0.1),
    "simplex": (20, [*(f"{x} >= 0" for x in names(20)), total(20, "{}") + " <= 1"], 1 / math.factorial(20), 0.3),
    "4-norm ball": (20, [total(20, "{}^4") + " <= 1"], ball(20, 4), 0.1),
    "annulus": (2, ["0.999999 <= x0^2 + x1^2 <= 1"], math.pi * 1e-6, 0.5),
    "shell": (10, [f"0.9 <= {total(10, '{}^2')} <= 1"], ball(10) * (1 - 0.9**5), 0.2),
    "curved strip": (2, ["x0 in [-1, 1]", "-1e-7 <= x1 - x0^2 <= 1e-7"], 4e-7, 0.5),
    "undefined outside": (10, [cube(10), f"sqrt(1 - ({total(10, '{}^2')})) >= 0.8"], ball(10) * 0.6**10, 0.1),
    "flat outside": (3, [cube(3), f"min({total(3, '{}^2')}, 2e-6) <= 1e-6"], ball(3) * 1e-9, 0.1),
    "a steep and a shallow blob": (
        2,
        [cube(2, 2), f"min({total(2, '({} - 1)^2')} - 1e-6, 1e4*({total(2, '({} + 1)^2')} - 1e-6)) <= 0"],
        2e-6 * math.pi,
        0.1,
    ),
    "thin cylinder": (3, ["1e12*(x0 - x1)^2 + (x0 + x1)^2 <= 1", "x2 in [0, 1]"], math.pi / 2e6, 0.05),
    "two blobs": (
        2,
        [cube(2, 2), "min((x0 - 1)^2 + (x1 - 1)^2, (x0 + 1)^2 + (x1 + 1)^2/4) <= 1e-6"],
        3e-6 * math.pi,
        0.5,
    ),
}


@cache
def measured(name):
    size, conditions, _, _ = SAMPLED[name]
    dynamics = Dynamics(model_of(size, *conditions))
    return dynamics, safe_volume(dynamics)


@pytest.mark.parametrize("name", SAMPLED)
def test_sampled_safe_volumes_and_points(name):
    dynamics, safe = measured(name)
    assert_right(safe, *SAMPLED[name][2:])
    points = dynamics.safe_points(1000)
    assert len(points) == 1000 and dynamics.is_safe(points).all() and len(np.unique(points, axis=0)) > 900


@pytest.mark.parametrize(
    ("name", "share"), [("skewed box", 1 / 2), ("annulus", 1 / 2), ("two blobs", 1 / 3), ("4-norm ball", 1 / 2)]
)
def test_parts_of_sparse_safe_sets(name, share):
    (dynamics, safe), truth = measured(name), SAMPLED[name][2]
    assert_right(sampled_volume(lambda at: at[:, 0] > 0, dynamics, safe, 2**17), truth * share, 0.8)


def test_points_of_a_thin_ellipse_are_uniform():
    points = Dynamics(model_of(2, "1e20*(x0 - x1)^2 + (x0 + x1)^2 <= 1")).safe_points(4000)
    squares = 1e20 * (points[:, 0] - points[:, 1]) ** 2 + points.sum(axis=1) ** 2
    assert np.quantile(squares, [0.25, 0.5, 0.75]) == pytest.approx([0.25, 0.5, 0.75], abs=0.03)


def skewed(kind, size, seed):
    """Normals, offsets and volume of a standard body, turned, stretched a millionfold and moved off the origin."""
    if kind == "box":
        normals, offsets, volume = np.vstack([np.eye(size), -np.eye(size)]), np.ones(2 * size), 2.0**size
    elif kind == "simplex":
        normals, offsets = np.vstack([-np.eye(size), np.ones(size)]), np.eye(size + 1)[-1]
        volume = 1 / math.factorial(size)
    else:
        normals, offsets = np.array(list(itertools.product([-1.0, 1.0], repeat=size))), np.ones(2**size)
        volume = ball(size, 1)
    generator = np.random.default_rng(seed)
    normals = normals * np.geomspace(1e-3, 1e3, size) @ np.linalg.qr(generator.normal(size=(size, size)))[0]
    return normals, offsets + normals @ generator.normal(size=size), volume


@pytest.mark.parametrize(("kind", "size"), [("box", 3), ("cross", 8), ("simplex", 12), ("box", 20), ("simplex", 40)])
def test_skewed_polytopes(kind, size):
    normals, offsets, truth = skewed(kind, size, 0)
    assert_right(convex_volume(rounded(normals, offsets)).volume(), truth, 0.3)


def test_errors_are_neither_too_small_nor_too_large():
    scores = []
    for seed in range(18):
        normals, offsets, truth = skewed(("box", "simplex", "cross")[seed % 3], 6, seed)
        value, error = convex_volume(rounded(normals, offsets)).volume()
        scores.append(3 * (value - truth) / error)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize(("size", "width"), [(2, "1e-11"), (2, "1e-30"), (5, "1e-9"), (12, "1e-9")])
def test_volumes_of_thin_rows(size, width):
    system = affine_system(model_of(size, *chain(size, width)))
    value, error = geometry.volume(system.safe, system)
    truth = float(2 * (2 * Fraction(width)) ** (size - 1))
    assert abs(value - truth) <= (error or 1e-4 * truth) <= 0.1 * truth


@pytest.mark.parametrize(("size", "radius"), [(2, 1e-4), (6, 0.1)])
@pytest.mark.parametrize("hint", ["level", "members"])
def test_tiny_parts(size, radius, hint):
    dynamics, radii = Dynamics(model_of(size, cube(size))), radius * np.geomspace(1, 0.01, size)

    def level(points):
        return (((points - 0.3) / radii) ** 2).sum(axis=1) - 1

    hints = {"level": level} if hint == "level" else {"members": np.full((1, size), 0.3)}
    volume = sampled_volume(lambda at: level(at) <= 0, dynamics, safe_volume(dynamics), 2**16, **hints)
    assert_right(volume, ball(size) * radii.prod(), 0.1)


def test_tiny_pieces_with_and_without_their_members():
    dynamics, centres = Dynamics(model_of(2, cube(2))), np.array([[0, 0], [0.5, -0.7]])

    def contains(points):
        return (np.abs(points[:, None] - centres).max(axis=2) <= 1e-5).any(axis=1)

    safe = safe_volume(dynamics)
    assert_right(sampled_volume(contains, dynamics, safe, 2**16, members=centres), 8e-10, 0.05)
    value, error = sampled_volume(contains, dynamics, safe, 2**16)
    assert value == pytest.approx(4e-10, rel=0.05) and error > 4e-10


def test_what_is_not_hit_keeps_an_error():
    dynamics = Dynamics(model_of(2, cube(2)))
    value, error = sampled_volume(
        lambda at: np.abs(at - 0.3).max(axis=1) < 1e-6, dynamics, safe_volume(dynamics), 2**16
    )
    assert value == 0 and error > 4e-12


@pytest.mark.parametrize("name", ["dense", "simplex", "4-norm ball", "annulus"])
def test_a_spent_budget_widens_the_error(name):
    size, conditions, truth, _ = SAMPLED[name]
    dynamics, spent = Dynamics(model_of(size, *conditions)), Budget(1e-9)
    value, error = safe_volume(dynamics, spent)
    assert abs(value - truth) <= error and len(dynamics.safe_points(100)) == 100


def test_a_circle_has_no_volume_beyond_its_error():
    value, error = safe_volume(Dynamics(model_of(2, "1 <= x0^2 + x1^2 <= 1")))
    assert value <= error < 1e-12


@pytest.mark.parametrize("unit", ["1e170", "1e-100"])
def test_a_curved_safe_set_is_measured_in_extreme_units(unit):
    model = dsps.loads(f"state x, y\nlet n = x/{unit}\nsafe n, y in [-1, 1] and y <= n^3\nx' = x/2\ny' = y/2")
    value, error = safe_volume(Dynamics(model))
    assert abs(value - 2 * float(unit)) <= error < 0.02 * value
