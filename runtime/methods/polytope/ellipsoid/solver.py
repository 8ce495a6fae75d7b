"""Scales each proposed ellipsoid to the safe set, and keeps the largest that the checker accepts."""

from contextlib import suppress
from dataclasses import replace

import flint
import numpy as np

from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine.form import affine_form_of, matrix_of
from dsps.runtime.checkers.convex.ellipsoid import ExactEllipsoid, check_ellipsoid, column, is_safe, square_part
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods import messages
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope.ellipsoid.result import OUTER_FIELDS, EllipsoidResult, volume_of
from dsps.runtime.methods.polytope.ellipsoid.shapes import proposals
from dsps.runtime.methods.polytope.result import PolytopeResult
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.volumes import sampled_volume
from dsps.runtime.sampling.extent import extent_of
from dsps.runtime.support.budget import Budget

_FARTHEST_POWER = 1400  # of 2, between a proposed shape and one that fits: the squares of the limits on scale
_HALVINGS = 20
_GRACE = 5.0  # seconds, since the search for a polytope may have left none
_TRIES = 2**14


def solve(job: Job, failed: PolytopeResult | None = None) -> EllipsoidResult | None:
    """`failed` is a search that proved no polytope, whose outer bound still holds.

    If that search was cut short, a longer one might have found a larger set, so the ellipsoid counts as cut short too.
    """
    job.budget.report("looking for an ellipsoid")
    budget, found = job.budget.part(job.budget.seconds_left, _GRACE), list[ExactEllipsoid]()
    for proposed in proposals(job.model):
        with suppress(NotProved, np.linalg.LinAlgError):
            if (
                proposed.is_proper()
                and _is_new(proposed, found)
                and (ellipsoid := _fitted(job.model, proposed, budget))
            ):
                check_ellipsoid(job.model, ellipsoid)
                found.append(ellipsoid)
        if budget.stop_reason:
            break
    if not found:
        return None
    best = max(found, key=lambda ellipsoid: ellipsoid.shape.det())
    stopped_by = budget.stop_reason or (failed.stopped_by if failed else None)
    result = EllipsoidResult(
        model=job.model,
        guarantee="proved",
        volume=volume_of(best),
        exact_centre=list(map(str, best.centre.entries())),
        exact_shape=[list(map(str, row)) for row in best.shape.tolist()],
        stopped_by=stopped_by,
        notes=[messages.ELLIPSOID_INSTEAD if failed else messages.ELLIPSOID_FOR_TURNS, *messages.more_room(stopped_by)],
        outer={name: getattr(failed, name) for name in OUTER_FIELDS} if failed else None,
    )
    return _with_outer_volume(job, _within_window(job, result) if job.model.safe.window else result, failed)


def _with_outer_volume(job: Job, result: EllipsoidResult, failed: PolytopeResult | None) -> EllipsoidResult:
    if failed and failed.outer_volume is not None:
        bound, is_sampled = failed.outer_volume, messages.SAMPLED_OUTER in failed.notes
    else:
        bound, is_sampled = job.safe_volume.upper_bound, job.safe_volume.error is not None
    notes = [*result.notes, messages.SAMPLED_OUTER] if is_sampled else result.notes
    return replace(result, outer_volume=max(bound, result.volume), notes=notes)


def _is_new(proposed: ExactEllipsoid, found: list[ExactEllipsoid]) -> bool:
    """Whether it is more than a multiple of one that is found."""
    return all(other.shape * proposed.shape[0, 0] != proposed.shape * other.shape[0, 0] for other in found)


def _fitted(model: Model, ellipsoid: ExactEllipsoid, budget: Budget) -> ExactEllipsoid | None:
    """The planes give the size exactly. Any other constraint is met by halving."""

    def scaled(factor: "flint.fmpq") -> ExactEllipsoid:
        return ExactEllipsoid(ellipsoid.centre, ellipsoid.shape * factor)

    if (most := _room_in_planes(model, ellipsoid)) is not None and (most <= 0 or is_safe(model, scaled(most))):
        return scaled(most) if most > 0 else None
    unit, low, high = most or flint.fmpq(1), -_FARTHEST_POWER // 2, 0 if most else _FARTHEST_POWER // 2
    while high - low > 1:
        power = (low + high) // 2
        low, high = (power, high) if is_safe(model, scaled(unit * flint.fmpq(2) ** power)) else (low, power)
    if low == -_FARTHEST_POWER // 2 or high == _FARTHEST_POWER // 2:
        return None
    factor = step = unit * flint.fmpq(2) ** low
    for _ in range(_HALVINGS):
        step /= 2
        if not budget.stop_reason and is_safe(model, scaled(factor + step)):
            factor += step
    return scaled(factor)


def _room_in_planes(model: Model, ellipsoid: ExactEllipsoid) -> "flint.fmpq | None":
    factors = []
    for plane in filter(None, affine_form_of(model).safe.values()):
        row = matrix_of([plane]).middle
        room, normal = -(row * column([*ellipsoid.centre.entries(), 1]))[0, 0], square_part(row)
        if reach := (normal * ellipsoid.shape * normal.transpose())[0, 0]:
            factors.append(room * abs(room) / reach)
    return min(factors, default=None)


def _within_window(job: Job, result: EllipsoidResult) -> EllipsoidResult:
    low, high = np.array(job.model.safe.window, dtype=float).T
    axes = np.eye(len(low))
    least, most = -result.support(-axes), result.support(axes)
    if (low <= least).all() and (most <= high).all():
        return result
    dynamics = Dynamics(job.model, extent_of(job.model.safe, zip(least.tolist(), most.tolist(), strict=True)))
    volume, error = sampled_volume(result.contains, dynamics, job.safe_volume, _TRIES, job.budget)
    return replace(result, volume=volume, volume_error=error)
