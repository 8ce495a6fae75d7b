"""Shrinks a polynomial's set until it lies inside a proved paving."""

import time

import numpy as np

from dsps.compiler.intervals.ranges import Boxes, bisect, cells_of
from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.targets.sos.claims import within_window
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.cell_grid import cell_grid_of
from dsps.runtime.checkers.sos.polynomial import Polynomial
from dsps.runtime.methods.job import Job
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import GIGABYTE, Budget

MOST_STATES = 4
_GAPS = (1e-4, 2e-3, 3e-2, 0.15)  # by the number of states
_LEAST_SECONDS, _TIME_SHARE = 10.0, 1 / 6  # its time is the larger of these, the second of a time limit
_OVERTIME = 0.3  # seconds; with no paving at all, the search so far would be lost
_MOST_BOXES = 60_000
_FIRST_HALVINGS = 8
_ROOM = 2e-5


class Paving:
    def __init__(self, job: Job) -> None:
        started = time.perf_counter()
        from dsps.runtime.methods.pave import solver  # only here, since numba takes half a second to load

        job.budget.refund(time.perf_counter() - started)
        self._safe = within_window(job.model).safe
        settings = {"gap": _GAPS[len(job.model.states) - 1], "memory_limit": job.budget.memory / GIGABYTE}
        seconds = max(_LEAST_SECONDS, _TIME_SHARE * job.settings.get("time_limit", 0))
        result = solver.solve(job._replace(settings=settings, budget=job.budget.part(seconds, _OVERTIME)))
        self.boxes: Floats = result.inner
        self.stopped_by = result.stopped_by
        self.outer_volume = result.outer_volume or 0.0
        self._union = BoxUnion(self.boxes, cell_grid_of(self._safe.box))

    def shrunk(self, polynomial: Polynomial, budget: Budget) -> Polynomial:
        """Raised until it is positive at every safe state outside the paving, by branch and bound.

        Past the budget the bound is coarser, so it is raised further.
        """
        safe = self._safe
        low, high = cells_of(safe.box, _FIRST_HALVINGS)
        least = 2 * _ROOM  # of the values met outside the paving; no higher one matters
        for step in range(_FIRST_HALVINGS, 25 * len(safe.box)):
            spend(2e-3 + 1e-5 * len(low))
            floors = polynomial.bounds(low, high).low
            is_open = floors < least - _ROOM
            low, high, floors = low[is_open], high[is_open], floors[is_open]
            is_open = Boxes(safe.symbols, low, high).truth(safe.condition).possibly & ~self._union.covers(low, high)
            low, high, floors = low[is_open], high[is_open], floors[is_open]
            if not 0 < len(low) <= _MOST_BOXES or budget.stop_reason:
                break
            middles = low / 2 + high / 2
            is_outside = Boxes(safe.symbols, middles, middles).truth(safe.condition).surely & (
                self._union.locate(middles) < 0
            )
            least = polynomial.values(middles[is_outside]).min(initial=least)
            low, high = bisect(low, high, np.full(len(low), step % len(safe.box)))
        return polynomial.raised_by(max(0.0, _ROOM - floors.min(initial=least - _ROOM)))
