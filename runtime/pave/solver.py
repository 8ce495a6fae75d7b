"""Refines the inner and the outer set in turn, until they are close or a limit is reached."""

import math

import numpy as np

from dsps.runtime.budget import GIGABYTE, STOP_WORDS
from dsps.runtime.jit import announcing_compilation
from dsps.runtime.methods import Job
from dsps.runtime.pave import tree
from dsps.runtime.pave.controller import certified_inputs
from dsps.runtime.pave.erosion import Eroder, OutOfMemory
from dsps.runtime.pave.program import Layout
from dsps.runtime.pave.result import PavingResult, total_volume
from dsps.runtime.pave.tree import Tree
from dsps.runtime.workers import Workers

_DEFAULT_GAPS = (1e-4, 1e-3, 1e-2, 5e-2)  # by the number of states
_DEFAULT_SECONDS = 20.0  # only with the default gap, which some models cannot reach
_DEFAULT_MEMORY = 4 * GIGABYTE
_TREES_AT_ONCE = 4  # the outer, the best inner, the one being eroded, and the arrays it moves from
_REGULAR_GAP = 0.1
_CHEAP_PASS = 2**20  # images
_DEEP_EROSION = 12  # cells judged for each node of the outer tree


def solve(job: Job) -> PavingResult:
    if not {"gap", "time_limit"} & job.settings.keys():
        job = job._replace(budget=job.budget.part(_DEFAULT_SECONDS))
    model, budget = job.model, job.budget
    gap = job.settings.get("gap", _DEFAULT_GAPS[min(len(model.states), len(_DEFAULT_GAPS)) - 1])
    with announcing_compilation(budget), Workers() as workers:
        layout = Layout(model)
        search = _Search(job, layout, workers, gap)
        stopped_by = search.run()
        inner, eroder = search.confirmed_inner(), search.inner_eroder
        if model.controls:
            grace = budget.part(math.inf, grace=1 + budget.elapsed / 10)
            boxes, input_cells, inputs = certified_inputs(eroder, layout, inner, grace)
        else:
            boxes = eroder.boxes(inner, eroder.leaves(inner, whole_nodes=True))
            input_cells, inputs = np.empty(0, np.int64), np.empty((0, 0, 2))
        outer = search.outer_eroder.boxes(search.outer, search.outer_eroder.leaves(search.outer, whole_nodes=True))
    volume, outer_volume = total_volume(boxes, -1), min(total_volume(outer, 1), _safe_volume_at_most(job))
    warnings, notes = _remarks(job, volume, outer_volume, gap, stopped_by)
    return PavingResult(
        model=model,
        guarantee="proved",
        volume=volume,
        outer_volume=outer_volume,
        inner=boxes,
        outer=outer,
        input_cells=input_cells,
        inputs=inputs,
        stopped_by=stopped_by,
        settings={"gap": gap},
        warnings=warnings,
        notes=notes,
    )


def _safe_volume_at_most(job: Job) -> float:
    """The safe set is an outer bound too, and its volume counts where that is not sampled."""
    return job.safe_volume.value * (1 + 1e-12) if job.safe_volume.error is None else math.inf


