"""Proves that every run in a core tends to one fixed point.

After enough steps every run is in the reach of the abstraction's noise. That gives smaller ranges, and so less noise,
until the model's slopes on a box about that reach show that any two runs draw together.
"""

from collections.abc import Hashable
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.algebra.functions import WRAP, substitute, to_rational
from dsps.compiler.intervals.arithmetic import Interval, add, multiply, turns
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.roundoff import EPSILON
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import limits_of
from dsps.runtime.checkers.cores.check import check_core
from dsps.runtime.checkers.cores.forms import Form, NoisyMap, Range, Rows, hull, padded
from dsps.runtime.checkers.cores.shapes import SavedChoices, layout_of
from dsps.runtime.checkers.cores.system import LocalModel
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats

_MOST_ROUNDS = 30
_MOST_ENTRIES = 2**23  # of a matrix's powers
_FORGOTTEN = 1e-7  # a power this small ends the list
_LEAST_SHRINKING = 0.99
_SMALL = 1e-3  # of the cube
_SPARE_PACE = 4
_MOST_DENOMINATOR = 10**6  # of a rest that is tried as an exact one


def converges(model: Model, saved: dict[str, Any]) -> bool:
    """False if it is not proved, which may be so although it is true."""
    try:
        check_core(model, saved)
        with np.errstate(all="ignore"):
            setting = LocalModel(model, layout_of(saved, len(model.states))._replace(sectors=()))
            return _has_one_equilibrium(setting) and _shrinks_to_a_point(setting, saved)
    except NotProved:
        return False


def _has_one_equilibrium(setting: LocalModel) -> bool:
    """There is only one map, or a point that every map fixes exactly."""
    states = setting.model.safe.symbols
    maps = {setting.model.modes[index].updates for index in setting.modes}
    if len(maps) == 1 and all(update.free_symbols <= set(states) for updates in maps for update in updates):
        return True
    point = list(map(to_rational, _rational_equilibrium(setting)))
    values = dict(zip(states, point, strict=True))
    return all([substitute(update, values) for update in updates] == point for updates in maps)


def _rational_equilibrium(setting: LocalModel) -> list[Fraction]:
    return [Fraction(value).limit_denominator(_MOST_DENOMINATOR) for value in setting.rest]


class _Powers(NamedTuple):
    """If z' = A z + w, then z_N = sum of powers[k] @ w_(N-1-k), to within `slack` times the largest |z| on the way.

    The sum telescopes, whatever the list holds: `slack` has the last power and each X_(k+1) - X_k A.
    """

    powers: Floats
    slack: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "_Powers":
        powers = np.array([np.eye(len(matrix)), matrix])
        while np.abs(powers[-1]).max() > _FORGOTTEN and powers.size < _MOST_ENTRIES:
            powers = np.concatenate([powers, powers @ (powers[-1] @ matrix)])
        gaps = np.abs(powers[1:] - powers[:-1] @ matrix).sum(axis=0)
        rounding = (len(matrix) + 1) * EPSILON * np.abs(powers).sum(axis=0) @ np.abs(matrix)
        return cls(powers[:-1], padded((gaps + rounding + np.abs(powers[-1])).sum(axis=1)))

    @property
    def gain(self) -> Floats:
        return padded(np.abs(self.powers).sum(axis=0))


class _ReachableSet:
    """Where every run is after some steps, if it keeps to the cube and obeys the step."""

    def __init__(self, step: NoisyMap) -> None:
        powers = _Powers.of(step.matrix)
        self._powers, self._noise = powers.powers, step.noise
        self._middle = powers.powers.sum(axis=0) @ step.shift
        roundings = len(powers.powers) + 4 * len(step.shift)
        self._slack = padded(powers.slack + roundings * EPSILON * (powers.gain @ step.sizes))

    def along(self, slopes: Floats) -> Range:
        spread = padded(np.abs(slopes @ self._powers @ self._noise).sum() + np.abs(slopes) @ self._slack)
        return hull([float(slopes @ self._middle - spread), float(slopes @ self._middle + spread)])

    def box(self) -> Interval:
        low, high = np.array([self.along(axis) for axis in np.eye(len(self._middle))]).T
        return Interval(low, high)


