"""Chooses an input from which the funnel is proved: the wanted one, or one near it, or a backup law's.

An input other than a backup law's must pass with more caution than a state needs to be in the set. So the next state
is in the set with room to spare, although an enclosure from inside another need not lie in it.
"""

from typing import Any, NamedTuple

import numpy as np

from dsps.runtime.numerics.funnel.following import proving_law
from dsps.runtime.numerics.funnel.forms import CENTRE, SPENT, USED, set_interval
from dsps.runtime.numerics.funnel.operations import run, truth
from dsps.runtime.numerics.funnel.program import ALLOWED, BALL, CONTROLS, FIRST_LAW, FIRST_STATE, LAWS, STATES
from dsps.runtime.numerics.funnel.segments import EVERYWHERE
from dsps.runtime.numerics.jit import helper, inlined, kernel
from dsps.runtime.numerics.references import reference
from dsps.runtime.support.arrays import Floats

FOR_BACKUP, FOR_SET, FOR_WANTED = 0.0, 1.0, 2.0  # degrees of caution
_TRIED, _BEST, _WANTED, _BACKUP = range(4)  # rows of `Work.inputs`
FINE_FOR_ONE, FINE_FOR_MORE = 2.0**-10, 2.0**-6  # controls; shares of the way from the backup to the wanted input
TURNS = 5  # halvings of the angle at which the search looks aside
EFFORT = 1.25  # times one funnel's limit: the steps after which the search ends


class Choices(NamedTuple):
    limits: Floats  # (m, 2): doubles within the controls' own
    saturations: Floats  # (laws, m, 2): each a box in the control set
    values: Floats  # (m, most): of a finite control, with NaN after the last


@kernel
def choose_inputs(
    program: Any, targets: Any, course: Any, work: Any, choices: Any, starts: Any, wanted: Any, inputs: Any
) -> None:
    """With no `wanted` rows, the backup laws' inputs. A row of `inputs` is left as it is where none is proved."""
    program, targets, course, work = reference(program), reference(targets), reference(course), reference(work)
    choices = reference(choices)
    for index in range(len(starts)):
        for axis in range(program.sizes[STATES]):
            work.start[axis, 0], work.start[axis, 1] = starts[index, axis, 0], starts[index, axis, 1]
        for control in range(program.sizes[CONTROLS] if len(wanted) else 0):
            work.inputs[_WANTED, control] = wanted[index, control]
        if _choose(program, targets, course, work, choices, len(wanted) > 0):
            for control in range(program.sizes[CONTROLS]):
                inputs[index, control] = work.inputs[_BEST, control]


@inlined
def _choose(program: Any, targets: Any, course: Any, work: Any, choices: Any, is_wanted: bool) -> bool:
    laws = program.sizes[LAWS]
    law = proving_law(program, targets, course, work, 0, laws, FOR_SET, False)
    law = law if law >= 0 else proving_law(program, targets, course, work, 0, laws, FOR_BACKUP, False)
    if law < 0:
        return False
    _load_backup(program, work, choices, law)
    if is_wanted and _approach(program, targets, course, work, choices, law):
        return True
    _move(work, _BACKUP, _TRIED)  # it is rounded, so the law's own funnel does not speak for it
    return bool(proving_law(program, targets, course, work, law, laws, FOR_BACKUP, True) >= 0)


@inlined
def _load_backup(program: Any, work: Any, choices: Any, law: int) -> None:
    size = program.sizes[STATES]
    for axis in range(size):
        set_interval(work, FIRST_STATE + axis, work.start[axis, 0], 0.0)
    work.state[USED] = program.sizes[BALL]
    run(program, work, FIRST_LAW + law)
    for control in range(program.sizes[CONTROLS]):
        low, high = choices.saturations[law, control, 0], choices.saturations[law, control, 1]
        work.inputs[_BACKUP, control] = min(max(work.values[FIRST_STATE + size + control, CENTRE], low), high)
    _move(work, _BACKUP, _BEST)


