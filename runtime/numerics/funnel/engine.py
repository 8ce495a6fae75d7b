"""Sends many boxes through the funnel, on all processors."""

import copy
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from sympy import Expr

from dsps.compiler.intervals.ranges import outward
from dsps.compiler.intervals.work import spend
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import limits_of
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.numerics.affine.forms import INSTRUCTIONS, STEPS, Work, load_constants, working_space
from dsps.runtime.numerics.affine.program import Program, assemble
from dsps.runtime.numerics.funnel.cores.targets import Core, Targets, gather
from dsps.runtime.numerics.funnel.safety_filter import BEST, FOR_BACKUP, FOR_SET, WANTED, ControlSet, choose_input
from dsps.runtime.numerics.funnel.tube import ANY_INPUT, LEFT, Course, follow, proving_law
from dsps.runtime.numerics.jit import kernel
from dsps.runtime.numerics.references import tables_of
from dsps.runtime.sampling.inputs import inward, member_boxes
from dsps.runtime.support.arrays import Flags, Floats, Integers
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.workers import Workers

_BATCH_SECONDS = 0.02  # a thread takes more boxes at once while they are this quick
_FIRST_ROUND, _GROWTH = 4, 8  # boxes; and a round's at most, beside all before it
_ROUND_SECONDS, _INSTRUCTION_SECONDS = 3e-4, 2.5e-8
_ESCAPE_TRIES = 8  # constant disturbances


class Backup(NamedTuple):
    """A law, as an expression in the states for each control."""

    inputs: Sequence[Expr]
    saturation: Floats  # (m, 2): a box in the control set that holds its values


class Passage(NamedTuple):
    laws: Integers  # the first that proves each box, or -1; with no controls, 0 or -1
    steps: Integers

    @property
    def is_proved(self) -> Flags:
        return self.laws >= 0


class Funnel:
    """The cores and the paving must be proved safe forever, each core under its law."""

    def __init__(
        self,
        model: Model,
        cores: Sequence[Core],
        widths: Floats,
        steps: int,
        backups: Sequence[Backup] = (),
        paving: BoxUnion | None = None,
    ) -> None:
        self.model, self._backups = model, backups
        self.program = assemble(model, [backup.inputs for backup in backups])
        self.targets = gather(cores, paving, widths)
        self.course = Course(_boxes(*outward(limits_of((*model.controls, *model.disturbances)))), int(steps), False)

    def under(self, laws: Sequence[Sequence[Expr]], steps: int) -> "Funnel":
        """The same cores, for `follow` alone."""
        other = copy.copy(self)
        other.program, other.course = assemble(self.model, laws), self.course._replace(steps=steps)
        return other

    def follow(self, low: Floats, high: Floats, budget: Budget | None = None) -> Passage:
        """Of the (k, n) boxes that the budget leaves no time for, the steps are -1."""
        caution = FOR_SET if self.model.controls else FOR_BACKUP
        return self._follow(self.course, _boxes(low, high), caution, budget)

    def escapes(self, low: Floats, high: Floats, budget: Budget | None = None) -> Flags:
        """True only if from each state of the box, whatever the controls, some run leaves the safe set."""
        starts, escaped = _boxes(low, high), np.zeros(len(low), dtype=bool)
        for ranges in self._harmful_ranges:
            course = self.course._replace(ranges=ranges, seeks_escape=True)
            escaped[~escaped] = self._follow(course, starts[~escaped], FOR_BACKUP, budget).is_proved
        return escaped

    def inputs(self, low: Floats, high: Floats, wanted: Floats | None) -> Floats:
        """NaN where none is proved."""
        starts, controls = _boxes(low, high), self.control_set
        inputs = np.full((len(low), len(controls.limits)), np.nan)
        goals = inputs[:0] if wanted is None else np.array(wanted, dtype=float, order="C")

        def choose(work: Work, rows: slice) -> None:
            tables = self.program, self.targets, self.course, controls, work
            _choose_inputs(*tables, starts[rows], goals[rows], inputs[rows])

        self._in_batches(choose, len(low), None)
        return inputs

    @cached_property
    def control_set(self) -> ControlSet:
        regions = [region for region in self.model.controls for _ in region.variables]
        values = np.full((len(regions), max(len(region.values) for region in regions) or 1), np.nan)
        for row, region in zip(values, regions, strict=True):
            row[: len(region.values)] = region.values
        limits = np.column_stack(inward(limits_of(self.model.controls)))
        return ControlSet(limits, np.array([backup.saturation for backup in self._backups]), values)

    @cached_property
    def _harmful_ranges(self) -> list[Floats]:
        controls = self.course.ranges[: len(self.model.control_names)]
        if not np.isfinite(controls).all():
            return []
        members = [_boxes(*np.moveaxis(member_boxes(region), 2, 0)) for region in self.model.disturbances]
        generator = np.random.default_rng(0)
        picks = [[0, len(table) - 1, *generator.integers(len(table), size=4 * _ESCAPE_TRIES)] for table in members]
        chosen = list(dict.fromkeys(zip(*picks, strict=True)))[:_ESCAPE_TRIES] or [()]
        return [
            np.vstack([controls, *(table[row] for table, row in zip(members, rows, strict=True))]) for rows in chosen
        ]

    def _follow(self, course: Course, starts: Floats, caution: float, budget: Budget | None) -> Passage:
        laws, steps = np.full(len(starts), -1), np.full(len(starts), -1)

        counts: list[int] = []

        def follow(first: int, work: Work, batch: slice) -> None:
            rows, work.state[INSTRUCTIONS] = slice(first + batch.start, first + batch.stop), 0
            _follow_boxes(self.program, self.targets, course, work, starts[rows], caution, laws[rows], steps[rows])
            counts.append(int(work.state[INSTRUCTIONS]))

        # The count moves only between rounds, so that where it runs out does not depend on the threads.
        done, spent, size = 0, 0.0, _FIRST_ROUND if budget else len(starts)
        while (size := min(size, len(starts) - done)) and not (budget and budget.stop_reason):
            self._in_batches(partial(follow, done), size, budget)
            seconds = _ROUND_SECONDS + sum(counts) * _INSTRUCTION_SECONDS / min(size, 2)
            spend(seconds)
            counts.clear()
            done, spent = done + size, spent + seconds
            size = int(np.clip(done * (budget.seconds_left if budget else 0) / (2 * spent), 2, _GROWTH * done))
        return Passage(laws, steps)

    def _in_batches(self, task: Callable[[Work, slice], None], count: int, budget: Budget | None) -> None:
        """Short batches share the work out evenly, and let the budget and Ctrl-C be heard."""
        queue = _Queue(count, budget)

        def drain(_: int) -> None:
            work = working_space(self.program)
            try:
                for rows in queue.batches():
                    task(work, rows)
            finally:
                queue.close()

        with Workers() as workers:
            workers.map(drain, range(min(workers.count, count)))