class _Narrowed:
    """Ranges that hold on the reach. The saved sides and ranges still hold, since the reach's runs are in the core."""

    def __init__(self, saved: dict[str, Any], reach: _ReachableSet, states: int, number: int) -> None:
        self._saved, self._reach, self._states = SavedChoices(saved, number), reach, states

    def range(self, key: Hashable, form: Form) -> Range:
        spread = form.spread(self._states)
        own = add(Interval(form.middle, form.middle), Interval(-spread, spread))
        low, high = add(own, Interval(*self._reach.along(form.slopes(self._states))))
        least, most = self._saved.range(key, form)
        return max(float(low), least), min(float(high), most)

    def pace(self, key: Hashable, form: Form) -> float:
        """Only a guess, so its rows are checked."""
        low, high = self._reach.along(form.slopes(self._states))
        likely = max(-low, high) + abs(form.middle) + form.spread(self._states)
        return min(_SPARE_PACE * likely, self._saved.pace(key, form))

    def side(self, key: Hashable, form: Form) -> int:
        return self._saved.side(key, form)

    def turns(self, likely: int) -> int:
        return self._saved.turns(likely)


def _shrinks_to_a_point(setting: LocalModel, saved: dict[str, Any]) -> bool:
    size = len(setting.rest)
    box = Interval(-np.ones(size), np.ones(size))
    system, before = setting.system(partial(SavedChoices, saved)), np.inf
    for _ in range(_MOST_ROUNDS):
        if before < _SMALL and _contracts(setting, box):
            return True
        reach = _ReachableSet(_merged(system.steps, box))
        low, high = reach.box()
        if not (extent := (high - low).mean()) < _LEAST_SHRINKING * before:
            break
        before, box = extent, Interval(np.maximum(low, box.low), np.minimum(high, box.high))
        system = setting.system(partial(_Narrowed, saved, reach, size))
        paced = Rows.surely_negative([form for branch in system.branches for form in branch.abstraction.paced], size)
        if not all(reach.along(normal)[1] < offset for normal, offset in zip(*paced, strict=True)):
            break
    return not setting.model.flows and _contracts(setting, box)  # a flow's slopes on a large box take long


def _merged(steps: list[NoisyMap], box: Interval) -> NoisyMap:
    """One step that holds them all on the box."""
    if len(steps) == 1:
        return steps[0]
    matrix, shift = np.mean([step.matrix for step in steps], axis=0), np.mean([step.shift for step in steps], axis=0)
    farthest = np.maximum(-box.low, box.high)
    gaps = [
        np.abs(step.matrix - matrix) @ farthest + np.abs(step.shift - shift) + np.abs(step.noise).sum(axis=1)
        for step in steps
    ]
    return NoisyMap(matrix, shift, np.diag(padded(np.max(gaps, axis=0))))


def _contracts(setting: LocalModel, box: Interval) -> bool:
    """In the box, the gap e between two runs under the same maps obeys e' = A e + w, with |w| <= radius @ |e|.

    If that has a gain below 1, gaps shrink geometrically: from a run to the common rest, or, under one map, to any
    other run and to itself a step later.
    """
    if (slopes := _slopes(setting, box)) is None:
        return False
    matrix = slopes.low / 2 + slopes.high / 2
    radius, powers = padded(np.maximum(slopes.high - matrix, matrix - slopes.low)), _Powers.of(matrix)
    return bool((padded(powers.gain @ radius.sum(axis=1) + powers.slack) < 1).all())


def _slopes(setting: LocalModel, box: Interval) -> Interval | None:
    """Of every map, in scaled states, on the box stretched to the rest. None unless all are Lipschitz there."""
    model, scale = setting.model, Interval(setting.scale, setting.scale)
    low, high = add(Interval(setting.rest, setting.rest), multiply(scale, box))
    below, above = outward(tuple((value, value) for value in _rational_equilibrium(setting)))
    if len(setting.modes) > 1 or model.disturbances:
        low, high = np.minimum(low, below), np.maximum(high, above)
    least, most = outward(limits_of(model.disturbances))
    boxes = Boxes(model.symbols, np.r_[low, least][None], np.r_[high, most][None])
    modes = [model.modes[index] for index in setting.modes]
    updates = [update for mode in modes for update in mode.updates]
    seams = [turns(*map(boxes.natural, node.args))[1] for update in updates for node in update.atoms(WRAP)]
    if not (np.all(seams) and all(boxes.truth(mode.defined_when).surely[0] for mode in modes)):
        return None
    table = np.array([[boxes.slope(update, state) for state in model.safe.symbols] for update in updates])
    table = table.reshape(len(modes), len(low), len(low), 2)
    if not (np.isfinite(table).all() and np.isfinite([boxes.natural(update) for update in updates]).all()):
        return None
    ratios = setting.scale / setting.scale[:, None]
    return multiply(Interval(ratios, ratios), Interval(table[..., 0].min(axis=0), table[..., 1].max(axis=0)))
