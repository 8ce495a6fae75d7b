"""The states that have a plan: inputs that keep every limit, with feedback against the noise, until a law can."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dsps.compiler.algebra.limits import Limits
from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.plans.plant import SIGNS, Units, plant_of, rounding
from dsps.runtime.checkers.plans.tube import Tube, TubeDesign, tube_of
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.scale import require_scale
from dsps.runtime.checkers.verdict import NotProved, Verdict
from dsps.runtime.methods.messages import planned as messages
from dsps.runtime.methods.polytope.result import PolytopeResult
from dsps.runtime.pictures.view import View
from dsps.runtime.results.result import Result, SetTable
from dsps.runtime.support.arrays import Flags, Floats, require_array, require_type
from dsps.runtime.support.errors import InputError

if TYPE_CHECKING:
    from dsps.runtime.methods.polytope.planned.planner import Planner

_MOST_STATES_FOR_VERTICES = 4
_WIDEST_EXPONENT = 400  # of a scale, so that no ratio of two leaves the doubles


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PlannedResult(Result):
    """`A x <= b` is its explicit part: the states that the law keeps with no plan."""

    method = "polytope"
    kind = "planned"
    extra_keys = (
        *("maximal", "facets", "A", "b", "vertices", "polytope_count", "polytope_volume", "reach_steps"),
        *("polytope_volume_error", "plan_steps", "ray_share"),
    )

    origin: Floats  # the rest: states, then controls
    scale: Floats
    gain: Floats
    rates: Floats
    bounds: Floats
    margin: float
    outer_rows: Floats  # over the scaled states, each followed by its offset
    polytope_volume: float = 0.0
    polytope_volume_error: float | None = None
    ray_share: float | None = None  # of the way from the rest to the outer bound: the mean over some random rays
    projected: dict[str, Any] | None = None  # the fields of a polytope that the explicit search found, for C

    @property
    def A(self) -> Floats:
        return self._explicit[0].copy()

    @property
    def b(self) -> Floats:
        return self._explicit[1].copy()

    @property
    def polytopes(self) -> list[tuple[Floats, Floats]]:
        return [(self.A, self.b)]

    @property
    def polytope_count(self) -> int:
        return 1

    @property
    def facets(self) -> int:
        """The rows of `A`, of which some may follow from the others."""
        return len(self._explicit[1])

    @property
    def maximal(self) -> bool:
        return False

    @property
    def reach_steps(self) -> int:
        return self.plan_steps

    @property
    def plan_steps(self) -> int:
        return self._design.steps

    @cached_property
    def vertices(self) -> Floats | None:
        """Of `A x <= b`, anticlockwise in the plane. None where they are too many to list."""
        from dsps.runtime.methods.polytope.planned.drawing import corners_of

        size = len(self.states)
        if size > _MOST_STATES_FOR_VERTICES:
            return None
        rest, scale = self.origin[:size], self.scale[:size]
        corners = corners_of(self.A * scale, self.b - self.A @ rest)
        return None if corners is None else rest + scale * corners

    @property
    def _design(self) -> TubeDesign:
        return TubeDesign(self.gain, self.rates, self.bounds, self.margin)

    @cached_property
    def _explicit(self) -> tuple[Floats, Floats]:
        return self._tube.without_plan()

    @cached_property
    def _tube(self) -> Tube:
        """Building it is the proof, so no query rests on a file that does not hold one."""
        try:
            return self._proved_tube()
        except NotProved as refusal:
            raise InputError(f"the result is damaged, since its proof fails: {refusal}") from None

    @cached_property
    def _planner(self) -> "Planner":
        from dsps.runtime.methods.polytope.planned.planner import Planner

        return Planner(self._tube)

    @cached_property
    def _projected(self) -> PolytopeResult | None:
        if self.projected is None:
            return None
        return PolytopeResult(model=self.model, guarantee="proved", volume=0.0, **self.projected)

    @property
    def _anchor(self) -> Floats:
        return self.origin[: len(self.states)]

    @property
    def _extent(self) -> Limits:
        size = len(self.states)
        highs, lows = (self.origin + self.scale * SIGNS * self._tube.plant.sides)[:, :size]
        return tuple((Fraction(low), Fraction(high)) for low, high in zip(lows, highs, strict=True))

    @property
    def _is_empty(self) -> bool:
        return False

    def _proved_tube(self) -> Tube:
        return tube_of(plant_of(self.model, Units(self.origin, self.scale)), self._design)

    def _contains(self, points: Floats) -> Flags:
        from dsps.runtime.methods.polytope.planned.batches import have_plans

        return have_plans(self._planner, self._tube.scaled(points))

    def _contains_exactly(self, points: Points) -> Flags:
        return self._contains(points.low)

    def _may_contain(self, points: Floats) -> Flags:
        """One state's cut may rule out another that its own search does not. None is shared, so order is no matter."""
        return np.array([self._planner.possible(state) is True for state in self._tube.scaled(points)], dtype=bool)

    def _may_contain_exactly(self, points: Points) -> Flags:
        return self._may_contain(points.low)

    def _find_inputs(self, rows: Floats, wanted: Floats | None) -> Floats:
        inputs, asked = np.full((len(rows), len(self.gain)), np.nan), np.isfinite(rows).all(axis=1)
        inputs[asked] = self._planner.inputs(self._tube.scaled(rows[asked]), None if wanted is None else wanted[asked])
        return inputs

    def _verify(self) -> Verdict:
        require_scale(self.model)
        tube = self._proved_tube()
        if self._projected is not None and not (verdict := self._projected.verify()):
            raise NotProved(f"of the polytope for C, {verdict.reason}")
        checked = (
            "each state with a plan lies in the safe set, and its input in the control set",
            f"under any disturbance the shifted plan keeps all {len(tube.rows)} rows, by outward-rounded arithmetic",
            f"after {tube.horizon} steps the law keeps every limit, whatever the state and plan were",
        )
        skipped = ("a state's plan, which is found and proved anew at each query", "the outer bound", "the volumes")
        return Verdict("proved", "the states that have a plan are safe and invariant", checked, skipped)

    def _check_set(self) -> None:
        size, controls = len(self.states), len(self.model.control_names)
        require_array(self.origin, "origin", (size + controls,))
        require_array(self.scale, "scale", (size + controls,))
        require_array(self.gain, "gain", (controls, size))
        require_array(self.rates, "rates", (None,))
        require_array(self.bounds, "bounds", (controls,))
        require_array(self.outer_rows, "outer_rows", (None, size + 1))
        require_type(self.margin, "margin", float)
        require_type(self.polytope_volume, "polytope_volume", int, float)
        for name in ("polytope_volume_error", "ray_share"):
            require_type(getattr(self, name), name, int, float, type(None))
        require_type(self.projected, "projected", dict, type(None))
        if self._projected is not None:
            self._projected._check_fields()  # noqa: SLF001
        fractions, exponents = np.frexp(self.scale)
        if (fractions != 0.5).any() or np.abs(exponents).max() > _WIDEST_EXPONENT:
            raise ValueError("`scale` holds a value that is no modest power of two")
        if not controls or not len(self.rates) or not ((self.rates > 2.0**-53) & (self.rates <= 1)).all():
            raise ValueError("a plan needs controls, and `rates` between 0 and 1")
        if (self.bounds < 0).any() or not 0 <= self.margin < 1:
            raise ValueError("`bounds` or `margin` is out of range")

    def _table(self) -> SetTable:
        return SetTable([*self.states, "b"], np.c_[self.A, self.b])

    def _data(self) -> Mapping[str, Any]:
        size = len(self.states)
        rest, normals = self.origin[:size], self.outer_rows[:, :-1] / self.scale[:size]
        offsets = self.outer_rows[:, -1]
        return {
            "A": self.A,
            "b": self.b,
            "exact_A": [[str(Fraction(value)) for value in row] for row in self.A.tolist()],
            "exact_b": [str(Fraction(value)) for value in self.b.tolist()],
            "outer_A": normals,
            "outer_b": offsets + normals @ rest + rounding(size) * (np.abs(offsets) + np.abs(normals) @ np.abs(rest)),
            "law_rest": rest,
            "law_input": self.origin[size:],
            "law_gain": -self.scale[size:, None] * self.gain / self.scale[:size],
        }

    def _c_source(self) -> str:
        if self._projected is None:
            raise InputError(messages.NO_C)
        return f"/* {messages.SMALLER_IN_C} */\n{self._projected._c_source()}"  # noqa: SLF001

    def _raster(self, view: View) -> tuple[Flags, Flags | None]:
        from dsps.runtime.methods.polytope.planned.drawing import drawn

        planner, scaled = self._planner, self._tube.scaled
        if view.is_projection:
            return drawn(view, scaled, planner.shadow(view.axes, self.model.safe.window))[0], None
        inside = drawn(view, scaled, planner.inside)[0]
        return inside, drawn(view, scaled, planner.possible)[1] if self._tube.plant.is_bounded else None


def result_of(model: Model, tube: Tube) -> PlannedResult:
    """Not measured yet."""
    return PlannedResult(
        model=model,
        guarantee="proved",
        volume=0.0,
        outer_rows=np.empty((0, len(model.states) + 1)),
        **tube.plant.frame._asdict(),
        **tube.design._asdict(),
    )


RESULT = PlannedResult
