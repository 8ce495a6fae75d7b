"""`polytope` with controls in few states, against an unproved iteration on hulls and against exact arithmetic."""

import copy
import itertools
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from support.hulls import Plant, integrators, plain_hull_iteration
from support.models import plant

import dsps
from dsps.compiler.targets.affine import Row, affine_system
from dsps.runtime.checkers.polytope.corners import has_inputs
from dsps.runtime.checkers.polytope.rows import CUBE, preimage
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope import explicit
from dsps.runtime.methods.polytope.search.floating import doubles, hulls
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.volumes import Volume
from dsps.runtime.support.budget import Budget

NO_NOISE = np.zeros((2, 0))
PLANTS = {
    "wind": integrators(0.02, (1.25, 5), 5, 0.7),
    "triple": integrators(0.2, (1234.5, 317.3, 98.1), 250.7),
    "tiny triple in wind": integrators(0.05, (0.013, 0.007, 0.021), 0.093, 0.002),
    "unstable": Plant(np.array([[0, 1], [9.81, 0]]), np.array([[0], [1]]), NO_NOISE, 0.02, (1, 4), (2,)),
    "two controls": Plant(np.array([[0, 1], [1, 0]]), np.array([[0, 0.2], [1, 0]]), NO_NOISE, 0.1, (2, 2), (1, 1)),
    "triple with two": Plant(np.eye(3, k=1), np.eye(3)[:, 1:], np.zeros((3, 0)), 0.2, (2, 2, 2), (0.3, 1)),
}


def polytope_of(model):
    """Whatever other kind of set `solve` might prefer."""
    return explicit.solve(Job(model, {}, Budget(), Dynamics(model), Volume(np.inf)))


@cache
def solved(name):
    return polytope_of(PLANTS[name].model())


def test_the_height_at_100_hz():
    result = dsps.solve(plant("height_100hz"))
    # The border is made of the tangents to the parabola v^2/10 at every twentieth of a speed.
    maximal = 25 - 2 * (Fraction(5**3, 30) - 100 * Fraction(1, 20) ** 3 / 120)
    assert maximal * (1 - 1e-6) < result.volume < maximal < result.outer_volume < maximal * (1 + 1e-8)
    assert result.verify() and not result.stopped_by
    on_border = [[Fraction(5, 4) - Fraction(k**2, 4000), Fraction(k, 20)] for k in range(101)]
    assert result.may_contain(on_border).all()


@pytest.mark.parametrize("name", PLANTS)
def test_the_set_is_that_of_the_plain_iteration(name):
    result, corners = solved(name), plain_hull_iteration(PLANTS[name])
    assert result.verify() and not result.stopped_by
    assert 0.9999 < result.volume / ConvexHull(corners).volume < 1 + 1e-9
    assert result.may_contain(corners * (1 - 1e-6)).all() and not result.may_contain(corners * 1.001).any()


@pytest.mark.parametrize("name", PLANTS)
def test_a_hostile_controller_is_held_at_the_corners(name):
    result, own, generator = solved(name), PLANTS[name], np.random.default_rng(0)
    (A, B, E), states = own.sampled(), result.vertices[::3] * (1 - 1e-12)
    for _ in range(30):
        inputs = result.filter(states, generator.choice([-2, 2], (len(states), len(B.T))) * own.controls)
        assert (np.abs(inputs) <= own.controls).all()
        states = states @ A.T + inputs @ B.T + (generator.choice([-1, 1], (len(states), len(E.T))) * own.noises) @ E.T
    assert result.contains(states).all()


@pytest.mark.parametrize(
    "lines",
    [
        "control u in [-1, 1]\ndisturbance g in [0.8, 1.1]\nx' = 1.1*x + y/2\ny' = y + g*u",
        "control u in [-1, 1]\nmode a { x' = x + y/2; y' = y + u/2 }\nmode b { x' = x + y/3; y' = y + u/4 }",
        "control u, v where u + v <= 1 and u >= -1/2 and v >= -1/2\nx' = x + y + v/8\ny' = y + u/2",
        "control u in [-1, 1]\ndisturbance d, e where abs(d) + abs(e) <= 0.1\nx' = 1.5*x + y + d\ny' = u + e",
    ],
)
def test_each_bound_holds_the_other_iterations_set(lines, monkeypatch):
    model = dsps.loads(f"state x, y\nsafe x in [-1, 2] and y in [-2, 2]\n{lines}")
    quick = polytope_of(model)
    monkeypatch.setattr(hulls, "fits", lambda system: False)
    exact = polytope_of(model)
    assert quick.verify() and quick.volume == pytest.approx(exact.volume, rel=1e-4) and quick.volume > 1
    for first, second in itertools.permutations((quick, exact)):
        assert first.may_contain(second.vertices * (1 - 1e-13)).all()


