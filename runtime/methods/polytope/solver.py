"""Chooses the kind of set to look for."""

from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope import explicit
from dsps.runtime.methods.polytope.planned import solver as planned
from dsps.runtime.results.result import Result


def solve(job: Job) -> Result:
    return planned.solve(job) if job.model.controls else explicit.solve(job)
