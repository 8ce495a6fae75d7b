"""A condition near a point, as expressions that must be negative."""

import math

from sympy import Expr

from dsps.compiler.algebra.conditions import AllOf, AnyOf, Condition, Inequality
from dsps.compiler.algebra.functions import MAX, MIN
from dsps.compiler.intervals.ranges import Boxes
from dsps.runtime.checkers.verdict import NotProved


def enough_for(condition: Condition, box: Boxes, point: Boxes) -> list[Expr]:
    """In the box, the condition holds where all these are negative. Of an `or`, the point's best part is taken."""
    if box.truth(condition).surely[0]:
        return []
    match condition:
        case Inequality(expr) if expr.func in (MIN, MAX):
            parts = tuple(Inequality(part, condition.strict) for part in expr.args)
            return enough_for(AnyOf(parts) if expr.func is MIN else AllOf(parts), box, point)
        case Inequality(expr):
            return [expr]
        case AllOf(parts):
            return [expr for part in parts for expr in enough_for(part, box, point)]
        case AnyOf(parts) if parts:
            options = (enough_for(part, box, point) for part in parts)
            return min(options, key=lambda exprs: max((point.natural(e).high[0] for e in exprs), default=-math.inf))
    raise NotProved("a condition fails all over the core")