@inlined
def _approach(program: Any, targets: Any, course: Any, work: Any, choices: Any, law: int) -> bool:
    """Whether the best input is now another than the backup."""
    count, laws = program.sizes[CONTROLS], program.sizes[LAWS]
    _move(work, _WANTED, _TRIED)
    if _is_better(program, targets, course, work, choices, law, laws):
        return True
    work.state[SPENT], low, best_law, has_moved = 0, 0.0, law, False
    fine, most = FINE_FOR_ONE if count == 1 else FINE_FOR_MORE, EFFORT * course.steps
    for other in range(law, law + laws):
        # A later law must first show that it gains a little.
        high, share = 1.0, 0.5 if other == law else low + 2 * fine
        while high - low > fine and share < high and (other == law or work.state[SPENT] < most):
            _go_towards(work, choices, share)
            if _is_better(program, targets, course, work, choices, other, 1):
                best_law, has_moved = other, True
            low, high = (share, high) if _distance(work, _TRIED) >= _distance(work, _BEST) else (low, share)
            share = (low + high) / 2 if other == law or high - low > 3 * fine else high
    for way in range(2 * count * TURNS if count > 1 else 0):
        if work.state[SPENT] < most:
            _turn(work, way // 2 % count, (1.0 if way % 2 else -1.0) * 0.5 ** (way // (2 * count)))
            has_moved |= _is_better(program, targets, course, work, choices, best_law, 1)
    return has_moved


@inlined
def _go_towards(work: Any, choices: Any, share: float) -> None:
    """Tries so much of the way from the backup to the wanted input."""
    inputs = work.inputs
    for control in range(inputs.shape[1]):
        goal = min(max(inputs[_WANTED, control], choices.limits[control, 0]), choices.limits[control, 1])
        inputs[_TRIED, control] = inputs[_BACKUP, control] + share * (goal - inputs[_BACKUP, control])


@inlined
def _turn(work: Any, control: int, angle: float) -> None:
    """Tries a little nearer to the wanted input than the best, and to one side."""
    distance = _distance(work, _BEST)
    _move(work, _BEST, _TRIED)
    work.inputs[_TRIED, control] += angle * distance
    share = (1 - angle * angle / 4) * distance / _distance(work, _TRIED)
    for each in range(work.inputs.shape[1]):
        wanted = work.inputs[_WANTED, each]
        work.inputs[_TRIED, each] = wanted + share * (work.inputs[_TRIED, each] - wanted)


@helper
def _is_better(program: Any, targets: Any, course: Any, work: Any, choices: Any, law: int, laws: int) -> bool:
    """Under so many laws from this one on. If so, the tried input becomes the best."""
    _allow(work, choices)
    if not _distance(work, _TRIED) < _distance(work, _BEST):
        return False
    for control in range(program.sizes[CONTROLS]):
        set_interval(work, FIRST_STATE + program.sizes[STATES] + control, work.inputs[_TRIED, control], 0.0)
    run(program, work, ALLOWED)
    if truth(program, work, ALLOWED, 0) != EVERYWHERE:
        return False
    if proving_law(program, targets, course, work, law, laws, FOR_WANTED, True) < 0:
        return False
    _move(work, _TRIED, _BEST)
    return True


@inlined
def _allow(work: Any, choices: Any) -> None:
    """Moves each tried control within its limits, or to its nearest value."""
    for control in range(work.inputs.shape[1]):
        tried = work.inputs[_TRIED, control]
        allowed, gap = min(max(tried, choices.limits[control, 0]), choices.limits[control, 1]), np.inf
        for value in choices.values[control]:
            if abs(value - tried) < gap:
                allowed, gap = value, abs(value - tried)
        work.inputs[_TRIED, control] = allowed


@inlined
def _distance(work: Any, row: int) -> float:
    distance = 0.0
    for control in range(work.inputs.shape[1]):
        distance = np.hypot(distance, work.inputs[row, control] - work.inputs[_WANTED, control])
    return float(distance)


@inlined
def _move(work: Any, source: int, target: int) -> None:
    for control in range(work.inputs.shape[1]):
        work.inputs[target, control] = work.inputs[source, control]
