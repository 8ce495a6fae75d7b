"""Intervals, boxes and affine maps that lie in the registers, each known by its first row."""

from typing import Any

import numpy as np

from dsps.compiler.targets.tape import Op
from dsps.runtime.numerics.flows.layout import FIRST_OUTPUT, FIRST_ROW, LAST_ROW
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.rounding import Pair, multiply, run_row, sum_down

ZERO, ONE, WHOLE_LINE = (0.0, 0.0), (1.0, 1.0), (-np.inf, np.inf)


@inlined
def get(registers: Any, row: Any) -> Pair:
    return registers[np.uint64(row), 0], registers[np.uint64(row), 1]


@inlined
def put(registers: Any, row: Any, value: Pair) -> None:
    registers[np.uint64(row), 0], registers[np.uint64(row), 1] = value


@helper
def copy(registers: Any, source: int, target: int, rows: int) -> None:
    for row in range(rows):
        put(registers, target + row, get(registers, source + row))


@helper
def plus(x: Pair, y: Pair) -> Pair:
    return sum_down(x[0], y[0]), -sum_down(-x[1], -y[1])


@helper
def times(x: Pair, y: Pair) -> Pair:
    return multiply(x[0], x[1], y[0], y[1])


@inlined
def minus(x: Pair, y: Pair) -> Pair:
    return plus(x, (-y[1], -y[0]))


@inlined
def meet(x: Pair, y: Pair) -> Pair:
    return max(x[0], y[0]), min(x[1], y[1])


@inlined
def hull(x: Pair, y: Pair) -> Pair:
    return min(x[0], y[0]), max(x[1], y[1])


@inlined
def middle(x: Pair) -> Pair:
    point = min(max(x[0] / 2 + x[1] / 2, x[0]), x[1])
    return point, point


@inlined
def width(x: Pair) -> float:
    return x[1] - x[0]


@inlined
def magnitude(x: Pair) -> float:
    return max(-x[0], x[1])


@inlined
def entry(site: Any, axis: int, along: int) -> Any:
    """Of a map."""
    return axis * (site.count + 1) + along


@helper
def compose(site: Any, later: int, earlier: int, target: int, carries: bool, registers: Any) -> None:
    """The states' columns of `later`, times `earlier`. If it `carries`, its other columns are added."""
    for axis in range(site.size):
        for along in range(site.count + 1):
            total = get(registers, later + entry(site, axis, along)) if carries and along >= site.size else ZERO
            for via in range(site.size):
                factor = get(registers, later + entry(site, axis, via))
                total = plus(total, times(factor, get(registers, earlier + entry(site, via, along))))
            put(registers, target + entry(site, axis, along), total)


@helper
def evaluate(program: Any, site: Any, tape: int, states: int, held: int, registers: Any) -> None:
    """Runs a tape on the states of one box and the held values of another."""
    copy(registers, states, site.inputs, site.size)
    copy(registers, held + site.size, site.inputs + site.size, site.count - site.size)
    about = program.flows.tapes[site.first_tape + tape]
    for row in range(np.uint64(about[FIRST_ROW]), np.uint64(about[LAST_ROW])):
        run_row(program.code, row, registers)


@helper
def output(program: Any, site: Any, tape: int, index: int, registers: Any) -> Pair:
    flows = program.flows
    return get(registers, flows.places[flows.tapes[site.first_tape + tape, FIRST_OUTPUT] + index])


@helper
def met_a_kink(program: Any, site: Any, tape: int, registers: Any) -> bool:
    about, code = program.flows.tapes[site.first_tape + tape], program.code
    for row in range(about[FIRST_ROW], about[LAST_ROW]):
        if code[row, 0] == Op.SIGN and not (registers[code[row, 2], 0] > 0 or registers[code[row, 2], 1] < 0):
            return True
    return False
