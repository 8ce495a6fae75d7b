"""Flows in floating point: the kernels and the compiled simulator."""

import json

import numpy as np
import pytest
from support.flows import PLANTS, UNDEFINED, chain_step, flow_model, ranges_of
from support.models import plant

import dsps
from dsps.compiler import compile_kernels
from dsps.compiler.targets import emit, integrator
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.simulation.simulator import Ensemble, advance, assemble


def simulated(model, states, disturbances=()):
    machine, count = assemble(Dynamics(model), [np.array([disturbances], dtype=float)]), len(states)
    whole = [np.zeros(count, np.int64) for _ in range(3)]
    lanes = Ensemble(np.array(states, dtype=float), np.zeros(count), *whole[:2], np.full(count, -np.inf), whole[2])
    advance(machine, lanes, 1)
    return machine, lanes


@pytest.mark.parametrize("name", PLANTS)
def test_ends(name):
    model = flow_model(name)
    points = np.random.default_rng(0).uniform(*ranges_of(model), (12, len(model.variables)))
    size = len(model.states)
    if not model.controls:
        points[:, size:] = points[0, size:]
    expected = np.array([PLANTS[name].following(*point) for point in points])
    defined, *ends = compile_kernels(model).updates[0](*points.T)
    assert defined.all()
    assert np.column_stack(ends) == pytest.approx(expected, abs=2e-7)
    if not model.controls:
        assert simulated(model, points[:, :size], points[0, size:])[1].states == pytest.approx(expected, abs=2e-7)


@pytest.mark.parametrize("name", UNDEFINED)
def test_an_undefined_flow_is_nan(name):
    text, start = UNDEFINED[name]
    kernels = compile_kernels(model := dsps.loads(text))
    defined, end = kernels.updates[0](start)
    machine, lanes = simulated(model, [[start]])
    assert not defined and np.isnan(end) and lanes.escape[0] == 1
    assert not kernels.gave_up and not machine.gave_up


def test_a_tank_that_runs_dry_stays_dry():
    model, starts = dsps.loads("state h; period 1; safe h in [0, 4]; der(h) = -sqrt(h)"), [0, 0.01, 0.1, 0.2]
    assert compile_kernels(model).updates[0](starts)[1] == pytest.approx(np.zeros(4), abs=1e-9)
    assert simulated(model, np.c_[starts])[1].states == pytest.approx(np.zeros((4, 1)), abs=1e-9)


def test_giving_up_is_recorded(monkeypatch):
    kernels = compile_kernels(model := dsps.loads("state x; period 1; safe x in [-1, 1]; der(x) = -1e7*(x + x^3)"))
    assert simulated(model, [[0.5]])[0].gave_up
    monkeypatch.setattr(integrator, "MOST_STEPS", 200)
    assert np.isnan(kernels.updates[0](0.5)[1]) and kernels.gave_up
    with pytest.raises(dsps.SolveError, match="too fast to integrate"):
        dsps.simulate(model, [0.5])
    assert "too fast to integrate" in dsps.solve(model, "vi", grid=5).warnings[0]


def test_twenty_states():
    point = np.random.default_rng(0).uniform(-1, 1, 40)
    assert np.array(compile_kernels(plant("mass_chain")).updates[0](*point)[1:]) == pytest.approx(chain_step(point))


@pytest.mark.parametrize("stage", ["kernels", "enclosures"])
def test_golden(stage, golden):
    golden(f"{stage}/flow.txt", emit.as_text(flow_model("feedback"), stage, {}))
    golden(f"{stage}/flow.json", json.dumps(emit.as_data(flow_model("drag"), stage, {}), indent=1) + "\n")
