"""Refines the inner and the outer set in turn, until they are close or a limit is reached."""

import math
from collections.abc import Callable
from typing import NamedTuple

from dsps.runtime.methods.job import Job
from dsps.runtime.methods.pave.controller import LEAST_DEPTH
from dsps.runtime.methods.pave.drift import DriftPlan
from dsps.runtime.methods.pave.erosion import Eroder, Witnesses
from dsps.runtime.methods.pave.kernels import tree
from dsps.runtime.methods.pave.kernels.tree import Tree
from dsps.runtime.methods.pave.lattice import Lattices, node_bytes
from dsps.runtime.methods.pave.refinement import Cost, Refinement
from dsps.runtime.methods.pave.trees import MOST_NODES, OutOfMemory, Trees
from dsps.runtime.numerics.program import CodeLayout
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import GIGABYTE, Budget
from dsps.runtime.support.thread_pool import ThreadPool

_DEFAULT_MEMORY = 4 * GIGABYTE
_TREES_AT_ONCE = 4  # the outer, the best inner, the one being eroded, and the arrays it moves from; a window adds one
_BOXES_PER_NODE = 10  # of both sets, with their places
_FIRST_DEPTH = 6
_LEAST_SHARE = 1e-12  # stands for a safe set with no volume
_LEAST_TARGET = 1e-18  # stands for a gap of 0 in a ratio
_LEAST_OPEN_DEPTH = 14  # coarser cells may gain nothing from one halving, and much from the next
_DEEP_EROSION, _LEAST_SCOUTED = 12, 2**13  # nodes judged for each node of the outer tree, and in all
_SEARCH_IN_TINY = 2**24  # lookups spent on finding an inner set within an outer one that is tiny beside the safe set
# What may follow the time limit, in seconds and as a share of the time spent: each of the last re-check and the inputs.
_OVERTIME, _OVERTIME_SHARE = 0.5, 0.03


class Tolerance(NamedTuple):
    gap: float
    follows_set: bool  # the gap is a share of the outer set, and not of the safe set


def overtime(budget: Budget) -> float:
    return _OVERTIME + _OVERTIME_SHARE * budget.spent


def safe_volume_at_most(job: Job) -> float:
    """The safe set is an outer bound too, and its volume counts where that is not sampled."""
    return job.safe_volume.value * (1 + 1e-12) if job.safe_volume.error is None else math.inf


class _Outer:
    """An outer set, which is sound at any moment. `depth` is that of the last fixed point."""

    def __init__(self, eroder: Eroder, lengths: Floats) -> None:
        self.eroder, self.lattices, self.depth = eroder, Lattices(len(lengths), eroder.frame.bits, lengths), 0
        self.cells = eroder.trees.whole_frame(self.lattices.at(0))

    @property
    def share(self) -> float:
        return max(float(self.cells.share[0]), 0.0) if self.cells.masks[0, tree.SOME] else 0.0

    def refine(self, depth: int, should_stop: Callable[[], bool]) -> None:
        def keep_and_ask(cells: Tree) -> bool:
            self.cells = cells
            return should_stop()

        if depth > self.depth:
            trees, depth = self.eroder.trees, max(depth, int(self.cells.bits.sum()))
            bits = self.lattices.at(depth, trees.extents(self.cells) if self.lattices.is_new(depth) else None)
            start = self.cells if bits == tuple(self.cells.bits) else trees.copy(self.cells, bits)
            self.cells, finished = self.eroder.erode(start, keep_and_ask)
            self.depth = depth if finished else self.depth


