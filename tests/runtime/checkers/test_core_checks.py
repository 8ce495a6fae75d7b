"""A saved core is refused unless it is a proof about this very model."""

import numpy as np
import pytest
from support.cores import MODELS, PLANE, assert_invariant, ellipsoid_core, gauge, model_of, saved_core

import dsps
from dsps.runtime.checkers.cores import check_core, converges, shape_of
from dsps.runtime.checkers.cores.forms import Form, Rows, combination, exactly
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.convex import find_cores
from dsps.runtime.support.budget import Budget


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("smooth", "- y +", "- 0.5*y +"),
        ("smooth", "[-1, 1]", "[-0.3, 1]"),
        ("smooth", "x*y)", "x*y + 0*sqrt(x + 0.2))"),
        ("noisy", "0.1]", "0.3]"),
        ("multiplying", "0.3]", "0.9]"),
        ("multiplying", "d*y", "d*y + 9*(0.09 - d^2)*y"),
        ("finite", "0.5, 1}", "0.05, 1}"),
        ("far_mode", "x < 0.5", "x < 0.1"),
        ("guarded", "x >= 0", "x <= 0"),
        ("thermostat", "t < 20", "t < 22.99"),
        ("kinked", "3*max", "9*max"),
        ("block", "[0.5, 1]", "[0.1, 1]"),
        ("periodic", "[-pi, pi]", "[0.9, 0.9 + 2*pi]"),
        ("flow", "- y +", "+ y +"),
        ("noisy_flow", "period 0.3", "period 1.5"),
    ],
)
def test_a_changed_model_fails(name, old, new):
    changed = dsps.loads(MODELS[name].replace(old, new))
    with pytest.raises(NotProved):
        check_core(changed, saved_core(name))


@pytest.mark.parametrize("name", ["noisy", "kinked", "noisy_flow", "ellipsoid"])
def test_whatever_passes_after_tampering_is_still_invariant(name):
    generator, refused = np.random.default_rng(0), 0
    model = model_of("noisy" if name == "ellipsoid" else name)
    for _ in range(30):
        saved = ellipsoid_core("noisy") if name == "ellipsoid" else saved_core(name)
        fields = [key for key in ("A", "b", "matrix", "rest", "choices", "multipliers", "slabs") if saved.get(key)]
        _tamper(saved[generator.choice(fields)], generator)
        try:
            check_core(model, saved)
        except NotProved:
            refused += 1
        else:
            assert_invariant(model, saved, count=500)
    assert refused >= 8


def _tamper(table, generator):
    places = [key for key, value in (table.items() if isinstance(table, dict) else enumerate(table)) if value != []]
    if not places:
        return
    place = places[generator.integers(len(places))]
    if isinstance(table[place], list | dict):
        _tamper(table[place], generator)
    else:
        table[place] = table[place] * float(generator.choice([-1, 0.3, 3])) + 0.1


def test_a_larger_set_fails():
    polytope, ellipsoid = saved_core("smooth"), ellipsoid_core("smooth")
    polytope["b"] = [1.001 * offset for offset in polytope["b"]]
    ellipsoid["matrix"] = (0.999 * np.array(ellipsoid["matrix"])).tolist()
    for saved in (polytope, ellipsoid):
        with pytest.raises(NotProved):
            check_core(model_of("smooth"), saved)


@pytest.mark.parametrize("update", ["1 + 0.1*t", "0.3*t", "t + 0.9*sin(t)"])
def test_a_core_keeps_to_one_turn_of_a_periodic_state(update):
    """3.3 stands for -2.98, so it is not in the core of the first two."""
    safe = "t >= -2.5" if "sin" not in update else "t >= 1 or t <= -1"
    model = dsps.loads(f"state t\nperiodic t in [-pi, pi]\nsafe {safe}\nt' = {update}")
    saved = find_cores(model, Budget(), effort=0.2).saved[0]
    values = np.linspace(-10, 10, 2001)
    inside = values[gauge(shape_of(saved, 1), values[:, None]) <= 1]
    states = (inside + np.pi) % (2 * np.pi) - np.pi
    assert 2 < np.ptp(inside) < 2 * np.pi
    assert (np.abs(states) >= 1).all() if "sin" in update else (states >= -2.5).all()


@pytest.mark.parametrize("weights", [(-2, 1.5, 1.5), (-1, -1, 1.5, 1.5)])
def test_a_sum_that_overflows_on_the_way_is_not_taken_for_negative(weights):
    with np.errstate(all="ignore"):
        form = combination([(exactly(1e8), Form(np.array([weight * 1e300]))) for weight in weights])
        assert not Rows.surely_negative([form], 1).offsets[0] > 0


def test_the_last_bits_do_not_matter():
    saved = saved_core("functions")
    check_core(dsps.loads(MODELS["functions"].replace("0.1*cos", "0.10000000000001*cos")), saved)


@pytest.mark.parametrize(
    "junk", [None, "1", 7, True, [], {}, [[]], [1e999], [10**400], [[1, "a"]], [-1], [{"ranges": 1}]]
)
def test_damage_is_refused_in_words(junk):
    for make in (saved_core, ellipsoid_core):
        for field in make("smooth"):
            if junk != [] or field not in ("slabs", "sectors"):
                saved = make("smooth") | {field: junk}
                if not (field == "sectors" and junk == [10**400]):  # a sector of no product changes nothing
                    with pytest.raises(NotProved):
                        check_core(model_of("smooth"), saved)
    for field in ("kind", "rest", "A", "b"):
        with pytest.raises(ValueError, match=field):
            shape_of(saved_core("smooth") | {field: junk}, 2)


@pytest.mark.parametrize("name", ["smooth", "multiplying", "far_mode", "functions", "far_and_skewed", "stiff", "flow"])
def test_convergence_is_proved(name):
    assert converges(model_of(name), saved_core(name))


@pytest.mark.parametrize("name", ["noisy", "thermostat", "noisy_flow"])
def test_convergence_is_not_claimed_where_runs_keep_moving(name):
    assert not converges(model_of(name), saved_core(name))


@pytest.mark.parametrize(
    "updates",
    [
        "x' = 0.5*x + 0.001*tanh(2000*(x - 0.0001))\ny' = 0.5*y",  # two rests, close together
        "x' = 0.5*x - 0.001*tanh(5000*x)\ny' = 0.5*y",  # a tiny cycle
        "disturbance d in [0, 1e-15]\nx' = 0.5*x + d\ny' = 0.5*y",
        "mode a {\nx' = 0.5*x\ny' = 0.5*y\n}\nmode b {\nx' = 0.5*x + 1e-15\ny' = 0.5*y\n}",
    ],
)
def test_convergence_is_not_claimed_where_it_just_fails(updates):
    model = dsps.loads(PLANE + updates)
    saved = find_cores(dsps.loads(PLANE + "x' = 0.5*x\ny' = 0.5*y"), Budget()).saved[0]
    branches = [{"ranges": [[-1e4, 1e4]], "paces": [], "sides": [], "turns": []}] * len(model.modes)
    saved |= {"modes": list(range(len(model.modes))), "choices": saved["choices"][:1] + branches}
    saved |= {"kind": "ellipsoid", "matrix": [[2, 0], [0, 2]]}
    noises = 2 + ("tanh" in updates or "disturbance" in updates)
    saved["multipliers"] = [[0.5] + [0.1] * (noises + 1)] * len(model.modes)
    check_core(model, saved)
    assert not converges(model, saved)
