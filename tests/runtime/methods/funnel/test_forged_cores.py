"""Saved cores and laws that no search would find, for plants that they do not keep safe."""

import numpy as np
import pytest

import dsps
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.methods.funnel.capture_basin import CaptureBasin
from dsps.runtime.methods.funnel.cores.stopping import StoppingCore
from dsps.runtime.methods.funnel.result import result_of


def forged(text, gain, saturation, core=None, **terms):
    """Its first state decays."""
    model = dsps.loads(text)
    size = len(model.states)
    law = BackupLaw(np.zeros(size), np.zeros(len(gain)), np.array(gain, float), np.array(saturation, float), **terms)
    saved = {"kind": "stopping", "rest": [0.0] * size, "decaying": [0], "one_sided": [False], "basis": [[0.1]]}
    saved |= {"low": [-1.0] * size, "high": [1.0] * size} | (core or {})
    return result_of(CaptureBasin(model, np.full(size, 2.0), 50).with_core(StoppingCore(model, saved, law)))


def test_a_law_cannot_cancel_a_disturbance():
    text = "state x\ncontrol u in [-3, 3]\ndisturbance w in [-2, 2]\nsafe x in [-1, 1]\nx' = x/2 + u + w"
    with pytest.raises(ValueError, match="no controller knows the disturbance"):
        forged(text, [[0.5]], [[-3, 3]], cancels=((0, 0),)).contains([0.0])


def test_a_pole_of_a_law_cannot_cancel_against_the_plant():
    text = "state v, p\ncontrol u in [-inf, inf]\nsafe v, p in [-1, 1]\nv' = v/2 + p*u + 2\np' = p\nbackup { u = -2/p }"
    assert not forged(text, [[0, 0]], [[-np.inf, np.inf]], backup=0).verify()


def test_a_backup_under_which_the_plant_is_undefined_proves_nothing():
    text = "state x\ncontrol u in [0, 1]\nsafe x in [-1, 1]\nx' = 2*x + 1/u + 5\nbackup { u = 0 }"
    assert not forged(text, [[0]], [[0, 1]], backup=0).verify()


def test_coasting_heeds_a_guard_that_only_another_input_opens():
    text = """
        state v, x
        control u in [-1, 1]
        control gear in {0, 1}
        safe v in [0, 1] and x in [0, 100]
        mode reverse when gear == 1 and x > 5 { v' = -v/2 + u; x' = x + v }
        mode forward otherwise { v' = v + u; x' = x + v }
    """
    core = {"one_sided": [True], "basis": [[0.5]], "low": [0.0, 0.0], "high": [1.0, 1.0]}
    result = forged(text, [[0.5, 0], [0, 0]], [[-1, 1], [0, 0]], core)
    assert result.verify() and result.filter([0.2, 10], [0, 1], outside="nan").tolist() != [[0, 1]]
