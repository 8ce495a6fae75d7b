"""A set that is proved state by state holds for whole runs, above all from next to its border."""

import numpy as np

from hunt.game import state_of
from hunt.journeys import check_doomed, inputs_served
from hunt.states import check_lost, check_steps

_BORDER, _SAMPLED, _IN_CORE = 24, 16, 12  # starts of each sort
_BISECTIONS = 30
_STEPS = 60  # of a search for an escape
_REPLAYS = 3
_LOOPS, _LOOP_STEPS = 8, 20
_CLEAR_OF_BORDER = 12  # bisections
_SPANS = (20, 80, 400)  # of steps; a longer one is tried if a run has not slowed
_AT_REST = 1e-7  # of the window: the move of a run that has settled
_SETTLED = 0.01  # so does a move under this share of the largest earlier one
_SLOWING = 0.999  # a move that is not under this share of the largest earlier one shows no convergence


def check_runs(trial, result):
    if result.method != "funnel":
        return
    _check_lost_border(trial, result)
    core = _core_points(trial, result)
    _check_core(trial, result, core)
    starts = _starts(trial, result, core)
    check_doomed(trial, result, np.vstack([core, starts]), "is inside")
    if not len(starts):
        return
    trial.counts["funnels that are not empty"] += 1
    if not trial.oracle.controls.names:
        _check_escapes(trial, result, starts)
    elif not trial.case.family:  # `journeys` drives those
        _check_loops(trial, result, trial.some(starts, _LOOPS))
    if result.converges:
        _check_convergence(trial, result, trial.some(starts, _LOOPS))


def _core_points(trial, result):
    """The last doubles with A x <= b along rays from the rest or from a sample, if the rounding leaves no doubt."""
    normals, offsets = result.A, result.b

    @np.errstate(all="ignore")
    def holds(points):
        rounding = (points.shape[1] + 2) * np.finfo(float).eps * (np.abs(points) @ np.abs(normals).T)
        return (points @ normals.T + rounding <= offsets).all(axis=1)

    inside, _ = trial.border(holds, _IN_CORE, also=_middle(trial, normals, offsets))
    return inside


def _middle(trial, normals, offsets):
    """Of a symmetric polytope; a guess for any other."""
    with np.errstate(all="ignore"):
        rows = normals * trial.widths
        sizes = np.maximum(np.abs(rows).max(axis=1), np.finfo(float).tiny)
        slack = np.nan_to_num((offsets - normals @ trial.case.centre) / sizes, posinf=0, neginf=0)
        return trial.case.centre + trial.widths * np.linalg.lstsq(rows / sizes[:, None], slack)[0][None]


def _check_core(trial, result, points):
    trial.counts["states in cores"] += len(points)
    for point, is_inside in zip(points, result.contains(points), strict=True):
        if trial.oracle.is_safe(state_of(point)) is False:
            trial.report("false proof", result.method, f"A, b hold {point.tolist()}, which is not safe")
        elif not is_inside:
            trial.report("wrong export", result.method, f"A, b hold {point.tolist()}, which is not in the set")


def _starts(trial, result, core):
    middle = core.mean(axis=0, keepdims=True) if len(core) else core
    border, _ = trial.border(result.contains, _BORDER, _BISECTIONS, also=middle)
    points = np.vstack([border, core, trial.samples[:_SAMPLED]])
    points = np.unique(points, axis=0)
    return points[result.contains(points)]


def _check_escapes(trial, result, starts):
    trial.counts["runs from inside"] += len(starts)
    check_steps(trial, result, trial.some(starts, _LOOPS))
    paths = zip(starts, trial.crowd.escapes(starts, _STEPS), strict=True)
    for start, path in sorted((pair for pair in paths if pair[1]), key=lambda pair: len(pair[1]))[:_REPLAYS]:
        if trial.crowd.replays(start, path):
            trial.report("false proof", result.method, f"{start.tolist()} is inside, and leaves in {len(path)} steps")


def _check_lost_border(trial, result):
    _, near = trial.border(result.may_contain, _LOOPS, _CLEAR_OF_BORDER)
    near = near[trial.crowd.harm(near) < 0]
    if len(near) and not trial.oracle.controls.names:
        trial.counts["states outside"] += len(near)
        left = near[[path is None for path in trial.crowd.escapes(near, _STEPS)]]
        check_lost(trial, result.method, "false outside", result.may_contain, left[:1], near[:0])


def _wishes(trial, points, steady):
    """Half the runs keep to one wish, which takes them to the border. The others' may be far out of range."""
    wild = trial.random.normal(size=steady.shape) * trial.random.choice([0.3, 1, 1e3, 1e170])
    return np.where(np.arange(len(points))[:, None] % 2, wild, steady)


def _check_loops(trial, result, points):
    """The disturbance takes a run out of the set if it can, and otherwise does the most harm, or any."""
    controls, crowd = trial.oracle.controls, trial.crowd
    steady = 3 * trial.random.normal(size=(len(points), len(controls.names)))
    for _ in range(_LOOP_STEPS if crowd.moves else 0):
        inputs = result.filter(points, _wishes(trial, points, steady), outside="nan")
        trial.counts["filtered steps"] += len(points)
        if not inputs_served(trial, result, points, inputs).all():
            return
        ends, fires = crowd.successors(points, inputs, is_fine=True)
        harm = crowd.harm(ends)
        for row in np.flatnonzero((fires & (harm > 0)).any(axis=1)):
            check_steps(trial, result, points[row : row + 1], inputs[row : row + 1])
            return
        is_out = ~result.contains(ends.reshape(-1, points.shape[1])).reshape(fires.shape)
        scores = np.where(is_out, np.inf, harm + trial.random.choice([0, 1]) * trial.random.random(fires.shape))
        moved = ends[np.arange(len(points)), np.where(fires, scores, -np.inf).argmax(axis=1)]
        points = np.where(fires.any(axis=1)[:, None], moved, points)


def _check_convergence(trial, result, points):
    """Under random moves, and the backup laws, the steps of a run die away."""
    if not trial.crowd.moves:
        return
    trial.counts["converging runs"] += len(points)
    for steps in _SPANS:
        points, early = _wander(trial, result, points, steps)
        points, late = _wander(trial, result, points, steps)
        is_moving = late > np.maximum(_AT_REST, (_SLOWING if steps == _SPANS[-1] else _SETTLED) * early)
        if not len(points := points[is_moving]):
            return
    trial.report("no convergence", result.method, f"a run at {points[0].tolist()} does not slow down")


def _wander(trial, result, points, steps):
    """Where the runs end, and the longest step of each, in windows."""
    longest = np.zeros(len(points))
    for _ in range(steps):
        inputs = result.control(points, outside="nan") if trial.oracle.controls.names else None
        ends, fires = trial.crowd.successors(points, inputs)
        ends = ends[np.arange(len(points)), (fires * (1 + trial.random.random(fires.shape))).argmax(axis=1)]
        lengths = (np.abs(ends - points) / trial.widths).max(axis=1)
        points, longest = ends, np.maximum(longest, lengths)
    return points, longest
