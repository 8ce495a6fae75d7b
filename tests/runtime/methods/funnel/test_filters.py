"""Each kind of core in a saved file, in C, and in a closed loop."""

import numpy as np
import pytest
from support.filters import Compiled, hostile_loop, needs_cc
from support.vehicles import CRUISER, FOLLOWER, HOVERCRAFT, RELAY, SWERVER, TRAIN, funnel_of

import dsps

PLANTS = {
    "train": TRAIN,
    "follower": FOLLOWER,
    "hovercraft": HOVERCRAFT,
    "relay": RELAY,
    "cruiser": CRUISER,
    "swerver": SWERVER,
}


@pytest.mark.parametrize("name", PLANTS)
def test_a_saved_result_has_the_same_set(name, tmp_path):
    result = funnel_of(PLANTS[name])
    result.save(path := tmp_path / "result.npz")
    loaded, points = dsps.load_result(path), result._dynamics.safe_points(64)
    assert loaded.verify() and loaded.contains(points).tolist() == result.contains(points).tolist()


@needs_cc
@pytest.mark.parametrize("name", PLANTS)
def test_c_agrees_with_python_and_keeps_a_hostile_loop_safe(name, tmp_path):
    result = funnel_of(PLANTS[name])
    compiled, points = Compiled(result, tmp_path), result._dynamics.safe_points(32)
    assert compiled.inputs(points) == pytest.approx(result.control(points, outside="nan"), abs=1e-6, nan_ok=True)
    starts = points[result.contains(points)][:8]
    assert np.isfinite(compiled.inputs(starts)).all()
    assert hostile_loop(result, compiled.inputs, starts, 60) == 0
