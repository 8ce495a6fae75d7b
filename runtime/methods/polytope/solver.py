"""Chooses the kind of set to look for."""

from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope import explicit
from dsps.runtime.methods.polytope.ellipsoid import solver as ellipsoid
from dsps.runtime.methods.polytope.ellipsoid.applicability import may_have_ellipsoid, turns_forever
from dsps.runtime.methods.polytope.planned import solver as planned
from dsps.runtime.results.result import Result


def solve(job: Job) -> Result:
    if job.model.controls:
        return planned.solve(job)
    if turns_forever(job.model):
        return ellipsoid.solve(job) or explicit.solve(job)
    result = explicit.solve(job)
    if result.pieces or result.maximal or result.stopped_by == "interrupt" or not may_have_ellipsoid(job.model):
        return result
    return ellipsoid.solve(job, result) or result
