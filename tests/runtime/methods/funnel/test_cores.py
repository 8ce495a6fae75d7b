"""The search for cores."""

import numpy as np
import pytest
import scipy.optimize
from support.cores import MODELS, PLANE, assert_invariant, cores_of, ellipsoid_core, model_of, saved_core
from support.models import ROOT, plant, random_model

import dsps
from dsps.runtime.checkers.cores import check_core, converges
from dsps.runtime.checkers.cores.forms import Rows
from dsps.runtime.methods.funnel.convex import Cause, find_cores
from dsps.runtime.methods.funnel.convex.simplex import DualSimplex
from dsps.runtime.support.budget import Budget


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_model_has_an_invariant_core(name):
    check_core(model_of(name), saved_core(name))
    assert_invariant(model_of(name), saved_core(name))


@pytest.mark.parametrize("name", ["noisy", "multiplying", "far_and_skewed", "slow_swing", "noisy_flow"])
def test_an_ellipsoid_is_invariant(name):
    assert_invariant(model_of(name), ellipsoid_core(name))


def test_random_models_have_only_invariant_cores():
    found = [(model, find_cores(model, Budget(), effort=0.1)) for model in map(random_model, range(6))]
    for model, cores in found:
        for saved in cores.saved:
            assert_invariant(model, saved, count=500)
    assert sum(len(cores.saved) for _, cores in found) >= 2


@pytest.mark.parametrize(("name", "volume"), [("thermostat", 5), ("saturated_by_noise", 6), ("finite", 4)])
def test_a_safe_set_that_is_invariant_is_its_own_core(name, volume):
    assert cores_of(name).volumes[0].value == pytest.approx(volume, rel=1e-5)


def test_the_rest_is_well_inside_a_lopsided_safe_set():
    saved = saved_core("block")
    assert (np.array(saved["b"]) / np.linalg.norm(saved["A"], axis=1)).min() > 0.1


def test_a_far_rest_of_an_unbounded_safe_set_is_found():
    model = dsps.loads("state x, y\nsafe x <= 5\nx' = 0.5*x + sin(y)\ny' = 0.9*y + 3000")
    (saved,) = find_cores(model, Budget(), effort=0).saved
    assert saved["rest"][1] == pytest.approx(30_000)
    assert_invariant(model, saved)


def test_each_well_has_a_core():
    assert sorted(round(saved["rest"][0], 9) for saved in cores_of("two_wells").saved) == [-1, 1]


def test_a_guess_picks_the_rest():
    (saved,) = find_cores(model_of("two_wells"), Budget(), np.array([[-0.8, 0.1]]), effort=0).saved
    assert saved["rest"] == pytest.approx([-1, 0])


@pytest.mark.thorough
def test_the_cart_and_pole_s_core_is_as_large_as_the_best_published():
    cores = find_cores(plant("cart_pole_gain"), Budget())
    assert cores.volumes[0].value - cores.volumes[0].error > 1.35
    assert_invariant(plant("cart_pole_gain"), cores.saved[0])
    assert converges(plant("cart_pole_gain"), cores.saved[0])


@pytest.mark.parametrize("name", ["windy_quadrotor", "quadrotor", "obstacle"])
def test_a_plant_has_an_invariant_core(name):
    assert_invariant(plant(name), find_cores(plant(name), Budget(), effort=0.1).saved[0])


def test_a_disturbed_flow_of_twenty_states_has_an_invariant_core():
    text = (ROOT / "tests" / "plants" / "mass_chain.dsps").read_text(encoding="utf-8")
    model = dsps.loads(text + "\nfeedback u = clip(lqr(1, 0.02), -14, 14)")
    assert_invariant(model, find_cores(model, Budget(), effort=0).saved[0], count=100)


@pytest.mark.parametrize(
    ("updates", "cause"),
    [
        ("x' = x + 0.1\ny' = y", Cause.NO_SURVIVOR),
        ("x' = -y\ny' = x", Cause.NO_STABLE_REST),
        ("disturbance d in [-0.6, 0.6]\nx' = 0.5*x + d\ny' = 0.5*y", Cause.NO_CORE),
    ],
)
def test_the_cause_says_why_there_is_none(updates, cause):
    found = find_cores(dsps.loads(PLANE + updates), Budget())
    assert (found.saved, found.volumes, found.cause) == ([], [], cause)


def test_a_spent_budget_is_a_cause():
    budget = Budget()
    budget.interrupt()
    assert find_cores(model_of("smooth"), budget).cause is Cause.OUT_OF_TIME


@pytest.mark.parametrize("size", [1, 2, 6, 20])
def test_the_simplex_method_agrees_with_scipy(size):
    generator = np.random.default_rng(size)
    rows = Rows(generator.normal(size=(20 * size, size)), generator.uniform(0.1, 1, 20 * size))
    polyhedron = DualSimplex(rows)
    for direction in [*generator.normal(size=(3, size)), np.eye(size)[0]]:
        best = -scipy.optimize.linprog(-direction, *rows, bounds=(-1, 1)).fun
        assert polyhedron.bound(direction, -9.0) == pytest.approx(best, abs=1e-9)
    polyhedron.add(np.r_[-rows.normals[0], -1.1 * rows.offsets[0]][None])
    assert polyhedron.bound(np.ones(size), -9.0) <= -9
