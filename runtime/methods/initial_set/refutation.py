"""Searches for a start with a run that leaves the safe set, and checks it with outward rounding."""

from dsps.runtime.methods.initial_set.falsification import Falsifier
from dsps.runtime.methods.initial_set.members import InitialSet, Member
from dsps.runtime.methods.initial_set.report import StartVerdict, escaping_run, no_input, unsafe_start
from dsps.runtime.methods.initial_set.stepping import checked_length, is_unsafe
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.funnel.engine import Funnel
from dsps.runtime.simulation.open_loop import LONG_HORIZON, EscapeSearch
from dsps.runtime.simulation.trajectory import Trajectory
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_SHORT_HORIZON, _SLOW_HORIZON = 512, 1_000_000
_SUSPECTS = 3  # of one batch of points, that get a full search and a check
_POLICIES = 32
# Shares of the time left. Each leaves enough to check the escape that it finds, or to check it another way.
_SEARCH_SHARE, _SIFTING_SHARE, _STEPPING_SHARE = 1 / 2, 1 / 3, 1 / 2


class Refuter:
    def __init__(self, dynamics: Dynamics, starts: InitialSet) -> None:
        self._dynamics, self._model, self._starts = dynamics, dynamics.model, starts
        self.unchecked: Floats | None = None  # a start whose simulated escape could not be checked

    def at_a_glance(self, points: Floats, budget: Budget) -> StartVerdict | None:
        if self._model.controls:
            return self._under_every_input(points, _SHORT_HORIZON, budget)
        worst = Falsifier(self._dynamics, self._starts, budget.part(budget.seconds_left * _SEARCH_SHARE)).worst(points)
        return self._first_escape(worst, _SHORT_HORIZON, budget)

    def in_depth(self, points: Floats, budget: Budget) -> StartVerdict | None:
        """For starts that could not be proved."""
        if self._model.controls:
            return self._under_every_input(points, LONG_HORIZON, budget)
        if len(escaping := self._escaping(points, LONG_HORIZON, budget)):
            return self._first_escape(escaping, LONG_HORIZON, budget)
        return self._first_escape(points, _SHORT_HORIZON, budget)

    def late(self, points: Floats, budget: Budget) -> StartVerdict | None:
        """For a slow plant."""
        if self._model.controls:
            return None
        return self._first_escape(self._escaping(points[:_SUSPECTS], _SLOW_HORIZON, budget), _SLOW_HORIZON, budget)

    def _escaping(self, points: Floats, horizon: int, budget: Budget) -> Floats:
        return points[
            EscapeSearch(self._dynamics, budget.part(budget.seconds_left * _SIFTING_SHARE)).escapes(points, horizon)
        ]

    def _first_escape(self, points: Floats, horizon: int, budget: Budget) -> StartVerdict | None:
        search = EscapeSearch(self._dynamics, budget)
        for point in points[:_SUSPECTS]:
            if budget.stop_reason:
                break
            run = search.worst_from(point, horizon, _POLICIES)
            if run.escaped and (member := self._starts.member_at(point)):
                if (verdict := self._checked(member, run, search.has_choices, budget)) is not None:
                    return verdict
                self.unchecked = point
        return None

    def _checked(self, start: Member, run: Trajectory, has_choices: bool, budget: Budget) -> StartVerdict | None:
        """The funnel's enclosures stay tight for longer, but it holds each disturbance constant."""
        steps = len(run.modes)
        if is_unsafe(self._model, start):
            return unsafe_start(self._model, start.point)
        if not steps:  # rounding has put the start outside
            return None
        if not has_choices and self._surely_escapes(start, steps, budget):
            return escaping_run(start.point, run, steps)
        if length := checked_length(self._model, start, run, budget.part(budget.seconds_left * _STEPPING_SHARE)):
            return escaping_run(start.point, run, length)
        if self._surely_escapes(start, max(4 * steps, _SHORT_HORIZON), budget):
            return escaping_run(start.point, run, steps, is_this_run=False)
        return None

    def _under_every_input(self, points: Floats, horizon: int, budget: Budget) -> StartVerdict | None:
        escapes = self._funnel(horizon).escapes(points, points, budget.part(budget.seconds_left * _SEARCH_SHARE))
        for point in points[escapes][:_SUSPECTS]:
            if (member := self._starts.member_at(point)) and self._surely_escapes(member, horizon, budget):
                return no_input(self._model, member.point)
        return None

    def _surely_escapes(self, start: Member, steps: int, budget: Budget) -> bool:
        return bool(self._funnel(steps).escapes(start.low[None], start.high[None], budget)[0])

    def _funnel(self, steps: int) -> Funnel:
        return Funnel(self._model, [], self._dynamics.widths, steps)
