"""A candidate set under controls: each state needs some input, and one with none refutes it."""

import numpy as np
from sympy import Expr

from dsps.compiler.algebra.conditions import Condition, Inequality, all_of, any_of, comparisons, negated
from dsps.compiler.algebra.flows import FLOW
from dsps.compiler.algebra.functions import substitute
from dsps.compiler.intervals.ranges import Boxes, cells_of, outward
from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region, box_of, symbols_of
from dsps.compiler.model.vertices import Point
from dsps.runtime.checkers import bisection
from dsps.runtime.checkers.seams import landings, range_conditions
from dsps.runtime.sampling.inputs import combinations, input_samples, member_boxes
from dsps.runtime.support.arrays import Flags, Floats

_MOST_BOXES = 3e5
_FINITE = 10**300


def after_step(condition: Condition, model: Model, updates: tuple[Expr, ...]) -> list[Inequality]:
    """Each comparison, as one on the state before the step."""
    values = dict(zip(model.safe.symbols, updates, strict=True))
    return [Inequality(substitute(atom.expr, values), atom.strict) for atom in comparisons(condition)]


def flows_exist(updates: tuple[Expr, ...]) -> list[Inequality]:
    """A flow that may not exist is enclosed by the whole line, so any bound on it proves that it does."""
    return [Inequality(end - _FINITE) for update in updates for end in sorted(update.atoms(FLOW), key=str)]


def lands_in(condition: Condition, model: Model, updates: tuple[Expr, ...], boxes: Boxes) -> Flags:
    """Whether the condition holds at every next state, with each image split at the seams."""
    holds = np.ones(len(boxes.low), dtype=bool)
    for rows, low, high in landings(model, updates, boxes):
        is_finite = np.isfinite(low).all(axis=1) & np.isfinite(high).all(axis=1)
        holds[rows] &= is_finite & Boxes(model.safe.symbols, low, high).truth(condition).surely
    return holds


def prove_controlled(model: Model, candidate: Region) -> None:
    """Raises NotProved unless one of some sampled inputs keeps each part of the set in it."""
    keeps = {mode: _keeps(model, candidate, mode) for mode in model.modes}
    inputs = input_samples(model.controls, 17 if len(model.control_names) == 1 else 5)
    # A sample stands for the exact member next to it, in a finite set; elsewhere it must be a member itself.
    is_finite = np.array([bool(region.values) for region in model.controls for _ in region.box])
    allowed = all_of([model.guards_defined_when, *(region.condition for region in model.controls)])
    order = np.argsort(-np.abs(inputs - inputs.mean(axis=0)).sum(axis=1))

    def has_input(boxes: Boxes) -> Flags:
        found = np.zeros(len(boxes.low), dtype=bool)
        for control in inputs[order]:
            spend(len(model.modes) * (1e-3 + 5e-7 * boxes.low.size))
            rows, slack = np.flatnonzero(~found), np.abs(np.spacing(control)) * is_finite
            works = np.ones(len(rows), dtype=bool)
            for mode in model.modes:
                start, end = outward(box_of(mode.disturbances))
                whole = step_boxes(
                    model,
                    mode,
                    boxes.low[rows],
                    boxes.high[rows],
                    np.r_[control - slack, start],
                    np.r_[control + slack, end],
                )
                stays = whole.truth(keeps[mode]).surely
                if model.periodic:
                    is_defined = whole.truth(mode.defined_when).surely
                    stays = stays | (is_defined & lands_in(candidate.condition, model, mode.updates, whole))
                works &= stays & whole.truth(allowed).surely
            found[rows] = works
            if found.all():
                break
        return found

    low, high = outward(candidate.box)
    claim = bisection.BoxClaim(candidate.condition, has_input, "no sampled input keeps a state in the set")
    bisection.prove(claim, model, low[None], high[None], _MOST_BOXES)


def state_with_no_input(model: Model, candidate: Region, points: Floats) -> Point | None:
    """One of the points that is in the set, and that some mode and disturbance drive out under every input."""
    is_member = all_of([candidate.condition, *range_conditions(model)])
    points = points[Boxes(candidate.symbols, points, points).truth(is_member).surely]
    low, high = cells_of(box_of(model.controls), 6)
    if all(region.values for region in model.controls):
        values = input_samples(model.controls, 2)
        low, high = np.nextafter(values, -np.inf), np.nextafter(values, np.inf)
    outside = negated(all_of(region.condition for region in model.controls))
    breaches = {mode: _violation(model, candidate, mode, outside) for mode in model.modes}
    for start, end in zip(low, high, strict=True):
        is_lost = np.zeros(len(points), dtype=bool)
        for mode in model.modes:
            for member in combinations(list(map(member_boxes, mode.disturbances)), 8):
                spend(1e-3 + 5e-7 * points.size)
                least, most = member.reshape(-1, 2).T
                boxes = step_boxes(model, mode, points, points, np.r_[start, least], np.r_[end, most])
                is_lost |= boxes.truth(breaches[mode]).surely
        if not len(points := points[is_lost]):
            return None
    return tuple(points[0])


def _keeps(model: Model, candidate: Region, mode: Mode) -> Condition:
    """On the candidate, a constraint also holds if a step does not raise it, which boxes see far sooner."""
    pairs = zip(comparisons(candidate.condition), after_step(candidate.condition, model, mode.updates), strict=True)
    kept = (any_of([after, Inequality(after.expr - before.expr)]) for before, after in pairs)
    return any_of([negated(mode.guard), all_of([mode.defined_when, *flows_exist(mode.updates), *kept])])


def _violation(model: Model, candidate: Region, mode: Mode, not_an_input: Condition) -> Condition:
    stays = all_of([mode.defined_when, *after_step(candidate.condition, model, mode.updates)])
    return any_of([not_an_input, all_of([mode.guard, negated(stays)])])


def step_boxes(model: Model, mode: Mode, low: Floats, high: Floats, start: Floats, end: Floats) -> Boxes:
    """Boxes of states, each with the one box of the controls and the mode's disturbances."""
    symbols = symbols_of((model.safe, *model.controls, *mode.disturbances))
    return Boxes(
        symbols, np.hstack([low, np.tile(start, (len(low), 1))]), np.hstack([high, np.tile(end, (len(low), 1))])
    )
