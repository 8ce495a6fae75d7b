"""Where an image lands: in kept cells, in removed ones or unsafe states, or in both.

An image that crosses the seam of a periodic state is looked up in pieces.
"""

import numpy as np

from dsps.runtime.methods.pave.kernels.cells import (
    ABOVE,
    BELOW,
    FIRST_EDGE,
    HIGHEST,
    LAST_EDGE,
    LOWEST,
    ORIGIN,
    PLACES,
    SLACK,
    STEP,
    Scratch,
    edge,
)
from dsps.runtime.methods.pave.kernels.tree import GONE, KEPT, MIXED, SOME, Tree, status_in
from dsps.runtime.numerics.enclose import EVERYWHERE, NOWHERE, truth
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.program import SAFE_SET, IntervalCode
from dsps.runtime.support.arrays import Floats

# Columns of `Scratch.rims`. An edge is open if safe states may lie beyond it, and are to count as kept.
IS_FIRST_OPEN, IS_LAST_OPEN = range(2)
# Then, of a periodic state's range: its width, or else 0; doubles that hold it; and doubles that it holds.
WIDTH, OUTER_START, OUTER_END, INNER_START, INNER_END = range(2, 7)
# Last, the edges to which an image is moved back on an endless side, or else infinities.
FLOOR, CEILING = range(7, 9)
RIM_COLUMNS = 9
# Rows of `Scratch.pieces`: the image, its part past the seam, the piece in hand, and the cell while it is set aside.
IMAGE, PAST_SEAM, PIECE, CELL = range(4)

_LOOKUP_WORK = 4  # times that of one from the cache
_SHIFT_SLACK = 2.0**-48  # of a shift's terms: above its rounding, and above the checker's too


@inlined
def _shifted(value: float, shift: float, side: float) -> float:
    return value + shift + side * _SHIFT_SLACK * (abs(value) + abs(shift)) if shift else value


@inlined
def _wrap(about: Floats, image: Floats, past_seam: Floats) -> bool:
    """Moves a finite side of the image into the range. Returns whether a part of it lies past the seam.

    Any whole number of turns will do: what then lies past one end of the range comes in at the other.
    """
    first, last, width = about[OUTER_START], about[OUTER_END], about[WIDTH]
    if image[0] >= about[INNER_START] and image[1] < about[INNER_END]:
        return False
    shift = -np.floor((image[0] - first) / width) * width
    low, high = _shifted(image[0], shift, -1.0), _shifted(image[1], shift, 1.0)
    is_under, is_over = not low >= about[INNER_START], not high < about[INNER_END]
    image[0] = first if is_under else min(low, last)
    image[1] = last if is_over else max(high, first)
    lifted, lowered = _shifted(low, width, -1.0), _shifted(high, -width, 1.0)
    past_seam[0] = min(lifted, last) if is_under and lifted > first else first
    past_seam[1] = max(lowered, first) if not is_under and lowered < last else last
    return is_under or is_over


@helper
def _status_beyond(program: IntervalCode, piece: Floats, axis: int, end: int, scratch: Scratch) -> int:
    """Of the piece's part beyond one open edge."""
    cell, registers = scratch.pieces[CELL], scratch.registers
    for other in range(piece.shape[0]):
        if not piece[other, 1] - piece[other, 0] < np.inf:
            return MIXED
    for other in range(piece.shape[0]):
        for side in range(2):
            cell[other, side], registers[other, side] = registers[other, side], piece[other, side]
    if end:
        registers[axis, 0] = max(registers[axis, 0], scratch.frame[axis, LAST_EDGE])
    else:
        registers[axis, 1] = min(registers[axis, 1], scratch.frame[axis, FIRST_EDGE])
    safe = truth(program, SAFE_SET, scratch)
    for other in range(piece.shape[0]):
        for side in range(2):
            registers[other, side] = cell[other, side]
    return KEPT if safe == EVERYWHERE else GONE if safe == NOWHERE else MIXED


@inlined
def _status_past_edge(
    program: IntervalCode, rims: Floats | None, piece: Floats, axis: int, end: int, scratch: Scratch
) -> int:
    if rims is None:
        return GONE
    return _status_beyond(program, piece, axis, end, scratch) if rims[axis, IS_FIRST_OPEN + end] else GONE


