"""What is verified, saved and exported is the set that was found."""

import ctypes
import json
import re
import shutil
import subprocess
import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np

import dsps
from hunt.journeys import with_standstills

_MOST_BOXES = 400  # a larger paving takes longer to verify than all else together
_MOST_FLOWING_BOXES = 40
COMPILED_SHARE = 0.25
_SAME_INPUT, _RUN_IN_C = 1e-6, 12  # of a control's size; states
_GAP_WORDS = r"no mode|some mode|a mode|cover"


def check_files(trial, result):
    boxes = getattr(result, "inner_boxes", 0) + getattr(result, "outer_boxes", 0)
    if result.method == "funnel":
        boxes = len(result.paving)
    if boxes > (_MOST_FLOWING_BOXES if any(mode.flow for mode in trial.oracle.modes) else _MOST_BOXES):
        trial.counts["results too large to verify"] += 1
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _check_verify(trial, result, folder / "result.npz")
        _check_json(trial, result, folder / "result.json")
        if trial.oracle.controls.names and result.guarantee == "proved" and trial.random.random() < COMPILED_SHARE:
            check_c(trial, result, folder / "controller.c")


def _check_verify(trial, result, path):
    result.save(path)
    loaded, points = dsps.load_result(path), np.vstack([trial.landmarks, trial.judged])
    answers = [(each.contains(points).tolist(), each.may_contain(points).tolist()) for each in (result, loaded)]
    if answers[0] != answers[1] or json.dumps(result.to_dict()) != json.dumps(loaded.to_dict()):
        trial.report("changed by saving", result.method, "the loaded result differs")
    verdict = loaded.verify()
    trial.counts["verified"] += 1
    if bool(verdict) != (result.guarantee == "proved"):
        trial.report("verify disagrees", result.method, f"{result.guarantee}, but {verdict.status}: {verdict.reason}")
    may_have_gap = any(re.search(_GAP_WORDS, warning.sentence) for warning in trial.model.warnings)
    if verdict and may_have_gap and result.volume and not re.search("mode|guard", " ".join(verdict.not_checked)):
        trial.report("verify is silent", result.method, "it does not say that a state may have no mode")


def _check_json(trial, result, path):
    dsps.export(result, path)
    constants = []
    data = json.loads(path.read_text(encoding="utf-8"), parse_constant=constants.append)
    if constants:
        trial.report("not JSON", result.method, f"the export holds {constants[0]}")
    elif "outer_A" in data:
        _check_halfspaces(trial, result, data)
    elif "inner_low" in data:
        for side, holds in (("inner", result.contains), ("outer", result.may_contain)):
            points = trial.safe_points[:, None]
            low, high = (np.reshape(data[f"{side}_{end}"], (-1, len(trial.widths))) for end in ("low", "high"))
            if (((low <= points) & (points <= high)).all(axis=2).any(axis=1) != holds(trial.safe_points)).any():
                trial.report("wrong export", result.method, f"the {side} boxes are not the {side} set")


def _check_halfspaces(trial, result, data):
    """`A`, `b` lie in the set, and `outer_A`, `outer_b` hold it, to the last bit."""
    vertices = np.reshape(data["vertices"] or [], (-1, len(trial.widths)))
    border = () if result.reach_steps else trial.border(result.contains, 3)
    points = np.vstack([trial.landmarks, trial.some(vertices, 6), trial.judged[:8], *border])
    for point, is_inside in zip(points, result.contains(points), strict=True):
        if not is_inside and _satisfies(data["A"], data["b"], point):
            trial.report("wrong export", result.method, f"A, b hold {point.tolist()}, which is not in the set")
        if is_inside and not _satisfies(data["outer_A"], data["outer_b"], point):
            trial.report("wrong export", result.method, f"outer_A, outer_b leave out {point.tolist()}, of the set")


def _satisfies(normals, offsets, point):
    return all(
        sum(Fraction(weight) * Fraction(value) for weight, value in zip(normal, point, strict=True)) <= Fraction(offset)
        for normal, offset in zip(normals, offsets, strict=True)
    )


def check_c(trial, result, path):
    try:
        dsps.export(result, path)
    except dsps.InputError:
        return
    if shutil.which("cc"):
        trial.counts["C files"] += 1
        outcome = subprocess.run(["cc", "-std=c99", "-fsyntax-only", path], capture_output=True, text=True, check=False)
        if outcome.returncode:
            trial.report("C does not compile", result.method, "".join(re.findall("error.*", outcome.stderr)[:1]))
        elif trial.case.family and result.method == "funnel":
            _check_c_agrees(trial, result, path)


def _check_c_agrees(trial, result, path):
    """`dsps_control` and `dsps_filter` serve the states that Python does, with its inputs."""
    subprocess.run(["cc", "-std=c99", "-shared", "-fPIC", path, "-lm", "-o", path.with_suffix(".so")], check=True)
    library, sizes = ctypes.CDLL(str(path.with_suffix(".so"))), trial.crowd.control_sizes
    points = trial.some(with_standstills(trial, trial.safe_points), _RUN_IN_C)
    wishes = sizes * trial.random.normal(size=(len(points), len(sizes)))
    trial.counts["states run in C"] += len(points)
    for function, tables, expected in (
        (library.dsps_control, [points], result.control(points, outside="nan")),
        (library.dsps_filter, [points, wishes], result.filter(points, wishes, outside="nan")),
    ):
        for *rows, own in zip(*tables, expected, strict=True):
            rows = [*map(np.ascontiguousarray, rows), found := np.full(len(sizes), np.nan)]
            found = found if function(*(row.ctypes.data_as(ctypes.c_void_p) for row in rows)) else found * np.nan
            if not np.allclose(found / sizes, own / sizes, rtol=0, atol=_SAME_INPUT, equal_nan=True):
                detail = f"{rows[0].tolist()} gets {found.tolist()} in C, and {own.tolist()} in Python"
                trial.report("C disagrees", result.method, detail)
