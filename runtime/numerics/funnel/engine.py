"""Sends many boxes through the funnel, on all processors."""

import copy
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.functions import to_rational
from dsps.compiler.intervals.ranges import outward
from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import limits_of
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.numerics.affine.forms import INSTRUCTIONS, Work, working_space
from dsps.runtime.numerics.affine.program import assemble
from dsps.runtime.numerics.funnel.cores.targets import Stop, Target, gather
from dsps.runtime.numerics.funnel.inputs import Controls
from dsps.runtime.numerics.funnel.kernels import choose_inputs, follow_boxes, simulate_boxes
from dsps.runtime.numerics.funnel.safety_filter import FOR_BACKUP, FOR_SET, SET_ROUNDS
from dsps.runtime.numerics.funnel.tube import Course
from dsps.runtime.sampling.inputs import inward, member_boxes
from dsps.runtime.support.arrays import Flags, Floats, Integers
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.thread_pool import ThreadPool

_BATCH_SECONDS = 0.02  # a thread takes more boxes at once while they are this quick
_FIRST_ROUND, _GROWTH = 4, 8  # boxes; and a round's at most, beside all before it
_ROUND_SECONDS, _INSTRUCTION_SECONDS = 3e-4, 2.5e-8
_ESCAPE_TRIES = 8  # constant disturbances


class Planning(NamedTuple):
    """How the funnel simulates, to pass over hopeless laws and to find manoeuvres."""

    horizon: int  # steps
    substeps: int  # of a period
    depths: Sequence[float]  # of the safe set's constraints, which free their levels from its units


class TubeResults(NamedTuple):
    laws: Integers  # the first that proves each box, or -1; with no controls, 0 or -1
    steps: Integers
    ends: Floats = np.empty((0, 0, 2))  # (k, n, 2): about the last enclosure of each

    @property
    def is_proved(self) -> Flags:
        return self.laws >= 0


class Simulated(NamedTuple):
    """Each is (states, laws)."""

    levels: Floats  # the highest: above 0 outside the safe set
    steps: Integers  # at which that was


