"""One thread's working space, and the cells in hand: some slots of one node, as the bits of a word."""

from typing import NamedTuple

from dsps.runtime.methods.pave.kernels.tree import FAR, Tree
from dsps.runtime.numerics.flows.layout import FlowTables
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.program import IntervalCode
from dsps.runtime.support.arrays import Floats, Integers

# Columns of `frame`. PLACES is the last edge's place, and SLACK bounds how far an edge is from ORIGIN + place * STEP.
ORIGIN, STEP, SCALE, PLACES, FIRST_EDGE, LAST_EDGE, SLACK = range(7)
# Rows of `places`. The first two are the box of a lookup, and the next two the hull of those so far. Then the
# corner and the sides of slot 0, and the indices of the first loaded slot and of the one after the last.
BELOW, ABOVE, LOWEST, HIGHEST, START, SIDE, FIRST, LAST = range(8)
# Entries of `notes`: the level of the slots, the groups so far, the corner that a probe follows, and
# whether the cache serves this lattice.
LEVEL_IN_HAND, GROUPS, PROBED_CORNER, HAS_KEYS = range(4)


class Scratch(NamedTuple):
    registers: Floats
    saved: Floats
    stack: Integers
    masks: Integers  # a stack of pairs
    walk: Integers
    cache: Integers
    notes: Integers
    work: Integers  # one entry, in lookups
    frame: Floats
    grain: Floats  # the longest side of a finest cell, and of a slot in hand, as shares of the frame
    places: Integers
    pieces: Floats  # (4, n, 2)
    ends: Floats  # (5, n, 2)
    # Each mode's affine model: its cells and whether it exists; its inputs; and for each state the rest.
    modelled: Integers  # (spaces, 2)
    modelled_inputs: Floats  # (spaces, variables, 2)
    models: Floats  # (spaces, n, 5)
    slopes: Floats  # (spaces, n, variables, 2)
    shifts: Floats  # (spaces, n, SLOTS)
    reach: Floats  # (variables, n + 1): by how many cells each input moves each state, and widens an enclosure
    boxes: Floats  # (2, STACK_HEIGHT, most axes, 2): the searches over controls and over disturbances
    sought: Integers  # (2, STACK_HEIGHT): the cells for which each of those boxes still matters
    culprits: Floats  # (spaces, most axes, 2): for each mode, the disturbance that last did harm
    # With None for these two, numba leaves out the code for periodic states, windows and controls.
    rims: Floats | None
    groups: Integers | None  # rows of a node and some of its cells; a node's are disjoint, so SLOTS at most
    group_inputs: Floats  # the input that was found for each group


@inlined
def edge(about: Floats, place: int) -> float:
    """`about` is a row of `frame`."""
    if place <= 0 or place >= about[PLACES]:
        return about[FIRST_EDGE if place <= 0 else LAST_EDGE]
    return about[ORIGIN] + place * about[STEP]


@inlined
def _tell_flows(flows: FlowTables | None, scratch: Scratch) -> None:
    if flows is not None:
        scratch.registers[flows.grain, 0] = scratch.grain[1]


@helper
def begin(program: IntervalCode, level: int, scratch: Scratch) -> None:
    """On new slots, whose START and SIDE are set."""
    places, longest = scratch.places, 1
    for axis in range(places.shape[1]):
        places[LOWEST, axis], places[HIGHEST, axis] = FAR, -1
        while 2 * longest <= places[SIDE, axis]:
            longest *= 2
    scratch.notes[LEVEL_IN_HAND], scratch.grain[1] = level, min(scratch.grain[0] * longest, 1.0)
    for space in range(scratch.modelled.shape[0]):
        scratch.modelled[space, 0] = 0
    _tell_flows(program.flows, scratch)


@helper
def load_cells(tree: Tree, cells: int, scratch: Scratch) -> None:
    """Loads the least box that holds them. There must be some."""
    places, registers, level = scratch.places, scratch.registers, tree.at_least[scratch.notes[LEVEL_IN_HAND]]
    for axis in range(places.shape[1]):
        at_least, first = level[axis], 0
        while not cells & ~at_least[first + 1]:
            first += 1
        last = first + 1
        while cells & at_least[last]:
            last += 1
        places[FIRST, axis], places[LAST, axis] = first, last
        start, side, about = places[START, axis], places[SIDE, axis], scratch.frame[axis]
        registers[axis, 0], registers[axis, 1] = edge(about, start + first * side), edge(about, start + last * side)
