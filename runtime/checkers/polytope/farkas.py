"""Checks a polytope's proof in exact arithmetic, by Farkas's lemma: a sum of its rows implies each claim."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.algebra.conditions import ALWAYS, all_of
from dsps.compiler.algebra.limits import Box
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.compiler.targets.affine.parts import CLOSED, Sides, faces_away
from dsps.runtime.checkers import bisection
from dsps.runtime.checkers.polytope.corners import has_inputs
from dsps.runtime.checkers.polytope.halfspaces import Halfspaces
from dsps.runtime.checkers.polytope.rows import (
    CUBE,
    Point,
    axis_row,
    box_rows,
    eliminated,
    looseness,
    moved,
    preimages,
    preimages_at_rest,
    size_bits,
)
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Flags

Multipliers = Sequence[Sequence[Any]]  # pairs of a row's index and its weight: a double, or a ratio as text
_MOST_BOXES = 2e6


class Piece(NamedTuple):
    """A polytope of states. Level j holds the rows that bound control j, given the state and the controls before."""

    facets: tuple[Row, ...]
    levels: tuple[tuple[Row, ...], ...] = ()
    box: Box = ()  # of scaled states, that holds the polytope; needed only for a curved safe set
    # Equilibria. With any, the levels leave no room for rounding, and the controller proves each input as it goes.
    rests: tuple[Point, ...] = ()


class Obligation(NamedTuple):
    """The premises imply each target."""

    claim: str
    premises: tuple[Row, ...]
    targets: Sequence[Row]
    strict: tuple[bool, ...] = ()  # of the last premises: a guard. If given, it may be shown empty in place of that
    is_cube: bool = False
    open_sides: Sides = CLOSED


class InputObligation(NamedTuple):
    """Wherever the premises hold, some value of the control at `axis` meets its level."""

    premises: tuple[Row, ...]
    level: tuple[Row, ...]
    axis: int
    claim: str = "every state has an input"
    open_sides: Sides = CLOSED

    def by_elimination(self) -> Obligation:
        return Obligation(self.claim, self.premises, eliminated(self.level, self.axis), open_sides=self.open_sides)


def obligations(system: AffineSystem, piece: Piece) -> Iterator[Obligation | InputObligation]:
    """Raises NotProved for a piece of the wrong shape, of which they would prove nothing."""
    _check_shape(system, piece)
    return (claim._replace(open_sides=system.open_sides) for claim in _claims(system, piece))


def _claims(system: AffineSystem, piece: Piece) -> Iterator[Obligation | InputObligation]:
    size, premises = system.size, piece.facets

    def cube(axes: Sequence[int]) -> Obligation:
        sides = [(axis, side) for axis in axes for side in (-1, 1) if (axis, side) not in system.open_sides]
        targets = [axis_row(axis, side, side * CUBE, size) for axis, side in sides]
        return Obligation("the polytope is bounded", premises, targets, is_cube=True)

    yield cube(range(system.states))
    yield Obligation("the polytope is in the safe set", premises, [*system.safe, *box_rows(piece.box, size)])
    for axis, level in enumerate(piece.levels, system.states):
        yield InputObligation(premises, level, axis)
        premises += tuple(moved(row, 0 if piece.rests else looseness(system)) for row in level)
        yield cube([axis])
    if piece.levels:
        yield Obligation("every input is in the control set", premises, system.inputs)
    for branch in system.branches:
        if piece.rests:
            targets = [row for step in branch.maps for row in preimages_at_rest(piece.facets, step, piece.rests)]
        else:
            by_facet = zip(*(preimages(piece.facets, step) for step in branch.maps), strict=True)
            targets = [row for rows in by_facet for row in rows]
        yield Obligation(f"mode `{branch.name}` keeps the polytope", (*premises, *branch.guard), targets, branch.strict)


def slack(
    premises: Sequence[Row], multipliers: Multipliers, target: Row, open_sides: Sides = CLOSED
) -> tuple[Fraction, Fraction] | None:
    """How far the weighted rows keep within the target on the cube, and the size of what they leave over.

    With weights y >= 0, the rows A z <= b give (y A) z <= y b. What is left of the target's normal, r, adds at most
    CUBE |r|_1 on the cube. None unless r is zero in each open state, where nothing bounds it.
    """
    bits = size_bits(target)
    used = [(premises[index], Fraction(weight)) for index, weight in multipliers]
    if any(weight < 0 for _, weight in used):
        raise NotProved("a multiplier is negative")
    scale = math.lcm(*(weight.denominator for _, weight in used))
    shift = max([bits, *(size_bits(row) for row, _ in used)])
    rest = [value * scale << shift - bits for value in (*target.normal, target.offset)]
    for row, weight in used:
        factor, gap = weight.numerator * (scale // weight.denominator), shift - size_bits(row)
        rest = [left - (value * factor << gap) for left, value in zip(rest, (*row.normal, row.offset), strict=True)]
    if any(rest[axis] for axis, _ in open_sides):
        return None
    residual = sum(map(abs, rest[:-1]))
    return Fraction(rest[-1] - CUBE * residual, scale << shift), Fraction(residual, scale << shift)


def implies(obligation: Obligation, multipliers: Multipliers, target: Row) -> bool:
    if (found := slack(obligation.premises, multipliers, target, obligation.open_sides)) is None:
        return False
    room, residual = found
    # The cube proves itself: were M > CUBE the largest variable, then M <= CUBE + (M - CUBE) / 2.
    return room >= 0 and (not obligation.is_cube or residual <= Fraction(1, 4))


def is_empty(
    premises: Sequence[Row], strict: Sequence[bool], multipliers: Multipliers, open_sides: Sides = CLOSED
) -> bool:
    """On the cube, the rows sum to `0 <= negative`, or with a strict one to `0 < 0`."""
    if (found := slack(premises, multipliers, Row((0,) * len(premises[0].normal), 0), open_sides)) is None:
        return False
    room, _ = found
    is_strict = [False] * (len(premises) - len(strict)) + list(strict)
    return room > 0 or (room == 0 and any(is_strict[index] and Fraction(weight) for index, weight in multipliers))


def check_piece(model: Model, system: AffineSystem, piece: Piece, proofs: Sequence[dict[str, Any]]) -> None:
    """Raises NotProved unless the piece is safe and invariant."""
    listed = list(obligations(system, piece))
    if len(listed) != len(proofs):
        raise NotProved("the multipliers do not fit the model's modes")
    for obligation, proof in zip(listed, proofs, strict=True):
        try:
            holds = _holds(obligation, proof)
        except (ValueError, TypeError, LookupError, ArithmeticError):
            holds = False
        if not holds:
            raise NotProved(f"the multipliers do not show that {obligation.claim}")
    check_curved(model, system, piece)


def _holds(obligation: Obligation | InputObligation, proof: dict[str, Any]) -> bool:
    if isinstance(obligation, InputObligation):
        if "corners" in proof:
            return has_inputs(obligation.premises, obligation.level, obligation.axis, proof)
        obligation = obligation.by_elimination()
    if "empty" in proof:
        premises, strict = obligation.premises, obligation.strict
        return bool(strict) and is_empty(premises, strict, proof["empty"], obligation.open_sides)
    return all(implies(obligation, *pair) for pair in zip(proof["rows"], obligation.targets, strict=True))


def check_curved(model: Model, system: AffineSystem, piece: Piece) -> None:
    """The safe set's curved constraints, by bisection of the piece's box."""
    if system.curved:
        halfspaces, curved = Halfspaces(piece.facets, system), all_of(system.curved)
        box = tuple((c + r * a, c + r * b) for (a, b), c, r in zip(piece.box, *system.scaling, strict=False))
        low, high = outward(box)
        if not model.safe.has_box:  # the bisection measures its boxes against one
            model = replace(model, safe=replace(model.safe, window=system.scaling.box[: system.states]))

        def is_settled(boxes: Boxes) -> Flags:
            return np.asarray(boxes.truth(curved).surely | halfspaces.excludes(boxes.low, boxes.high))

        bisection.prove(
            bisection.BoxClaim(ALWAYS, is_settled, "the polytope leaves the safe set"),
            model,
            low[None],
            high[None],
            _MOST_BOXES,
        )


def _check_shape(system: AffineSystem, piece: Piece) -> None:
    """A facet holds no control, and a row of level j holds control j and none after it."""
    fits = len(piece.levels) == system.size - system.states and (len(piece.box) == system.states or not system.curved)
    fits &= all(abs(end) <= CUBE for side in piece.box for end in side)
    fits &= all(len(rest) == system.size for rest in piece.rests)
    for last, rows in enumerate((piece.facets, *piece.levels), system.states):
        fits &= all(len(row.normal) == system.size and not any(row.normal[last:]) for row in rows)
        fits &= last == system.states or all(any(row.normal[last - 1 :]) for row in rows)
    if not fits:
        raise NotProved("the polytope does not fit the model's states and controls")
    if system.open_sides and system.curved:
        raise NotProved("a polytope in a curved safe set must be bounded")
    if not (piece.rests or all(_survives_doubles(row, system.open_sides) for own in piece.levels for row in own)):
        raise NotProved("far out, doubles cannot tell which inputs keep a state in the polytope")


def _survives_doubles(row: Row, open_sides: Sides) -> bool:
    """Its terms are then small wherever it is nearly tight, so `looseness` covers their rounding."""
    if not any(row.normal[axis] for axis, _ in open_sides):
        return True
    return faces_away(row, open_sides) and row.offset >= -2 * CUBE * sum(map(abs, row.normal))
