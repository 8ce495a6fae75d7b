import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from dsps.runtime.numerics.jit import helper, kernel, separate
from dsps.runtime.numerics.numba_internals import HAS_INTERNALS
from dsps.runtime.numerics.parallel_compile import KernelCall
from dsps.runtime.numerics.references import tables_of


class Inner(NamedTuple):
    flags: np.ndarray
    records: np.ndarray


class Outer(NamedTuple):
    scale: float
    inner: Inner
    values: np.ndarray


@helper
def flip(inner, row):
    inner.flags[row, 1] = not inner.flags[row, 0]
    return inner.records[row].weight if inner.flags[row, 0] else 0.0


@kernel
def weighted(outer):
    outer, total = tables_of(outer), 0.0
    for row in range(outer.values.shape[0]):
        total += outer.scale * outer.values[row] * flip(outer.inner, row)
    return total


def test_a_nested_tuple_has_tables_of_bools_and_records():
    flags = np.array([[True, True], [False, False], [True, False]])
    records = np.array([(1, 2.0), (2, 3.0), (3, 5.0)], [("count", np.int64), ("weight", float)])
    assert weighted(Outer(0.5, Inner(flags, records), np.array([1, 10, 100], np.int32))) == 251
    assert flags.tolist() == [[True, False], [False, True], [True, False]]


@separate
def scale(_entry, values, factor):
    for row in range(len(values)):
        values[row] *= factor


@kernel
def doubled(entry, values):
    scale(tables_of(entry), tables_of(values), 2)


def test_a_separate_helper_runs_only_with_the_types_that_it_was_linked_for():
    entry, values = np.zeros(2, np.int64), np.ones(3)
    with pytest.raises(TypeError, match="not linked"):
        doubled(entry, values)
    KernelCall(scale, (entry, values, 2)).link()
    doubled(entry, values)
    assert values.tolist() == [2, 2, 2]
    with pytest.raises(TypeError, match="not linked"):
        doubled(entry, np.ones(3, np.int32))


EVERY_MECHANISM = """
from typing import NamedTuple
import numpy as np
from dsps.runtime.methods.pave.kernels.tree import first_slot, slot_count
from dsps.runtime.numerics.jit import announcing_compilation, branching_kernel, helper, separate, vectorised
from dsps.runtime.numerics.references import tables_of
from dsps.runtime.numerics.rounding import product_down
from dsps.runtime.numerics.parallel_compile import KernelCall, compile_in_parallel
from dsps.runtime.support.budget import Budget

class Inner(NamedTuple):
    values: np.ndarray

class Outer(NamedTuple):
    entry: np.ndarray
    inner: Inner

@vectorised
def total(values):
    found = 0.0
    for row in range(len(values)):
        found += values[row]
    return found

@helper
def bits(mask):
    return 10 * first_slot(mask) + slot_count(mask)

@separate
def fill(_entry, inner):
    inner.values[0] = product_down(1.5, 200.0)

@branching_kernel
def everything(outer):
    outer = tables_of(outer)
    fill(outer.entry, outer.inner)
    return total(outer.inner.values) + bits(0b1101000)

outer, budget = Outer(np.zeros(2, np.int64), Inner(np.full(3, 2000.0))), Budget()
with announcing_compilation(budget):
    compile_in_parallel(KernelCall(everything, (outer,)), [], budget)
    KernelCall(fill, outer).link()
    assert everything(outer) == 4333
"""
WHOLE_SOLVES = """
import math, dsps
ring = dsps.loads('''state x, y; period 0.15; safe x, y in [-1.2, 1.2]
der(x) = x*(x^2 + y^2 - 1) - y; der(y) = y*(x^2 + y^2 - 1) + x''')
paving = dsps.solve(ring, "pave", gap=0.05, time_limit=1000)
assert 2.8 < paving.volume <= math.pi <= paving.outer_volume < 3.5 and paving.verify()
funnel = dsps.solve(ring, "funnel", time_limit=1000)
assert funnel.contains([[0.6, 0.6], [0.8, 0.7]]).tolist() == [True, False] and funnel.verify()
"""


def run_without(part, script, folder):
    """numba itself can do without each of these, once it is imported."""
    (path := folder / "script.py").write_text(
        f"import numba\ndel numba.core.{part}\n{script}\n"
        "from dsps.runtime.numerics.numba_internals import HAS_INTERNALS\nassert not HAS_INTERNALS"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder)}
    done = subprocess.run([sys.executable, path], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_this_numba_has_the_internals():
    assert HAS_INTERNALS


@pytest.mark.parametrize(
    "part", ["codegen.JITCodeLibrary", "cpu.CPUTargetOptions.__base__._nrt", "cgutils.do_boundscheck"]
)
@pytest.mark.thorough
def test_plain_numba_serves_where_an_internal_is_missing(part, tmp_path):
    run_without(part, EVERY_MECHANISM, tmp_path)


@pytest.mark.thorough
def test_plain_numba_solves_by_pave_and_by_funnel(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_OPT", "0")  # or it takes minutes, as each helper is optimised again for each caller
    run_without("codegen.JITCodeLibrary", WHOLE_SOLVES, tmp_path)
