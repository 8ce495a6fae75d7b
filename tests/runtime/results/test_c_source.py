"""Translated functions against Python itself, where the two languages differ most."""

import ctypes
import itertools
import math
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import pytest

from dsps.runtime.numerics.jit import vectorised
from dsps.runtime.results.c_source.translation import Translation
from dsps.runtime.results.c_source.values import NotInSubset
from dsps.runtime.support.arrays import Floats, Integers

THIRD = 1 / 3


class Space(NamedTuple):
    cells: Floats
    counts: Integers


class Fixed(NamedTuple):
    size: int
    is_on: bool
    rows: Floats


FIXED = Fixed(7, False, np.arange(14.0).reshape(2, 7) / 3)


def grouping(fixed: Fixed, work: Space, a: float, b: float) -> float:
    return a - (b - THIRD) / (a * b + 0.7) - -((a + b) ** 2) + (a + (1e17 + b) - 1e17) + 2.0**-3


def whole_numbers(fixed: Fixed, work: Space, a: float, b: float) -> float:
    n = 2 + (a < b) + (0 < a < 2)
    return fixed.size / n + fixed.size // n % 3 + (1 << n - 1) + (n & 1 == 0) + int(2.5 * n)


def logic(fixed: Fixed, work: Space, a: float, b: float) -> float:
    if (not a < b and b > 0) or (fixed.is_on and never(a)):
        return min(a, b) if a > 1 else max(b, a) if b > 1 else 5.0
    return max(a, b) + (0.0 if not a >= 0 else 1.0)


def never(a: float) -> bool:
    return str(a) == ""


def at_once(fixed: Fixed, work: Space, a: float, b: float) -> float:
    a, b = b, a - b
    work.cells[0], work.cells[1] = a, b
    work.cells[0], work.cells[1] = work.cells[1], work.cells[0]
    b, a = halves(work.cells[0], a) if a > 0 else (1.0, b)
    return 3 * a + b + 7 * work.cells[1]


def halves(a: float, b: float) -> tuple[float, float]:
    return a / 2, b / 4


def loops(fixed: Fixed, work: Space, a: float, b: float) -> float:
    work.counts[0], total = 4, 0.0
    for step in range(1, work.counts[0]):
        work.counts[0] += 1
        if step == 2:
            continue
        for _ in range(step):
            for _ in range(2):
                total += a
    while work.counts[0]:
        work.counts[0] -= 1
        if work.counts[0] < b:
            break
    return total + work.counts[0] + weighted(fixed.rows[1], b, fixed.rows.shape[1])


@vectorised
def weighted(row: Floats, weight: float, count: int) -> float:
    total = 1.0
    for place in range(1, count):
        total += weight * row[place]
    return total


def changes_type(a: float) -> float:
    total = 0
    total += a
    return total


def float_remainder(a: float) -> float:
    return a % 2


def reads_its_counter(a: float) -> float:
    for step in range(3):
        step += 1
    return a


def space():
    return Space(np.zeros(2), np.zeros(1, int))


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("function", [grouping, whole_numbers, logic, at_once, loops])
def test_the_c_gives_what_python_does(function, tmp_path):
    translation = Translation(space(), [FIXED])
    name = translation.add(function)
    text = translation.text().replace("{\n} dsps_work", "{ char none; } dsps_work")
    entry = f"double entry(double a, double b) {{ static dsps_work work; return {name}(&work, a, b); }}\n"
    (tmp_path / "f.c").write_text(f"#include <math.h>\n{text}{entry}")
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O1", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "f.c", "-o", "f.so"], cwd=tmp_path, check=True)
    compiled = ctypes.CDLL(str(tmp_path / "f.so")).entry
    compiled.restype, compiled.argtypes = ctypes.c_double, [ctypes.c_double] * 2
    for a, b in itertools.product([-1.5, 0.0, 0.3, 1.25, 3.0, math.nan], repeat=2):
        assert compiled(a, b) == pytest.approx(function(FIXED, space(), a, b), rel=1e-13, nan_ok=True)


@pytest.mark.parametrize("function", [never, changes_type, float_remainder, reads_its_counter])
def test_what_c_would_read_otherwise_is_refused(function):
    with pytest.raises(NotInSubset):
        Translation(space(), []).add(function)
