"""Volumes of convex sets whose members are dear to test.

The cuts that failed states leave behind make a polytope that fits ever closer. Its volume is cheap to sample, and
fresh points of it then say what share is in the set.
"""

import math
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.limits import Limits
from dsps.runtime.checkers.plans.escapes import Cut
from dsps.runtime.checkers.plans.plant import SIGNS, ScaledPlant
from dsps.runtime.methods.polytope.planned.design import random_ends
from dsps.runtime.methods.polytope.planned.planner import Oracle, Planner, ray_length, sides_within
from dsps.runtime.sampling.convex import RoundedPolytope, convex_volume, edge_directions, rounded, settled, sweep
from dsps.runtime.sampling.estimates import UNSEEN_HITS, Volume
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

MOST_STATES = 40  # past these, the cuts that a few seconds find leave the polytope far larger than the set
_PROBES, _SWEEPS = 256, 6  # in a round of cutting
_MOST_CUTS, _CLOSE_FIT = 600, 0.95
_CUTTING_SHARE = 0.5  # of the time
_FEWEST_TESTS = 32  # which are made even past the time
_WALKING_SECONDS = 5.0  # the walks to uniform points get these past the time, since a short one would be biased
_FINENESS = 0.001


class Measured(NamedTuple):
    volume: Volume | None  # None if it could not be sampled
    cuts: list[Cut]


def measured(plant: ScaledPlant, window: Limits | None, oracle: Oracle, known: list[Cut], budget: Budget) -> Measured:
    """`known` cuts hold the set. The volume is of the part in the window, in the model's units."""
    if plant.states > MOST_STATES or budget.stop_reason:
        return Measured(None, known)
    walls, cuts = _box_cuts(plant, window), list(known)
    cutting, generator = budget.part(budget.seconds_left * _CUTTING_SHARE), np.random.default_rng(0)
    frame, fits = _frame([*walls, *cuts]), False
    while frame and not fits and len(cuts) < len(known) + _MOST_CUTS and not cutting.stop_reason:
        fits = _cut(frame, oracle, cuts, generator, cutting) >= _CLOSE_FIT * _PROBES
        frame = _frame([*walls, *cuts])
    log_unit = float(np.log(plant.frame.scale[: plant.states]).sum())
    return Measured(_share_of(frame, log_unit, oracle, budget) if frame else None, cuts)


def ray_share(planner: Planner, budget: Budget) -> float | None:
    """How far the set reaches from its rest, as a share of the way to the outer bound: the mean over random rays."""
    shares = []
    for end in random_ends(planner.tube.plant, seed=1) if planner.tube.plant.is_bounded else ():
        if not budget.stop_reason and (outer := ray_length(planner.possible, end, _FINENESS)):
            shares.append(ray_length(planner.inside, outer * end, _FINENESS))
    return float(np.mean(shares)) * (1 - _FINENESS) if shares else None


def polytope_oracle(normals: Floats, offsets: Floats) -> Oracle:
    """Of a polytope that holds the origin well inside."""
    rows = normals / offsets[:, None]

    def oracle(state: Floats) -> Cut | bool:
        worst = rows[(rows @ state).argmax()]
        return True if worst @ state <= 1 else Cut(worst, 1.0)

    return oracle


def _box_cuts(plant: ScaledPlant, window: Limits | None) -> list[Cut]:
    size, sides = plant.states, sides_within(plant, window)
    return [Cut(SIGNS[side] * unit, sides[side, axis]) for axis, unit in enumerate(np.eye(size)) for side in (0, 1)]


def _frame(cuts: list[Cut]) -> RoundedPolytope | None:
    return rounded(np.array([cut.normal for cut in cuts]), np.array([cut.offset for cut in cuts]))


def _cut(
    frame: RoundedPolytope, oracle: Oracle, cuts: list[Cut], generator: np.random.Generator, budget: Budget
) -> int:
    """Adds to the cuts, and counts the probes that were inside."""
    probes, directions = np.zeros((_PROBES, len(frame.centre))), edge_directions(frame)
    for _ in range(_SWEEPS):
        probes = sweep(frame, directions, probes, generator)
    probes, hits = frame.placed(probes), 0
    while len(probes) and not budget.stop_reason:
        found, probes = oracle(probes[0]), probes[1:]
        hits += found is True
        if isinstance(found, Cut):
            cuts.append(found)
            probes = probes[probes @ found.normal <= found.offset]
    return hits


def _share_of(frame: RoundedPolytope, log_unit: float, oracle: Oracle, budget: Budget) -> Volume | None:
    walking = budget.part(math.inf, _WALKING_SECONDS)
    whole = convex_volume(frame, walking).scaled(log_unit).volume()
    frame, points = settled(frame, walking)
    if walking.stop_reason:
        return None
    hits = tests = 0
    for state in frame.placed(points):
        if tests >= _FEWEST_TESTS and budget.stop_reason:
            break
        hits, tests = hits + (oracle(state) is True), tests + 1
    share = hits / tests
    doubt = 3 * math.sqrt(share * (1 - share) / tests) + UNSEEN_HITS / tests
    error = math.hypot(doubt * whole.value, (share + doubt) * (whole.error or 0))
    return Volume(share * whole.value, error) if hits and math.isfinite(error) else None
