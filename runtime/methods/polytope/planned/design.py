"""Chooses the law and the length of the plan, by how far some rays reach in the set."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.checkers.plans.plant import ScaledPlant
from dsps.runtime.checkers.plans.tube import MOST_ENTRIES, MOST_STEPS, Tube, TubeDesign, tube_of
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.polytope.planned.feedback import TubeFeedback
from dsps.runtime.methods.polytope.planned.planner import Planner, ray_length
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_FIRST_SPAN, _MOST_DOUBLINGS = 16, 6
_MOST_UNKNOWNS, _STAGES = 800, (4, 64)  # of a plan; and the fewest and the most stages that this may mean
_LIFETIMES = 10  # about how many of the law's time constants the rows need to close
_BYTES_AN_ENTRY = 16  # of the rows, while they are gathered
_WIDEST_MARGIN, _ALL_MARGINS = 1e-6, 1e-3  # at one step and over all of them, as shares of the least room
_OVERSHOOT = 4  # stages that blend must be larger than the inputs that they make
_RAY_STATES, _RAYS = 240, (9, 24)  # the states times the rays; and the fewest and the most rays
_FINENESS = 0.002
_STEPS_SEEN = 100  # of a span, by the rays that only compare designs
_JUST_INSIDE = 1 - 1e-5
_WORTHWHILE = 0.004  # the least gain in the rays' length, for a plan that is twice as long
_RIVALS = 2  # laws that are tried beside the first that is proved
_QUIET = 0.02  # if the noise takes less of every limit, no other law can gain much


class RatedDesign(NamedTuple):
    tube: Tube
    law: TubeFeedback
    span: float  # how many steps the plan lasts
    reach: float  # the mean logarithm of the rays' lengths


def best_tube(plant: ScaledPlant, candidates: Sequence[TubeFeedback], budget: Budget) -> tuple[Tube | None, str | None]:
    """And what cut the search short, if anything did."""
    laws, best = list(candidates), None
    try:
        while laws and best is None:
            law = laws.pop(0)
            ends = _test_ray_ends(plant, law)
            best = _trial(plant, law, max(_FIRST_SPAN, law.lifetime), ends, budget)
        if best is None:
            return None, budget.stop_reason
        for _ in range(_MOST_DOUBLINGS):
            longer = _trial(plant, best.law, 2 * best.span, ends, budget)
            if longer is None or longer.reach < best.reach + _WORTHWHILE:
                break
            best = longer
        for law in laws[:_RIVALS] if best.law.shares.max() > _QUIET else []:
            rival = _trial(plant, law, best.span, ends, budget)
            if rival and rival.reach > best.reach + _FINENESS:
                best = rival
    except SolveError:
        return best.tube if best else None, budget.stop_reason
    return best.tube, budget.stop_reason


def _trial(plant: ScaledPlant, law: TubeFeedback, span: float, ends: Floats, budget: Budget) -> RatedDesign | None:
    budget.report(f"planning {span:.0f} steps ahead")
    if (design := _design(plant, law, span, budget)) is None:
        return None

    def count_a_step() -> None:
        spend(8e-5 + 1e-8 * len(plant.outputs) * (plant.states + plant.controls * len(design.rates)))
        budget.require_time("a plan was proved")

    try:
        tube = tube_of(plant, design, count_a_step)
    except NotProved:
        return None
    planner, lengths = Planner(_thinned(tube, span)), []
    for end in ends:
        lengths.append(0.0 if budget.stop_reason else ray_length(planner.inside, end, _FINENESS))
    return RatedDesign(tube, law, span, float(np.log(np.maximum(lengths, np.finfo(float).tiny)).mean()))


def _thinned(tube: Tube, span: float) -> Tube:
    """Much the same set with fewer rows, which is no longer invariant."""
    if (stride := int(span / _STEPS_SEEN)) <= 1:
        return tube
    seen = tube.steps % stride == 0
    parts = {name: getattr(tube, name)[seen] for name in ("rows", "doubts", "steps", "outputs")}
    return replace(tube, limits=tube.limits[:, seen], **parts)


def _design(plant: ScaledPlant, law: TubeFeedback, span: float, budget: Budget) -> TubeDesign | None:
    """None if its rows would not fit. Where the steps outnumber the stages, the later stages last longer."""
    steps = span + _LIFETIMES * law.lifetime
    columns = min(MOST_ENTRIES, budget.memory / _BYTES_AN_ENTRY) / (steps * len(plant.outputs)) - plant.states
    fewest, most = _STAGES
    stages = int(min(span, most, max(_MOST_UNKNOWNS / plant.controls, fewest), columns / plant.controls))
    if stages < fewest or steps > MOST_STEPS:
        return None
    dwells = np.linspace(1, 2 * math.floor(span) / stages - 1, stages)
    bounds = np.abs(law.gain) @ plant.reach[: plant.states] + plant.reach[plant.states :]
    margin = min(_WIDEST_MARGIN, _ALL_MARGINS / steps) * min(float(plant.inner.min()), 1.0)
    return TubeDesign(law.gain, 1 / dwells, bounds * (_OVERSHOOT if dwells[-1] > 1 else 1), margin)


def random_ends(plant: ScaledPlant, seed: int) -> Floats:
    shape = (int(np.clip(_RAY_STATES // plant.states, *_RAYS)), plant.states)
    return _to_border(plant, np.random.default_rng(seed).normal(size=shape) * plant.reach[: plant.states])


def _test_ray_ends(plant: ScaledPlant, law: TubeFeedback) -> Floats:
    """Random rays miss what matters. So a third lean to cheap states, where a thin set is long, and a third to dear."""
    ends, (values, vectors) = random_ends(plant, 0), np.linalg.eigh(law.cost)
    ends[0::3] = ends[0::3] / np.sqrt(np.maximum(values, values.max() * np.finfo(float).eps)) @ vectors.T
    ends[1::3] = ends[1::3] @ law.cost @ law.cost
    ends[1::6] = np.sign(ends[1::6]) * plant.reach[: plant.states]  # the corners of the box are dearer still
    return _to_border(plant, ends)


def _to_border(plant: ScaledPlant, directions: Floats) -> Floats:
    """Each is stretched to just inside the border of the states' box."""
    shares = np.abs(directions) / plant.reach[: plant.states]
    return np.asarray(_JUST_INSIDE * directions / shares.max(axis=1, keepdims=True))
