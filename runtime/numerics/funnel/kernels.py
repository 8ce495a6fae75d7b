"""The funnel's entries from Python, each for many boxes."""

from dsps.runtime.numerics.affine.boxes import state_range
from dsps.runtime.numerics.affine.forms import PEAK, PLAN_STRIDE, STEPS, Work, load_constants
from dsps.runtime.numerics.affine.program import Bytecode
from dsps.runtime.numerics.funnel.cores.targets import Targets
from dsps.runtime.numerics.funnel.manoeuvres import proving_law
from dsps.runtime.numerics.funnel.safety_filter import BEST, WANTED, choose_input
from dsps.runtime.numerics.funnel.simulation import NOW, simulate
from dsps.runtime.numerics.funnel.tube import ANY_INPUT, LEFT, Course, follow
from dsps.runtime.numerics.jit import inlined, kernel
from dsps.runtime.numerics.references import tables_of
from dsps.runtime.support.arrays import Floats, Integers


@inlined
def _load_start(program: Bytecode, work: Work, starts: Floats, index: int) -> None:
    for axis in range(program.states):
        work.start[axis, 0], work.start[axis, 1] = starts[index, axis, 0], starts[index, axis, 1]


@kernel
def follow_boxes(
    program: Bytecode,
    targets: Targets,
    course: Course,
    work: Work,
    starts: Floats,
    attempt: tuple[float, int, int, int],
    laws: Integers,
    steps: Integers,
    ends: Floats,
) -> None:
    """For each start: the first law that proves it, or -1; its steps; and its last box. An escape that is found is 0.

    The attempt is a caution, the first law and how many to try, and the rounds of a manoeuvre's search.
    """
    caution, first, count, rounds = attempt
    program, targets, course, work = tables_of(program), tables_of(targets), tables_of(course), tables_of(work)
    load_constants(program, work)
    for index in range(len(starts)):
        _load_start(program, work, starts, index)
        if course.seeks_escape:
            outcome = follow(program, targets, course, work, ANY_INPUT, 0.0, False, program.branches)
            laws[index] = 0 if outcome == LEFT else -1
        else:
            laws[index] = proving_law(program, targets, course, work, first, count, caution, False, rounds)
        steps[index] = work.state[STEPS]
        for axis in range(program.states):
            ends[index, axis, 0], ends[index, axis, 1] = state_range(program, work, axis)


@kernel
def choose_inputs(
    program: Bytecode,
    targets: Targets,
    course: Course,
    work: Work,
    starts: Floats,
    wanted: Floats,
    inputs: Floats,
) -> None:
    """With no `wanted` rows, the backup laws' inputs. A row of `inputs` is left as it is where none is proved."""
    program, targets, course, work = tables_of(program), tables_of(targets), tables_of(course), tables_of(work)
    load_constants(program, work)
    for index in range(len(starts)):
        _load_start(program, work, starts, index)
        for control in range(program.controls if len(wanted) else 0):
            work.inputs[WANTED, control] = wanted[index, control]
        if choose_input(program, targets, course, work, len(wanted) > 0):
            for control in range(program.controls):
                inputs[index, control] = work.inputs[BEST, control]


@kernel
def simulate_boxes(
    program: Bytecode, course: Course, work: Work, starts: Floats, levels: Floats, steps: Integers
) -> None:
    """For each start and each law: the highest level of any constraint, and its step."""
    program, course, work = tables_of(program), tables_of(course), tables_of(work)
    load_constants(program, work)
    work.state[PLAN_STRIDE] = 0
    for index in range(len(starts)):
        _load_start(program, work, starts, index)
        for law in range(program.laws):
            simulate(program, course, work, law, False, course.horizon, NOW, False)
            levels[index, law], steps[index, law] = -1.0, work.state[PEAK]
            for constraint in range(course.constraints):
                levels[index, law] = max(levels[index, law], work.levels[NOW, constraint])
