"""Invariant polytopes with the multipliers that prove them, and perhaps their backward reach."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dsps.compiler.algebra.limits import Limits
from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.targets.affine import AffineSystem, Row, affine_system
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.polytope.farkas import Piece, check_piece
from dsps.runtime.checkers.polytope.halfspaces import Halfspaces
from dsps.runtime.checkers.polytope.rows import CUBE, axis_row, to_scaled
from dsps.runtime.checkers.scale import require_scale
from dsps.runtime.checkers.verdict import NotProved, Verdict
from dsps.runtime.methods.polytope.anchored import AnchoredController
from dsps.runtime.methods.polytope.controller import ROUNDS, Controller
from dsps.runtime.methods.polytope.outer_bound import OuterBound, confine, cube_holds
from dsps.runtime.pictures.view import View, within_rows
from dsps.runtime.results.c_code import c_controller
from dsps.runtime.results.result import Result, SetTable
from dsps.runtime.support.arrays import Flags, Floats, require_count, require_scaling, require_type
from dsps.runtime.support.errors import InputError

if TYPE_CHECKING:
    from dsps.runtime.numerics.funnel.engine import Funnel

SavedRows = list[list[str]]  # whole numbers: each row's normal over the scaled variables, then its offset
_SIEVE = 1e-3  # a state whose level in doubles is above this is unsafe, with room to spare


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PolytopeResult(Result):
    """`A x <= b` is the set, or with guards or a curved safe set the largest of its `polytopes`."""

    method = "polytope"
    extra_keys = (
        "maximal",
        "facets",
        "A",
        "b",
        "vertices",
        "polytope_count",
        "polytope_volume",
        "reach_steps",
    )

    pieces: list[dict[str, Any]]
    outer_rows: SavedRows
    scaling: list[list[str]]  # the centres and radii of the scaled variables
    maximal: bool = False
    polytope_volume: float = 0.0  # of the polytopes, without their backward reach
    reach_steps: int = 0
    open_sides: list[list[int]] = field(default_factory=list)  # of the cube: a state's axis, and -1 or 1
    is_confined: bool = False  # the cube holds the maximal set, although the safe set has no box
    rounds_safe_rows: bool = False  # else a safe plane with an enclosed number is checked as a curved constraint

    @property
    def polytopes(self) -> list[tuple[Floats, Floats]]:
        """(A, b) for each, rounded inward. Each is invariant alone."""
        return [(polytope.A.copy(), polytope.b.copy()) for polytope in self._halfspaces]

    @property
    def A(self) -> Floats:
        """For an empty set, the one row 0 x <= -1."""
        return self.polytopes[0][0] if self.pieces else np.zeros((1, len(self.states)))

    @property
    def b(self) -> Floats:
        return self.polytopes[0][1] if self.pieces else np.array([-1.0])

    @property
    def facets(self) -> int:
        return len(self.pieces[0]["facets"]) if self.pieces else 0

    @property
    def polytope_count(self) -> int:
        return len(self.pieces)

    @cached_property
    def vertices(self) -> Floats | None:
        """Of `A x <= b`, anticlockwise in the plane. None where they are too many to list, or it is unbounded."""
        from dsps.runtime.methods.polytope.programs import extent

        return extent.vertices(self._pieces[0].facets, self._frame) if self.pieces else np.empty((0, len(self.states)))

    @property
    def _extent(self) -> Limits:
        from dsps.runtime.methods.polytope.programs import extent

        boxes = [box for piece in self._pieces if (box := extent.limits(piece.facets, self._frame))]
        sides = zip(*(boxes or [self.model.safe.limits]), strict=True)
        return tuple((min(low for low, _ in ends), max(high for _, high in ends)) for ends in sides)

    @cached_property
    def _system(self) -> AffineSystem:
        return affine_system(
            self.model, self._frame.scaling, self._frame.open_sides, rounds_safe_rows=self.rounds_safe_rows
        )

    @cached_property
    def _frame(self) -> AffineSystem:
        """The saved scaling alone, which fixes what the saved rows mean whatever the model is."""
        centre, radius = (tuple(map(Fraction, part)) for part in self.scaling)
        open_sides = frozenset((axis, side) for axis, side in self.open_sides)
        return AffineSystem(len(self.states), Scaling(centre, radius), (), (), (), (), open_sides)

    @cached_property
    def _pieces(self) -> list[Piece]:
        return [
            Piece(
                _rows(saved["facets"]),
                tuple(map(_rows, saved["levels"])),
                tuple((Fraction(a), Fraction(b)) for a, b in saved["box"]),
                tuple(tuple(map(Fraction, rest)) for rest in saved.get("rests", ())),
            )
            for saved in self.pieces
        ]

    @cached_property
    def _halfspaces(self) -> list[Halfspaces]:
        return [Halfspaces(piece.facets, self._frame) for piece in self._pieces]

    @cached_property
    def _outer(self) -> OuterBound:
        rows = _rows(self.outer_rows)
        is_in_cube = (
            self.is_confined
            or cube_holds(self._frame, self.model.safe.limits)
            or (confine(rows, self._system) if self.pieces else self.maximal)
        )
        return OuterBound(rows, self._frame, is_in_cube)

    @cached_property
    def _controller(self) -> Controller:
        return (AnchoredController if self._pieces[0].rests else Controller)(self._frame, self._pieces[0])

    @cached_property
    def _funnel(self) -> "Funnel":
        from dsps.runtime.numerics.funnel.cores.targets import Convex
        from dsps.runtime.numerics.funnel.engine import Funnel

        size = len(self.states)
        cores = [Convex(*polytope.within_cube(), np.zeros(size), _middle(polytope)) for polytope in self._halfspaces]
        return Funnel(self.model, cores, 2 * np.array(self._frame.scaling.radius[:size], float), self.reach_steps)

    @property
    def _is_empty(self) -> bool:
        return not self.pieces

    def _in_polytopes(self, points: Floats) -> Flags:
        return self._in_polytopes_exactly(Points.of_doubles(points))

    def _in_polytopes_exactly(self, points: Points) -> Flags:
        inside = np.zeros(len(points), dtype=bool)
        rest = np.flatnonzero(self._dynamics.level(points.low.T) <= _SIEVE)
        for polytope in self._halfspaces:
            inside[rest] = polytope.contains(points[rest])
            rest = rest[~inside[rest]]
        return inside

    def _contains_exactly(self, points: Points) -> Flags:
        inside = self._in_polytopes_exactly(points)
        if self.reach_steps:
            inside[~inside] = self._funnel.follow(points.low[~inside], points.high[~inside]).is_proved
        return inside

    def _may_contain_exactly(self, points: Points) -> Flags:
        return self._outer.may_contain(points)

    def _control(self, points: Floats, wanted: Floats | None) -> Floats:
        return self._controller.inputs(points, wanted)

    def _support(self, directions: Floats) -> Floats:
        from dsps.runtime.methods.polytope import projection

        self._require_no_reach("`support`")
        bounds = [projection.support(piece.facets, self._frame, directions) for piece in self._pieces]
        return np.asarray(np.max([np.full(len(directions), -np.inf), *bounds], axis=0))

    def _projection(self, axes: Sequence[int]) -> tuple[Floats, Floats]:
        from dsps.runtime.methods.polytope import projection

        self._require_no_reach("a projection")
        if len(self.pieces) > 1:
            raise InputError(f"the set is a union of {len(self.pieces)} polytopes, so its shadow is not one polytope")
        if not self.pieces or len(axes) == len(self.states):
            return self.A[:, axes], self.b
        return projection.projection(self._pieces[0].facets, self._frame, axes)

    def _require_no_reach(self, wanted: str) -> None:
        if self.reach_steps:
            raise InputError(f"{wanted} cannot take the polytopes' backward reach; solve again with reach = 0")

    def _verify(self) -> Verdict:
        skipped = ["that the set is maximal", "the outer bound", "the volumes"]
        if self._is_empty:
            return Verdict("proved", "the set is empty, so no state of it can leave", (), tuple(skipped))
        require_scale(self.model)
        if self.model.controls and min(self._frame.scaling.radius) < sys.float_info.min:
            raise NotProved("the polytope's scaling is too fine for its controller to work in doubles")
        for piece, saved in zip(self._pieces, self.pieces, strict=True):
            check_piece(self.model, self._system, piece, saved["proofs"])
        if self.model.controls and self._pieces[0].rests:
            AnchoredController(self._frame, self._pieces[0])  # raises NotProved where doubles cannot hold its rows
        facets = sum(len(piece.facets) for piece in self._pieces)
        checked = [
            "each polytope lies in the safe set",
            f"no step crosses any of the {facets} facets, by multipliers in exact arithmetic",
        ]
        if self.model.controls:
            checked.append("each state has an input in the control set that keeps it in")
        if self.reach_steps:
            skipped.append("the backward reach, which is proved anew for each state that is queried")
        return Verdict("proved", "the polytopes are safe and invariant", tuple(checked), tuple(skipped))

    def _check_set(self) -> None:
        size = len(self.states) + len(self.model.control_names)
        self._check_open_sides()
        require_scaling(*self._frame.scaling, size, reach=CUBE)
        require_type(self.maximal, "maximal", bool)
        require_type(self.polytope_volume, "polytope_volume", int, float)
        require_count(self.reach_steps, "reach_steps")
        require_type(self.pieces, "pieces", list)
        for saved in self.pieces:
            require_type(saved.get("proofs") if isinstance(saved, dict) else None, "proofs", list)
        of_states = [*_rows(self.outer_rows), *(row for piece in self._pieces for row in piece.facets)]
        of_inputs = [row for piece in self._pieces for level in piece.levels for row in level]
        if any(len(row.normal) != size for row in (*of_states, *of_inputs)):
            raise ValueError("the polytope does not fit the model")
        if any(any(row.normal[len(self.states) :]) for row in of_states):
            raise ValueError("a row over the states holds a control")
        if any(len(piece.levels) != len(self.model.control_names) for piece in self._pieces):
            raise ValueError("the polytope does not fit the model's controls")
        if any(len(rest) != size or max(map(abs, rest)) > CUBE for piece in self._pieces for rest in piece.rests):
            raise ValueError("an equilibrium does not fit the model")
        if self.model.controls and (self.reach_steps or len(self.pieces) > 1):
            raise ValueError("a controller has one polytope")

    def _check_open_sides(self) -> None:
        require_type(self.is_confined, "is_confined", bool)
        require_type(self.rounds_safe_rows, "rounds_safe_rows", bool)
        require_type(self.open_sides, "open_sides", list)
        for axis, side in self.open_sides:
            require_count(axis, "an open side's axis")
            require_type(side, "an open side", int)
            if axis >= len(self.states) or side not in (-1, 1):
                raise ValueError("an open side does not fit the model")
        if self.open_sides and self.reach_steps:
            raise ValueError("an unbounded polytope has no backward reach")

    def _table(self) -> SetTable:
        """For a union, the last column numbers the polytopes."""
        if len(self.pieces) <= 1:
            return SetTable([*self.states, "b"], np.c_[self.A, self.b])
        rows = [[*row, index] for index, pair in enumerate(self.polytopes, 1) for row in np.column_stack(pair).tolist()]
        return SetTable([*self.states, "b", "polytope"], rows)

    def _data(self) -> Mapping[str, Any]:
        data: dict[str, Any] = {"A": self.A, "b": self.b}
        if self.pieces:
            exact = self._halfspaces[0].exact
            data |= {
                "exact_A": [list(map(str, normal)) for normal, _ in exact],
                "exact_b": [str(offset) for _, offset in exact],
            }
        if len(self.pieces) > 1:
            table = np.array(self._table().rows)
            data |= {
                "union_A": table[:, :-2],
                "union_b": table[:, -2],
                "union_polytope": table[:, -1].astype(int),
            }
        outer_normals, outer_offsets = self._outer.in_doubles()
        return data | {"outer_A": outer_normals, "outer_b": outer_offsets}

    def _c_source(self) -> str:
        if not self.pieces:
            raise InputError("the set is empty, so there is no controller to write")
        polytope, controller = self._halfspaces[0], self._controller
        if isinstance(controller, AnchoredController):
            tables = {
                "anchored_slopes": controller.rows.slopes.ravel(),
                "anchors": controller.rows.anchors.ravel(),
                "anchored_offsets": controller.rows.offsets,
                "cushions": controller.rows.cushions,
                "cautions": controller.cautions.ravel(),
            }
        else:
            tables = {
                "facet_normals": polytope.A.ravel(),
                "facet_offsets": polytope.b,
                "rounding": polytope.rounding,
                **({"far_rounding": polytope.far_rounding.ravel()} if self.open_sides else {}),
            }
        tables |= {
            "lowest": controller.lowest[: len(self.states)],
            "highest": controller.highest[: len(self.states)],
            "centre": controller.centre,
            "radius": controller.radius,
            "normals": controller.normals.ravel(),
            "offsets": controller.offsets,
            "lengths": controller.lengths,
            "directions": controller.directions.ravel(),
            "first_rows": controller.first_rows,
        }
        sizes = {
            "DSPS_FACETS": self.facets,
            "DSPS_ROWS": len(controller.offsets),
            "DSPS_ROUNDS": ROUNDS,
            "DSPS_UNBOUNDED": int(bool(self.open_sides)),
            "DSPS_ANCHORED": int(isinstance(controller, AnchoredController)),
        }
        return c_controller(self, "dsps.runtime.methods.polytope", tables, sizes)

    def _raster(self, view: View) -> tuple[Flags, Flags | None]:
        if view.is_projection:
            return view.image(self._shadow(view)), None
        points = view.points()
        inside = view.image(self._in_polytopes(points))
        if self.reach_steps:
            inside |= view.outlined(self._contains)
        outer = (
            None
            if self.outer_volume is None
            else view.image(self._may_contain(points) & self._dynamics.is_safe(points))
        )
        return inside, outer

    def _shadow(self, view: View) -> Flags:
        from dsps.runtime.methods.polytope.programs import geometry

        plane = to_scaled(self._frame, view.points())[:, view.axes]
        inside = np.zeros(len(plane), dtype=bool)
        borders = [
            axis_row(axis, side, Fraction(end + side), self._frame.size)  # just out of sight
            for axis, column in zip(view.axes, plane.T, strict=True)
            for side, end in ((-1, column.min()), (1, column.max()))
            if (axis, side) in self._frame.open_sides
        ]
        for piece in self._pieces:
            normals, offsets = geometry.shadow([*piece.facets, *borders], self._frame, view.axes)
            inside[~inside] = within_rows(plane[~inside], normals, offsets)
        return inside


def _middle(polytope: Halfspaces) -> Floats:
    """Roughly; exact for a symmetric one."""
    return np.asarray(np.linalg.lstsq(polytope.A, np.nan_to_num(polytope.b), rcond=None)[0])


def saved_rows(rows: Sequence[Row]) -> SavedRows:
    return [list(map(str, (*row.normal, row.offset))) for row in rows]


def saved_piece(piece: Piece, proofs: list[dict[str, Any]]) -> dict[str, Any]:
    box = [list(map(str, side)) for side in piece.box]
    return {
        "facets": saved_rows(piece.facets),
        "levels": list(map(saved_rows, piece.levels)),
        "box": box,
        "proofs": proofs,
        **({"rests": [list(map(str, rest)) for rest in piece.rests]} if piece.rests else {}),
    }


def _rows(saved: SavedRows) -> tuple[Row, ...]:
    return tuple(Row(tuple(map(int, row[:-1])), int(row[-1])) for row in saved)


RESULT = PolytopeResult
