"""Wedges: where a plant comes to rest on the limit v >= 0 of a speed. It would creep out of any box there.

The inputs are `offsets + gains * v`. At v = 0 the speed stays 0, and no other state moves towards a face of a wedge's
box. All over that box, let the step's slope along v lie in [0, r] for v, with r < 1, and be at most (1 - r) L towards
a face.

Lemma. By the mean value theorem, v stays in [0, r v], and the distance to that face less L v never falls. So the states
of the box that are at least L v from each face stay among those. A face on an endless side is none.
"""

from typing import Any, NamedTuple

import numpy as np
import sympy

from dsps.compiler.algebra.conditions import all_of
from dsps.compiler.algebra.functions import substitute, to_rational
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import written_changes
from dsps.compiler.model.parts import limits_of
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Flags, Floats, require_array, require_type

_GAIN_ERROR = 2.0**-40  # relative; far above the rounding of an input
_SPARE = 3.0  # times the travel that the lemma needs, so that no rounding of a state or of a test matters
_LEAST_TRAVEL, LEAST_SPEED = 2.0**-100, 2.0**-900  # their product does not underflow


class Wedges(NamedTuple):
    axis: int  # of the speed
    offsets: Floats  # for each control; this or its gain is 0, so that an input's error is relative
    gains: Floats
    boxes: Floats  # (k, n, 2)
    travels: Floats  # (k, n, 2): L for each face

    def saved(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in self._asdict().items()}

    def faces(self, endless: Flags) -> Floats:
        return np.where(endless, np.finfo(float).max * np.array([-1, 1]), self.boxes)

    @np.errstate(over="ignore", invalid="ignore")
    def hold(self, low: Floats, high: Floats, endless: Flags) -> Flags:
        """Whether each box of states lies in one wedge."""
        held = np.zeros(len(low), dtype=bool)
        rows = np.flatnonzero(high[:, self.axis] <= self.boxes[:, self.axis, 1].max())
        low, high, speeds = low[rows], high[rows], np.maximum(high[rows, self.axis, None], LEAST_SPEED)
        for box, travel in zip(self.faces(endless), self.travels, strict=True):
            has_room = (low - box[:, 0] >= travel[:, 0] * speeds) & (box[:, 1] - high >= travel[:, 1] * speeds)
            held[rows] |= has_room.all(axis=1)
        return held

    def inputs(self, points: Floats) -> Floats:
        return self.offsets + self.gains * points[:, self.axis, None]

    def input_box(self) -> Floats:
        """(m, 2): holds every input."""
        farthest = self.offsets + self.gains * (1 + 2 * _GAIN_ERROR) * self.boxes[:, self.axis, 1].max()
        return np.sort(np.column_stack([self.offsets, farthest]))


def read_wedges(saved: dict[str, Any], model: Model) -> Wedges:
    """Raises ValueError if they are damaged."""
    require_type(saved, "wedges", dict)
    require_type(axis := saved["axis"], "axis", int)
    wedges = Wedges(axis, *(np.array(saved[name], float) for name in Wedges._fields[1:]))
    size, inputs, boxes = len(model.states), (len(model.control_names),), wedges.boxes
    shapes = inputs, inputs, (None, size, 2), (len(boxes), size, 2)
    for name, array, shape in zip(Wedges._fields[1:], wedges[1:], shapes, strict=True):
        require_array(array, name, shape)
    if not 0 <= axis < size or (boxes[:, :, 0] > boxes[:, :, 1]).any():
        raise ValueError("`wedges` does not fit the model")
    return wedges


@np.errstate(all="ignore")
def needed_travels(model: Model, wedges: Wedges, endless: Flags) -> Floats:
    """Raises NotProved unless the lemma's premises hold. The safe set and the controls' sets are left to check."""
    axis, boxes, symbols = wedges.axis, wedges.boxes, model.safe.symbols
    speed, name = symbols[axis], model.state_names[axis]
    if model.periodic or endless[axis].any() or boxes[:, axis, 0].any() or np.logical_and(*wedges[1:3]).any():
        raise NotProved(f"`{name}` has no wedge of this form")
    controls = [control.symbol for control in model.control_variables]
    offsets = dict(zip(controls, map(to_rational, wedges.offsets.tolist()), strict=True))
    for region in model.controls:  # a finite control's double stands for its exact value
        exact = {to_rational(float(value)): sympy.Rational(value) for value in region.values}
        offsets[region.symbols[0]] = exact.get(offsets[region.symbols[0]], offsets[region.symbols[0]])
    # Here a control's symbol stands for its gain.
    law = {u: u * speed if gain else offsets[u] for u, gain in zip(controls, wedges.gains, strict=True)}
    gains = np.sort(np.outer(wedges.gains, [1 - _GAIN_ERROR, 1 + _GAIN_ERROR]))
    noise = np.column_stack(outward(limits_of(model.disturbances))).reshape(-1, 2)

    def with_inputs(inputs: Floats) -> Boxes:
        whole = np.hstack([boxes, np.tile(np.vstack([inputs, noise]), (len(boxes), 1, 1))])
        return Boxes(model.symbols, whole[:, :, 0], whole[:, :, 1])

    applied = wedges.input_box()
    defined = all_of([model.guards_defined_when, *(mode.defined_when for mode in model.modes)])
    if not (model.is_covered and with_inputs(np.nextafter(applied, [-np.inf, np.inf])).truth(defined).surely.all()):
        raise NotProved(f"a step may be undefined near `{name}` = 0")
    domain, travels = with_inputs(gains), np.zeros(boxes.shape)

    def hull(ranges: list[Any]) -> Floats:
        """(k, 2): how far down they reach, and how far up."""
        return np.asarray(np.max([np.column_stack([-low, high]) for low, high in ranges], axis=0))

    steps = [[substitute(mode.updates[state], law) for mode in model.modes] for state in range(len(symbols))]
    images = [hull([domain.natural(step) for step in own]) for own in steps]
    slopes = [hull([domain.slope(step, speed) for step in own]) for own in steps]
    shrinking = 1 - slopes[axis][:, 1:]
    if not (np.isfinite([images, slopes]).all() and (slopes[axis][:, 0] <= 0).all() and (shrinking > 0).all()):
        raise NotProved(f"`{name}` is not shown to shrink and keep its sign")
    changes = zip(*(written_changes(model, mode) for mode in model.plant.modes), strict=True)
    for state, own in enumerate(changes):
        at_rest = [substitute(substitute(each, model.plant.laws), {**offsets, speed: sympy.S.Zero}) for each in own]
        is_still = hull([domain.tight(change) for change in at_rest]) <= 0
        is_digital = all(state not in mode.flowing for mode in model.plant.modes)
        is_clipped = (images[state] <= boxes[:, state] * [-1, 1]) & (is_digital and state != axis)
        if not (is_still | is_clipped | endless[state]).all():
            raise NotProved(f"`{model.state_names[state]}` may still move where `{name}` is 0")
        creeps = (slopes[state] > 0) & ~is_clipped & ~endless[state] & (state != axis)
        travels[:, state] = np.where(creeps, np.maximum(_SPARE * slopes[state] / shrinking, _LEAST_TRAVEL), 0)
    return travels


def check_travels(model: Model, wedges: Wedges, endless: Flags) -> None:
    """Another processor may find the need a little greater, which the spare covers."""
    if not (wedges.travels >= 0.99 * needed_travels(model, wedges, endless)).all():
        raise NotProved("a wedge leaves too little room to stop")