class _Search:
    def __init__(self, job: Job, layout: Layout, workers: Workers, gap: float) -> None:
        self._budget, self._size, self._target = job.budget, len(job.model.states), gap
        memory = job.budget.memory if "memory_limit" in job.settings else min(job.budget.memory, _DEFAULT_MEMORY)
        per_node = tree.node_bytes(self._size, len(job.model.control_variables))
        most_nodes = min(int(memory / (_TREES_AT_ONCE * per_node)), 2**30)
        self.inner_eroder, self.outer_eroder = (
            Eroder(job, layout, workers, side, most_nodes) for side in (True, False)
        )
        safe = job.safe_volume.value - (job.safe_volume.error or 0)
        self._safe_share = max(safe / float(np.prod(job.dynamics.widths)), 1e-12)
        self._most_share = _safe_volume_at_most(job) / float(np.prod(job.dynamics.widths))
        self._deepest = self._size * self.inner_eroder.frame.bits
        self.outer, self._outer_depth = self.outer_eroder.whole_frame(), 0
        self._inner: Tree | None = None

    def run(self) -> str | None:
        """Returns what stopped it short of the gap, if anything did."""
        depth = min(6, self._deepest)
        try:
            while True:
                before = self.inner_eroder.judged
                self._refine_outer(depth)
                if self._gap() > self._target:
                    self._refine_inner(depth)
                spent = self.inner_eroder.judged - before
                if spent > max(_DEEP_EROSION * self.outer.counts[tree.USED], 2**16):
                    self._scout(depth, spent)
                if self._gap() <= self._target:
                    return None
                if self._budget.stop_reason or depth == self._deepest:
                    return self._budget.stop_reason or "resolution"
                depth = self._next_depth(depth)
        except (OutOfMemory, MemoryError):
            return "memory_limit"

    def confirmed_inner(self) -> Tree:
        """Judges every cell once more, so that the proof does not rest on the work list."""
        eroder = self.inner_eroder
        if self._inner is None:
            empty = eroder.whole_frame()
            return eroder.apply(empty, np.zeros(1, np.int32), np.full(1, tree.ESCAPES, np.int8), 0, 1)[0]
        last_removal = None
        while last_removal != (last_removal := self._inner.cells[0, tree.STAMP]):
            eroder.erode(self._inner, 0, lambda _: False)  # at depth 0 no cell is split, so it works in place
        return self._inner

    def _gap(self) -> float:
        inner = 0.0 if self._inner is None else self._inner.share[0]
        return float(min(self.outer.share[0], self._most_share) - inner) / self._safe_share * (1 + 1e-9)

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
        return self._budget.stop_reason is not None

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

        cells, finished = self.inner_eroder.erode(self.inner_eroder.copy(self.outer, depth), depth, should_stop)
        if finished and cells.share[0] > best:
            self._inner = cells

    def _scout(self, depth: int, allowance: int) -> None:
        """A barely stable system erodes away whole until the cells are small enough, at the cost of its volume.

        So spend as much again on finer cells, and give up each try as soon as it has lost more than the gap.
        """
        last = self.inner_eroder.judged + self.outer_eroder.judged + allowance
        while depth < self._deepest and self._gap() > self._target and not self._budget.stop_reason:
            depth = self._next_depth(depth)
            self._refine_outer(depth, last - self.inner_eroder.judged)
            if self._outer_depth < depth or self._gap() <= self._target:
                return
            lost = max(self._target * self._safe_share, 0.01 * self.outer.share[0])
            self._refine_inner(depth, float(self.outer.share[0] - lost), last - self.outer_eroder.judged)
            if self.inner_eroder.judged + self.outer_eroder.judged > last:
                return


def _remarks(
    job: Job, inner: float, outer: float, target: float, stopped_by: str | None
) -> tuple[list[str], list[str]]:
    safe = max(job.safe_volume.value, 1e-300)
    gap = (outer - inner) / safe
    warnings, notes = [], []
    if stopped_by:
        cause = STOP_WORDS.get(stopped_by, "the resolution of floating point")
        warnings.append(
            f"The bracket is sound, but {100 * gap:.3g}% of the safe set wide, not {100 * target:.3g}%: "
            f"{cause} stopped it."
        )
        notes += [f"Raise `{stopped_by}` to narrow the bracket."] if stopped_by.endswith("_limit") else []
    if not outer:
        notes.append("The maximal set is provably empty: every state can be driven out.")
    elif not inner and gap <= max(target, 1e-3) <= 0.05:
        notes.append(
            f"The inner set is empty, and the maximal set is provably tiny: at most {gap:.3%} of the safe set."
        )
    elif not inner:
        warnings.append(
            "The inner set is empty, and the method could not tell whether the maximal set is: cells this large lose "
            "a set that contracts slowly, or not at all. Try a smaller `gap`, more time, or --method sos."
        )
    return warnings, notes
