"""Checks an inner set from the model and the boxes alone."""

import numpy as np

from dsps.compiler.algebra.conditions import ALWAYS
from dsps.compiler.intervals.arithmetic import round_down, round_up
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode
from dsps.runtime.checkers.bisection import Claim, prove, prove_steps, surely
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.frame import frame_of
from dsps.runtime.checkers.seams import landings, unwrapped
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Flags, Floats, Integers

_BOXES_PER_BOX = 20_000  # bisection gives up past this


def check_paving(model: Model, boxes: Floats, input_cells: Integers, inputs: Floats) -> None:
    """Raises NotProved unless the boxes are safe, and every step from them ends in them."""
    union = BoxUnion(boxes, frame_of(model.safe.box))
    most_boxes = 1e7 + _BOXES_PER_BOX * len(boxes)

    def lands(mode: Mode, pieces: Boxes) -> Flags:
        covered = np.ones(len(pieces.low), dtype=bool)
        for rows, low, high in landings(model, mode.updates, pieces):
            covered[rows] &= union.covers(low, high)
        return covered

    is_safe = Claim(ALWAYS, surely(unwrapped(model).safe.condition), "the set leaves the safe set")
    prove(is_safe, model, boxes[:, :, 0], boxes[:, :, 1], most_boxes)
    if model.controls:
        if len(np.unique(input_cells)) < len(boxes):
            raise NotProved("a box has no certified input")
        boxes = np.hstack([boxes[input_cells], _allowed_inputs(model, inputs)])
    prove_steps(model, lands, boxes[:, :, 0], boxes[:, :, 1], most_boxes)


def _allowed_inputs(model: Model, inputs: Floats) -> Floats:
    """Checks that the inputs are in the control set. A finite value is widened to hold the exact one."""
    widened, first = inputs.copy(), 0
    for region in model.controls:
        sides = widened[:, first : (first := first + len(region.box))]
        if region.values:
            nearest = np.array(region.values, dtype=float)
            rows = np.minimum(np.searchsorted(nearest, sides[:, 0, 0]), len(nearest) - 1)
            allowed = (sides[:, 0] == nearest[rows, None]).all(axis=1)
            sides[:, 0] = np.array([(round_down(value), round_up(value)) for value in region.values])[rows]
        else:
            allowed = Boxes(region.symbols, sides[:, :, 0], sides[:, :, 1]).truth(region.condition).surely
        if not allowed.all():
            raise NotProved(f"an input for `{region.variables[0].name}` is outside the control's set")
    return widened
