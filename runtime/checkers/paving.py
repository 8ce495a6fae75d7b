"""Checks an inner set from the model and the boxes alone.

Lemma. Let each box be safe, and have an allowed input under which each step that may happen is defined and ends in the
union. Then, by induction on the steps, no trajectory under those inputs leaves it.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from threading import Event

import numpy as np

from dsps.compiler.algebra.conditions import ALWAYS
from dsps.compiler.intervals.arithmetic import round_down, round_up
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.work_clock import polling, spend
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region
from dsps.runtime.checkers.bisection import BoxClaim, prove, prove_steps, surely
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.cell_grid import cell_grid_of
from dsps.runtime.checkers.endless import endless_sides
from dsps.runtime.checkers.seams import landings
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.checkers.wedges import Wedges, check_travels
from dsps.runtime.support.arrays import Flags, Floats, Integers

_POLL_SECONDS = 0.05
_BOXES_PER_BOX = 20_000  # bisection gives up past this
# Boxes that one thread checks at a time. Each round of a bisection has an overhead worth thousands of them.
_LEAST_PART, _MOST_PART, _LEAST_WITH_FLOWS = 2**14, 2**17, 2**10


def check_paving(
    model: Model,
    boxes: Floats,
    input_cells: Integers,
    inputs: Floats,
    threads: int = 1,
    report: Callable[[float], None] = lambda _: None,
    endless: Flags | None = None,
    wedges: Wedges | None = None,
) -> None:
    """Raises NotProved unless the boxes are safe, and every step from them ends in them. Reports the share done.

    They reach on along the `endless` sides, by default all that the model has. One with no input lies in a wedge.
    """
    allowed = endless_sides(model)
    endless = allowed if endless is None else endless
    if (endless & ~allowed).any():
        raise NotProved("the set is not shown to reach to infinity")
    union, starts = BoxUnion(boxes, cell_grid_of(model.safe.box)), boxes
    floor, ceiling = np.where(endless.T, union.hull, [[-np.inf], [np.inf]])
    if wedges:
        check_wedges(model, wedges, endless)
    if model.controls:
        idle = np.delete(boxes, input_cells, axis=0)
        if len(idle) and not (wedges and wedges.hold(idle[:, :, 0], idle[:, :, 1], endless).all()):
            raise NotProved("a box has no certified input")
        starts = np.hstack([boxes[input_cells], _allowed_inputs(model, inputs)])

    is_over = Event()  # a failure or Ctrl-C ends the other threads' parts too

    def give_up_if_over() -> None:
        if is_over.is_set():
            raise NotProved("the check was given up")

    def run(check: Callable[[], None]) -> None:
        with polling(give_up_if_over):
            check()

    def lands(mode: Mode, pieces: Boxes) -> Flags:
        covered = np.ones(len(pieces.low), dtype=bool)
        for rows, low, high in landings(model, mode.updates, pieces):
            exists = (np.isfinite(low) & np.isfinite(high)).all(axis=1)
            covered[rows] &= exists & union.covers(low.clip(floor, ceiling), high.clip(floor, ceiling))
        return covered

    size = max(min(len(starts) // (2 * threads) + 1, _MOST_PART), _LEAST_WITH_FLOWS if model.flows else _LEAST_PART)
    checks = [partial(prove, _is_safe(model), model, *part) for part in _parts(boxes, size)]
    steps = [partial(prove_steps, model, lands, *part) for part in _parts(starts, size)]
    pool = ThreadPoolExecutor(threads)
    try:
        for done, part in enumerate([pool.submit(run, check) for check in checks + steps], 1 - len(checks)):
            while not wait([part], _POLL_SECONDS).done:
                spend(0.0)  # lets the caller's time limit be heard
            part.result()
            report(max(done, 0) / max(len(steps), 1))
    finally:
        is_over.set()
        pool.shutdown(cancel_futures=True)


def check_wedges(model: Model, wedges: Wedges, endless: Flags) -> None:
    """Raises NotProved unless no run leaves them under their inputs, and they are safe."""
    _allowed_inputs(model, wedges.input_box()[None])
    check_travels(model, wedges, endless)
    for part in _parts(wedges.boxes, _MOST_PART):
        prove(_is_safe(model), model, *part)


def _is_safe(model: Model) -> BoxClaim:
    return BoxClaim(ALWAYS, surely(model.safe.condition), "the set leaves the safe set")


def _parts(boxes: Floats, size: int) -> Iterator[tuple[Floats, Floats, float]]:
    """Their lower and upper ends, and how many boxes a bisection of them may look at."""
    for first in range(0, len(boxes), size):
        part = boxes[first : first + size]
        yield part[:, :, 0], part[:, :, 1], 1e7 + _BOXES_PER_BOX * len(part)


def _allowed_inputs(model: Model, inputs: Floats) -> Floats:
    """Checks that the inputs are in the control set. A finite value is widened to hold the exact one."""
    widened, first = inputs.copy(), 0
    for region in model.controls:
        sides = widened[:, first : (first := first + len(region.box))]
        complaint = f"an input for `{region.variables[0].name}` is outside the control's set"
        if region.values:
            nearest = np.array(region.values, dtype=float)
            rows = np.minimum(np.searchsorted(nearest, sides[:, 0, 0]), len(nearest) - 1)
            allowed = (sides[:, 0] == nearest[rows, None]).all(axis=1)
            if not allowed.all():
                raise NotProved(complaint)
            sides[:, 0] = np.array([(round_down(value), round_up(value)) for value in region.values])[rows]
        else:
            is_allowed = Boxes(region.symbols, sides[:, :, 0], sides[:, :, 1]).truth(region.condition).surely
            _prove_members(model, region, np.unique(sides[~is_allowed], axis=0), complaint)
    return widened


def _prove_members(model: Model, region: Region, sides: Floats, complaint: str) -> None:
    """By bisection, since a box that was joined from several may be too wide for one enclosure."""
    any_state = np.tile(outward(model.safe.box)[0][:, None], (len(sides), 1, 2))
    for part in _parts(np.hstack([any_state, sides]), _MOST_PART):
        prove(BoxClaim(ALWAYS, surely(region.condition), complaint, (region,)), model, *part)
