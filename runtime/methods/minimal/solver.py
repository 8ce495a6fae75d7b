"""From a model to its minimal set, with what is known of its place in the safe set."""

import math
from dataclasses import replace

import numpy as np

from dsps.compiler.intervals.flows.balls import above
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.convex.balls import Balls
from dsps.runtime.checkers.convex.facets import both_ways, in_frame
from dsps.runtime.checkers.convex.safety import SafeSet, spread_directions
from dsps.runtime.methods import messages
from dsps.runtime.methods.minimal import outer_polytope, volumes
from dsps.runtime.methods.minimal.minkowski_sum import MinkowskiSum, summed
from dsps.runtime.methods.minimal.result import MinimalResult, has_safe_set
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.volumes import Volume, safe_volume
from dsps.runtime.support.budget import Budget

_WIDEST_GAP = 0.5  # the shares of the gap add up only while it is small; a wider one is met by this
_MEASURING_SECONDS = 2.0


def solve(model: Model, gap: float, budget: Budget) -> MinimalResult:
    with budget.catching_interrupts(), np.errstate(all="ignore"):
        aim, may_list = min(gap, _WIDEST_GAP), len(model.states) <= outer_polytope.MOST_STATES
        budget.report("summing the noise's images")
        found = summed(model, aim * outer_polytope.SUM_SHARE if may_list else aim, budget)
        budget.report("listing facets")
        result = _as_sum(model, found, gap)
        polytope = _as_polytope(result, found, aim, budget) if may_list else None
        if may_list and not polytope and (reason := budget.stop_reason):
            result = replace(result, stopped_by=reason, warnings=[messages.stopped(reason)])
        budget.report("measuring the volume")
        result = _judged(polytope or _with_volume(result, volumes.sum_volume(found)), found)
        safe = Volume(math.inf)
        if model.safe.has_box:
            safe = safe_volume(Dynamics(model), budget.part(_MEASURING_SECONDS))
    return replace(result, seconds=budget.elapsed, safe_volume=safe.value, safe_volume_error=safe.error)


def _as_sum(model: Model, found: MinkowskiSum, gap: float) -> MinimalResult:
    return MinimalResult(
        model=model,
        guarantee="proved",
        volume=math.nan,
        gap=gap,
        fits=False if has_safe_set(model) else None,
        centre=found.frame.centre,
        frame=found.frame.shape,
        images=found.images.images,
        parts=[list(part) for part in found.images.parts],
        pad=found.images.pad,
        floor=found.floor,
    )


def _as_polytope(result: MinimalResult, found: MinkowskiSum, gap: float, budget: Budget) -> MinimalResult | None:
    if (listed := outer_polytope.listed(found, gap, budget)) is None:
        return None
    A, b, surface = listed
    normals, offsets = (part.middle for part in in_frame(A, b, found.frame))
    if not offsets.min() > 0:
        return None
    corners, watched = (
        outer_polytope.Corners.of(normals, offsets),
        SafeSet(result.model).directions.middle @ result.frame,
    )
    directions = [both_ways(len(found.floor)), normals @ found.plant.matrix.middle, surface.normals, watched]
    weights = corners.weights(np.vstack(directions))
    saved = {f"surface_{name}": value for name, value in surface._asdict().items()}
    result = replace(result, A=A, b=b, weight_rows=weights.rows, weights=weights.values, **saved)
    if not result.verify():
        return None
    return _with_volume(result, volumes.hull_volume(corners.points, found.frame.shape))


def _with_volume(result: MinimalResult, volume: Volume) -> MinimalResult:
    return replace(result, volume=volume.value, volume_error=volume.error)


def _judged(result: MinimalResult, found: MinkowskiSum) -> MinimalResult:
    model, notes = result.model, []
    warnings = [*messages.about_model(model), *result.warnings]
    if found.floor.any():
        notes.append(messages.flat_minimal_set(result.gap * float(found.floor.max())))
    if any(region.values for region in model.disturbances):
        notes.append(messages.HULL_OF_FINITE)
    fits = bool(replace(result, fits=True).verify()) if has_safe_set(model) else None
    if fits is False:
        warnings.append(messages.LEAVES_SAFE_SET if _surely_leaves(model, found) else messages.MAY_LEAVE_SAFE_SET)
    return replace(result, fits=fits, notes=notes, warnings=warnings)


def _surely_leaves(model: Model, found: MinkowskiSum) -> bool:
    """Whether all about some farthest point of the sum is unsafe, out to where the minimal set must have a state.

    With finite disturbances too: that point is a sum of members' images, and no mean of them.
    """
    frame, size = found.frame, len(found.floor)
    directions = np.vstack([SafeSet(model).directions.middle, spread_directions(frame.shape, range(size))])
    points = found.images.extremes(directions @ frame.shape)
    near = Balls(points, np.full_like(points, above(found.closeness.distance + found.images.rounding)))
    placed = near @ Balls.exact(frame.shape.T) + Balls.exact(frame.centre)
    return not Boxes(model.safe.symbols, placed.low, placed.high).truth(model.safe.condition).possibly.all()
