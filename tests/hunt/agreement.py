"""All the questions about one state get one answer: also on a seam, whole turns away, and at a root of 0."""

from fractions import Fraction

import numpy as np

import dsps
from dsps.runtime.results.query import statuses
from hunt.game import point_of, state_of
from hunt.meaning.arithmetic import is_exact, to_float

_SAMPLED = 4
_TURNS = (-2, 1, 1000)
_ROUNDING = 1e-9  # of the safe set's depth
_VERIFY_SECONDS = 2  # it may then say `unknown`, which agrees with every answer


def check_agreement(trial, result):
    points = _special_points(trial)
    trial.counts["states asked every way"] += len(points)
    answers = _answers(trial, result, points)
    for point, answer in zip(points, answers, strict=True):
        if _is_contradictory(result, *answer):
            trial.report("two answers", result.method, f"{point.tolist()} gets {_worded(answer)}")
    for axis, (low, high) in _ranges(trial):
        _check_turns(trial, result, points, answers, axis, high - low)
    if result.guarantee == "proved" and (trial.oracle.periodic or trial.case.has_root_at_rest):
        inside, possible = np.array([answer[:2] for answer in answers]).T
        for row in {inside.argmax(), possible.argmin()}:
            _check_run(trial, result, points[row], inside[row])
            _check_start(trial, result, points[row], inside[row], possible[row])


def _ranges(trial):
    return [(trial.oracle.states.index(name), ends) for name, ends in trial.oracle.periodic.items()]


def _special_points(trial):
    """Those on a seam come first. Then the window's middle, where the generator's roots are 0, and some samples."""
    centre, sampled = trial.case.centre, trial.samples[:_SAMPLED]
    points = np.vstack([centre, np.where(np.eye(len(centre), dtype=bool), centre, sampled[0]), sampled])
    for axis, ends in _ranges(trial):
        is_axis = np.arange(len(centre)) == axis
        points = np.vstack([*(np.where(is_axis, to_float(end), points[[0, -1]]) for end in ends[::-1]), points])
    return points


def _answers(trial, result, points):
    """For each state: `contains`, `may_contain`, the word of a query, and whether `control` and `filter` serve it."""
    words = statuses(result, [list(map(Fraction, point)) for point in points])
    columns = [result.contains(points).tolist(), result.may_contain(points).tolist(), words]
    if names := trial.oracle.controls.names:
        inputs = result.control(points, outside="nan"), result.filter(points, np.ones(len(names)), outside="nan")
        columns += [np.isfinite(rows).all(axis=1).tolist() for rows in inputs]
    return list(zip(*columns, strict=True))


def _worded(answer):
    return dict(zip(("contains", "may_contain", "query", "control", "filter"), answer, strict=False))


def _is_contradictory(result, is_inside, is_possible, word, *served):
    """A query is exact, so it may know more. A funnel's filter serves a slightly larger set, which runs keep to."""
    if is_inside:
        return not (is_possible and word == "inside" and all(served))
    return result.guarantee == "proved" and not is_possible and (word == "inside" or any(served))


def _check_turns(trial, result, points, answers, axis, turn):
    """A state some turns away is seldom a double, so the sampled ones count, and any other only if it is one."""
    for count in _TURNS:
        exact = [state_of(point)[axis] + count * turn for point in points]
        moved = points.copy()
        moved[:, axis] = point_of(exact)
        is_same = [
            is_exact(value) and state_of(point)[axis] == value for value, point in zip(exact, moved, strict=True)
        ]
        is_same[-_SAMPLED:] = [True] * _SAMPLED
        for row, answer in enumerate(_answers(trial, result, moved)):
            if is_same[row] and answer != answers[row]:
                detail = f"{points[row].tolist()} gets {_worded(answers[row])}, and {count} turns on {_worded(answer)}"
                trial.report("a turn apart", result.method, detail)


def _check_run(trial, result, point, is_inside):
    """A run in doubles may be rounded across a border that it only touches."""
    if is_inside:
        run = dsps.simulate(result, point, 1)
        if run.escaped and not (np.abs(trial.crowd.harm(run.states)) < _ROUNDING).any():
            trial.report("simulate disagrees", result.method, f"{point.tolist()} is inside, and its run escapes")
    is_unsafe = trial.oracle.is_safe(state_of(point)) is False and trial.crowd.harm(point) > _ROUNDING
    if is_unsafe and not dsps.simulate(trial.model, point, 1).escaped:
        trial.report("simulate disagrees", result.method, f"{point.tolist()} is not safe, and its run stays")


def _check_start(trial, result, point, is_inside, is_possible):
    if tuple(point) not in trial.verdicts:
        start = " and ".join(f"{name} == {Fraction(x)}" for name, x in zip(trial.oracle.states, point, strict=True))
        model = dsps.loads(f"{trial.model.source.text}\ninitial {start}\n")
        trial.verdicts[tuple(point)] = dsps.verify(model, time_limit=trial.time_limit or _VERIFY_SECONDS).status
        trial.counts["starts verified"] += 1
    if (status := trial.verdicts[tuple(point)]) == ("refuted" if is_inside else None if is_possible else "proved"):
        where = "inside" if is_inside else "outside"
        trial.report("start disagrees", result.method, f"{point.tolist()} is {where}, and as a start it is {status}")
