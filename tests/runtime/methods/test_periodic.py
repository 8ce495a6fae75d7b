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
from dsps.compiler.intervals.ranges import Boxes
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.checkers.cores import check_core
from dsps.runtime.checkers.modulo import read_modulo
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.convex import find_cores
from dsps.runtime.methods.initial_set.border import starts_are_safe
from dsps.runtime.results.query import statuses
from dsps.runtime.support.budget import Budget

PATIENCE = 3600  # seconds, so that no answer rests on the clock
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
    result = dsps.solve(dsps.loads(text), method, time_limit=PATIENCE)
    if volume is None:
        assert result.contains([[90], [270], [450], [-90]]).all() and not result.contains([[150], [330]]).any()
    else:
        assert result.volume == pytest.approx(volume, abs=0.01)
    assert method == "vi" or (result.verify() and result.gap < 1e-3)


def test_two_seams_are_crossed_at_once():
    text = "state a, b, x\nperiodic a, b in [-pi, pi]\nsafe x in [-1, 1]\n"
    text += "a' = a + 1\nb' = b - 2.5\nx' = x/2 + sin(a + b)/4\n"
    result = dsps.solve(dsps.loads(text), "pave", time_limit=PATIENCE)
    assert result.volume == pytest.approx(8 * math.pi**2) and result.volume <= 8 * math.pi**2 and result.verify()


def test_the_checker_follows_an_image_across_the_seam():
    result = dsps.solve(dsps.loads(SWING), "pave", time_limit=PATIENCE)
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
            exact = value if low <= value < high else value - width * mpmath.floor((value - low) / width)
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


def c_inputs(result, values, folder):
    dsps.export(result, folder / "c.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "c.c", "-lm", "-o", "c.so"], cwd=folder, check=True)
    library, found = ctypes.CDLL(str(folder / "c.so")), []
    for value in values:
        written = ctypes.c_double(math.nan)
        library.dsps_control(ctypes.byref(ctypes.c_double(value)), ctypes.byref(written))
        found.append([written.value])
    return np.array(found)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(("ends", "k", "width"), [("-pi, pi", "1", math.tau), ("0, 360", "(pi/180)", 360)])
def test_the_c_controller_reads_as_python_does(ends, k, width, tmp_path):
    result = steered(ends, k)
    turns = np.r_[np.random.default_rng(0).uniform(-9, 9, 500), np.arange(-80, 80) / 8, 1e9, 1e300]
    found = c_inputs(result, turns * width, tmp_path)
    np.testing.assert_array_equal(found, result.control(turns[:, None] * width, outside="nan"))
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


# One end of the range is safe and the other is not. Every safe state is drawn to the middle of the safe set.
UNSAFE_SEAM = "state a\nperiodic a in [0, 1]\nsafe a >= 0.5\n{}a' = 0.5*a + 0.35{}\n"
SAFE_SEAM = "state a\nperiodic a in [0, 1]\nsafe a <= 0.5\n{}a' = 0.5*a + 0.15{}\n"
SEAM_VALUES = [0.0, 1.0, 2.0, -1.0, 1000.0]


def one_sided(text, is_steered=False):
    return dsps.loads(text.format(*(("control u in [-0.05, 0.05]\n", " + u") if is_steered else ("", ""))))


@pytest.mark.parametrize("method", ["pave", "funnel", "vi"])
@pytest.mark.parametrize(("text", "is_safe"), [(UNSAFE_SEAM, False), (SAFE_SEAM, True)])
def test_every_name_of_the_seam_gets_one_answer(text, is_safe, method, tmp_path):
    result, points = dsps.solve(one_sided(text, is_steered=True), method, time_limit=PATIENCE), np.c_[SEAM_VALUES]
    assert result.contains(points).tolist() == result.may_contain(points).tolist() == [is_safe] * len(points)
    assert set(statuses(result, [[Fraction(x)] for x in SEAM_VALUES])) == {"inside" if is_safe else "outside"}
    assert result.contains([[0.999], [-0.001]]).tolist() == [not is_safe] * 2
    for inputs in (result.control(points, outside="nan"), result.filter(points, [1.0], outside="nan")):
        assert len(np.unique(inputs)) == 1 and np.isfinite(inputs).all() == is_safe
    for value in SEAM_VALUES:
        run = dsps.simulate(result.model, [value], 3)
        assert run.states[0, 0] == 0 and run.escaped != is_safe
    if method != "vi" and shutil.which("cc"):
        expected = result.control(points, outside="nan")
        np.testing.assert_allclose(c_inputs(result, SEAM_VALUES, tmp_path), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "states", "status"),
    [
        *((UNSAFE_SEAM, f"a == {value}", "refuted") for value in (0, 1, -2)),
        *((SAFE_SEAM, f"a == {value}", "proved") for value in (0, 1, -2)),
        (UNSAFE_SEAM, "a in [0.6, 1]", "refuted"),
        (SAFE_SEAM.replace("[0, 1]", "[-pi, pi]"), "a == pi", "proved"),
    ],
)
def test_a_start_on_the_seam_is_its_lower_end(text, states, status):
    assert dsps.verify(one_sided(f"{text}initial {states}\n"), time_limit=PATIENCE).status == status


