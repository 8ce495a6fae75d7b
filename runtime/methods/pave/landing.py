"""Where an image lands: in kept cells, in removed ones or unsafe states, or in both.

An image that crosses the seam of a periodic state is looked up in pieces.
"""

from typing import Any

import numpy as np

from dsps.runtime.methods.pave.tree import BITS, GONE, KEPT, MIXED, state_count, status_in
from dsps.runtime.numerics.enclose import EVERYWHERE, NOWHERE, truth
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.program import SAFE_SET

# Columns of `Scratch.frame`. An edge is open if safe states may lie beyond it, and are to count as kept.
ORIGIN, STEP, FIRST_EDGE, LAST_EDGE, IS_FIRST_OPEN, IS_LAST_OPEN = range(6)
# Then, of a periodic state's range: its width, or else 0; doubles that hold it; and doubles that it holds.
WIDTH, OUTER_START, OUTER_END, INNER_START, INNER_END = range(6, 11)
FRAME_COLUMNS = 11
# Rows of `Scratch.pieces`: the image, its part past the seam, the piece in hand, and the cell while it is set aside.
IMAGE, PAST_SEAM, PIECE, CELL = range(4)

_SLACK = 2.0**-48  # of a shift's terms: above its rounding, and above the checker's too


@inlined
def edge(frame: Any, axis: int, place: Any, last: Any) -> Any:
    if place <= 0 or place >= last:
        return frame[axis, FIRST_EDGE if place <= 0 else LAST_EDGE]
    return frame[axis, ORIGIN] + place * frame[axis, STEP]


@inlined
def _shifted(value: float, shift: float, side: float) -> Any:
    return value + shift + side * _SLACK * (abs(value) + abs(shift)) if shift else value


@helper
def wrap(axis: int, scratch: Any) -> bool:
    """Moves a finite side of the image into the range. Returns whether a part of it lies past the seam.

    Any whole number of turns will do: what then lies past one end of the range comes in at the other.
    """
    about, pieces = scratch.frame[axis], scratch.pieces
    first, last, width = about[OUTER_START], about[OUTER_END], about[WIDTH]
    shift = -np.floor((pieces[IMAGE, axis, 0] - first) / width) * width
    low, high = _shifted(pieces[IMAGE, axis, 0], shift, -1.0), _shifted(pieces[IMAGE, axis, 1], shift, 1.0)
    is_under, is_over = not low >= about[INNER_START], not high < about[INNER_END]
    pieces[IMAGE, axis, 0] = first if is_under else min(low, last)
    pieces[IMAGE, axis, 1] = last if is_over else max(high, first)
    lifted, lowered = _shifted(low, width, -1.0), _shifted(high, -width, 1.0)
    pieces[PAST_SEAM, axis, 0] = min(lifted, last) if is_under and lifted > first else first
    pieces[PAST_SEAM, axis, 1] = max(lowered, first) if not is_under and lowered < last else last
    return is_under or is_over


@helper
def _status_beyond(program: Any, axis: int, end: int, scratch: Any) -> Any:
    """Of the piece's part beyond one open edge."""
    pieces, registers = scratch.pieces, scratch.registers
    for other in range(pieces.shape[1]):
        if not pieces[PIECE, other, 1] - pieces[PIECE, other, 0] < np.inf:
            return MIXED
    for other in range(pieces.shape[1]):
        for side in range(2):
            pieces[CELL, other, side], registers[other, side] = registers[other, side], pieces[PIECE, other, side]
    if end:
        registers[axis, 0] = max(registers[axis, 0], scratch.frame[axis, LAST_EDGE])
    else:
        registers[axis, 1] = min(registers[axis, 1], scratch.frame[axis, FIRST_EDGE])
    safe = truth(program, SAFE_SET, scratch)
    for other in range(pieces.shape[1]):
        for side in range(2):
            registers[other, side] = pieces[CELL, other, side]
    return KEPT if safe == EVERYWHERE else GONE if safe == NOWHERE else MIXED


@inlined
def is_past_a_closed_edge(frame: Any, axis: int, low: float, high: float) -> Any:
    return (high < frame[axis, FIRST_EDGE] and not frame[axis, IS_FIRST_OPEN]) or (
        low > frame[axis, LAST_EDGE] and not frame[axis, IS_LAST_OPEN]
    )


@inlined
def _status_of_piece(program: Any, tree: Any, found: int, scratch: Any) -> Any:
    frame, places, piece, last = scratch.frame, scratch.places, scratch.pieces[PIECE], 1 << tree.counts[BITS]
    meets_frame = True
    for axis in range(state_count(tree)):
        low, high = piece[axis, 0], piece[axis, 1]
        start, end = frame[axis, FIRST_EDGE], frame[axis, LAST_EDGE]
        if not low >= start:
            found |= _status_beyond(program, axis, 0, scratch) if frame[axis, IS_FIRST_OPEN] else GONE
        if not high <= end:
            found |= _status_beyond(program, axis, 1, scratch) if frame[axis, IS_LAST_OPEN] else GONE
        if low > end or high < start:
            meets_frame = False
            continue
        low, high = low if low >= start else start, high if high <= end else end
        scale = 1 / frame[axis, STEP]
        below = min(int((low - frame[axis, ORIGIN]) * scale) + 1, last)
        above = max(int((high - frame[axis, ORIGIN]) * scale), 0)
        while edge(frame, axis, below, last) > low:
            below -= 1
        while edge(frame, axis, above, last) < high:
            above += 1
        if below >= above:  # flat, and on an edge: the cells on both sides count
            below, above = max(above - 1, 0), min(below + 1, last)
        places[0, axis], places[1, axis] = below, above
        places[2, axis], places[3, axis] = min(places[2, axis], below), max(places[3, axis], above)
    scratch.images[0] += 1
    return status_in(tree.links, places, found, scratch.stack) if meets_frame else found


@inlined
def status_of_image(program: Any, tree: Any, crossings: int, found: int, scratch: Any) -> Any:
    """`found`, joined with the status of each piece. `crossings` has a bit for each axis with a part past the seam."""
    pieces, chosen = scratch.pieces, crossings
    while True:
        for axis in range(state_count(tree)):
            row = PAST_SEAM if chosen and chosen >> axis & 1 else IMAGE
            pieces[PIECE, axis, 0], pieces[PIECE, axis, 1] = pieces[row, axis, 0], pieces[row, axis, 1]
        found = _status_of_piece(program, tree, found, scratch)
        if not chosen:
            return found
        chosen = (chosen - 1) & crossings  # the next subset
