"""States called inside stay safe, and states called outside can be driven out."""

import itertools
from functools import partial

import numpy as np

from hunt.game import point_of, state_of
from hunt.meaning.arithmetic import Undecided, Undefined, exact

_EACH_SORT = 8  # of states inside: sampled, on the border, and at corners
_RUNS, _RUN_STEPS = 4, 30
_OUTSIDE = 4
_SHORT, _PUSH, _LONG, _LONGEST = 25, 50, 500, 1500  # steps of a search for an escape
_BEAM = 6
_TRAP_RADIUS = 1e-3  # of the window
_CLEAR_OF_BORDER = 6  # bisections; closer in, an escape takes too long to find


def check_inside(trial, result):
    if result.guarantee != "proved":
        return
    points = _points_inside(trial, result)
    trial.counts["states inside"] += len(points)
    starts, ends = [], []
    for point, control in _with_controls(trial, result, points):
        for after in _safe_successors(trial, result.method, point, control):
            starts.append(point)
            ends.append(point_of(after))
    if _is_invariant(result) and ends:
        for row in np.flatnonzero(~trial.nearly(result.contains, np.array(ends)))[:1]:
            trial.report("not invariant", result.method, f"{starts[row].tolist()} steps to {ends[row].tolist()}")
    elif not (trial.oracle.controls.names or result.method == "funnel"):  # `runs` follows those
        for point in trial.some(points, _RUNS):
            if trial.game.escapes(state_of(point), _RUN_STEPS, 2, is_proof=True):
                trial.report("false proof", result.method, f"{point.tolist()} is inside, and is driven out")


def check_steps(trial, result, points, inputs=None):
    """One exact step from each state, under its row of inputs."""
    for row, point in enumerate(points):
        control = {} if inputs is None else control_of(trial.oracle.controls, inputs[row])
        _safe_successors(trial, result.method, point, control)


def _is_invariant(result):
    """A backward reach, or a set shrunk into a paving, is only said to stay safe."""
    return getattr(result, "invariant", True) and not getattr(result, "reach_steps", 0)


def _corners(trial, result):
    if getattr(result, "vertices", None) is not None:
        return trial.some(np.asarray(result.vertices), _EACH_SORT)
    boxes = trial.some(getattr(result, "inner", np.empty((0, len(trial.widths), 2))), _EACH_SORT)
    return np.take_along_axis(boxes, trial.random.integers(2, size=(*boxes.shape[:2], 1)), axis=2)[:, :, 0]


def _points_inside(trial, result):
    is_slow = getattr(result, "reach_steps", 0)  # each question is then a proof of its own
    border, _ = trial.border(result.contains, _EACH_SORT, *([_CLEAR_OF_BORDER] if is_slow else []))
    sampled = trial.judged[result.contains(trial.judged)][:_EACH_SORT]
    points = np.unique(np.vstack([trial.landmarks, sampled, border, _corners(trial, result)]), axis=0)
    return points[result.contains(points)]


def _with_controls(trial, result, points):
    """Each state with the controller's input, and with the filter's for a wish that may be far out of range."""
    controls = trial.oracle.controls
    if not controls.names or not len(points):
        return [(point, {}) for point in points]
    wishes = trial.random.normal(size=(len(points), len(controls.names))) * trial.random.choice([1, 1, 1e3, 1e170])
    pairs = []
    for rows in (result.control(points, outside="nan"), result.filter(points, wishes, outside="nan")):
        for point, row in zip(points, rows, strict=True):
            control = control_of(controls, row)
            if control is None or controls.holds(control) is False:
                trial.report("bad input", result.method, f"{point.tolist()} is inside, and gets {row.tolist()}")
            else:
                pairs.append((point, control))
    return pairs