def test_the_upper_end_is_no_witness_against_a_start_on_the_seam():
    model = one_sided(SAFE_SEAM + "initial a == 0 or a == -0.75\n")
    assert starts_are_safe(model, model.initial, Budget()).witness is None


@pytest.mark.parametrize(
    ("text", "candidate", "status"),
    [
        (UNSAFE_SEAM, "a in [0.6, 1]", "refuted"),
        (UNSAFE_SEAM, "a in [0.6, 1.1]", "refuted"),
        (UNSAFE_SEAM, "a >= 0.6", "proved"),
        (UNSAFE_SEAM, "a in [2.6, 2.8]", "proved"),
        (UNSAFE_SEAM, "a in [-1.2, -1.1]", "refuted"),
        (SWING, "a in [2.5, 3.8]", "proved"),
        (SWING, "a in [2.5, 3.2]", "refuted"),
        (SWING, "a in [-pi, pi] and cos(a) <= -0.5", "proved"),
    ],
)
def test_a_bounded_candidate_is_read_modulo_the_range(text, candidate, status):
    assert dsps.verify(one_sided(text), candidate).status == status


@pytest.mark.parametrize(
    ("ends", "written", "plain"),
    [
        ("-pi, pi", "a in [-pi, pi]", "w <= 3"),
        ("-pi, pi", "abs(a) <= pi", "w <= 3"),
        ("-pi, pi", "a/pi in [-1, 1]", "w <= 3"),
        ("-pi, pi", "a in [-3.1416, 4]", "w <= 3"),
        ("0, 360", "a >= 0", "w <= 3"),
        ("0, 360", "a >= 360 or a <= 90", "a <= 90"),
        ("-pi, pi", "a in [2, pi] or a in [-pi, -2]", "a >= 2 or a <= -2"),
    ],
)
def test_a_bound_that_the_whole_range_meets_changes_nothing(ends, written, plain):
    def model(line):
        return dsps.loads(f"state a, w\nperiodic a in [{ends}]\nsafe w in [-3, 3]\nsafe {line}\na' = a + w\nw' = w/2\n")

    assert model(written) == model(plain)


def test_a_candidate_that_holds_no_own_value_is_empty():
    with pytest.raises(dsps.InputError, match="empty"):
        dsps.verify(one_sided(UNSAFE_SEAM), "a >= 1")


def test_a_bound_just_inside_the_range_stays():
    model = dsps.loads(ANGLE + "safe a <= pi - 1e-30\na' = a\n")
    assert len(model.safe.constraints) == 1


def test_a_core_lies_across_a_seam_whose_range_is_restated():
    text = ANGLE.replace("a\n", "a, w\n") + "safe a in [-pi, pi] and w in [-3, 3]\n"
    result = dsps.solve(
        dsps.loads(text + "a' = a + 0.1*w\nw' = w + 0.1*(sin(a) - 0.5*w)\n"), "funnel", time_limit=PATIENCE
    )
    assert result.cores[0]["turned"] == [0] and result.verify()
    assert result.contains([[math.pi, 0], [-3, 1], [3, 1], [1, 0]]).all()


def test_an_older_proof_with_sums_for_a_restated_range_still_holds():
    model = one_sided(SAFE_SEAM)
    saved = find_cores(model, Budget(), effort=0.2).saved[0]
    bounded, safe, *others = saved["multipliers"]
    moved = [[target + 1, *rest] for target, *rest in safe]
    assert moved
    older = saved | {"multipliers": [bounded, moved, *others]}
    check_core(model, older)
    with pytest.raises(NotProved):
        check_core(one_sided(SAFE_SEAM.replace("<= 0.5", "<= 0.31")), older)


def test_a_backup_law_takes_its_turn_from_the_range_and_an_older_one_from_the_safe_set():
    model = dsps.loads(ANGLE + "safe a in [0, 1]\ncontrol u in [-1, 1]\na' = a + u\n")
    law = BackupLaw(np.array([0.1]), np.zeros(1), np.eye(1), np.array([[-1.0, 1.0]]))
    state = Boxes(model.safe.symbols, np.array([[0.85]]), np.array([[0.85]]))
    for each, expected in ((law, -0.75), (law._replace(turns_by_safe_set=True), 1 / math.tau)):
        assert np.ravel(state.natural(each.expressions(model)[0])) == pytest.approx([expected, expected])
