"""Intervals and boxes that lie in the registers, each known by its first row."""

from dsps.runtime.numerics.flows.layout import FIRST_OUTPUT, FIRST_ROW, LAST_ROW, FlowTables, Site
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.rounding import Pair, multiply, run_row, sum_down
from dsps.runtime.support.arrays import Floats


@inlined
def get(registers: Floats, row: int) -> Pair:
    return registers[row, 0], registers[row, 1]


@inlined
def put(registers: Floats, row: int, value: Pair) -> None:
    registers[row, 0], registers[row, 1] = value


@helper
def copy(registers: Floats, source: int, target: int, rows: int) -> None:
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
def width(x: Pair) -> float:
    return x[1] - x[0]


@inlined
def magnitude(x: Pair) -> float:
    return max(-x[0], x[1])


@helper
def evaluate(flows: FlowTables, site: Site, tape: int, states: int, registers: Floats) -> None:
    """Runs a tape on those states, and the held values of `site.box`."""
    copy(registers, states, site.inputs, site.size)
    copy(registers, site.box + site.size, site.inputs + site.size, site.count - site.size)
    about = flows.tapes[site.first_tape + tape]
    for row in range(about[FIRST_ROW], about[LAST_ROW]):
        run_row(flows.code, row, registers)


@helper
def output(flows: FlowTables, site: Site, tape: int, index: int, registers: Floats) -> Pair:
    return get(registers, flows.places[flows.tapes[site.first_tape + tape, FIRST_OUTPUT] + index])
