"""A robust invariant set that holds the minimal one. Unlike other results' sets, it need not be safe."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsps.compiler.algebra.limits import Box
from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.intervals.ranges import Truth
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import AffineSystem
from dsps.runtime.checkers.convex.balls import Balls, total
from dsps.runtime.checkers.convex.facets import Facets, Weights, in_frame
from dsps.runtime.checkers.convex.plant import linear_plant
from dsps.runtime.checkers.convex.safety import SafeSet, spread_directions
from dsps.runtime.checkers.convex.sums import Coordinates, ImageSum, closeness, gap_of
from dsps.runtime.checkers.convex.surface import Surface, polytope_gap
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.polytope.halfspaces import Halfspaces
from dsps.runtime.checkers.verdict import NotProved, Verdict
from dsps.runtime.pictures.view import View
from dsps.runtime.results.result import Result, SetTable
from dsps.runtime.support.arrays import Flags, Floats, Integers, require_array, require_count, require_type

if TYPE_CHECKING:
    from dsps.runtime.methods.minimal.outer_polytope import Corners

_MARGIN = Fraction(1, 8)  # of the set's width, on each side of a picture
_EXACT_SHADOW, _SHADOW_SHARE = 1e-9, 0.25  # how near a shadow is sought: of a polytope, and as a share of the gap


class _Weighted(NamedTuple):
    axes: Weights
    preimages: Weights
    surface: Weights
    watched: Weights


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MinimalResult(Result):
    """The set is `A x <= b` if they are given. Otherwise it is centre + frame (the sum of the images + a ball)."""

    method = "minimal"
    kind = "minimal"
    extra_keys = ("gap", "fits", "centre", "bounds", "floor", "terms", "facets", "A", "b")
    _rounding = "outward"
    _is_within_safe_set = False

    gap: float
    fits: bool | None = None  # it is proved to lie in the safe set; None if there is none
    centre: Floats
    frame: Floats
    images: Floats
    parts: list[list[Any]]
    pad: float
    floor: Floats  # the gap is a share of the minimal set's half width, plus that of an ellipsoid with these axes
    A: Floats | None = None
    b: Floats | None = None
    weight_rows: Integers | None = None  # for the frame's axes, each facet's preimage, the surface, and `SafeSet`
    weights: Floats | None = None
    surface_directions: Floats | None = None
    surface_simplices: Integers | None = None
    surface_normals: Floats | None = None
    surface_growth: float | None = None
    surface_ball: float | None = None

    def __repr__(self) -> str:
        place = {True: "in the safe set", False: "not shown to be safe", None: "with no safe set"}[self.fits]
        return f"<dsps minimal set: proved invariant, {place}, gap {self.gap:.3g}>"

    @property
    def terms(self) -> int:
        return int(self.images.shape[1])

    @property
    def facets(self) -> int | None:
        return None if self.b is None else len(self.b)

    @property
    def bounds(self) -> Floats:
        """(n, 2): each state's least and greatest value, rounded outward."""
        size = len(self.states)
        return np.column_stack([-self._watched[size : 2 * size], self._watched[:size]])

    @cached_property
    def vertices(self) -> Floats | None:
        """Of `A x <= b`, anticlockwise in the plane."""
        from dsps.runtime.sampling.hulls import anticlockwise

        return None if self.A is None else self.centre + anticlockwise(self._corners.points @ self.frame.T)

    @cached_property
    def _frame(self) -> Coordinates:
        return Coordinates(self.centre, self.frame)

    @cached_property
    def _sum(self) -> ImageSum:
        return ImageSum(self.images, tuple((kind, count) for kind, count in self.parts), self.pad)

    @property
    def _rows(self) -> tuple[Floats, Floats]:
        assert self.A is not None and self.b is not None
        return self.A, self.b

    @property
    def _surface(self) -> Surface:
        return Surface(*(getattr(self, f"surface_{name}") for name in Surface._fields))

    @property
    def _weights(self) -> _Weighted:
        assert self.weight_rows is not None and self.weights is not None
        ends = np.cumsum([2 * len(self.states), len(self._rows[1]), len(self._surface.normals)])
        return _Weighted(*map(Weights, np.split(self.weight_rows, ends), np.split(self.weights, ends)))

    @cached_property
    def _facets(self) -> Facets:
        return Facets(*self._rows, self._frame, self._weights.axes)

    @cached_property
    def _corners(self) -> "Corners":
        from dsps.runtime.methods.minimal.outer_polytope import Corners

        return Corners.of(*(part.middle for part in in_frame(*self._rows, self._frame)))

    @cached_property
    def _halfspaces(self) -> Halfspaces:
        scaling = Scaling(*zip(*(((a + b) / 2, (b - a) / 2) for a, b in self._box), strict=True))
        system = AffineSystem(len(self.states), scaling, (), (), (), ())
        rows = np.column_stack(self._rows).tolist()
        return Halfspaces([system.row((tuple(map(Fraction, r[:-1])), -Fraction(r[-1]))) for r in rows], system)

    @cached_property
    def _safe(self) -> SafeSet:
        return SafeSet(self.model)

    @cached_property
    def _watched(self) -> Floats:
        """The support along `SafeSet.directions`, with no search."""
        directions, shifts = self._frame.directions(self._safe.directions)
        if self.b is None:
            return total(self._sum.support(directions), shifts.high)
        return total(self._facets.support(directions, self._weights.watched), shifts.high)

    @cached_property
    def _box(self) -> Box:
        sides = [(Fraction(low), Fraction(high)) for low, high in self.bounds.tolist()]
        return tuple((low - _MARGIN * (high - low), high + _MARGIN * (high - low)) for low, high in sides)

    @property
    def _is_empty(self) -> bool:
        return False

    def _support(self, directions: Floats) -> Floats:
        own, shifts = self._frame.directions(Balls.exact(directions))
        if self.A is None:
            return total(self._sum.support(own), shifts.high)
        return total(self._facets.support(own, self._corners.weights(own.middle)), shifts.high)

    def _projection(self, axes: Sequence[int]) -> tuple[Floats, Floats]:
        from dsps.runtime.methods.minimal.volumes import padded_extremes
        from dsps.runtime.results.projections import hull_of, outer_projection

        if self.A is not None and len(axes) == len(self.states):
            return self.A[:, axes], self._rows[1].copy()

        def extremes(directions: Floats) -> Floats:
            own = directions @ self.frame
            return (padded_extremes(self._sum, own) if self.A is None else self._corners.extremes(own)) @ self.frame.T

        tolerance = _SHADOW_SHARE * self.gap if self.A is None else _EXACT_SHADOW
        return outer_projection(hull_of(extremes, np.zeros(len(self.states)), axes, tolerance), self.support, axes)

    def _membership(self, points: Points) -> Truth:
        if self.A is not None:
            inside = self._halfspaces.contains(points)
            return Truth(inside, inside)
        from dsps.runtime.methods.minimal.membership import membership

        is_near = np.asarray(((points.high >= self.bounds[:, 0]) & (points.low <= self.bounds[:, 1])).all(axis=1))
        found = Truth(is_near.copy(), is_near.copy())
        near = self._frame.points(Balls.between(points.low[is_near], points.high[is_near]))
        found.surely[is_near], found.possibly[is_near] = membership(self._sum, near)
        return found

    def _contains_exactly(self, points: Points) -> Flags:
        return self._membership(points).surely

    def _may_contain_exactly(self, points: Points) -> Flags:
        return self._membership(points).possibly

    def _fence(self, axes: Sequence[int]) -> tuple[Floats, Floats]:
        if self.A is not None:
            return self._rows
        normals = spread_directions(self.frame, axes)
        return normals, self._support(normals)

    def _verify(self) -> Verdict:
        with np.errstate(all="ignore"):
            self._check_invariant()
            if self.fits and not self._safe.holds(self._watched, self._fence):
                raise NotProved("the set is not shown to lie in the safe set")
        checked = (
            "the model is stable, and no step leaves the set, so it holds the minimal one",
            "it is within the gap of the minimal set, in every direction",
        )
        skipped = ("the volumes",)
        if self.fits:
            return Verdict("proved", "the set is safe and invariant", (*checked, "it lies in the safe set"), skipped)
        place = "it is not shown to be safe" if has_safe_set(self.model) else "the model has no safe set"
        return Verdict("proved", f"the set is invariant; {place}", checked, ("that it is safe", *skipped))

    def _check_invariant(self) -> None:
        """And that it is within the gap."""
        plant, frame = linear_plant(self.model), self._frame
        if self._sum.parts != plant.parts:
            raise NotProved("the images are not of the model's noise")
        framed = frame.plant(plant)
        found = closeness(framed, self.images, plant.parts, frame.inverse @ Balls.exact(np.diag(self.floor)))
        if self.A is None:
            gap = gap_of(found, self.pad)
        else:
            self._facets.check_invariant(framed, plant.parts, self._weights.preimages)
            gap = polytope_gap(self._facets, self._weights.surface, self._surface, self._sum, found)
        if not gap <= self.gap:
            raise NotProved("the set is not shown to be within the gap of the minimal one")

    def _check_set(self) -> None:
        size = len(self.states)
        for name in ("gap", "pad", *(() if self.A is None else ("surface_growth", "surface_ball"))):
            require_type(getattr(self, name), name, int, float)
            if not 0 < getattr(self, name) < math.inf:
                raise ValueError(f"`{name}` is not a positive number")
        require_type(self.fits, "fits", *((bool,) if has_safe_set(self.model) else (type(None),)))
        require_type(self.parts, "parts", list)
        for kind, count in self.parts:
            require_count(count, "a part's size")
            if kind not in ("box", "ball", "hull") or not count:
                raise ValueError("`parts` does not describe any noise")
        shapes = {"centre": (size,), "floor": (size,), "frame": (size, size)}
        for name, shape in {**shapes, "images": (size, None, sum(count for _, count in self.parts))}.items():
            require_array(getattr(self, name), name, shape)
        if not self.images.size or self.model.controls or self.model.periodic:
            raise ValueError("`images` does not fit the model")
        if any(part is not None for part in (self.A, self.b, self.weight_rows, self.weights, *self._surface)):
            self._check_polytope()
        try:
            with np.errstate(all="ignore"):
                is_finite = np.isfinite(self.bounds).all() and np.isfinite(self._frame.inverse.middle).all()
        except NotProved as fault:
            raise ValueError(str(fault)) from None
        if not is_finite:
            raise ValueError("the set is beyond the doubles")

    def _check_polytope(self) -> None:
        size = len(self.states)
        require_array(self.b, "b", (None,))
        require_array(self.A, "A", (self.facets, size))
        for name in ("weights", "surface_directions", "surface_normals"):
            require_array(getattr(self, name), name, (None, size))
        for name, like, named in (
            ("weight_rows", "weights", "b"),
            ("surface_simplices", "surface_normals", "surface_directions"),
        ):
            require_array(places := getattr(self, name), name, getattr(self, like).shape, "i")
            if not (places.size and places.min() >= 0 and places.max() < len(getattr(self, named))):
                raise ValueError(f"`{name}` does not fit the polytope")

    def _table(self) -> SetTable:
        """The facets; or else each column of the sum, after the number and the kind of the summand that it is of."""
        if self.A is not None:
            return SetTable([*self.states, "b"], np.column_stack(self._rows))
        kinds = [kind for kind, count in self.parts for _ in range(count)]
        own = np.repeat(np.arange(len(self.parts)), [count for _, count in self.parts])
        numbers = (2 + own + len(self.parts) * np.arange(self.terms)[:, None]).ravel().tolist()
        columns = zip(numbers, kinds * self.terms, (self._sum.columns.T @ self.frame.T).tolist(), strict=True)
        rows = [[0, "point", *self.centre.tolist()], *([1, "ball", *row] for row in (self.pad * self.frame.T).tolist())]
        return SetTable(
            ["summand", "kind", *self.states], [*rows, *([number, kind, *row] for number, kind, row in columns)]
        )

    def _data(self) -> Mapping[str, Any]:
        if self.A is not None:
            return {"vertices": self.vertices}
        kinds, sizes = zip(*self.parts, strict=True)
        named = {"frame": self.frame, "images": self.images, "pad": self.pad}
        return {**named, "part_kinds": list(kinds), "part_sizes": list(sizes)}

    def _raster(self, view: View) -> tuple[Flags, Flags | None]:
        return (self._outline_of_shadow(view) if view.is_projection else view.outlined(self._contains)), None


def has_safe_set(model: Model) -> bool:
    return bool(model.safe.constraints or model.plant.safe)


RESULT = MinimalResult
