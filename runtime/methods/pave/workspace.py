"""The arrays that the kernels work in, which cannot allocate."""

import numpy as np

from dsps.runtime.checkers.cell_grid import CellGrid
from dsps.runtime.methods.pave.kernels import affine, cells, inputs, lookup
from dsps.runtime.methods.pave.kernels.cells import Scratch
from dsps.runtime.methods.pave.kernels.certify import Widening
from dsps.runtime.methods.pave.kernels.tree import SLOT_BITS, SLOTS
from dsps.runtime.methods.pave.trees import MOST_PART
from dsps.runtime.numerics.program import CodeLayout
from dsps.runtime.support.arrays import Floats

NO_WIDENING = Widening(
    np.empty((0, 0, 2), np.int32), np.empty((0, 0)), np.empty((0, 0, 0, 2)), np.empty(0, np.int64), 1.0
)


def new_scratch(layout: CodeLayout, frame: CellGrid, rims: Floats | None, controls: int) -> Scratch:
    program, size = layout.program, len(frame.origin)
    (spaces, variables), widest = program.is_additive.shape, program.extremes.shape[1]
    return Scratch(
        registers=layout.registers.copy(),
        saved=np.empty((variables, 4)),
        stack=np.empty(len(program.logic), np.int64),
        masks=np.empty((len(program.logic), 2), np.int64),
        walk=np.zeros(SLOTS * (size * frame.bits // SLOT_BITS + 1) + 1, np.int64),
        cache=np.empty((2**lookup.CACHE_BITS, 4), np.int64),
        notes=np.zeros(cells.HAS_KEYS + 1, np.int64),
        work=np.zeros(1, np.int64),
        frame=np.empty((size, cells.SLACK + 1)),
        grain=np.zeros(2),
        places=np.zeros((cells.LAST + 1, size), np.int64),
        pieces=np.zeros((4, size, 2)),
        ends=np.zeros((5, size, 2)),
        modelled=np.zeros((spaces, 2), np.int64),
        modelled_inputs=np.zeros((spaces, variables, 2)),
        models=np.zeros((spaces, size, affine.TERMS + 1)),
        slopes=np.zeros((spaces, size, variables, 2)),
        shifts=np.zeros((spaces, size, SLOTS)),
        reach=np.zeros((variables, size + 1)),
        boxes=np.zeros((2, inputs.STACK_HEIGHT, widest, 2)),
        sought=np.zeros((2, inputs.STACK_HEIGHT), np.int64),
        culprits=np.empty((spaces, widest, 2)),
        rims=rims,
        groups=None if rims is None else np.empty((MOST_PART * SLOTS, 2), np.int64),
        group_inputs=np.empty((MOST_PART * SLOTS, controls)),
    )
