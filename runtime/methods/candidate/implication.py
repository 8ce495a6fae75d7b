"""Decides one implication over a box: by exact multipliers, by boxes, or by sums of squares."""

from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from sympy import Expr

from dsps.compiler.algebra.conditions import Condition, Inequality, all_of, negated
from dsps.compiler.algebra.enclosed import expand_enclosed, is_enclosed_polynomial
from dsps.compiler.algebra.limits import is_bounded
from dsps.compiler.algebra.polynomials import degree
from dsps.compiler.algebra.scaling import scaling_of
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.witness import find_point, holds_at
from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Region, box_of, limits_of, symbols_of
from dsps.compiler.model.vertices import Point
from dsps.compiler.targets.sos.bases import BasisTooLarge
from dsps.compiler.targets.sos.claims import Chart, SosClaim
from dsps.compiler.targets.sos.program import SosProgram, constrain
from dsps.runtime.checkers import bisection
from dsps.runtime.checkers.sos.certificate import check_claim
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.sos import interior_point
from dsps.runtime.sampling.inputs import spread_points
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_MOST_BOXES = 3e5
_FEW_POINTS = 64
_MOST_WORK = 3e10
_MARGIN = Fraction(1, 10**7)


class Implication(NamedTuple):
    """On the regions (the candidate, then disturbances), the guard implies the conclusion."""

    regions: tuple[Region, ...]
    guard: tuple[Inequality, ...]
    conclusion: Inequality
    by_pieces: Callable[[Boxes], Flags] | None = None  # shows the conclusion on boxes whose image crosses a seam

    @property
    def symbols(self) -> list[Expr]:
        return symbols_of(self.regions)

    @property
    def premise(self) -> Condition:
        return all_of([*(region.condition for region in self.regions), *self.guard])

    @property
    def breach(self) -> Condition:
        return all_of([self.premise, negated(self.conclusion)])


class Decision(NamedTuple):
    proved_by: str | None = None
    witness: Point | None = None  # of the breach, checked rigorously


def unbounded_at(implication: Implication) -> Floats | None:
    """One of a few points of the premise at which the conclusion has no finite enclosure, as where a flow blows up."""
    points = spread_points(*outward(box_of(implication.regions)), _FEW_POINTS)
    points = points[Boxes(implication.symbols, points, points).truth(implication.premise).surely]
    tops = Boxes(implication.symbols, points, points).natural(implication.conclusion.expr).high
    return next(iter(points[~np.isfinite(tops)]), None)


def climb_to_breach(implication: Implication) -> Point | None:
    """A random search that moves the worst points further, then checks the best with outward rounding."""
    symbols, generator = implication.symbols, np.random.default_rng(0)
    low, high = outward(box_of(implication.regions))
    points = (low + high) / 2 + (spread_points(low, high, 2048) - (low + high) / 2) * np.resize(
        [1, 1, 0.5, 0.2], (2048, 1)
    )
    for reach in np.geomspace(0.3, 1e-5, 24):
        spend(1e-3 + 2e-7 * points.size)
        boxes = Boxes(symbols, points, points)
        worst = np.where(
            boxes.truth(implication.premise).surely, boxes.natural(implication.conclusion.expr).low, -np.inf
        )
        best = points[np.argsort(-worst)[:16]]
        if worst.max() > 0:
            return tuple(map(Fraction, best[0]))
        moves = reach * (high - low) * generator.normal(size=(16, 16, len(low)))
        points = np.vstack([best, np.clip(best[:, None] + moves, low, high).reshape(-1, len(low))])
    return None


def decide(implication: Implication, model: Model, budget: Budget) -> Decision:
    if implication.conclusion in implication.regions[0].constraints:
        return Decision("exact multipliers")
    expr, symbols = implication.conclusion.expr, implication.symbols
    is_steep = is_enclosed_polynomial(expr) and degree(expand_enclosed(expr, symbols).middle) > 6  # for boxes
    has_box = is_bounded(implication.regions[0].limits)
    if is_steep and has_box and _by_squares(implication, budget):
        return Decision("sums of squares")
    found = find_point(implication.breach, symbols, limits_of(implication.regions))
    if found.point is None and found.is_decided:
        return Decision("exact multipliers and boxes")
    if found.point is not None and holds_at(implication.breach, symbols, found.point):
        return Decision(witness=found.point)
    if not has_box:
        return Decision()
    if not is_steep and _by_squares(implication, budget):
        return Decision("sums of squares")
    holds = implication.by_pieces or bisection.surely(implication.conclusion)
    claim = bisection.BoxClaim(implication.premise, holds, "", implication.regions[1:])
    low, high = outward(box_of(implication.regions))
    with suppress(NotProved):
        bisection.prove(claim, model, low[None], high[None], _MOST_BOXES / (10 if is_steep else 1))
        return Decision("boxes")
    return Decision()


def _by_squares(implication: Implication, budget: Budget) -> bool:
    (candidate, *disturbances), guard, conclusion, _ = implication
    atoms = (conclusion, *guard, *(atom for region in implication.regions for atom in region.constraints))
    if not all(is_enclosed_polynomial(atom.expr) for atom in atoms):
        return False
    chart = Chart(candidate.symbols, scaling_of(candidate.box), tuple(disturbances))
    target, origin = chart.normalised(-conclusion.expr, -1), (0,) * len(chart.symbols)
    target[origin] = target.get(origin, Fraction(0)) - _MARGIN / 100 * conclusion.strict
    claim = SosClaim("candidate", len(origin), (), target, chart.premises(implication.regions, guard))
    for multiplier_degree in (None, degree(target) + degree(target) % 2):
        with suppress(NotProved, SolveError, BasisTooLarge):
            program = SosProgram((), (), (constrain(claim, 0, multiplier_degree, _MARGIN, True),), price=10)
            if program.work > _MOST_WORK or interior_point.memory_needed(program) > budget.memory or budget.stop_reason:
                break
            check_claim(claim, {}, interior_point.solve(program, budget, tolerance=1e-10).squares(program)[0])
            return True
    return False
