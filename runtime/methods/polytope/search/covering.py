"""Invariant polytopes where no single iteration gives the maximal set: under guards, or in a curved safe set.

Simulation shows where safe runs end up. Polytopes are then sought that hold those ends: one for all modes,
or one that stays within a mode's guard.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dsps.compiler.targets.affine import AffineSystem, Branch, Row
from dsps.runtime.checkers.polytope.rows import as_floats, box_rows, combined, from_scaled, moved, size_bits, to_scaled
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope.search.first_iterates import inscribed_box, inscribed_polytope
from dsps.runtime.methods.polytope.search.iteration import Limits, iterate
from dsps.runtime.methods.polytope.search.margins import Proved, search
from dsps.runtime.methods.polytope.search.rescaling import FirstIterate
from dsps.runtime.sampling.inputs import extreme_samples, spread_points
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget

_RUNS, _STEPS, _TAIL = 1000, 400, 24
_CUBE_TRIES = 2**15
_MOST_PIECES = 24
_MOST_FAILURES = 10
_TILTS = (1, 2, 4, 8, 16, 32, 64, 128, 512, 4096)  # in sixteenths
_GUARDED_SHARE = 1 / 3  # of the time left, for one start, since guards make many
_NEAR_END = 0.05  # in scaled units: runs that end this near each other have the same fate
_NEGLIGIBLE_RUNS = 0.004  # a share of them that is not worth another polytope
_STRICT_MARGIN = 1e-9  # keeps a start off the border of a strict guard


class SafeSamples:
    """Scaled states whose simulated runs stay safe (k, n), and the last states of each run (k, tail, n)."""

    def __init__(self, job: Job, start: FirstIterate) -> None:
        system, dynamics, generator = start.system, job.dynamics, np.random.default_rng(0)
        tables = [extreme_samples(mode.disturbances, 4) for mode in job.model.modes]
        starts = states = (
            safe_part_of_cube(job, system, _CUBE_TRIES)[:_RUNS] if start.is_rescaled else dynamics.safe_points(_RUNS)
        )
        tails = np.zeros((len(starts), _TAIL, system.states))
        for step in range(_STEPS if not job.model.controls else 0):
            following, is_open = dynamics.successors(states, np.empty((len(states), 0)), tables)
            states = following[(is_open * generator.random(is_open.shape)).argmax(axis=0), np.arange(len(states))]
            tails[:, step % _TAIL] = states
            if not (is_safe := dynamics.level(states.T) <= dynamics.tolerance).all():
                starts, states, tails = starts[is_safe], states[is_safe], tails[is_safe]
            if not len(states) or (job.budget.stop_reason and step >= _TAIL):
                break
        if job.model.controls and len(starts):
            tails[:] = starts.mean(axis=0)
        self.starts, self.tails = to_scaled(system, starts), to_scaled(system, tails)


def safe_part_of_cube(job: Job, system: AffineSystem, tries: int, seed: int = 0) -> Floats:
    """Those of so many states, spread over the working scale, that are safe."""
    points = from_scaled(system, spread_points(-np.ones(system.states), np.ones(system.states), tries, seed))
    return np.asarray(points[job.dynamics.is_safe(points)])


def cover(job: Job, start: FirstIterate, survey: SafeSamples, budget: Budget) -> tuple[list[Proved], str | None]:
    """The polytopes, and what cut the search for them short, if anything did."""
    system, stopped_by = start.system, None
    pieces: list[Proved] = []
    is_open = np.ones(len(survey.tails), dtype=bool)
    limits = Limits(budget, facets=1500 if system.states < 4 or not system.has_guards else 500, steps=1000)
    failures = 0
    for rows, seed in _starts(job, start, survey, is_open):
        if budget.stop_reason:
            return pieces, budget.stop_reason
        if len(pieces) == _MOST_PIECES:
            return pieces, "size_limit"
        if failures == _MOST_FAILURES:
            return pieces, "step_limit"
        own = limits._replace(budget=budget.part(budget.seconds_left * (_GUARDED_SHARE if system.has_guards else 1)))
        margins = (0.0, 1e-2, 1e-3, 1e-5) if seed is None else (1e-4, 3e-3)
        found, cause = search(job, system, rows, margins, own, partial(iterate, tilt=partial(_tilted, system, survey)))
        stopped_by = stopped_by or cause
        held = np.asarray(
            _inside(found.piece.facets, system, survey.tails).all(axis=1) if found else np.zeros_like(is_open)
        )
        if found and (not pieces or (held & is_open).any()):
            pieces.append(found)
        failures += seed is not None and not (held & is_open).any()
        is_open &= ~held
        if seed is not None and not held[seed]:  # runs that end near this one would fare no better
            is_open &= np.abs(survey.tails[:, -1] - survey.tails[seed, -1]).max(axis=1) > _NEAR_END
        if is_open.mean() < _NEGLIGIBLE_RUNS and pieces:
            break
    return pieces, stopped_by


def _starts(
    job: Job, start: FirstIterate, survey: SafeSamples, is_open: Flags
) -> Iterator[tuple[list[Row], int | None]]:
    """Each with the run that it was made for, if any. `is_open` marks the runs still to cover, and changes."""
    system = start.system
    planes = start.rows if start.is_rescaled else system.safe
    guards = [
        [moved(row, -_STRICT_MARGIN) if strict else row for row, strict in zip(b.guard, b.strict, strict=True)]
        for b in system.branches
        if b.guard
    ]
    if not len(survey.tails):
        return
    curved = inscribed_polytope(system, job.dynamics) if system.curved else []
    if curved is not None:
        yield [*curved, *planes], None
        for guard in guards:
            if _inside(guard, system, survey.tails[is_open]).all(axis=1).any():
                yield [*curved, *planes, *guard], None
    while is_open.any():
        seed = int(is_open.argmax())  # the runs are in no order, so this one is typical of those still open
        guard = next((guard for guard in guards if _inside(guard, system, survey.tails[seed]).all()), [])
        box = inscribed_box(job.model, system, survey.tails[seed]) if system.curved else None
        if box is None:
            is_open[seed] = False
            if not system.curved:
                return
        else:
            yield (
                [*(row._replace(outer=None) for row in box_rows(box, system.size)), *planes, *guard],
                seed,
            )


def _inside(rows: Sequence[Row], system: AffineSystem, points: Floats) -> Flags:
    normals, offsets = as_floats(rows, system.size)
    return np.asarray((points @ normals[:, : system.states].T <= offsets + 1e-12).all(axis=-1))


def _tilted(system: AffineSystem, survey: SafeSamples, cut: Row, branch: Branch, facets: Sequence[Row]) -> Row:
    """A cut that only one mode needs would cut the others' states too. Leaning it on the guard spares them."""
    options = [cut._replace(outer=None)]
    for row in branch.guard:
        mirrored = Row(tuple(-a for a in row.normal), -row.offset)
        options += [combined(cut, 16 << size_bits(row), mirrored, tilt << size_bits(cut)) for tilt in _TILTS]
    normals, offsets = as_floats(options, system.size)
    score = np.zeros(len(options))
    for points, weight in ((survey.starts, 1), (survey.tails[:40].reshape(-1, system.states), 10)):
        points = points[_inside(facets[-200:], system, points)]
        score += weight * (points @ normals.T <= offsets + 1e-12).sum(axis=0)
    return options[int(np.argmax(score >= score.max() - 2))]
