"""Shows at once that the maximal set is empty, where the iteration would drift there for thousands of steps.

With no guards, any one step may be taken again and again, whatever the inputs are.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from dsps.compiler.intervals.roundoff import EPSILON
from dsps.compiler.targets.affine import AffineSystem, Map, Push, Row
from dsps.runtime.checkers.polytope.farkas import slack
from dsps.runtime.checkers.polytope.rows import CUBE, moved, preimage, relaxed, size_bits
from dsps.runtime.methods.polytope.programs.lp import cutting_cube
from dsps.runtime.methods.polytope.programs.multipliers import emptiness
from dsps.runtime.methods.polytope.search.floating import doubles
from dsps.runtime.methods.polytope.search.floating.doubles import OUTER
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.errors import SolveError

_MOST_MAPS, _MOST_PUSHES = 4, 16  # any of them give a proof
_ROOM = 1e-8  # for a controller in doubles
_MOST_ENTRIES, _BLOCK_ENTRIES = 2**22, 2**16  # of the rows that are followed back in time
_GROWN = 1e6  # the size of a row that rounding begins to swamp


def steps_to_empty(system: AffineSystem, start: Sequence[Row]) -> int | None:
    """A number of steps within which every state can be driven past a row of the start, if one is proved."""
    if system.cuts_inputs:
        return None
    held, found = relaxed(start), [_steps_until_drift_empties(system, relaxed([*start, *system.inputs]))]
    if held:
        found += [_steps_until_noise_empties(system, held, step) for step in _maps(system) if step.noise]
    return min(filter(None, found), default=None)


def has_no_room_to_rest(system: AffineSystem, start: Sequence[Row]) -> bool:
    """Whether a steady disturbance leaves no equilibrium but where an input must be exact."""
    maps, rows = _maps(system), [moved(row, -_ROOM) for row in system.inputs]
    for row in start:
        is_steered = any(any(preimage(row, step).normal[system.states :]) for step in maps)
        rows.append(moved(row, -_ROOM) if is_steered else row)
    return _steps_until_drift_empties(system, rows) is not None


def steady_rows(system: AffineSystem) -> Iterator[list[Row]]:
    """For some steps with steady noise, the rows that say that no state falls, or rises. Errors are left out."""
    for step in _maps(system):
        for pushes in _steady_pushes(step):
            yield list(_resting(system, step._replace(error=()), pushes))


def _maps(system: AffineSystem) -> list[Map]:
    maps = system.maps
    return maps if len(maps) <= _MOST_MAPS else [*maps[: _MOST_MAPS // 2], *maps[-_MOST_MAPS // 2 :]]


def _steps_until_drift_empties(system: AffineSystem, rows: list[Row]) -> int | None:
    """If a step with steady noise has no equilibrium in the rows, some sum of the states gains a fixed amount in each.

    That sum is bounded on the cube, so the rows cannot hold for long.
    """
    rows = cutting_cube(rows)
    for step in _maps(system):
        for pushes in _steady_pushes(step):
            premises = [*rows, *_resting(system, step, pushes)]
            try:
                multipliers = emptiness(premises, (), system.size)
            except SolveError:
                continue
            if multipliers and (gain := slack(premises, multipliers, Row((0,) * system.size, 0))):
                weights = (Fraction(y) / 2 ** size_bits(premises[i]) for i, y in multipliers if i >= len(rows))
                return math.floor(2 * CUBE * step.denominator * sum(weights) / gain[0]) + 1
    return None


def _steady_pushes(step: Map) -> Iterator[Sequence[Push]]:
    if math.prod(map(len, step.noise)) <= _MOST_PUSHES:
        return itertools.product(*step.noise)
    return ([group[end] for group in step.noise] for end in (0, -1))


def _resting(system: AffineSystem, step: Map, pushes: Sequence[Push]) -> Iterator[Row]:
    """For each state and each side: denominator * side * (z' - z) <= 0, loosened by the map's error."""
    columns, errors, shifts = list(map(dict, step.columns)), dict(step.error), list(map(dict, pushes))
    for axis in range(system.states):
        *change, constant = (column.get(axis, 0) for column in columns)
        change[axis] -= step.denominator
        constant += sum(shift.get(axis, 0) for shift in shifts)
        for side in (-1, 1):
            yield Row(tuple(side * value for value in change), CUBE * errors.get(axis, 0) - side * constant)


def _steps_until_noise_empties(system: AffineSystem, rows: Sequence[Row], exact: Map) -> int | None:
    """Follows each row back in time, with no program, until the noise that it has gathered leaves no state in it.

    Each control does its best for that one row. Any normals will do for the chain, since what each differs from the
    preimage of the last is charged to the offset.
    """
    step, table = doubles.step_of(exact, system.states), doubles.normalised(doubles.table_of(rows, system.size))
    last, offsets, time = table[:, : system.states], table[:, OUTER], 0
    lowest, highest = control_ranges(system)
    for block in _earlier_normals(last, step.matrix[:, : system.states]):
        earlier = np.concatenate([last[None], block[:-1]]).reshape(-1, system.states)
        pulled = doubles.pulled_back(np.c_[earlier, np.zeros((len(earlier), 2))], step).reshape(*block.shape[:2], -1)
        changes = pulled[..., OUTER] + 2 * CUBE * np.abs(pulled[..., : system.states] - block).sum(axis=2)
        slopes = pulled[..., system.states : system.size]
        changes -= np.minimum(slopes * lowest, slopes * highest).sum(axis=2)
        rounding = (len(block) + 2) * EPSILON * (np.abs(offsets) + np.abs(changes).sum(axis=0))
        reached = offsets + changes.cumsum(axis=0) + rounding
        is_empty = (reached < -(CUBE + 1) * np.abs(block).sum(axis=2)).any(axis=1)
        if is_empty.any():
            return time + int(is_empty.argmax()) + 1
        last, offsets, time = block[-1], reached[-1], time + len(block)
        if (offsets > CUBE * np.abs(last).sum(axis=1)).all():  # they say nothing any more
            break
    return None


def control_ranges(system: AffineSystem) -> tuple[Floats, Floats]:
    """A little wider than the rows on one control make them, which covers the rounding of sums over them."""
    ends = np.full((2, system.size), float(CUBE))
    for row in cutting_cube(relaxed(system.inputs)):
        if len(axes := [axis for axis, slope in enumerate(row.normal) if slope]) == 1:
            place = int(row.normal[axes[0]] > 0), axes[0]
            ends[place] = min(ends[place], max(Fraction(row.offset, abs(row.normal[axes[0]])), -CUBE))
    below, above = ends[:, system.states :] + 2 * CUBE * system.size * EPSILON
    return -below, above


def _earlier_normals(normals: Floats, matrix: Floats) -> Iterator[Floats]:
    """Those of each earlier time, in blocks of (times, rows, states)."""
    recent, leap, entries = normals[None], matrix, 0
    while entries < _MOST_ENTRIES:
        with np.errstate(all="ignore"):
            block = recent @ leap
            if not np.abs(block).max() < _GROWN:
                return
            recent, leap = (
                (np.concatenate([recent, block]), leap @ leap) if block.size < _BLOCK_ENTRIES else (block, leap)
            )
        entries += block.size
        yield block