class PavingSearch:
    """Under a window, the gap that steers it is to the states that may stay within the window.

    A second outer set then keeps the cells whose runs leave the window, so no inner set need come near that one.
    """

    def __init__(self, job: Job, layout: CodeLayout, workers: ThreadPool, goal: Tolerance, plan: DriftPlan) -> None:
        model = job.model
        self._budget, self._size, self._goal, self._trial = job.budget, len(model.states), goal, job.trial
        trees = Trees(workers, len(model.control_variables), _most_nodes(job))
        self.inner_eroder = Eroder(model, layout, trees, plan, is_inner=True)
        self._outer = _Outer(Eroder(model, layout, trees, plan, is_inner=False), plan.lengths)
        self._open = (
            _Outer(Eroder(model, layout, trees, plan, False, is_open=True), plan.lengths) if model.safe.window else None
        )
        self._safe_share, self._most_share = _safe_shares(job)
        self._deepest = self._outer.lattices.deepest
        self._least_depth = min(LEAST_DEPTH, self._deepest) if model.controls else 0
        self._pace = Refinement(self._size, job.budget)
        self._inner: Tree | None = None
        self._inner_depth = 0  # of the last one sought
        self._confirming_seconds = 0.0  # what the last re-check of it should take
        self._tiny_since = math.inf  # the work done when the outer set was first tiny

    @property
    def target(self) -> float:
        """The gap that ends the search, as a share of the safe set."""
        if not self._goal.follows_set:
            return self._goal.gap
        has_given_up = self._work - self._tiny_since > _SEARCH_IN_TINY or self._inner_depth == self._deepest
        if (self._inner is None and has_given_up) or not self._outer.share:
            return self._goal.gap
        return self._goal.gap * min(min(self._outer.share, self._most_share) / self._safe_share, 1.0)

    def run(self) -> str | None:
        """Returns what stopped it short of the gap, if anything did."""
        depth = min(_FIRST_DEPTH, self._deepest)
        try:
            while True:
                depth = self._refine(depth)
                if self._gap() <= self.target:
                    return self._settle(self._open) if self._open else None
                if self._stop_reason() or depth == self._deepest:
                    return self._stop_reason() or "resolution"
                depth = self._next_depth(depth)
        except (OutOfMemory, MemoryError):
            return "memory_limit"

    def outer_boxes(self) -> Floats:
        outer = self._open or self._outer
        return outer.eroder.boxes(outer.cells.bits, outer.eroder.trees.places(outer.cells))

    def confirmed_inner(self) -> tuple[Tree, list[Witnesses]] | None:
        return None if self._inner is None else self.inner_eroder.confirmed(self._inner)

    @property
    def _work(self) -> int:
        return self.inner_eroder.work + self._outer.eroder.work

    def _refine(self, depth: int) -> int:
        """Returns the depth that the inner set got. The outer one loses nothing by a stop, so it yields its time."""
        budget, inner, work = self._budget, self.inner_eroder, self._work
        reserved, started = self._pace.seconds_for(depth), budget.spent
        self._refine_outer(depth, least_seconds=reserved if reserved < budget.seconds_left else 0.0)
        if self._open:
            self._open.refine(depth, lambda: self._report("outer set") or budget.seconds_left < reserved)
        if self._gap() <= self.target or depth < self._least_depth:
            return depth
        if self._outer.depth < depth:
            depth = self._pace.after_delay(depth)
        outer_seconds, started, before, judged = budget.spent - started, budget.spent, inner.work, inner.judged
        self._refine_inner(depth)
        self._inner_depth = depth
        self._pace.note(Cost(depth, inner.work - before, max(budget.spent - started, 1e-9)), outer_seconds)
        nodes = int(self._outer.cells.counts[tree.USED])
        if self._inner is None and inner.judged - judged > max(_DEEP_EROSION * nodes, _LEAST_SCOUTED):
            self._scout(depth, self._work + (self._work - work))
        elif self._gap() > self.target:
            self._refine_outer(depth)
        return depth

    def _settle(self, outer: _Outer) -> str | None:
        """Refines it until it meets the gap, or until halving every side gains less than that."""
        gain = math.inf
        while self._gap(outer) > self.target and outer.depth < self._deepest:
            if gain <= self.target * self._safe_share and outer.depth >= max(self._outer.depth, _LEAST_OPEN_DEPTH):
                break
            before = outer.share
            outer.refine(min(outer.depth + self._size, self._deepest), lambda: self._report("outer set"))
            gain = before - outer.share
            if reason := self._stop_reason():
                return reason
        return None

    def _stop_reason(self) -> str | None:
        """The last re-check cannot be cut short, so time is kept for it."""
        is_late = not self._budget.affords(self._confirming_seconds, overtime(self._budget))
        return self._budget.stop_reason or ("time_limit" if is_late or self._fails_trial() else None)

    def _fails_trial(self) -> bool:
        if self._trial is None or self._budget.spent < self._trial.seconds:
            return False
        return self._gap() * self._safe_share > self._trial.undecided * self._outer.share

    def _gap(self, outer: _Outer | None = None) -> float:
        inner = 0.0 if self._inner is None else float(self._inner.share[0])
        return (min((outer or self._outer).share, self._most_share) - inner) / self._safe_share * (1 + 1e-9)

    def _next_depth(self, depth: int) -> int:
        return min(self._pace.next_depth(depth, self._gap() / max(self.target, _LEAST_TARGET)), self._deepest)

    def _report(self, stage: str) -> bool:
        """Returns whether to stop."""
        # The work grows about as a power of 1 / gap, so that is the share done.
        share = (self.target / max(self._gap(), self.target, _LEAST_TARGET)) ** max(self._size - 1, 0.5)
        by_work = self._budget.spent / (self._budget.spent + self._budget.seconds_left + 1e-9)
        self._budget.report(f"{stage}, gap {min(self._gap(), 1):.3%}", max(share, by_work))
        return self._stop_reason() is not None

    def _refine_outer(self, depth: int, most_work: float = math.inf, least_seconds: float = 0.0) -> None:
        def should_stop() -> bool:
            return self._report("outer set") or self._work > most_work or self._budget.seconds_left < least_seconds

        if not self._stop_reason():
            self._outer.refine(depth, should_stop)
        if self._outer.share <= self._goal.gap * self._safe_share:
            self._tiny_since = min(self._tiny_since, self._work)

    def _refine_inner(self, depth: int, least_share: float = 0.0, most_work: float = math.inf) -> None:
        """An inner set counts only at its fixed point."""
        best = 0.0 if self._inner is None else float(self._inner.share[0])

        def is_hopeless(cells: Tree) -> bool:
            return cells.share[0] <= max(best, least_share) or not cells.masks[0, tree.SOME]

        if self._stop_reason():
            return
        eroder, started, judged = self.inner_eroder, self._budget.spent, self.inner_eroder.judged
        cells, finished = eroder.erode(
            eroder.trees.copy(self._outer.cells, self._outer.lattices.at(depth)),
            lambda cells: self._report("inner set") or is_hopeless(cells) or self._work > most_work,
        )
        if finished and not is_hopeless(cells):
            seconds_per_node = (self._budget.spent - started) / max(eroder.judged - judged, 1)
            self._inner, self._confirming_seconds = cells, seconds_per_node * len(eroder.trees.nodes_of(cells))

    def _scout(self, depth: int, most_work: float) -> None:
        """A barely stable system erodes away whole until the cells are small enough, at the cost of its volume.

        So spend as much again on finer cells, and give up each try as soon as it has lost more than the gap.
        """
        while depth < self._deepest and self._gap() > self.target and not self._stop_reason():
            depth = min(depth + self._size, self._deepest)
            self._refine_outer(depth, most_work)
            if self._outer.depth < depth or self._gap() <= self.target:
                return
            lost = max(self.target * self._safe_share, 0.01 * self._outer.share)
            self._refine_inner(depth, self._outer.share - lost, most_work)
            if self._work > most_work:
                return


def _safe_shares(job: Job) -> tuple[float, float]:
    """The least and the most of the frame that is safe. If its volume is beyond the doubles, all is taken to be."""
    frame = math.prod(job.dynamics.widths.tolist())
    if not 0 < frame < math.inf:
        return 1.0, math.inf
    least = job.safe_volume.value - (job.safe_volume.error or 0)
    return max(least / frame, _LEAST_SHARE), safe_volume_at_most(job) / frame


def _most_nodes(job: Job) -> int:
    size, controls = len(job.model.states), len(job.model.control_variables)
    memory = job.budget.memory if "memory_limit" in job.settings else min(job.budget.memory, _DEFAULT_MEMORY)
    trees = _TREES_AT_ONCE + bool(job.model.safe.window)
    return min(
        int(memory / (trees * node_bytes(size, controls) + _BOXES_PER_NODE * 24 * (size + controls))), MOST_NODES
    )
