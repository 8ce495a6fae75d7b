"""Splits "this set is safe and invariant" into implications, and gathers their answers."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from sympy import Expr

from dsps.compiler.algebra.conditions import (
    ALWAYS,
    NEVER,
    Condition,
    Inequality,
    all_of,
    comparisons,
    negated,
    with_values,
)
from dsps.compiler.algebra.functions import substitute, to_rational
from dsps.compiler.algebra.limits import is_bounded
from dsps.compiler.algebra.pieces import maximands
from dsps.compiler.algebra.polynomials import affine_form, expand, is_polynomial
from dsps.compiler.front.driver import compile_candidate
from dsps.compiler.intervals.bounds import EmptySet, find_limits
from dsps.compiler.intervals.ranges import constant_range, outward
from dsps.compiler.intervals.witness import find_point, holds_at, near_part
from dsps.compiler.model.cases import Case, cases_of
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Region, point_text, symbols_of, variables_of
from dsps.compiler.model.vertices import Point, vertices_of
from dsps.runtime.checkers.seams import range_conditions
from dsps.runtime.checkers.verdict import NotProved, Verdict, assumptions_of
from dsps.runtime.methods.candidate.controlled import (
    after_step,
    flows_exist,
    lands_in,
    prove_controlled,
    state_with_no_input,
)
from dsps.runtime.methods.candidate.implication import Implication, climb_to_breach, decide, unbounded_at
from dsps.runtime.sampling.inputs import extreme_members, spread_points
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import InputError

_MOST_VERTICES = 16
_DUTIES_CLIMBED = 40
_OUT_OF_TIME = Verdict("unknown", "could not tell in the time given")


class _Goal(NamedTuple):
    implication: Implication
    failure: str  # what a witness does
    case: Case | None = None
    is_on_a_flow: bool = False  # that it exists


def verify_candidate(model: Model, text: str, budget: Budget) -> Verdict:
    return verify_condition(model, compile_candidate(model, text), budget)


def verify_condition(model: Model, condition: Condition, budget: Budget) -> Verdict:
    """The condition is a conjunction of comparisons."""
    with budget.cutting_short():
        return _verdict(model, condition, budget)
    return _OUT_OF_TIME


def _verdict(model: Model, condition: Condition, budget: Budget) -> Verdict:
    atoms = [Inequality(part, atom.strict) for atom in comparisons(condition) for part in maximands(atom.expr)]
    candidate = _region(model, tuple(dict.fromkeys(atoms)), condition == NEVER)
    if not is_bounded(candidate.limits):
        return _with_no_box(model, candidate, budget)
    if model.controls:
        replace(model, safe=candidate).require_box("a candidate set")
    verdict = _discharged(model, list(_goals(model, candidate)), budget)
    return _with_controls(model, candidate) if verdict and model.controls else verdict


def _discharged(model: Model, duties: list[_Goal], budget: Budget) -> Verdict:
    for duty in duties:  # no proof can succeed then, and each try would be slow
        if duty.is_on_a_flow and (point := unbounded_at(duty.implication)) is not None:
            start = point_text(model.states, point[: len(model.states)])
            return Verdict("unknown", f"could not tell: the flow from {start} is not shown to last the period")
    for duty in duties[:_DUTIES_CLIMBED]:  # a cheap look at them all, before any long proof
        if budget.stop_reason or duty.is_on_a_flow:
            continue
        if witness := climb_to_breach(duty.implication):
            return _refutation(model, duty, witness)
    means, doubt = set(), None
    for index, duty in enumerate(duties):
        budget.report("proving", index / len(duties))
        if budget.stop_reason:
            return _OUT_OF_TIME
        decision = decide(duty.implication, model, budget)
        if decision.witness is not None:
            return _refutation(model, duty, decision.witness)
        means.add(decision.proved_by)
        doubt = doubt or (None if decision.proved_by else duty.failure)
    if doubt:
        advice = "it may touch its own image, so try a slightly smaller or larger set"
        return Verdict("unknown", f"could not tell whether some state of the set {doubt}; {advice}")
    checked = ("the set lies in the safe set", "every mode and disturbance maps it into itself")
    reason = f"the set is safe and invariant (by {'; '.join(sorted(map(str, means))) or 'having no border'})"
    return Verdict("proved", reason, checked, assumptions_of(model))


def _region(model: Model, atoms: tuple[Inequality, ...], is_empty: bool) -> Region:
    try:
        if is_empty:
            raise EmptySet
        is_within_safe = set(model.safe.constraints) <= set(atoms)
        is_within_safe &= is_bounded(model.safe.limits) and not model.periodic
        bounding = (*atoms, *range_conditions(model))
        limits = model.safe.limits if is_within_safe else find_limits(bounding, ALWAYS, model.safe.symbols).limits
    except EmptySet:
        raise InputError("the candidate set is empty") from None
    return Region(model.states, atoms, limits, window=None if is_bounded(limits) else near_part(limits))


def _with_no_box(model: Model, candidate: Region, budget: Budget) -> Verdict:
    """Only exact multipliers can prove such a set. Its window is where to look for a witness."""
    breach = all_of([candidate.condition, *range_conditions(model), negated(model.safe.condition)])
    around = near_part(model.safe.limits)
    for factor in (1, 1000, 10**9):
        box = tuple((low - factor * (high - low), high + factor * (high - low)) for low, high in around)
        if (point := find_point(breach, model.safe.symbols, box).point) and holds_at(breach, model.safe.symbols, point):
            reason = f"the state {point_text(model.states, point)} is in the set, and is not safe"
            return Verdict("refuted", reason, counterexample={"start": list(map(float, point)), "steps": []})
    advice = "add the safe set's conditions to it"
    if not is_bounded(model.safe.limits):
        advice = "add bounds to it"
        verdict = None if model.controls else _discharged(model, list(_goals(model, candidate)), budget)
        if verdict is not None and (verdict.status != "unknown" or budget.stop_reason):
            return verdict
    name = next(name for name, side in zip(model.state_names, candidate.limits, strict=True) if not is_bounded((side,)))
    return Verdict("unknown", f"could not tell: dsps finds no bound on `{name}` in the set; {advice}")


def _goals(model: Model, candidate: Region) -> Iterator[_Goal]:
    guards_defined = ALWAYS if model.controls else model.guards_defined_when  # with controls, it is each input's duty
    in_range = range_conditions(model)
    for atom in comparisons(all_of([model.safe.condition, guards_defined])):
        yield _Goal(Implication((candidate,), in_range, atom), "is not safe")
    for whole in cases_of(model) if not model.controls else ():
        for case in _at_vertices(model, candidate, whole):
            regions, guard = (candidate, *case.disturbances), (*case.guard, *in_range)
            for need in comparisons(with_values(case.mode.defined_when, dict(case.values))):
                yield _Goal(Implication(regions, guard, need), f"makes mode `{case.mode.name}` undefined", case)
            if with_values(case.mode.defined_when, dict(case.values)) == NEVER:
                yield _Goal(
                    Implication(regions, guard, Inequality(to_rational(1))),
                    f"makes mode `{case.mode.name}` undefined",
                    case,
                )
                continue
            for need in flows_exist(case.updates):
                yield _Goal(Implication(regions, guard, need), f"makes mode `{case.mode.name}` undefined", case, True)
            afters = after_step(candidate.condition, model, case.updates)
            for before, after in zip(comparisons(candidate.condition), afters, strict=True):
                by_pieces = partial(lands_in, before, model, case.updates) if model.periodic else None
                yield _Goal(
                    Implication(regions, guard, after, by_pieces), f"leaves it under mode `{case.mode.name}`", case
                )


def _at_vertices(model: Model, candidate: Region, case: Case) -> list[Case]:
    """For a polytope and an update affine in the disturbance, the vertices are the worst, and make it linear."""
    symbols = symbols_of(case.disturbances)
    corners = [vertices_of(region) or [] for region in case.disturbances]
    size = len(model.states)
    if not (
        0 < np.prod([len(part) for part in corners], dtype=float) <= _MOST_VERTICES
        and all(affine_form(atom.expr, candidate.symbols) for atom in candidate.constraints)
        and case.mode.defined_when == ALWAYS
        and all(
            is_polynomial(u) and all(sum(m[size:]) <= 1 for m in expand(u, (*candidate.symbols, *symbols)))
            for u in case.updates
        )
    ):
        return [case]
    choices = (
        dict(zip(symbols, map(to_rational, sum(choice, ())), strict=True)) for choice in itertools.product(*corners)
    )
    return [
        case._replace(
            disturbances=(),
            updates=tuple(substitute(u, values) for u in case.updates),
            values=(*case.values, *values.items()),
        )
        for values in choices
    ]


def _refutation(model: Model, duty: _Goal, witness: Point) -> Verdict:
    start, steps = witness[: len(model.states)], []
    reason = f"the state {point_text(model.states, start)} is in the set, and {duty.failure}"
    if case := duty.case:
        values = dict(case.values) | dict(zip(duty.implication.symbols, map(to_rational, witness), strict=True))
        inputs = variables_of(case.mode.disturbances)
        disturbance = {variable.name: float(values[variable.symbol]) for variable in inputs}
        is_defined = "undefined" not in duty.failure
        state = [_value(substitute(update, values)) if is_defined else None for update in case.updates]
        steps.append({"mode": case.mode.name, "disturbance": disturbance, "state": state})
        if inputs:
            reason += f" with {point_text(inputs, disturbance.values())}"
    return Verdict("refuted", reason, counterexample={"start": list(map(float, start)), "steps": steps})


def _value(constant: Expr) -> float | None:
    value = float(constant) if constant.is_Rational else sum(constant_range(constant)) / 2
    return value if np.isfinite(value) else None


def _with_controls(model: Model, candidate: Region) -> Verdict:
    try:
        prove_controlled(model, candidate)
    except NotProved as refusal:
        border = np.array(extreme_members(candidate), dtype=float)
        inner = border.mean(axis=0)
        points = np.vstack([inner + (border - inner) * (1 - 1e-9), spread_points(*outward(candidate.box), 512)])
        if state := state_with_no_input(model, candidate, points):
            reason = f"the state {point_text(model.states, state)} is in the set, and no input keeps it there"
            return Verdict("refuted", reason, counterexample={"start": list(map(float, state)), "steps": []})
        return Verdict("unknown", f"could not tell: {refusal}")
    checked = (
        "the set lies in the safe set",
        "each state has an input that keeps it in, under every mode and disturbance",
    )
    return Verdict("proved", "the set is safe and controlled invariant (by boxes)", checked, assumptions_of(model))
