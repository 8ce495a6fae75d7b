"""Lays out the C filter's working space. Registers whose lives do not overlap share a row of columns."""

import numpy as np

from dsps.runtime.numerics.funnel import segments as ops
from dsps.runtime.numerics.funnel.program import BALL, COLUMNS, MEMBERS, STATES, Program
from dsps.runtime.support.arrays import Integers

_WORD = 8  # bytes: of a double, and at most of a pointer or a count with its padding
_REGISTER_WORDS, _COUNTERS = 5, 7  # as in forms.c


def form_rows(program: Program) -> Integers:
    """Each register's row. A condition or a constant has no columns, so it may have any."""
    code, outputs = program.code.tolist(), set(program.outputs.tolist())
    operands = [_operands(program, *row) for row in code]
    last_uses = {register: place for place, registers in enumerate(operands) for register in registers}
    conditions = {target for op, target, _, _ in code if op >= ops.AT_MOST}
    # Only its own segment reads one of these, and only after writing it.
    passing = {target for _, target, _, _ in code} - outputs - conditions
    lasting = sorted(set(np.flatnonzero(program.centres == 0).tolist()) - passing - conditions)
    rows, count = np.zeros(len(program.centres), np.int64), len(lasting)
    rows[lasting] = range(count)
    free: list[int] = []
    for place, (_, target, _, _) in enumerate(code):
        if target in passing:
            if not free:
                free, count = [count], count + 1
            rows[target] = free.pop()
        free += [rows[each] for each in {target, *operands[place]} & passing if last_uses.get(each, place) == place]
    return rows


def work_bytes(program: Program, rows: int) -> int:
    """At least the size of `work` in forms.c, which checks that as it compiles."""
    size, ball, columns, members = program.sizes[[STATES, BALL, COLUMNS, MEMBERS]].tolist()
    forms = _REGISTER_WORDS * len(program.centres) + (rows + 2) * columns
    member = size * (columns + 3) + 2
    return int(_WORD * (forms + 2 * members * member + ball**2 + 2 * size + _COUNTERS))


def _operands(program: Program, op: int, _target: int, first: int, second: int) -> list[int]:
    return list(program.sources[first:second].tolist()) if op in (ops.SUM, ops.AT_MOST, ops.BELOW) else [first, second]