class _Queue:
    def __init__(self, count: int, budget: Budget | None) -> None:
        self._count, self._budget, self._next, self._lock = count, budget, 0, threading.Lock()

    def close(self) -> None:
        with self._lock:
            self._next = self._count

    def batches(self) -> Iterator[slice]:
        size = 1
        while not (self._budget and self._budget.stop_reason):
            with self._lock:
                first = self._next
                self._next = last = min(first + min(size, (self._count - first + 3) // 4), self._count)
            if first == last:
                return
            started = time.perf_counter()
            yield slice(first, last)
            size = min(2 * size, 1024) if time.perf_counter() - started < _BATCH_SECONDS else max(size // 2, 1)


def _boxes(low: Floats, high: Floats) -> Floats:
    return np.ascontiguousarray(np.stack([low, high], axis=-1), dtype=float)


@kernel
def _follow_boxes(
    program: Program,
    targets: Targets,
    course: Course,
    work: Work,
    starts: Floats,
    caution: float,
    laws: Integers,
    steps: Integers,
) -> None:
    """For each start: the first law that proves it, or -1; and its steps. In seeking an escape, 0 is one found."""
    program, targets, course, work = tables_of(program), tables_of(targets), tables_of(course), tables_of(work)
    load_constants(program, work)
    for index in range(len(starts)):
        for axis in range(program.states):
            work.start[axis, 0], work.start[axis, 1] = starts[index, axis, 0], starts[index, axis, 1]
        if course.seeks_escape:
            outcome = follow(program, targets, course, work, ANY_INPUT, 0.0, False, program.branches)
            laws[index] = 0 if outcome == LEFT else -1
        else:
            laws[index] = proving_law(program, targets, course, work, 0, max(program.laws, 1), caution, False)
        steps[index] = work.state[STEPS]


@kernel
def _choose_inputs(
    program: Program,
    targets: Targets,
    course: Course,
    controls: ControlSet,
    work: Work,
    starts: Floats,
    wanted: Floats,
    inputs: Floats,
) -> None:
    """With no `wanted` rows, the backup laws' inputs. A row of `inputs` is left as it is where none is proved."""
    program, targets, course, work = tables_of(program), tables_of(targets), tables_of(course), tables_of(work)
    load_constants(program, work)
    for index in range(len(starts)):
        for axis in range(program.states):
            work.start[axis, 0], work.start[axis, 1] = starts[index, axis, 0], starts[index, axis, 1]
        for control in range(program.controls if len(wanted) else 0):
            work.inputs[WANTED, control] = wanted[index, control]
        if choose_input(program, targets, course, tables_of(controls), work, len(wanted) > 0):
            for control in range(program.controls):
                inputs[index, control] = work.inputs[BEST, control]
