"""From what the search found to a result, which claims only what was established."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from types import MappingProxyType
from typing import NamedTuple

from dsps.compiler.algebra.limits import is_bounded
from dsps.compiler.intervals.arithmetic import round_up
from dsps.compiler.targets.affine import AffineSystem, Row, affine_system
from dsps.runtime.checkers.polytope.halfspaces import Halfspaces
from dsps.runtime.checkers.polytope.rows import relaxed
from dsps.runtime.methods import messages
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope.programs import extent, geometry
from dsps.runtime.methods.polytope.result import PolytopeResult, saved_piece, saved_rows
from dsps.runtime.methods.polytope.search import outer
from dsps.runtime.methods.polytope.search.infeasibility import is_noise_to_blame
from dsps.runtime.methods.polytope.search.iteration import Iterate
from dsps.runtime.methods.polytope.search.margins import Proved
from dsps.runtime.methods.polytope.search.rescaling import FirstIterate
from dsps.runtime.numerics.volumes import Volume

_ROUNDING = Fraction(1, 10**12)  # a loss below this comes from shortening long rows


class Findings(NamedTuple):
    start: FirstIterate
    pieces: Sequence[Proved]
    exact: Iterate | None  # None under guards
    stopped_by: str | None = None  # the search for the pieces
    eigenvalue: float | None = None  # proved to be above 1
    has_least_margin: bool = False
    had_no_survivor: bool = False
    has_no_room: bool = False  # for rounding, at any equilibrium
    pinned: Mapping[str, Fraction] = MappingProxyType({})  # the variables that leave none, and their values at rest
    is_cut: bool = False  # the pieces keep within bounds that dsps chose, and the outer bound does not


def result_of(job: Job, found: Findings) -> PolytopeResult:
    job.budget.report("measuring the volume")
    result = _judged(job, found, _measured(job, found))
    return replace(result, notes=[*result.notes, *_about_limits(found)])


def _about_limits(found: Findings) -> Iterator[str]:
    system = found.start.system
    for facets in (proved.piece.facets for proved in found.pieces if system.open_sides):
        if not is_bounded(extent.limits(facets, system) or ()):
            yield messages.UNBOUNDED
        if Halfspaces(facets, system).is_rounded_far_out.any():
            yield messages.TILTED_ROWS
    if found.pieces and (found.start.is_invented or found.is_cut):
        yield messages.BOUNDED_PART
    if system.cuts_inputs:
        yield messages.CHOSEN_INPUTS


def _judged(job: Job, found: Findings, result: PolytopeResult) -> PolytopeResult:
    if (loss := _loss(found)) is not None and loss < _ROUNDING:
        return _maximal(result, found, loss)
    rows = relaxed(found.exact.piece.facets) if found.exact else []
    result = _with_outer_rows(job, result, found, rows)
    if found.exact and not found.pieces and outer.is_proved_empty(found.start.system, rows):
        return _empty(result, found, found.start.steps + found.exact.steps)
    if found.eigenvalue:
        return replace(result, outer_volume=0.0, warnings=[messages.unstable(found.eigenvalue)])
    if not found.pieces and not found.exact:
        job.budget.require_time("a polytope was proved")  # there is no outer bound to show either
    return _partial(_with_outer_volume(job, result, found, rows), found, job.budget.stop_reason)


def _measured(job: Job, found: Findings) -> PolytopeResult:
    """The largest piece comes first, and gives the volume."""
    system = found.start.system
    measured = sorted(
        (
            (extent.volume(proved.piece.facets, system, job.model.safe.window, job.budget), proved)
            for proved in found.pieces
        ),
        key=lambda pair: -pair[0].value,
    )
    volume = measured[0][0] if measured else Volume(0.0)
    return PolytopeResult(
        model=job.model,
        guarantee="proved",
        volume=volume.value,
        volume_error=volume.error,
        pieces=[saved_piece(*proved) for _, proved in measured],
        outer_rows=[],
        scaling=_saved_scaling(system),
        polytope_volume=volume.value,
        open_sides=sorted(map(list, system.open_sides)),
        is_confined=not (is_bounded(job.model.safe.limits) or found.start.is_invented),
        rounds_safe_rows=True,
    )


def _loss(found: Findings) -> Fraction | None:
    if len(found.pieces) != 1 or found.start.is_invented:
        return None
    facets = found.pieces[0].piece.facets
    # Under guards a cut may hold in one mode only, and so says nothing of the maximal set.
    return outer.loss(facets) if found.exact or set(facets) <= set(found.start.system.safe) else None


def _maximal(result: PolytopeResult, found: Findings, loss: Fraction) -> PolytopeResult:
    # A row's normal is at least half its size, and the cube is hardly wider than the safe set's box.
    notes = [messages.MAXIMAL]
    if loss:
        notes = [messages.nearly_maximal(2 * float(loss), is_bounded(result.model.safe.limits))]
    if result.volume_error is not None:
        notes.append(messages.SAMPLED_OUTER)
    facets, system = found.pieces[0].piece.facets, found.start.system
    result = replace(result, maximal=True, outer_rows=saved_rows(relaxed(facets)), notes=notes)
    is_whole = not (loss or system.open_sides or result.model.safe.window)
    if is_whole and (exact := geometry.exact_volume(facets, system)) is not None:
        volume = round_up(exact)
        return replace(result, volume=volume, polytope_volume=volume, outer_volume=volume)
    return replace(result, outer_volume=Volume(result.volume, result.volume_error).upper_bound)


def _empty(result: PolytopeResult, found: Findings, steps: int) -> PolytopeResult:
    sentences = [messages.driven_out(steps)]
    if found.eigenvalue:
        sentences.append(messages.unstable(found.eigenvalue))
    elif is_noise_to_blame(found.start.system):
        sentences.append(messages.TOO_MUCH_NOISE)
    return replace(result, maximal=True, outer_volume=0.0, warnings=[" ".join(sentences)])


def _with_outer_rows(job: Job, result: PolytopeResult, found: Findings, rows: list[Row]) -> PolytopeResult:
    """With no polytope to keep in the working scale, they are saved in the scale that covers every safe state."""
    if found.pieces or not found.start.is_rescaled or not is_bounded(job.model.safe.limits):
        return replace(result, outer_rows=saved_rows(rows))
    whole = affine_system(job.model)
    restated = [extent.restated(row, found.start.system, whole) for row in rows]
    return replace(result, outer_rows=saved_rows(restated), scaling=_saved_scaling(whole))


def _saved_scaling(system: AffineSystem) -> list[list[str]]:
    return [list(map(str, part)) for part in system.scaling]


def _with_outer_volume(job: Job, result: PolytopeResult, found: Findings, rows: list[Row]) -> PolytopeResult:
    if not rows:
        return result
    value, error = outer.volume_at_most(job.model, found.start.system, rows, job.safe_volume, job.budget)
    notes = [] if error is None else [messages.SAMPLED_OUTER]
    return replace(result, outer_volume=max(value, result.volume), notes=notes)


def _partial(result: PolytopeResult, found: Findings, out_of_time: str | None) -> PolytopeResult:
    """Neither maximal nor proved empty: says what stopped it, and how much may be missing."""
    is_thin = found.exact is not None and found.exact.outcome == "thin"
    stopped_by = out_of_time or found.stopped_by or (found.exact.stopped_by if found.exact else None)
    inner, bound = result.volume - (result.volume_error or 0), result.outer_volume if found.pieces else None
    warnings, notes = [], []
    if not found.pieces:
        warnings.append(messages.NO_POLYTOPE)
    if found.had_no_survivor:
        warnings.append(messages.NO_SURVIVOR)
    if found.has_no_room:
        warnings.append(messages.no_room_to_rest(found.pinned, result.model.control_names))
    if is_thin:
        warnings.append(messages.TOO_THIN)
    elif stopped_by:
        warnings.append(messages.cut_short(stopped_by, inner, None if bound == math.inf else bound))
    elif bound == math.inf:
        notes.append(messages.NOT_SHOWN_MAXIMAL)
    elif bound is not None:
        notes.append((messages.room_for_rounding if found.has_least_margin else messages.not_maximal)(inner, bound))
    return replace(
        result,
        stopped_by=stopped_by or ("resolution" if is_thin else None),
        warnings=warnings,
        notes=[*notes, *result.notes, *messages.more_room(stopped_by)],
    )
