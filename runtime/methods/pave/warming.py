"""Has the kernels that a model needs compiled, two at a time."""

import numpy as np

from dsps.runtime.methods.pave.erosion import Eroder
from dsps.runtime.methods.pave.kernels import edits
from dsps.runtime.methods.pave.kernels.cells import Scratch
from dsps.runtime.methods.pave.kernels.certify import Widening, certify_inputs
from dsps.runtime.methods.pave.kernels.judge import judge_nodes
from dsps.runtime.methods.pave.trees import batch_of
from dsps.runtime.numerics.program import Program
from dsps.runtime.numerics.side_by_side import Call, compile_side_by_side
from dsps.runtime.support.budget import Budget


def warm_up(eroder: Eroder, budget: Budget) -> None:
    cells = eroder.trees.whole_frame((0,) * len(eroder.frame.origin))
    batch = batch_of(cells, np.zeros(1, np.int32))

    def compile_all(_: slice, program: Program, scratch: Scratch) -> None:
        others = [
            Call(edits.collect, (cells, batch, True)),
            Call(edits.apply_verdicts, (cells, batch)),
            Call(edits.copy_verdicts, (cells, cells, batch)),
            Call(edits.list_boxes, (cells, batch)),
        ]
        if cells.hints.shape[2]:
            widening = Widening(
                np.empty((0, 0, 2), np.int32), np.empty((0, 0)), np.empty((0, 0, 0, 2)), np.empty(0, np.int64)
            )
            others.append(Call(certify_inputs, (program, cells, widening, scratch, 1.0)))
        compile_side_by_side(Call(judge_nodes, (program, cells, batch, scratch, True, True)), others, budget)

    eroder.in_parts(cells, 1, compile_all)
