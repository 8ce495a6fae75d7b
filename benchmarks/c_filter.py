"""The CPU time of one call to a `funnel` result's C filter. Takes a saved result, or solves `pvtol_free`."""

import ctypes
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import row, table
from support.models import plant

import dsps

STATES, REPEATS = 500, 3


def compiled_filter(result, folder):
    dsps.export(result, source := folder / "controller.c")
    subprocess.run(["cc", "-std=c99", "-O2", "-shared", "-fPIC", source, "-lm", "-o", folder / "c.so"], check=True)
    return ctypes.CDLL(str(folder / "c.so")).dsps_filter


def call(function, state, wanted):
    """Whether the wanted input passed, and the least CPU milliseconds. One thread's clock leaves other work out."""
    given, least = np.empty_like(wanted), float("inf")
    pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in (state, wanted, given)]
    for _ in range(REPEATS):
        started = time.thread_time()
        is_served = function(*pointers)
        least = min(least, time.thread_time() - started)
    assert is_served
    return (given == wanted).all(), 1000 * least


if __name__ == "__main__":
    result = dsps.load_result(sys.argv[1]) if sys.argv[1:] else dsps.solve(plant("pvtol_free"), "funnel")
    generator, model = np.random.default_rng(0), result.model
    states = generator.uniform(*np.array(model.safe.box, float).T, (10 * STATES, len(result.states)))
    states = states[result.contains(states)][:STATES]
    limits = np.array([side for region in model.controls for side in region.box], float)
    wanted = generator.uniform(*limits.T, (len(states), len(limits)))
    with tempfile.TemporaryDirectory() as folder:
        function = compiled_filter(result, Path(folder))
        passed, times = map(
            np.array, zip(*(call(function, *pair) for pair in zip(states, wanted, strict=True)), strict=True)
        )
    table("wanted input", "calls", "mean, ms", "median, ms", "most, ms")
    for name, own in (("passes", times[passed]), ("is refused", times[~passed]), ("either", times)):
        row(name, len(own), *(f"{measure(own):.2f}" for measure in (np.mean, np.median, np.max)))
