"""Cores, and the states from which every run is proved to enter one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from dsps.compiler.intervals.ranges import outward
from dsps.compiler.reductions.averaging import averaged
from dsps.runtime.checkers.backups import check_law
from dsps.runtime.checkers.cores import EllipsoidCore
from dsps.runtime.checkers.cores.shapes import numbers
from dsps.runtime.checkers.modulo import read_modulo
from dsps.runtime.checkers.paving import check_paving
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.verdict import NotProved, Verdict
from dsps.runtime.methods.funnel.c_filter import c_filter
from dsps.runtime.methods.funnel.capture_basin import CaptureBasin
from dsps.runtime.methods.funnel.cores import read_core
from dsps.runtime.methods.funnel.cores.convex import ConvexCore
from dsps.runtime.methods.funnel.cores.settling import SettlingCore
from dsps.runtime.methods.funnel.explicit import explicit_part, holds_box
from dsps.runtime.methods.funnel.saved import law_rows, law_terms, read_law, read_planning
from dsps.runtime.pictures.view import View
from dsps.runtime.results.result import Result, SetTable
from dsps.runtime.support.arrays import Flags, Floats, require_array, require_count, require_type
from dsps.runtime.support.errors import InputError

_FOR_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FunnelResult(Result):
    """`A x <= b` is its largest core if that is a polytope, and else a box of safe states."""

    method = "funnel"
    extra_keys = (
        *("A", "b", "core_count", "core_volume", "core_volume_error", "law_count", "reach_steps"),
        *("return_steps", "survivors", "survivor_share", "converges"),
    )

    cores: list[dict[str, Any]]
    core_laws: list[int]
    laws: Floats  # (k, m, 2 n + 3): for each control its rest, gain, input at rest and saturation
    paving: Floats  # (k, n, 2): boxes whose union is invariant
    return_steps: int = 0  # see `CaptureBasin`
    reach_steps: int = 0
    core_volume: float = 0.0  # of the largest core
    core_volume_error: float | None = None
    survivors: int = 0  # sampled states whose simulated runs stay safe
    survivor_share: float | None = None  # of them, in the set
    converges: bool = False  # every run of the set is proved to tend to a rest
    # Older files lack these.
    turns_by_safe_set: bool = True  # see `Law`
    law_terms: list[dict[str, Any]] = field(default_factory=list)  # of each law, what `laws` does not hold
    planning: dict[str, Any] = field(default_factory=dict)  # see `Planning`
    safe_box: list[list[float]] = field(default_factory=list)  # see `CaptureBasin`
    is_averaged: bool = False  # its cores and laws are of the averaged model

    @property
    def A(self) -> Floats:
        """For an empty set, the one row 0 x <= -1."""
        return self._explicit[0].copy()

    @property
    def b(self) -> Floats:
        return self._explicit[1].copy()

    @property
    def core_count(self) -> int:
        return len(self.cores) + bool(len(self.paving))

    @property
    def law_count(self) -> int:
        return len(self.laws)

    @cached_property
    def _basin(self) -> CaptureBasin:
        size, (low, high) = len(self.states), outward(self._box)
        if (model := averaged(self.model) if self.is_averaged else self.model) is None:
            raise ValueError("`is_averaged` does not fit the model")
        laws = [
            read_law(model, rows, terms, self.turns_by_safe_set)
            for rows, terms in zip(self.laws, self.law_terms or [{}] * len(self.laws), strict=True)
        ]
        owners = zip(self.cores, self.core_laws, strict=True)
        return CaptureBasin(
            model,
            high - low,
            self.reach_steps,
            [read_core(model, saved, laws[law] if laws else None) for saved, law in owners],
            self.core_laws,
            laws,
            self.paving if len(self.paving) else None,
            self.return_steps,
            planning=read_planning(self.model, self.planning),
            safe_box=numbers(self.safe_box, "safe_box", (size, 2)) if self.safe_box else None,
            switching=self.model if self.is_averaged else None,
        )

    @cached_property
    def _explicit(self) -> tuple[Floats, Floats]:
        return explicit_part(self._basin)

    @property
    def _anchor(self) -> Floats | None:
        return None if self._is_empty else np.asarray(self._basin.rests[0])

    @property
    def _is_empty(self) -> bool:
        return not self.core_count

    def _contains_exactly(self, points: Points) -> Flags:
        return self._contains_between(points.low, points.high)

    def _contains_between(self, low: Floats, high: Floats) -> Flags:
        if self._is_empty:
            return np.zeros(len(low), dtype=bool)
        inside = self._basin.funnel.follow(low, high).is_proved
        if not self.model.controls:  # no enclosure fits on the core's very border
            inside[~inside] = _lie_in(*self._explicit, low[~inside], high[~inside])
        return inside

    def _may_contain_exactly(self, points: Points) -> Flags:
        return self._may_contain_between(points.low, points.high)

    def _may_contain_between(self, low: Floats, high: Floats) -> Flags:
        # With controls, the search for an escape from a safe state would run to its last step.
        possible = self._contains_between(low, high) if self.model.controls else np.zeros(len(low), dtype=bool)
        possible[~possible] = ~self._basin.funnel.escapes(low[~possible], high[~possible])
        return possible

    def _find_inputs(self, rows: Floats, wanted: Floats | None) -> Floats:
        inputs = np.full((len(rows), len(self.model.control_names)), np.nan)
        if (asked := np.isfinite(rows).all(axis=1)).any() and not self._is_empty:
            low, high = read_modulo(self.model, rows[asked])
            inputs[asked] = self._basin.funnel.inputs(low, high, None if wanted is None else wanted[asked])
        return inputs

    def _verify(self) -> Verdict:
        skipped = ["the volumes"]
        if self._is_empty:
            return Verdict("proved", "the set is empty, so no state of it can leave", (), tuple(skipped))
        checked = ["each core lies in the safe set", "no step leaves a core, under any mode or disturbance"]
        for law in self._basin.laws:
            check_law(self.model, law)
        for core in self._basin.cores:
            core.check()
        checked = list(dict.fromkeys(claim for core in self._basin.cores for claim in core.claims)) or checked
        if self.safe_box:
            if not holds_box(self._basin, np.array(self.safe_box, float)):
                raise NotProved("the funnel does not prove the box `A x <= b`")
            checked.append("the funnel proves all of the box `A x <= b`")
        if self.return_steps:
            if not self._basin.returns():
                raise NotProved("the runs from the boxes are not shown to return to them safely")
            checked = checked if self.cores else []
            checked.append("each run from the boxes stays safe until it is back in them or in a core, by the funnel")
        elif len(self.paving):
            check_paving(self.model, self.paving, np.empty(0, np.int64), np.empty((0, 0, 2)))
        if self.laws.size:
            checked.append("each backup law keeps to the control set")
        if self.converges:
            if len(self.paving) or not all(core.converges() for core in self._basin.cores):
                raise NotProved("the result says that its runs converge, and that does not follow")
            checked.append("each run in a core tends to a rest")
        skipped.insert(0, "the funnel from a state to a core, which is proved anew for each state that is queried")
        reason = (
            "each run from the boxes returns to them safely"
            if self.return_steps
            else "the cores are safe and invariant"
            if not self.safe_box
            else "from the cores the plant stays safe forever"
        )
        return Verdict("proved", reason, tuple(checked), tuple(skipped))

    def _check_set(self) -> None:
        size, controls = len(self.states), len(self.model.control_names)
        require_type(self.cores, "cores", list)
        require_type(self.core_laws, "core_laws", list)
        require_type(self.laws, "laws", np.ndarray)
        require_array(np.where(np.isinf(self.laws), 0.0, self.laws), "laws", (None, controls, 2 * size + 3))
        require_array(self.laws[..., :-2], "laws", (None, controls, 2 * size + 1))
        require_array(self.paving, "paving", (None, size, 2))
        for name in ("reach_steps", "return_steps", "survivors"):
            require_count(getattr(self, name), name)
        for name in ("converges", "turns_by_safe_set", "is_averaged"):
            require_type(getattr(self, name), name, bool)
        require_type(self.core_volume, "core_volume", int, float)
        for name in ("core_volume_error", "survivor_share"):
            require_type(getattr(self, name), name, int, float, type(None))
        for law in self.core_laws:
            require_count(law, "core_laws")
        require_type(self.law_terms, "law_terms", list)
        require_type(self.planning, "planning", dict)
        require_type(self.safe_box, "safe_box", list)
        most = len(self.laws) if controls else 1
        if len(self.core_laws) != len(self.cores) or any(law >= most for law in self.core_laws):
            raise ValueError("`core_laws` does not fit the cores and the laws")
        settling = [
            law for core, law in zip(self._basin.cores, self.core_laws, strict=True) if isinstance(core, SettlingCore)
        ]
        if len(set(settling)) < len(settling):
            raise ValueError("two settling cores have one law")
        if (len(self.paving) and not self.return_steps if controls else len(self.laws)) or (
            self.paving[..., 0] > self.paving[..., 1]
        ).any():
            raise ValueError("the laws or the paving do not fit the model")
        if max(self.reach_steps, self.return_steps) >= 2**62:
            raise ValueError("`reach_steps` is too large")

    def _table(self) -> SetTable:
        return SetTable([*self.states, "b"], np.c_[self.A, self.b])

    def _data(self) -> Mapping[str, Any]:
        data: dict[str, Any] = {"A": self.A, "b": self.b}
        first = self._basin.cores[0] if self.cores else None
        if isinstance(first, ConvexCore) and isinstance(shape := first.shape, EllipsoidCore):
            data |= {"centre": shape.centre, "matrix": shape.matrix}
        if len(self.paving):
            data |= {"paving_low": self.paving[:, :, 0], "paving_high": self.paving[:, :, 1]}
        if isinstance(first, ConvexCore) and (law := first.law) and law.backup is None:
            data |= {"law_rest": law.rest, "law_input": law.input, "law_gain": law.gain}
            data |= {"law_low": law.saturation[:, 0], "law_high": law.saturation[:, 1]}
        return data

    def _c_source(self) -> str:
        if self._is_empty:
            raise InputError("the set is empty, so there is no controller to write")
        return c_filter(self, self._basin.funnel)

    def _raster(self, view: View) -> tuple[Flags, Flags | None]:
        return super()._raster(view) if view.is_projection else (view.outlined(self._contains), None)


def _lie_in(normals: Floats, offsets: Floats, low: Floats, high: Floats) -> Flags:
    """Exactly, for each box."""
    with np.errstate(all="ignore"):
        excess, sizes = low @ normals.T - offsets, np.abs(low) @ np.abs(normals).T + np.abs(offsets)
    inside = (excess <= _FOR_ROUNDING * sizes).all(axis=1) & np.isfinite(sizes).all(axis=1)
    exact = np.vectorize(Fraction, [object])
    for row in np.flatnonzero(inside):
        corners = np.where(normals > 0, high[row], low[row])
        inside[row] = ((exact(normals) * exact(corners)).sum(axis=1) <= exact(offsets)).all()
    return np.asarray(inside)


def result_of(basin: CaptureBasin) -> FunnelResult:
    """Not measured yet."""
    size, controls = len(basin.model.states), len(basin.model.control_names)
    laws = list(map(law_rows, basin.laws))
    return FunnelResult(
        model=basin.switching or basin.model,
        guarantee="proved",
        volume=0.0,
        settings={"reach": basin.steps},
        cores=[core.saved for core in basin.cores],
        core_laws=basin.core_laws,
        laws=np.array(laws, dtype=float).reshape(len(laws), controls, 2 * size + 3),
        paving=np.empty((0, size, 2)) if basin.paving is None else basin.paving,
        return_steps=basin.return_steps,
        reach_steps=basin.steps,
        core_volume=basin.core_volume.value,
        core_volume_error=basin.core_volume.error,
        turns_by_safe_set=False,
        law_terms=list(map(law_terms, basin.laws)),
        planning=basin.planning._asdict() if basin.planning else {},
        safe_box=[] if basin.safe_box is None else basin.safe_box.tolist(),
        is_averaged=basin.switching is not None,
    )


RESULT = FunnelResult
