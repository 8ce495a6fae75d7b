"""Whether the starts and their next states are safe, in exact arithmetic. No enclosure shows it where they touch."""

from collections.abc import Iterator
from contextlib import suppress

from dsps.compiler.algebra.conditions import comparisons
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.witness import find_point, holds_at
from dsps.compiler.model.cases import cases_of
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Region, box_of
from dsps.dsl import ModelError
from dsps.runtime.checkers.seams import range_conditions
from dsps.runtime.methods.candidate.controlled import after_step
from dsps.runtime.methods.candidate.implication import Decision, Implication, climb_to_breach, decide
from dsps.runtime.support.budget import Budget

_PROVED = Decision("exact multipliers and boxes")


def starts_are_safe(model: Model, initial: Region, budget: Budget) -> Decision:
    """A witness is an initial state that is not safe."""
    atoms, answer = comparisons(model.safe.condition), _PROVED
    for implication in (Implication((initial,), range_conditions(model), atom) for atom in atoms):
        if _is_plain(implication):
            continue
        decision = Decision()
        with budget.cutting_short():
            decision = _exactly(implication)
            if decision == Decision():
                decision = Decision(witness=climb_to_breach(implication))
            if decision == Decision() and has_width(initial):
                decision = decide(implication, model, budget)
        if decision.witness is not None:
            return decision
        answer = answer if decision.proved_by else decision
    return answer


def next_states_are_safe(model: Model, initial: Region, budget: Budget) -> bool:
    """Where they exist. A plant that starts at rest on the border is often still there after a step."""
    with budget.cutting_short(), suppress(ModelError):  # the cases may be too many to list
        return not model.controls and all(
            not budget.stop_reason and (_is_plain(implication) or _exactly(implication).proved_by)
            for implication in _after_a_step(model, initial)
        )
    return False


def has_width(region: Region) -> bool:
    return all(low < high for low, high in region.box)


def _after_a_step(model: Model, initial: Region) -> Iterator[Implication]:
    for case in cases_of(model):
        for atom in after_step(model.safe.condition, model, case.updates):
            yield Implication((initial, *case.disturbances), (*case.guard, *range_conditions(model)), atom)


def _is_plain(implication: Implication) -> bool:
    low, high = outward(box_of(implication.regions))
    return bool(Boxes(implication.symbols, low[None], high[None]).truth(implication.conclusion).surely[0])


def _exactly(implication: Implication) -> Decision:
    found = find_point(implication.breach, implication.symbols, box_of(implication.regions))
    if found.point is None:
        return _PROVED if found.is_decided else Decision()
    return Decision(witness=found.point if holds_at(implication.breach, implication.symbols, found.point) else None)