def control_of(controls, row):
    """A double stands for the listed value, or the one value of a range, that rounds to it."""
    if not np.isfinite(row).all():
        return None
    control = {}
    for name, value in zip(controls.names, row, strict=True):
        low, high = controls.ranges.get(name, (0, 1))
        listed = controls.choices.get(name, [low] if low == high else [])
        near = [choice for choice in listed if abs(point_of([choice])[0] - value) <= np.spacing(abs(value))]
        control[name] = near[0] if near else exact(value)
    return control


def _safe_successors(trial, method, point, control):
    state, where = state_of(point), f"{point.tolist()} is inside"
    if trial.oracle.is_safe(state) is False:
        trial.report("false proof", method, f"{where}, and is not safe")
        return []
    try:
        found, _ = trial.game.successors(state, control)
    except Undefined:
        trial.report("false proof", method, f"{where}, and its step is undefined")
        return []
    for after in found:
        if trial.oracle.is_safe(after) is False:
            trial.report("false proof", method, f"{where}, and steps to the unsafe {point_of(after).tolist()}")
            return []
    return found


def check_outside(trial, result):
    if result.guarantee == "estimate":
        return
    _, near = trial.border(result.may_contain, 2, _CLEAR_OF_BORDER)
    sampled = trial.safe_points[~result.may_contain(trial.safe_points)][:_OUTSIDE]
    landmarks = trial.landmarks[~result.may_contain(trial.landmarks)]
    check_lost(trial, result.method, "false outside", result.may_contain, np.vstack([sampled, near]), landmarks)


def check_lost(trial, method, kind, may_stay, points, landmarks):
    """Tries to disprove that each state at which `may_stay` is false can be driven out."""
    for other, result in trial.proved().items():
        pool = np.vstack([landmarks, trial.samples[:256]])
        for point in pool[result.contains(pool) & ~may_stay(pool)][:1]:
            trial.report(kind, method, f"{point.tolist()} is in the set that {other} proved")
            return
    for point in landmarks:
        if trial.game.has_closed_orbit(state_of(point)):
            trial.report(kind, method, f"{point.tolist()} has a finite orbit, all of it safe")
            return
    for point in points:
        state = state_of(point)
        if state not in trial.survives:
            trial.counts["states outside"] += 1
            trial.survives[state] = _survives(trial, state)
        if trial.survives[state]:
            _explain_survivor(trial, method, kind, may_stay, point)
            return


def _survives(trial, state):
    try:
        has_mode = any(any(trial.oracle.firing(state, control)) for control in trial.game.controls)
    except (Undefined, Undecided):
        return False
    pushes = [partial(np.dot, sign * axis) for axis in np.eye(len(state)) for sign in (1, -1)]
    searches = [(_SHORT, 1), *((_PUSH, 1, push) for push in pushes), (_SHORT, _BEAM), (_LONG, 1)]
    if not has_mode or trial.oracle.is_safe(state) is False:
        return False
    if trial.game.is_dear and not trial.oracle.controls.names:
        return not trial.crowd.escapes(point_of(state)[None], _LONG)[0]
    if any(trial.game.escapes(state, *search) for search in searches):
        return False
    return not any(trial.keen_game.escapes(state, _SHORT, width) for width in (1, _BEAM))


def long_escape(trial, point):
    """In doubles, with many more moves: for an escape that needs one corner of the disturbances, or many steps."""
    crowd = trial.keen_crowd
    path = None if trial.oracle.controls.names else crowd.escapes(point[None], _PUSH)[0]
    return path or crowd.drives_out(point, _LONGEST)


def _explain_survivor(trial, method, kind, may_stay, point):
    box = trial.game.trap(state_of(point), _TRAP_RADIUS * trial.widths)
    if box is not None:
        trapped = np.array([box.mean(axis=1), *itertools.product(*box)])
        if not may_stay(trapped).all():
            trial.report(kind, method, f"the box {box.tolist()} is safe and invariant")
            return
    if long_escape(trial, point) is None:
        trial.report(f"{kind}?", method, f"no escape was found from {point.tolist()}", is_doubt=True)
