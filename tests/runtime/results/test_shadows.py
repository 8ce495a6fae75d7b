"""A polytope's support and shadows, against its vertices and against exact answers."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.io
import scipy.spatial
from support.models import ROOT, plant, solved

import dsps


def halved(safe):
    return dsps.solve(dsps.loads(f"state x, y, z\nsafe {safe}\nx' = x/2\ny' = y/2\nz' = z/2"), "polytope")


@pytest.mark.parametrize("axes", [[1], [2, 0], [0, 1, 3], [3, 2, 1, 0]])
def test_against_the_vertices(axes):
    result = dsps.solve(plant("rocket"), "polytope")
    directions = np.random.default_rng(0).normal(size=(30, 4))
    assert result.support(directions) == pytest.approx((directions @ result.vertices.T).max(axis=1), rel=1e-9)
    (A, b), seen = result.projection([result.states[axis] for axis in axes]), result.vertices[:, axes]
    assert (seen @ A.T).max(axis=0) == pytest.approx(b, rel=1e-7)
    if len(axes) > 1:
        corners = scipy.spatial.HalfspaceIntersection(np.c_[A, -b], seen.mean(axis=0)).intersections
        volumes = [scipy.spatial.ConvexHull(points, qhull_options="QJ").volume for points in (corners, seen)]
        assert volumes[0] == pytest.approx(volumes[1], rel=1e-6)


def test_each_is_rounded_to_its_side():
    result = halved("x in [-1e9/3, 1e9/7] and y in [-1e-6/3, 1e-6/7] and z in [-1, 1]")
    ends = [Fraction(10**9, 7), Fraction(10**9, 3), Fraction(1, 7 * 10**6), Fraction(1, 3 * 10**6)]
    normals = [[1, 0], [-1, 0], [0, 1], [0, -1]]
    A, b = result.projection(["x", "y"])
    assert len(b) == 4
    for normal, end in zip(normals, ends, strict=True):
        inner, outer = b[np.abs(A - normal).sum(axis=1).argmin()], result.support([*normal, 0])[0]
        assert end * (1 - 1e-9) < inner <= end <= outer < end * (1 + 1e-12)


def test_an_unbounded_set():
    result = halved("x + z <= 1 and y - z <= 2")
    assert result.support([[1, 1, 0], [1, 0, 0], [-1, -1, 0]]).tolist() == [3, math.inf, math.inf]
    A, b = result.projection(["x", "y"])
    assert A.tolist() == [[1, 1]] and b.tolist() == [3]
    assert result.projection(["z"])[0].shape == (0, 1)


def test_an_empty_set():
    result = halved("x, y, z in [1, 2]")
    A, b = result.projection(["x"])
    assert result.support([1, 0, 0]) == -math.inf and (A.tolist(), b.tolist()) == ([[0]], [-1])


def test_what_has_no_such_answer_says_so():
    result, boxes = solved("tube_mpc", "polytope"), dsps.load_result(ROOT / "tests/saved/v1_pave.npz")
    union = replace(result, pieces=result.pieces * 2)
    assert union.support([1, 1]) == result.support([1, 1])
    for call, cause in (
        (lambda: boxes.support(np.ones(len(boxes.states))), "`pave` is none"),
        (lambda: boxes.projection(boxes.states), "`pave` is none"),
        (lambda: union.projection(result.states[:1]), "union"),
        (lambda: replace(result, reach_steps=5).support([1, 0]), "reach = 0"),
        (lambda: result.support([1, math.nan]), "finite"),
        (lambda: result.support([1, 2, 3]), "one column for each"),
        (lambda: result.projection(["speed"]), "no state `speed`"),
        (lambda: result.projection([0]), "no state `0`"),
        (lambda: result.projection([]), "one or more"),
        (lambda: result.projection(result.states[:1] * 2), "different"),
    ):
        with pytest.raises(dsps.InputError, match=cause):
            call()


def test_the_command(cli, tmp_path):
    (result := halved("x, y, z in [-1, 2]")).save("r.npz")
    printed = cli("export", "r.npz", "--axes", "z,x").stdout
    for name in ("s.csv", "s.mat"):
        cli("export", "r.npz", "--axes", "z,x", "--out", name)
    assert printed.startswith("z,x,b\n") and printed == (tmp_path / "s.csv").read_text()
    assert (scipy.io.loadmat("s.mat")["A"] == result.projection(["z", "x"])[0]).all()
    for words in (("--axes", "q", "--out", "s.csv"), ("--axes", "x", "--out", "s.c"), ()):
        cli("export", "r.npz", *words, status=2)
    assert printed == (tmp_path / "s.csv").read_text()
