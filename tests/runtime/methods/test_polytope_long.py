"""`polytope` where one program for each row would take too long: in many states, and in slow drifts."""

import re
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog
from support.hulls import Plant, closed_chain
from support.oracles import mass_spring_chain, plain_maximal_polytope

import dsps
from dsps.compiler.targets.affine import Row, affine_system
from dsps.runtime.checkers.polytope.rows import preimage, preimages
from dsps.runtime.methods.polytope.programs.dense import DensePolytope
from dsps.runtime.methods.polytope.search.floating import chains


@pytest.mark.thorough
def test_a_chain_has_the_facets_of_the_plain_iteration():
    matrix = mass_spring_chain(6)
    normals, offsets = plain_maximal_polytope(matrix, 0.002)
    result = dsps.solve(dsps.from_matrices(matrix, safe=(-1, 1), disturbance=(-0.002, 0.002)))
    assert (result.maximal, result.facets) == (True, len(offsets)) and result.verify()
    ours, plain = result.A / result.b[:, None], normals / offsets[:, None]
    assert np.abs(ours[:, None] - plain).max(axis=2).min(axis=0).max() < 1e-12


@pytest.mark.parametrize("period", [None, 0.3])
@pytest.mark.thorough
def test_lopsided_limits_give_the_set_of_the_exact_iteration(period, monkeypatch):
    A, B, gain = closed_chain(6, 0.5)
    A, B = ((A - np.eye(12)) / period - 0.5 * np.eye(12), B / period) if period else (A, B)
    limits = {"safe": (-0.7, 1.3), "control": (-0.3, 0.5), "disturbance": (-0.001, 0.004)}
    model = dsps.from_matrices(A.round(4), B.round(4), feedback=gain.round(4), period=period, **limits)
    quick = dsps.solve(model)
    monkeypatch.setattr(chains, "fits", lambda system: False)
    exact = dsps.solve(model)
    assert quick.maximal and quick.verify() and quick.facets == exact.facets > 50
    assert np.sort(quick.b) == pytest.approx(np.sort(exact.b), abs=1e-12)


def test_a_chain_that_never_ends_is_left_to_exact_rows():
    result = dsps.solve(dsps.from_matrices(np.roll(np.eye(12), 1, axis=0), safe=(-1, 1)))
    assert (result.maximal, result.facets) == (True, 24) and result.verify()


def test_many_preimages_are_each_ones():
    model = dsps.from_matrices(-mass_spring_chain(6), safe=(-1, 2), disturbance=(-0.1, 0.3), period=0.1)
    (step,), generator = affine_system(model).maps, np.random.default_rng(0)
    rows = [Row(tuple(normal), 7, 9) for normal in generator.integers(-(2**60), 2**60, (5, 12)).tolist()]
    assert preimages(rows, step) == [preimage(row, step) for row in rows]


@pytest.mark.parametrize("seed", range(5))
def test_dense_programs_agree_with_highs(seed):
    generator = np.random.default_rng(seed)
    normals, offsets, direction = (
        generator.normal(size=(300, 15)),
        generator.uniform(1, 2, 300),
        generator.normal(size=15),
    )
    polytope = DensePolytope(normals, offsets, np.full(15, 0.01))
    best = -linprog(-direction, normals[1:], offsets[1:], bounds=(-2, 2)).fun
    assert polytope.keeps_within(direction, best + 1e-6, 0) and not polytope.keeps_within(direction, best - 1e-6, 0)
    polytope.drop(np.array([0]))
    rows, weights = polytope.bound(direction, best + 1e-6)
    assert weights @ offsets[rows] + 2 * np.abs(direction - weights @ normals[rows]).sum() < best + 2e-6
    assert weights.min() >= 0 and polytope.bound(direction, best - 1e-6) is None


def steps_to_empty(model):
    result = dsps.solve(model, "polytope")
    assert result.maximal and not result.pieces and not result.stopped_by
    assert not result.may_contain(np.zeros(len(model.states))).any()
    return int(re.search(r"empty.* within (\d+) steps", result.warnings[0])[1])


@pytest.mark.parametrize(
    ("lines", "gain"),
    [
        ("x' = x + 1e-5\ny' = x/10 + y/2", "1e-5"),
        ("control u in [-1, 1]\ndisturbance w in [-1.001, 1]\nx' = x + (u + w)/100\ny' = y/2", "1e-5"),
        ("mode a { x' = x/2; y' = y/2 }\nmode b { x' = x - 1e-7; y' = 0 }", "1e-7"),
    ],
)
def test_a_slow_drift_is_proved_to_empty_the_set(lines, gain):
    steps = steps_to_empty(dsps.loads(f"state x, y\nsafe x, y in [-1, 1]\n{lines}"))
    assert 2 < steps * Fraction(gain) < 5  # x has a width of 2 to cross


@pytest.mark.parametrize("control", [0, 0.002])
@pytest.mark.thorough
def test_a_slow_resonance_is_proved_to_empty_the_set(control):
    spring = Plant(
        np.array([[0, 1], [-1, -0.005]]), np.eye(2)[:, :1], np.eye(2)[:, 1:], 0.05, (1, 1), (control,), (0.01,)
    )
    A, B, E = spring.sampled()
    model = spring.model() if control else dsps.from_matrices(A, E=E, safe=(-1, 1), disturbance=(-0.01, 0.01))
    rows, reach, furthest = np.eye(2), np.zeros(2), []
    for _ in range(steps := steps_to_empty(model)):
        reach += np.abs(rows @ E)[:, 0] * 0.01 - np.abs(rows @ B)[:, 0] * control
        rows = rows @ A
        furthest.append((reach - np.abs(rows).sum(axis=1)).max())
    assert steps > 3000 and max(furthest) > 1


def test_noise_that_just_fits_does_not_empty_the_set():
    model = dsps.loads("state x\ndisturbance w in [-1, 1]\nsafe x in [-1, 1]\nx' = 0.999*x + 0.001*w")
    assert dsps.solve(model, "polytope").volume == pytest.approx(2)