def test_a_state_that_never_changes_keeps_its_range():
    text = "state z, v, c\ncontrol a in [-2, 2]\nsafe z, v, c in [-1, 1]\nz' = z + v/10\nv' = v + (a + c)/10\nc' = c"
    result = polytope_of(dsps.loads(text))
    assert result.verify() and result.volume > 0.99999 * result.outer_volume
    assert result.contains([[0, 0, 1], [0, 0, -1]]).all()


def test_with_too_many_facets_a_wider_margin_keeps_most(monkeypatch):
    maximal = polytope_of(integrators(0.1, (1234.5, 317.3, 98.1), 250.7).model())
    monkeypatch.setattr(explicit, "_MOST_FACETS", maximal.facets * 3 // 4)
    result = polytope_of(maximal.model)
    assert result.stopped_by == "size_limit" and result.verify()
    assert maximal.volume / 2 < result.volume < maximal.volume <= result.outer_volume


def test_rows_in_doubles_are_implied_by_the_exact_ones():
    system = affine_system(PLANTS["tiny triple in wind"].model())
    generator, (step,) = np.random.default_rng(0), system.maps
    table = doubles.normalised(np.c_[generator.normal(size=(50, 3)), np.zeros(50), np.ones((50, 2))])
    rows = [Row(row.normal, row.offset, row.offset) for row in doubles.rows_of(table)]
    pulled = doubles.pulled_back(doubles.table_of(rows, 4), doubles.step_of(step, 3))
    for exact, found in zip(
        (preimage(row, step) for row in rows), doubles.rows_of(doubles.normalised(pulled)), strict=True
    ):
        weight = Fraction(max(map(abs, found.normal)), max(map(abs, exact.normal)))
        leftover = sum(abs(a - weight * b) for a, b in zip(found.normal, exact.normal, strict=True))
        assert 0 <= found.outer - weight * exact.outer - CUBE * leftover < 1e-12 * max(map(abs, found.normal))


def changed(result, change):
    pieces = copy.deepcopy(result.pieces)
    change(next(proof for proof in pieces[0]["proofs"] if "corners" in proof))
    return replace(result, pieces=pieces)


def without_a_corner(proof):
    del proof["cones"][5], proof["corners"][5]


def twice_over(proof):
    proof["cones"] *= 2
    proof["corners"] *= 2


@pytest.mark.parametrize(
    "change",
    [
        without_a_corner,
        twice_over,
        lambda proof: proof.update(cones=[], corners=[]),
        lambda proof: proof.update(corners=(0.999 * np.array(proof["corners"])).tolist()),
        lambda proof: proof.update(corners=[[*corner[:-1], 0.0] for corner in proof["corners"]]),
        lambda proof: proof.update(corners=[[*corner[:-1], None] for corner in proof["corners"]]),
        lambda proof: proof["cones"][0].__setitem__(0, 10**6),
        lambda proof: proof.pop("cones"),
    ],
)
@pytest.mark.parametrize("name", ["wind", "triple"])
def test_verify_rejects_corners_that_were_tampered_with(name, change):
    assert "every state has an input" in changed(solved(name), change).verify().reason


def test_cones_must_go_all_the_way_round():
    """Of a square, whose left half has no input."""
    sides = [Row((1, 0, 0), 1), Row((0, 1, 0), 1), Row((-1, 0, 0), 1), Row((0, -1, 0), 1), Row((1, 1, 0), 2)]
    cones, far = [[0, 1], [1, 2], [2, 3], [3, 0]], 1.01
    square = {"cones": cones, "corners": [[far, far, 0], [-far, far, 0], [-far, -far, 0], [far, -far, 0]]}
    folded = {"cones": [[0, 4], [4, 1], [1, 0]], "corners": [[far, far, 0]] * 3}
    everywhere, on_the_right = [Row((0, 0, 1), 1), Row((0, 0, -1), 1)], [Row((-2, 0, 1), 1), Row((0, 0, -1), 1)]
    assert has_inputs(sides, everywhere, 2, square)
    assert not has_inputs(sides, on_the_right, 2, square)
    assert not has_inputs(sides, on_the_right, 2, folded)
