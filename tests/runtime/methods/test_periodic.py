"""Periodic states: nothing is lost at the seam, and a coordinate is read modulo its range."""

import ctypes
import math
import shutil
import subprocess
from dataclasses import replace
from fractions import Fraction
from functools import cache

import mpmath
import numpy as np
import pytest

import dsps
from dsps.runtime.checkers.modulo import read_modulo
from dsps.runtime.results.query import statuses

ANGLE = "state a\nperiodic a in [-pi, pi]\n"
# Runs are drawn to the seam from |a| > 1 and then swing across it, so the maximal set is the safe set.
SWING = ANGLE + "safe cos(a) <= 0.5\ndisturbance d in [-0.1, 0.1]\na' = a + 0.5*sin(a) + d\n"
STEERED = (
    "state a\nperiodic a in [{}]\nsafe cos({k}*a) <= 0.5\ncontrol u in [-1, 1]\na' = a + (u - 0.8*sin({k}*a))/{k}\n"
)


@cache
def steered(ends="-pi, pi", k="1"):
    return dsps.solve(dsps.loads(STEERED.format(ends, k=k)), "pave", gap=1e-3)


@pytest.mark.parametrize("method", ["pave", "vi"])
@pytest.mark.parametrize(
    ("text", "volume"),
    [
        (SWING, 4 * math.pi / 3),
        (SWING.replace("safe ", "safe a in [-pi, pi] and "), 4 * math.pi / 3),
        (
            SWING.replace("[-pi, pi]", "[0, 2*pi]").replace("cos(a) <=", "-cos(a) <=").replace("+ 0.5", "- 0.5"),
            4 * math.pi / 3,
        ),
        (SWING.replace("+ d", "+ d - 14*pi"), 4 * math.pi / 3),
        (ANGLE + "safe a <= 2\na' = a + 1\n", 0),
        # The orbit is a and a + 180, so only the states in [120, 180] and their partners are lost.
        (
            "state a\nperiodic a in [0, 360]\nsafe a <= 300\na' = a + 180 + 2*sin(2*pi*a/180)\n",
            None,
        ),
    ],
)
def test_nothing_is_lost_at_the_seam(text, volume, method):
    result = dsps.solve(dsps.loads(text), method)
    if volume is None:
        assert result.contains([[90], [270], [450], [-90]]).all() and not result.contains([[150], [330]]).any()
    else:
        assert result.volume == pytest.approx(volume, abs=0.01)
    assert method == "vi" or (result.verify() and result.gap < 1e-3)


def test_two_seams_are_crossed_at_once():
    text = "state a, b, x\nperiodic a, b in [-pi, pi]\nsafe x in [-1, 1]\n"
    text += "a' = a + 1\nb' = b - 2.5\nx' = x/2 + sin(a + b)/4\n"
    result = dsps.solve(dsps.loads(text), "pave")
    assert result.volume == pytest.approx(8 * math.pi**2) and result.volume <= 8 * math.pi**2 and result.verify()


def test_the_checker_follows_an_image_across_the_seam():
    result = dsps.solve(dsps.loads(SWING), "pave")
    for kept in (result.inner[:, 0, 0] > 0, result.inner[:, 0, 0] < 0):
        assert "leaves the set" in replace(result, inner=result.inner[kept]).verify().reason


@pytest.mark.parametrize("ends", ["-pi, pi", "0, 360", "0.1, 0.4", "1000, 1000 + sqrt(2)"])
def test_a_coordinate_is_read_to_the_last_place(ends):
    model = dsps.loads(f"state a\nperiodic a in [{ends}]\na' = a\n")
    with mpmath.workprec(400):
        low, high = (
            mpmath.mpf(str(end.evalf(110)) if end.is_Rational else eval_end(text))
            for end, text in zip(model.periodic[0][1:], ends.split(","), strict=True)
        )
        width, generator = high - low, np.random.default_rng(0)
        turns = np.r_[generator.uniform(-50, 50, 300), np.arange(-40, 40) / 4, 1e7 + 0.3]
        values = np.array([float(low + width * turn) for turn in turns])
        starts, ends = read_modulo(model, values[:, None])
        sharp = 0
        for value, start, end in zip(values, starts[:, 0], ends[:, 0], strict=True):
            exact = value if low <= value <= high else value - width * mpmath.floor((value - low) / width)
            assert start <= exact <= end
            sharp += end - start <= max(2 * np.spacing(abs(end)), 1e-20)
    assert sharp >= 0.9 * len(values)  # the rest lie on the seam, and may be at either end


