"""An invariant ellipsoid, in exact ratios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import flint
import numpy as np

from dsps.compiler.algebra.limits import Limits
from dsps.compiler.intervals.flows.balls import above
from dsps.compiler.intervals.roundoff import EPSILON
from dsps.runtime.checkers.convex.balls import Balls
from dsps.runtime.checkers.convex.ellipsoid import ExactEllipsoid, check_ellipsoid, column, rational
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.scale import require_scale
from dsps.runtime.checkers.verdict import Verdict
from dsps.runtime.methods.polytope.result import PolytopeResult
from dsps.runtime.pictures.view import View
from dsps.runtime.results.result import Result, SetTable
from dsps.runtime.sampling.estimates import exponential, log_ball_volume
from dsps.runtime.sampling.exact import log_of
from dsps.runtime.support.arrays import Flags, Floats, as_doubles, require_type

_SHADOW_TOLERANCES = {1: 1e-9, 2: 1e-4, 3: 3e-3}  # by the number of axes: some hundreds of facets
_COARSE_SHADOW = 0.05
OUTER_FIELDS = ("outer_rows", "scaling", "open_sides", "is_confined", "rounds_safe_rows")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EllipsoidResult(Result):
    """The set is (x - centre)' P (x - centre) <= 1, where P is the inverse of the shape."""

    method = "polytope"
    kind = "ellipsoid"
    extra_keys = ("maximal", "centre", "P")
    maximal = False

    exact_centre: list[str]
    exact_shape: list[list[str]]
    outer: dict[str, Any] | None = None  # the `OUTER_FIELDS` of a search that proved no polytope

    @property
    def centre(self) -> Floats:
        return as_doubles(self._ellipsoid.centre)[:, 0]

    @property
    def P(self) -> Floats:
        """The nearest doubles; the proof is about the exact ratios."""
        return as_doubles(self._ellipsoid.inverse)

    @cached_property
    def _ellipsoid(self) -> ExactEllipsoid:
        centre, *shape = ([flint.fmpq(text) for text in row] for row in (self.exact_centre, *self.exact_shape))
        return ExactEllipsoid(column(centre), flint.fmpq_mat(shape))

    @cached_property
    def _bound(self) -> PolytopeResult | None:
        if self.outer is None:
            return None
        own = {name: self.outer[name] for name in OUTER_FIELDS}
        return PolytopeResult(model=self.model, guarantee="proved", volume=0.0, pieces=[], **own)

    @property
    def _is_empty(self) -> bool:
        return False

    @property
    def _extent(self) -> Limits:
        axes = np.eye(len(self.states))
        return tuple(
            (-Fraction(a), Fraction(b)) for a, b in zip(self._support(-axes), self._support(axes), strict=True)
        )

    def _contains_exactly(self, points: Points) -> Flags:
        centre, form = (Balls(part, above(EPSILON * np.abs(part))) for part in (self.centre, self.P))
        with np.errstate(all="ignore"):
            offsets = Balls.between(points.low, points.high) - centre
            squares = ((offsets @ form)[:, None] @ offsets[..., None])[:, 0, 0]
            inside, close = squares.high <= 1, np.flatnonzero(~(squares.high <= 1) & ~(squares.low > 1))
        for index, point in zip(close, points[close].fractions(), strict=True):
            inside[index] = self._ellipsoid.square(column(list(map(rational, point))) - self._ellipsoid.centre) <= 1
        return inside

    def _may_contain_exactly(self, points: Points) -> Flags:
        return self._bound._may_contain_exactly(points) if self._bound else np.ones(len(points), dtype=bool)

    def _support(self, directions: Floats) -> Floats:
        return self._ellipsoid.support(directions)

    def _projection(self, axes: Sequence[int]) -> tuple[Floats, Floats]:
        from dsps.runtime.results.projections import hull_of, inner_projection

        centre, factor = self.centre, self._ellipsoid.factor

        def extremes(directions: Floats) -> Floats:
            own = directions @ factor
            return np.asarray(centre + own / np.linalg.norm(own, axis=1, keepdims=True) @ factor.T)

        hull = hull_of(extremes, centre, axes, _SHADOW_TOLERANCES.get(len(axes), _COARSE_SHADOW))
        return inner_projection(hull, self._contains, centre, axes)

    def _verify(self) -> Verdict:
        require_scale(self.model)
        check_ellipsoid(self.model, self._ellipsoid)
        checked = ("the ellipsoid lies in the safe set", "no step of any mode leaves it, in exact arithmetic")
        return Verdict("proved", "the ellipsoid is safe and invariant", checked, ("the outer bound", "the volumes"))

    def _check_set(self) -> None:
        size = len(self.states)
        require_type(self.exact_shape, "exact_shape", list)
        for row in (self.exact_centre, *self.exact_shape):
            if not isinstance(row, list) or {len(row), len(self.exact_shape)} != {size}:
                raise ValueError("the ellipsoid does not fit the model")
            for text in row:
                require_type(text, "a number of the ellipsoid", str)
        if self.model.controls or self.model.periodic:
            raise ValueError("the ellipsoid does not fit the model")
        if not self._ellipsoid.is_proper():
            raise ValueError("the ellipsoid's matrix is not positive definite")
        if not all(np.isfinite(part).all() for part in (self.centre, self.P, as_doubles(self._ellipsoid.shape))):
            raise ValueError("the ellipsoid is beyond the doubles")
        if self._bound:
            self._bound._check_set()

    def _table(self) -> SetTable:
        return SetTable([*self.states, "centre"], np.column_stack([self.P, self.centre]))

    def _data(self) -> Mapping[str, Any]:
        form = [list(map(str, row)) for row in self._ellipsoid.inverse.tolist()]
        return {"exact_centre": self.exact_centre, "exact_P": form}

    def _raster(self, view: View) -> tuple[Flags, Flags | None]:
        return (self._outline_of_shadow(view), None) if view.is_projection else super()._raster(view)


def volume_of(ellipsoid: ExactEllipsoid) -> float:
    determinant = ellipsoid.shape.det()
    log_scale = log_of(Fraction(int(determinant.p), int(determinant.q))) / 2
    return exponential(log_ball_volume(ellipsoid.shape.nrows()) + log_scale)


RESULT = EllipsoidResult
