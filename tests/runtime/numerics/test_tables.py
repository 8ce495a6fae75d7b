from typing import NamedTuple

import numpy as np

from dsps.runtime.numerics.jit import helper, kernel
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
