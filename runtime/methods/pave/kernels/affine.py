"""One affine model for the values of a function on all the cells in hand.

By the mean-value theorem on their box, f(x, u) lies in f(c, u) + J (x - c) for each input u. So each cell's range lies
in that of slot 0, shifted along the middle of J. What J's radius, a flow's remainder and rounding can add is
the model's error. An additive input is left out of f, so that one model serves all its values.
"""

from dsps.runtime.methods.pave.kernels.cells import FIRST, LAST, LEVEL_IN_HAND, SIDE, SLACK, STEP, Scratch
from dsps.runtime.methods.pave.kernels.tree import COUNT, Tree
from dsps.runtime.numerics.enclose import enclose, is_smooth, run
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.program import FIRST_SLOPE, LAST_SLOPE, REMAINDER, VALUE, IntervalCode

# Columns of a model: the ends of slot 0's range, which include the error; the error; how wide the cell alone makes
# that range; and the size of all its terms.
LOW, HIGH, ERROR, OWN_WIDTH, TERMS = range(5)
ROUNDING = 2.0**-51  # for each term of a sum, of the sum of their sizes: four times what it can be
LARGEST = 1e300
_MODEL_WORK = 6  # in lookups, for each function


@inlined
def _fit(program: IntervalCode, tree: Tree, function: int, space: int, row: int, scratch: Scratch) -> None:
    """From the slopes just run: the shifts, and the model but for the value at the centre."""
    registers, places, frame = scratch.registers, scratch.places, scratch.frame
    model, slopes, shifts = scratch.models[space, row], scratch.slopes[space, row], scratch.shifts[space, row]
    for variable in range(slopes.shape[0]):
        slopes[variable, 0] = slopes[variable, 1] = 0.0
    for entry in range(program.functions[function, FIRST_SLOPE], program.functions[function, LAST_SLOPE]):
        variable, register = program.slopes[entry, 0], program.slopes[entry, 1]
        slopes[variable, 0], slopes[variable, 1] = registers[register, 0], registers[register, 1]
    value = program.functions[function, VALUE]  # where it overflows there is no model, since a checker finds none
    terms, error = max(-registers[value, 0], registers[value, 1]), registers[program.functions[function, REMAINDER], 0]
    middle = radius = shifts[0] = 0.0
    filled = 1
    for axis in range(frame.shape[0]):
        least, most, slack = slopes[axis, 0], slopes[axis, 1], frame[axis, SLACK]
        half_width = (registers[axis, 1] - registers[axis, 0]) / 2 + slack
        error += (most - least + 1 / LARGEST) / 2 * half_width + max(-least, most) * slack
        move = (least / 2 + most / 2) * (places[SIDE, axis] * frame[axis, STEP])
        count = tree.levels[scratch.notes[LEVEL_IN_HAND], axis, COUNT]
        middle += move * (1 - places[FIRST, axis] - places[LAST, axis]) / 2
        radius, terms = radius + abs(move) / 2, terms + 2 * abs(move) * count
        count *= filled
        while filled < count:
            for slot in range(filled):
                shifts[filled + slot] = shifts[slot] + move
            filled, move = 2 * filled, 2 * move
    model[LOW], model[HIGH], model[ERROR] = middle - radius, middle + radius, error
    model[OWN_WIDTH], model[TERMS] = 2 * radius, terms + error


@helper
def linearise(program: IntervalCode, tree: Tree, space: int, first: int, count: int, scratch: Scratch) -> bool:
    """Models so many functions on the loaded box of cells, which it unloads. Returns whether it could."""
    registers, inputs, exists = scratch.registers, scratch.modelled_inputs[space], True
    scratch.work[0] += _MODEL_WORK * count
    for row in range(count):
        run(program, first + row, True, scratch)
        exists &= is_smooth(program, first + row, registers)
        _fit(program, tree, first + row, space, row, scratch)
    for variable in range(inputs.shape[0]):
        low, high = inputs[variable, 0], inputs[variable, 1] = registers[variable, 0], registers[variable, 1]
        if variable < scratch.frame.shape[0]:
            registers[variable, 0] = registers[variable, 1] = min(max(low / 2 + high / 2, low), high)
        elif program.is_additive[space, variable]:
            registers[variable, 0] = registers[variable, 1] = 0.0
    for row in range(count):
        model, (low, high) = scratch.models[space, row], enclose(program, first + row, scratch)
        terms = model[TERMS] + abs(low) + abs(high)
        error = model[ERROR] + terms * (inputs.shape[0] + 8) * ROUNDING + 1 / LARGEST
        model[LOW], model[HIGH], model[ERROR] = model[LOW] + low - error, model[HIGH] + high + error, error
        exists &= terms < LARGEST
    for variable in range(scratch.frame.shape[0], inputs.shape[0]):
        registers[variable, 0], registers[variable, 1] = inputs[variable, 0], inputs[variable, 1]
    return exists
