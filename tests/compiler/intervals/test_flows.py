"""The trusted base's enclosures of flows, against closed forms and scipy."""

import numpy as np
import pytest
from support.flows import PLANTS, UNDEFINED, chain_step, check_enclosure, flow_model, sample_boxes
from support.models import plant

import dsps
from dsps.compiler.intervals.ranges import Boxes


def enclosures(model, low, high):
    """Ends (k, n, 2), and slopes (k, n, variables, 2)."""
    boxes, updates = Boxes(model.symbols, np.array(low, float), np.array(high, float)), model.modes[0].updates
    slopes = [[boxes.slope(update, symbol) for symbol in model.symbols] for update in updates]
    return np.moveaxis([boxes.tight(update) for update in updates], -1, 0), np.moveaxis(slopes, -1, 0)


DEAR = dict.fromkeys(("fast_turn", "stiff", "functions"), pytest.mark.thorough)


@pytest.mark.parametrize("name", [pytest.param(name, marks=DEAR.get(name, ())) for name in PLANTS])
def test_enclosures_hold_and_are_tight(name):
    low, high = sample_boxes(flow_model(name), 16, [0, 1e-5, 1e-3, 3e-2])
    for start, end, ends, slopes in zip(low, high, *enclosures(flow_model(name), low, high), strict=True):
        true = check_enclosure(name, start, end, ends, slopes)
        if (widest := (end - start).max()) < 0.01:
            assert (np.diff(ends)[:, 0] <= 1.3 * true + 0.1 * widest + 1e-6).all()


@pytest.mark.parametrize("name", UNDEFINED)
def test_an_undefined_flow_has_no_bound(name):
    text, start = UNDEFINED[name]
    ends, _ = enclosures(dsps.loads(text), [[start], [0.1], [start]], [[start + 0.01], [start], [np.inf]])
    assert (ends == [-np.inf, np.inf]).all()


@pytest.mark.thorough
def test_the_edge_of_blowing_up():
    ends, _ = enclosures(flow_model("square"), [[0.99], [0.99], [1]], [[0.99], [1], [1]])
    assert ends[0, 0, 0] < 99 < ends[0, 0, 1] < 99.1
    assert np.isinf(ends[1:]).all()


def test_a_face_that_no_run_crosses_is_kept_exactly():
    model = dsps.loads("state x, y, z; period 1; der(x) = -x*(1 + y^2); der(y) = y*(1 - y); der(z) = 0")
    ends, _ = enclosures(model, [[0, 0.9, 0.25]], [[0.1, 1, 0.5]])
    assert (ends[0, 0, 0], ends[0, 1, 1], *ends[0, 2]) == (0, 1, 0.25, 0.5)


@pytest.mark.thorough
def test_twenty_states():
    point = np.random.default_rng(0).uniform(-1, 1, 40)
    middles, radii = np.array([0 * point, 0 * point, point]), np.array([[0], [1e-3], [1e-6]])
    ends, slopes = enclosures(plant("mass_chain"), middles - radii, middles + radii)
    assert np.abs(ends[0]).max() < 1e-15 and np.diff(slopes[1]).max() < 1e-3
    assert (ends[2, :, 0] < chain_step(point)).all() and (chain_step(point) < ends[2, :, 1]).all()
    assert np.diff(ends[2]).max() < 1e-5
