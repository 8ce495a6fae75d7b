"""Chooses between an explicit polytope and a planned set."""

from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope import explicit
from dsps.runtime.results.result import Result


def solve(job: Job) -> Result:
    return explicit.solve(job)
