"""Refines the inner and the outer set in turn, until they are close or a limit is reached."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dsps.runtime.checkers.seams import unwrapped
from dsps.runtime.methods import remarks
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.pave import tree
from dsps.runtime.methods.pave.controller import CertifiedInputs, certified_inputs
from dsps.runtime.methods.pave.erosion import Eroder, OutOfMemory
from dsps.runtime.methods.pave.result import PavingResult, total_volume
from dsps.runtime.methods.pave.tree import Tree
from dsps.runtime.numerics.jit import announcing_compilation
from dsps.runtime.numerics.program import Layout
from dsps.runtime.sampling.inputs import inward
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import GIGABYTE, Budget
from dsps.runtime.support.workers import Workers

_DEFAULT_GAPS = (1e-4, 1e-3, 1e-2, 5e-2)  # by the number of states
_DEFAULT_SECONDS = 20.0  # only with the default gap, which some models cannot reach
_DEFAULT_MEMORY = 4 * GIGABYTE
_TREES_AT_ONCE = 4  # the outer, the best inner, the one being eroded, and the arrays it moves from; a window adds one
_REGULAR_GAP = 0.1
_LEAST_OPEN_DEPTH = 14  # coarser cells may gain nothing from one halving, and much from the next
_CHEAP_PASS = 2**20  # images
_DEEP_EROSION = 12  # cells judged for each node of the outer tree
_TINY_GAP, _WIDEST_TINY_GAP = 1e-3, 0.05  # of the safe set
_LEAST_HELD = 0.5  # of the outer volume; an inner set with less is warned of, whatever the gap
# What may follow the time limit, in seconds and as a share of the time spent: each of the last re-check and the inputs.
_OVERTIME, _OVERTIME_SHARE = 0.5, 0.03


def solve(job: Job) -> PavingResult:
    if not {"gap", "time_limit"} & job.settings.keys():
        job = job._replace(budget=job.budget.part(_DEFAULT_SECONDS))
    model, budget = job.model, job.budget
    gap = job.settings.get("gap", _DEFAULT_GAPS[min(len(model.states), len(_DEFAULT_GAPS)) - 1])
    with announcing_compilation(budget), Workers() as workers:
        layout = Layout(unwrapped(model))
        search = _Search(job, layout, workers, gap)
        stopped_by = search.run()
        inner = _inner_boxes(job, layout, search)
        outer = search.outer_boxes()
    result = PavingResult(
        model=model,
        guarantee="proved",
        volume=total_volume(np.clip(inner.cells, *(end[:, None] for end in inward(model.safe.box))), -1),
        outer_volume=min(total_volume(outer, 1), _safe_volume_at_most(job)),
        inner=inner.cells,
        outer=outer,
        input_cells=inner.owners,
        inputs=inner.inputs,
        stopped_by=stopped_by or inner.stopped_by,
        settings={"gap": gap},
    )
    warnings = _warnings(job, result, gap, stopped_by) + ([remarks.FEW_INPUTS] if inner.stopped_by else [])
    notes = remarks.more_room(result.stopped_by) if len(outer) else [remarks.no_state(model)]
    return replace(result, warnings=warnings, notes=notes)


def _inner_boxes(job: Job, layout: Layout, search: "_Search") -> CertifiedInputs:
    inner, eroder = search.confirmed_inner(), search.inner_eroder
    if job.model.controls:
        return certified_inputs(eroder, layout, inner, job.budget.part(math.inf, grace=_overtime(job.budget)))
    boxes = eroder.boxes(inner, eroder.leaves(inner, whole_nodes=True))
    return CertifiedInputs(boxes, np.empty(0, np.int64), np.empty((0, 0, 2)))


def _overtime(budget: Budget) -> float:
    return _OVERTIME + _OVERTIME_SHARE * budget.elapsed


def _safe_volume_at_most(job: Job) -> float:
    """The safe set is an outer bound too, and its volume counts where that is not sampled."""
    return job.safe_volume.value * (1 + 1e-12) if job.safe_volume.error is None else math.inf


class _OpenOuter:
    """The outer set under a window. It keeps the cells whose runs leave it, so no inner set need come near it."""

    def __init__(self, eroder: Eroder) -> None:
        self.eroder, self.cells, self.depth = eroder, eroder.whole_frame(), 0

    def refine(self, depth: int, should_stop: Callable[[], bool]) -> None:
        def keep_and_ask(cells: Tree) -> bool:
            self.cells = cells
            return should_stop()

        if depth > self.depth:
            self.cells, _ = self.eroder.erode(self.eroder.copy(self.cells, self.depth), depth, keep_and_ask)
            self.depth = depth


class _Search:
    """Under a window, the gap that steers it is to the states that may stay within the window."""

    def __init__(self, job: Job, layout: Layout, workers: Workers, gap: float) -> None:
        self._budget, self._size, self._target = job.budget, len(job.model.states), gap
        memory = job.budget.memory if "memory_limit" in job.settings else min(job.budget.memory, _DEFAULT_MEMORY)
        per_node = tree.node_bytes(self._size, len(job.model.control_variables))
        most_nodes = min(int(memory / ((_TREES_AT_ONCE + bool(job.model.safe.window)) * per_node)), 2**30)
        self.inner_eroder, self.outer_eroder = (
            Eroder(job, layout, workers, side, most_nodes) for side in (True, False)
        )
        safe = job.safe_volume.value - (job.safe_volume.error or 0)
        self._safe_share = max(safe / float(np.prod(job.dynamics.widths)), 1e-12)
        self._most_share = _safe_volume_at_most(job) / float(np.prod(job.dynamics.widths))
        self._deepest = self._size * self.inner_eroder.frame.bits
        self.outer, self._outer_depth = self.outer_eroder.whole_frame(), 0
        self._open = (
            _OpenOuter(Eroder(job, layout, workers, False, most_nodes, is_open=True)) if job.model.safe.window else None
        )
        self._inner: Tree | None = None
        self._confirming_seconds = 0.0  # what the last re-check of it should take

    def run(self) -> str | None:
        """Returns what stopped it short of the gap, if anything did."""
        depth = min(6, self._deepest)
        try:
            while True:
                before = self.inner_eroder.judged
                self._refine_outer(depth)
                if self._open:
                    self._open.refine(depth, lambda: self._report("outer set"))
                if self._gap() > self._target:
                    self._refine_inner(depth)
                spent = self.inner_eroder.judged - before
                if spent > max(_DEEP_EROSION * self.outer.counts[tree.USED], 2**16):
                    self._scout(depth, spent)
                if self._gap() <= self._target:
                    return self._settle(self._open) if self._open else None
                if self._stop_reason() or depth == self._deepest:
                    return self._stop_reason() or "resolution"
                depth = self._next_depth(depth)
        except (OutOfMemory, MemoryError):
            return "memory_limit"

    def _settle(self, outer: _OpenOuter) -> str | None:
        """Refines it until it meets the gap, or until halving every side gains less than that."""
        gain, enough = math.inf, self._target * self._safe_share
        while self._gap(outer.cells) > self._target and outer.depth < self._deepest:
            if gain <= enough and outer.depth >= max(self._outer_depth, _LEAST_OPEN_DEPTH):
                break
            before = float(outer.cells.share[0])
            outer.refine(min(outer.depth + self._size, self._deepest), lambda: self._report("outer set"))
            gain = before - float(outer.cells.share[0])
            if reason := self._stop_reason():
                return reason
        return None

    def outer_boxes(self) -> Floats:
        eroder, cells = (self._open.eroder, self._open.cells) if self._open else (self.outer_eroder, self.outer)
        return eroder.boxes(cells, eroder.leaves(cells, whole_nodes=True))

    def confirmed_inner(self) -> Tree:
        """Judges every cell once more, so that the proof does not rest on the work list."""
        eroder = self.inner_eroder
        if self._inner is None:
            empty = eroder.whole_frame()
            return eroder.apply(empty, np.zeros(1, np.int32), np.full(1, tree.ESCAPES, np.int8), 0, 1)[0]
        cells, has_shrunk = self._inner, True
        while has_shrunk:
            last_removal = int(cells.cells[0, tree.STAMP])
            cells, _ = eroder.erode(cells, 0, lambda _: False)
            has_shrunk = cells.cells[0, tree.STAMP] != last_removal
        return cells

    def _stop_reason(self) -> str | None:
        """The last re-check cannot be cut short, so time is kept for it."""
        is_late = self._budget.seconds_left + _overtime(self._budget) < self._confirming_seconds
        return self._budget.stop_reason or ("time_limit" if is_late else None)

    def _gap(self, outer: Tree | None = None) -> float:
        inner = 0.0 if self._inner is None else self._inner.share[0]
        return float(min((outer or self.outer).share[0], self._most_share) - inner) / self._safe_share * (1 + 1e-9)

    def _next_depth(self, depth: int) -> int:
        # The gap halves when every side does.
        wanted = math.ceil(self._size * math.log2(self._gap() / max(self._target, 1e-18)))
        longest = 4 if self._size == 1 else 2
        if self._gap() < _REGULAR_GAP:  # leap, as long as a pass cut short would lose little
            spent = self.inner_eroder.work + self.outer_eroder.work + 1
            longest = max(longest, int(math.log2(_CHEAP_PASS / spent) * self._size / max(self._size - 1, 0.5)))
        if self._budget.seconds_left < 2 * self._budget.elapsed:  # a short step may still finish
            longest = 1
        return min(depth + max(1, min(wanted, longest)), self._deepest)

    def _report(self, stage: str) -> bool:
        """Returns whether to stop."""
        # The work grows about as a power of 1 / gap, so that is the share done.
        share = (self._target / max(self._gap(), self._target, 1e-18)) ** max(self._size - 1, 0.5)
        by_clock = self._budget.elapsed / (self._budget.elapsed + self._budget.seconds_left + 1e-9)
        self._budget.report(f"{stage}, gap {min(self._gap(), 1):.3%}", max(share, by_clock))
        return self._stop_reason() is not None

    def _refine_outer(self, depth: int, most_judged: float = math.inf) -> None:
        """An outer set is sound at any moment, finished or not."""

        def should_stop(cells: Tree) -> bool:
            self.outer = cells
            return self._report("outer set") or self.outer_eroder.judged > most_judged

        if depth > self._outer_depth:
            self.outer, finished = self.outer_eroder.erode(
                self.outer_eroder.copy(self.outer, self._deepest), depth, should_stop
            )
            self._outer_depth = depth if finished else self._outer_depth

    def _refine_inner(self, depth: int, least_share: float = 0.0, most_judged: float = math.inf) -> None:
        """An inner set counts only at its fixed point."""
        best = 0.0 if self._inner is None else float(self._inner.share[0])

        def should_stop(cells: Tree) -> bool:
            is_hopeless = cells.share[0] <= max(best, least_share)
            return self._report("inner set") or is_hopeless or self.inner_eroder.judged > most_judged

        eroder, started, judged = self.inner_eroder, self._budget.elapsed, self.inner_eroder.judged
        cells, finished = eroder.erode(eroder.copy(self.outer, depth), depth, should_stop)
        if finished and cells.share[0] > best:
            seconds_per_cell = (self._budget.elapsed - started) / max(eroder.judged - judged, 1)
            self._inner, self._confirming_seconds = cells, seconds_per_cell * len(eroder.leaves(cells))

    def _scout(self, depth: int, allowance: int) -> None:
        """A barely stable system erodes away whole until the cells are small enough, at the cost of its volume.

        So spend as much again on finer cells, and give up each try as soon as it has lost more than the gap.
        """
        last = self.inner_eroder.judged + self.outer_eroder.judged + allowance
        while depth < self._deepest and self._gap() > self._target and not self._stop_reason():
            depth = self._next_depth(depth)
            self._refine_outer(depth, last - self.inner_eroder.judged)
            if self._outer_depth < depth or self._gap() <= self._target:
                return
            lost = max(self._target * self._safe_share, 0.01 * self.outer.share[0])
            self._refine_inner(depth, float(self.outer.share[0] - lost), last - self.outer_eroder.judged)
            if self.inner_eroder.judged + self.outer_eroder.judged > last:
                return


def _warnings(job: Job, result: PavingResult, target: float, stopped_by: str | None) -> list[str]:
    """Emptiness is read from the boxes, since a volume of 0.0 may be a flat set's or an underflow."""
    inner, outer, safe = result.volume, result.outer_volume or 0.0, job.safe_volume.value
    if not len(result.outer):
        return []
    if not safe:
        return [remarks.FLAT_SAFE_SET, *([remarks.no_inner_boxes(stopped_by, 0)] if not result.inner_boxes else [])]
    gap = (outer - inner) / safe
    warnings = [remarks.wide_bracket(gap, target, stopped_by)] if stopped_by else []
    if stopped_by and job.model.safe.window:
        warnings.append(remarks.WINDOW_MAY_MATTER)
    if job.model.safe.window and not stopped_by and gap > target:
        return [remarks.runs_leave_window(gap)]
    if result.inner_boxes:
        if not stopped_by and inner < _LEAST_HELD * outer:
            warnings.append(remarks.within_window(job.model, remarks.coarse_bracket(inner, outer)))
    elif gap <= min(max(target, _TINY_GAP), _WIDEST_TINY_GAP):
        warnings.append(remarks.within_window(job.model, remarks.tiny_outer_boxes(outer)))
    else:
        warnings.append(remarks.no_inner_boxes(stopped_by, target))
    return warnings
