"""Solves the cases that are not finished."""

import math
from collections.abc import Callable

from dsps.compiler.model.definition import Model
from dsps.runtime.results.result import Result
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.pool.pool import Pool
from dsps.runtime.support.pool.tasks import LostTask
from dsps.runtime.sweeps.journal import Journal
from dsps.runtime.sweeps.study import CaseRequest, Study, failure, solve_case
from dsps.runtime.sweeps.values import Case

# A method ends by itself soon after its time limit. One that has not after so many limits and seconds has hung.
_HUNG_LIMITS, _HUNG_SECONDS = 2.0, 30.0


def solve_cases(
    study: Study, cases: list[Case], solve: Callable[[Model], Result], journal: Journal, pool: Pool, budget: Budget
) -> None:
    """Until Ctrl-C. A case that it cuts short leaves no row."""
    source, total = study.model.source, len(study.cases)
    order = CaseRequest(solve, source.text, source.filename, dict(study.model.params), journal.keeps_results)
    patience = _HUNG_LIMITS * study.settings.get("time_limit", math.inf) + _HUNG_SECONDS
    finished = total - len(cases)
    budget.report(f"{finished} of {total} cases", finished / total)
    for index, outcome in pool.outcomes(solve_case, order, list(map(study.params, cases)), budget, patience):
        finding, result = (failure(*outcome), None) if isinstance(outcome, LostTask) else outcome
        journal.enter(cases[index], finding, result)
        finished += 1
        budget.report(f"{finished} of {total} cases", finished / total)
