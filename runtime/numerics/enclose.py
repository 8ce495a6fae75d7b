"""Evaluates a program's enclosures and conditions on the box held in the first registers."""

from typing import Protocol

import numpy as np

from dsps.compiler.targets.tape import Op
from dsps.runtime.numerics.flows.layout import FlowTables
from dsps.runtime.numerics.flows.regions import flow_result
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.program import (
    ALL,
    AT_MOST_ZERO,
    END,
    FIRST_SLOPE,
    FIRST_STEP,
    IS_PARTIAL,
    IS_SHARP,
    LAST_SLOPE,
    LAST_STEP,
    REMAINDER,
    VALUE,
    VALUE_END,
    IntervalCode,
)
from dsps.runtime.numerics.rounding import Pair, meets_an_edge, multiply, run_row, sum_down
from dsps.runtime.support.arrays import Floats, Integers

NOWHERE, SOMEWHERE, EVERYWHERE = range(3)  # where in a box a condition holds; SOMEWHERE means not known


class EnclosureScratch(Protocol):
    """What this module needs of one thread's working space."""

    @property
    def registers(self) -> Floats: ...
    @property
    def saved(self) -> Floats: ...
    @property
    def stack(self) -> Integers: ...
    @property
    def work(self) -> Integers: ...


@helper
def run(program: IntervalCode, function: int, with_slopes: bool, scratch: EnclosureScratch) -> None:
    about = program.functions[function]
    _run(program, program.flows, about[FIRST_STEP], about[LAST_STEP if with_slopes else VALUE_END], scratch)


@inlined
def _run(program: IntervalCode, flows: FlowTables | None, first: int, last: int, scratch: EnclosureScratch) -> None:
    code, registers = program.code, scratch.registers
    if flows is None:
        for row in range(first, last):
            run_row(code, row, registers)
    else:
        for row in range(first, last):
            if code[row, 0] == Op.FLOW:
                registers[code[row, 1], 0], registers[code[row, 1], 1] = flow_result(
                    flows, row, registers, scratch.work
                )
            else:
                run_row(code, row, registers)


@helper
def enclose(program: IntervalCode, function: int, scratch: EnclosureScratch) -> Pair:
    """The natural form, cut by mean-value forms."""
    # At a point the natural form is sharp too.
    about, registers, is_sharp = program.functions[function], scratch.registers, True
    for row in range(about[FIRST_SLOPE], about[FIRST_SLOPE if about[IS_SHARP] else LAST_SLOPE]):
        is_sharp &= registers[program.slopes[row, 0], 0] == registers[program.slopes[row, 0], 1]
    run(program, function, not is_sharp, scratch)
    low, high = registers[about[VALUE], 0], registers[about[VALUE], 1]
    if is_sharp or not is_smooth(program, function, registers):
        return low, high
    return _mean_value(program, function, scratch, low, high)


@helper
def is_smooth(program: IntervalCode, function: int, registers: Floats) -> bool:
    """Whether the function just run keeps off the edge of each operation's domain, so that its slopes bound it.

    The slopes cannot tell, since that of sqrt(x)^2 is 1 for every x.
    """
    about = program.functions[function]
    for row in range(about[FIRST_STEP], about[VALUE_END] if about[IS_PARTIAL] else 0):
        op, target, operand = program.code[row, 0], program.code[row, 1], program.code[row, 3]
        low, high = registers[operand, 0], registers[operand, 1]
        if meets_an_edge(op, low, high, registers[target, 0]):
            return False
        if op == Op.FLOW and not registers[target, 1] - registers[target, 0] < np.inf:
            return False
        if op == Op.FLOOR and registers[target, 0] != registers[target, 1]:
            return False
        if op == Op.DIVIDE and not (low > 0 or high < 0):
            return False
    return True


@helper
def _mean_value(program: IntervalCode, function: int, scratch: EnclosureScratch, low: float, high: float) -> Pair:
    """Each bound expands about its own centre: the worst end of a monotone axis, or else the middle."""
    about, registers, saved = program.functions[function], scratch.registers, scratch.saved
    slopes, first, last = program.slopes, about[FIRST_SLOPE], about[LAST_SLOPE]
    for row in range(first, last):
        kept = saved[row - first]
        for end in range(2):
            kept[end], kept[2 + end] = registers[slopes[row, 0], end], registers[slopes[row, 1], end]
            if not abs(kept[2 + end]) < np.inf:
                return low, high
    remainder = registers[about[REMAINDER], 0]
    for side in range(2):
        rest = -remainder
        for row in range(first, last):
            kept = saved[row - first]
            start, end = kept[0], kept[1]
            least, most = (-kept[3], -kept[2]) if side else (kept[2], kept[3])
            centre = start if least >= 0 else end if most <= 0 else min(max(start / 2 + end / 2, start), end)
            registers[slopes[row, 0], 0] = registers[slopes[row, 0], 1] = centre
            if least < 0 < most:
                rest = sum_down(rest, multiply(least, most, sum_down(start, -centre), -sum_down(-end, centre))[0])
        run(program, function, False, scratch)
        floor = sum_down(-registers[about[VALUE], 1] if side else registers[about[VALUE], 0], rest)
        low, high = (low, min(high, -floor)) if side else (max(low, floor), high)
    for row in range(first, last):
        registers[slopes[row, 0], 0], registers[slopes[row, 0], 1] = saved[row - first, 0], saved[row - first, 1]
    return low, high


@helper
def compare(program: IntervalCode, row: int, scratch: EnclosureScratch) -> int:
    """Where the comparison in that row of the logic holds."""
    low, high = enclose(program, program.logic[row, 1], scratch)
    if program.logic[row, 0] == AT_MOST_ZERO:
        return EVERYWHERE if high <= 0 else NOWHERE if low > 0 else SOMEWHERE
    return EVERYWHERE if high < 0 else NOWHERE if low >= 0 else SOMEWHERE


@inlined
def truth(program: IntervalCode, start: int, scratch: EnclosureScratch) -> int:
    if program.logic[start, 0] == ALL:  # of no parts
        return EVERYWHERE
    return _truth(program, start, scratch)


@helper
def _truth(program: IntervalCode, row: int, scratch: EnclosureScratch) -> int:
    stack, height = scratch.stack, 0
    while program.logic[row, 0] != END:
        kind, argument = program.logic[row, 0], program.logic[row, 1]
        if kind >= ALL:
            value = EVERYWHERE if kind == ALL else NOWHERE
            for _ in range(argument):
                height -= 1
                value = min(value, stack[height]) if kind == ALL else max(value, stack[height])
        else:
            value = compare(program, row, scratch)
        stack[height] = value
        height, row = height + 1, row + 1
    return stack[0]