def eval_end(text):
    return {"-pi": -mpmath.pi, "pi": +mpmath.pi, "1000 + sqrt(2)": 1000 + mpmath.sqrt(2)}[text.strip()]


def test_every_question_reads_modulo_the_range():
    result, points = steered(), np.linspace(-3.1, 3.1, 41)[:, None]
    inside = result.contains(points)
    assert 0 < inside.sum() < len(points)
    for turns in (-3, 1, 1000):
        moved = points + turns * math.tau
        assert (result.contains(moved) == inside).all()
        assert (result.may_contain(moved) == result.may_contain(points)).all()
        assert statuses(result, [[Fraction(x)] for x in moved[:, 0]]) == statuses(
            result, [[Fraction(x)] for x in points[:, 0]]
        )
        for inputs in (result.control(moved[inside]), result.filter(moved[inside], [1.0])):
            assert result.contains(points[inside] + inputs - 0.8 * np.sin(points[inside])).all()
    assert result.contains(np.arange(-21, 22, 2)[:, None] * math.pi).all()
    assert not result.contains([1e300])[0] and result.may_contain([1e300])[0]
    assert statuses(result, [[Fraction(10**400)]]) == ["unknown"]
    assert dsps.simulate(result, [3 + math.tau], 5).states[0, 0] == pytest.approx(3)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(("ends", "k", "width"), [("-pi, pi", "1", math.tau), ("0, 360", "(pi/180)", 360)])
def test_the_c_controller_reads_as_python_does(ends, k, width, tmp_path):
    result = steered(ends, k)
    dsps.export(result, tmp_path / "c.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "c.c", "-o", "c.so"], cwd=tmp_path, check=True)
    library = ctypes.CDLL(str(tmp_path / "c.so"))
    turns = np.r_[np.random.default_rng(0).uniform(-9, 9, 500), np.arange(-80, 80) / 8, 1e9, 1e300]
    found = []
    for value in turns * width:
        written = ctypes.c_double(math.nan)
        library.dsps_control(ctypes.byref(ctypes.c_double(value)), ctypes.byref(written))
        found.append(written.value)
    np.testing.assert_array_equal(found, result.control(turns[:, None] * width, outside="nan")[:, 0])
    assert np.isfinite(found).mean() > 0.5


@pytest.mark.parametrize(
    ("text", "candidate", "status"),
    [
        (SWING, "cos(a) <= -0.5", "proved"),
        (SWING, "a >= 2", "refuted"),
        (SWING, "cos(a) <= 0.6", "refuted"),
        (ANGLE + "safe a in [-pi, pi]\na' = a + 1\n", "a in [-pi, pi]", "proved"),
        (STEERED.format("-pi, pi", k=1), "cos(a) <= -0.5", "proved"),
    ],
)
def test_candidates_about_the_seam(text, candidate, status):
    assert dsps.verify(dsps.loads(text), candidate).status == status


def test_a_plotted_run_draws_no_line_across_the_seam():
    model = dsps.loads("state a, x\nperiodic a in [-pi, pi]\nsafe x in [-1, 1]\na' = a + 1\nx' = 0.9*x\n")
    figure = dsps.plot([], trajectories=[dsps.simulate(model, [0, 1], 20)])
    angles = figure.axes[0].lines[0].get_xdata()
    assert np.isnan(angles).sum() == 3 and np.nanmax(np.abs(np.diff(angles))) == pytest.approx(1)