@helper
def _status_of_piece(program: IntervalCode, tree: Tree, piece: Floats, found: int, scratch: Scratch) -> int:
    places, meets_frame = scratch.places, True
    for axis in range(piece.shape[0]):
        about, low, high = scratch.frame[axis], piece[axis, 0], piece[axis, 1]
        start, end = about[FIRST_EDGE], about[LAST_EDGE]
        if not low >= start:
            found, low = found | _status_past_edge(program, scratch.rims, piece, axis, 0, scratch), start
        if not high <= end:
            found, high = found | _status_past_edge(program, scratch.rims, piece, axis, 1, scratch), end
        if low > high:
            meets_frame = False
            continue
        # Guesses, which the loops make true.
        last = int(about[PLACES])
        below = min(int((low - about[ORIGIN] + about[SLACK]) / about[STEP]), last)
        above = min(max(int((high - about[ORIGIN] - about[SLACK] + about[STEP]) / about[STEP]), 0), last)
        while edge(about, below) > low:
            below -= 1
        while edge(about, above) < high:
            above += 1
        if below >= above:  # flat, and on an edge: the cells on both sides count
            below, above = max(above - 1, 0), min(below + 1, last)
        places[BELOW, axis], places[ABOVE, axis] = below, above
        places[LOWEST, axis], places[HIGHEST, axis] = (
            min(places[LOWEST, axis], below),
            max(places[HIGHEST, axis], above),
        )
    return status_in(tree, places, SOME, found, scratch.walk) if meets_frame else found


@inlined
def is_closed(rims: Floats | None, axis: int) -> bool:
    """Whether every state past the frame's edges along the axis is unsafe."""
    if rims is None:
        return True
    is_endless = rims[axis, FLOOR] > -np.inf or rims[axis, CEILING] < np.inf
    return not (rims[axis, WIDTH] or rims[axis, IS_FIRST_OPEN] or rims[axis, IS_LAST_OPEN] or is_endless)


@helper
def status_of_image(program: IntervalCode, tree: Tree, found: int, scratch: Scratch) -> int:
    """`found`, joined with the status of the box in the row IMAGE, which it may change."""
    scratch.work[0] += _LOOKUP_WORK
    return _status_in_pieces(program, tree, scratch.rims, found, scratch)


@inlined
def _status_in_pieces(program: IntervalCode, tree: Tree, rims: Floats | None, found: int, scratch: Scratch) -> int:
    pieces, frame, crossings = scratch.pieces, scratch.frame, 0
    image = pieces[IMAGE]
    if rims is None:
        return _status_of_piece(program, tree, image, found, scratch)
    for axis in range(image.shape[0]):
        low, high = image[axis, 0], image[axis, 1]
        if not rims[axis, WIDTH]:
            if high - low < np.inf:
                low = image[axis, 0] = min(max(low, rims[axis, FLOOR]), rims[axis, CEILING])
                high = image[axis, 1] = min(max(high, rims[axis, FLOOR]), rims[axis, CEILING])
            if (high < frame[axis, FIRST_EDGE] and not rims[axis, IS_FIRST_OPEN]) or (
                low > frame[axis, LAST_EDGE] and not rims[axis, IS_LAST_OPEN]
            ):
                return found | GONE
        elif not high - low < np.inf:  # it may stand for a value that does not exist
            image[axis, 0], image[axis, 1] = -np.inf, np.inf
        elif _wrap(rims[axis], image[axis], pieces[PAST_SEAM, axis]):
            crossings |= 1 << axis
    chosen = crossings  # a bit for each axis along which the piece is past the seam
    while chosen:
        for axis in range(image.shape[0]):
            row = PAST_SEAM if chosen >> axis & 1 else IMAGE
            pieces[PIECE, axis, 0], pieces[PIECE, axis, 1] = pieces[row, axis, 0], pieces[row, axis, 1]
        found = _status_of_piece(program, tree, pieces[PIECE], found, scratch)
        chosen = (chosen - 1) & crossings  # the next subset
    return _status_of_piece(program, tree, image, found, scratch)
