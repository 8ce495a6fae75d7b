"""A result's safety filter in C, and closed loops with a filter."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

import dsps
from dsps.runtime.sampling.inputs import extreme_samples

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]


class Compiled:
    def __init__(self, result, folder):
        self.result, self.source, self.object = result, folder / "controller.c", folder / "controller.o"
        dsps.export(result, self.source)
        subprocess.run(["cc", *STRICT, "-fPIC", "-c", self.source, "-o", self.object], check=True)
        subprocess.run(["cc", "-shared", self.object, "-lm", "-o", folder / "controller.so"], check=True)
        self._library = ctypes.CDLL(str(folder / "controller.so"))

    def inputs(self, states, wanted=None):
        """NaN where it refuses."""
        found = np.full((len(states), len(self.result.model.control_names)), np.nan)
        function = self._library.dsps_control if wanted is None else self._library.dsps_filter
        tables = [np.array(table, float, order="C") for table in (states, wanted) if table is not None]
        for rows in zip(*tables, found, strict=True):
            assert function(*(row.ctypes.data_as(ctypes.c_void_p) for row in rows)) == np.isfinite(rows[-1]).all()
        return found


def is_served(inputs):
    return ~np.isnan(inputs).any(axis=1)


def moves(result, states, inputs):
    """Each mode under each extreme disturbance, and whether it may fire."""
    tables = [extreme_samples(mode.disturbances, 4) for mode in result.model.modes]
    return result._dynamics.successors(states, inputs, tables)


def hostile_loop(result, filtered, states, steps):
    """Under wild wanted inputs and extreme disturbances. Asserts safety, and returns how many runs were refused."""
    generator, refused = np.random.default_rng(2), 0
    for step in range(steps):
        if step % 15 == 0:
            wanted = generator.normal(0, 10, (len(states), len(result.model.control_names)))
        inputs = filtered(states, wanted)
        served = is_served(inputs)
        states, wanted, inputs, refused = states[served], wanted[served], inputs[served], refused + (~served).sum()
        following, fires = moves(result, states, inputs)
        assert result._dynamics.is_safe(following[fires]).all()
        states = following[(fires * generator.uniform(1, 2, fires.shape)).argmax(axis=0), np.arange(len(states))]
    return refused