class Funnel:
    """The cores and the paving must be proved safe forever, each core under its law."""

    def __init__(
        self,
        model: Model,
        cores: Sequence[Target],
        widths: Floats,
        steps: int,
        laws: Sequence[BackupLaw] = (),
        paving: BoxUnion | None = None,
        planning: Planning | None = None,
    ) -> None:
        self.model = model
        scaled = zip(model.safe.constraints, planning.depths, strict=True) if planning else ()
        levels = [constraint.expr / to_rational(depth) for constraint, depth in scaled]
        functions = [levels, *(core.proved.drift_rates for core in cores if isinstance(core, Stop))]
        self.program = assemble(model, [law.expressions(model, planning is not None) for law in laws], functions)
        ranges = _boxes(*outward(limits_of((*model.controls, *model.disturbances))))
        self.targets = gather(self.program, cores, paving, widths, ranges)
        horizon, substeps, _ = planning or (0, 0, ())
        controls = _controls(model, laws)
        self.course = Course(ranges, int(steps), False, controls, int(horizon), int(substeps), len(levels))

    def leaving_paving(self) -> "Funnel":
        """In which a tube must take a step before it may end in the paving."""
        other = copy.copy(self)
        other.targets = self.targets._replace(paving_from=1)
        return other

    def working_space(self) -> Work:
        return working_space(self.program, self.course.constraints)

    def follow(self, low: Floats, high: Floats, budget: Budget | None = None, laws: range | None = None) -> TubeResults:
        """Of the (k, n) boxes that the budget leaves no time for, the steps are -1.

        With `laws`, it tries only those, and no manoeuvre.
        """
        caution = FOR_SET if self.model.controls else FOR_BACKUP
        tried = (laws.start, len(laws), 0) if laws else (0, max(self.program.laws, 1), SET_ROUNDS)
        return self._follow(self.course, _boxes(low, high), (caution, *tried), budget)

    def escapes(self, low: Floats, high: Floats, budget: Budget | None = None) -> Flags:
        """True only if from each state of the box, whatever the controls, some run leaves the safe set."""
        starts, escaped = _boxes(low, high), np.zeros(len(low), dtype=bool)
        for ranges in self._harmful_ranges:
            course = self.course._replace(ranges=ranges, seeks_escape=True)
            escaped[~escaped] = self._follow(course, starts[~escaped], (FOR_BACKUP, 0, 0, 0), budget).is_proved
        return escaped

    def inputs(self, low: Floats, high: Floats, wanted: Floats | None) -> Floats:
        """NaN where none is proved."""
        starts, inputs = _boxes(low, high), np.full((len(low), self.program.controls), np.nan)
        goals = inputs[:0] if wanted is None else np.array(wanted, dtype=float, order="C")

        def choose(work: Work, rows: slice) -> None:
            choose_inputs(self.program, self.targets, self.course, work, starts[rows], goals[rows], inputs[rows])

        self._in_batches(choose, len(low), None)
        return inputs

    def simulated(self, points: Floats) -> Simulated:
        """From each state under each law, for the horizon of its planning."""
        starts, shape = _boxes(points, points), (len(points), self.program.laws)
        runs = Simulated(np.zeros(shape), np.zeros(shape, np.int64))

        def simulate_each(work: Work, rows: slice) -> None:
            simulate_boxes(self.program, self.course, work, starts[rows], runs.levels[rows], runs.steps[rows])

        spend(_ROUND_SECONDS + self._in_batches(simulate_each, len(points), None) * _INSTRUCTION_SECONDS / 2)
        return runs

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

    def _follow(
        self, course: Course, starts: Floats, attempt: tuple[float, int, int, int], budget: Budget | None
    ) -> TubeResults:
        laws, steps, ends = np.full(len(starts), -1), np.full(len(starts), -1), np.zeros(starts.shape)

        def follow(first: int, work: Work, batch: slice) -> None:
            rows = slice(first + batch.start, first + batch.stop)
            follow_boxes(
                self.program, self.targets, course, work, starts[rows], attempt, laws[rows], steps[rows], ends[rows]
            )

        # The count moves only between rounds, so that where it runs out does not depend on the threads.
        done, spent, size = 0, 0.0, _FIRST_ROUND if budget else len(starts)
        while (size := min(size, len(starts) - done)) and not (budget and budget.stop_reason):
            instructions = self._in_batches(partial(follow, done), size, budget)
            seconds = _ROUND_SECONDS + instructions * _INSTRUCTION_SECONDS / min(size, 2)
            spend(seconds)
            done, spent = done + size, spent + seconds
            size = int(np.clip(done * (budget.seconds_left if budget else 0) / (2 * spent), 2, _GROWTH * done))
        return TubeResults(laws, steps, ends)

    def _in_batches(self, task: Callable[[Work, slice], None], count: int, budget: Budget | None) -> int:
        """Returns the instructions that it took. Short batches share the work out evenly, and let Ctrl-C be heard."""
        queue = _Queue(count, budget)

        def drain(_: int) -> int:
            work = self.working_space()
            try:
                for rows in queue.batches():
                    task(work, rows)
            finally:
                queue.close()
            return int(work.state[INSTRUCTIONS])

        with ThreadPool() as workers:
            return sum(workers.map(drain, range(min(workers.count, count))))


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


def _controls(model: Model, laws: Sequence[BackupLaw]) -> Controls:
    regions = [region for region in model.controls for _ in region.variables]
    values = np.full((len(regions), max([1, *(len(region.values) for region in regions)])), np.nan)
    for row, region in zip(values, regions, strict=True):
        row[: len(region.values)] = region.values
    is_shaped = any(not region.is_box and not region.values for region in regions)
    return Controls(
        limits=_boxes(*inward(limits_of(model.controls))),
        values=values,
        saturations=np.array([law.saturation for law in laws], float, order="C").reshape(len(laws), len(regions), 2),
        errors=np.array([law.errors(model) for law in laws], float).reshape(len(laws), len(regions)),
        may_stray=np.array([is_shaped and law.backup is not None for law in laws], np.int32),
    )
