"""What every method returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from types import NoneType
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dsps.compiler.algebra.limits import Box, Limits
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.dsl import ModelError
from dsps.dsl.diagnostics import guess_or_list
from dsps.runtime.checkers.modulo import read_modulo
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.verdict import NotProved, Verdict, assumptions_of
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.pictures.view import View, within_rows
from dsps.runtime.results.storage import json_ready, write_archive
from dsps.runtime.sampling.extent import extent_of
from dsps.runtime.support.arrays import Flags, Floats, as_rows, require_type
from dsps.runtime.support.budget import Budget, ProgressCallback
from dsps.runtime.support.errors import InputError, OutsideSetError
from dsps.runtime.support.files import PathLike

Guarantee = Literal["proved", "numerical", "estimate", "refuted"]

_SHARED_KINDS: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(("volume", "safe_volume", "seconds"), (int, float)),
    **dict.fromkeys(("volume_error", "outer_volume", "safe_volume_error"), (int, float, NoneType)),
    **dict.fromkeys(("warnings", "notes"), (list,)),
    "settings": (dict,),
    "stopped_by": (str, NoneType),
    "counterexample": (dict, NoneType),
}


class SetTable(NamedTuple):
    """A set as rows of numbers, for a CSV file."""

    header: list[str]
    rows: Any


def _by_kind(
    low: Floats, high: Floats, of_points: Callable[[Floats], Flags], of_boxes: Callable[[Floats, Floats], Flags]
) -> Flags:
    if (is_point := (low == high).all(axis=1)).all():
        return of_points(low)
    found = of_boxes(low, high)
    found[is_point] = of_points(low[is_point])
    return found


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(ABC):
    """A set of states, and what is known about it.

    A method's subclass adds the set as fields, each an array or plain JSON data. They are saved by name.
    """

    method: ClassVar[str]
    kind: ClassVar[str | None] = None  # names the class in a saved file, where a method has several
    guarantees: ClassVar[tuple[Guarantee, ...]] = ("proved",)  # that the method can give
    extra_keys: ClassVar[tuple[str, ...]] = ()  # the subclass's attributes that `to_dict` lists
    _rounding: ClassVar[str] = "inward"  # of a shadow: the side on which what is claimed of the set stays true
    _is_within_safe_set: ClassVar[bool] = True

    model: Model
    guarantee: Guarantee
    volume: float
    volume_error: float | None = None
    outer_volume: float | None = None
    safe_volume: float = 0.0
    safe_volume_error: float | None = None
    seconds: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    stopped_by: str | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    counterexample: dict[str, Any] | None = None

    @property
    def states(self) -> list[str]:
        return list(self.model.state_names)

    def contains(self, points: ArrayLike) -> Flags:
        """(k, n) states in, k booleans out. A periodic coordinate is read modulo its range, here and below."""
        rows = as_rows(points, self.states)
        inside = np.asarray(np.isfinite(rows).all(axis=1))
        low, high = read_modulo(self.model, rows[inside])
        inside[inside] = _by_kind(low, high, self._contains, self._contains_between)
        return inside

    def may_contain(self, points: ArrayLike) -> Flags:
        """False only at states that are proved to be outside the maximal set; for `minimal`, outside its own."""
        rows = as_rows(points, self.states)
        possible, finite = np.asarray(np.isnan(rows).any(axis=1)), np.isfinite(rows).all(axis=1)
        low, high = read_modulo(self.model, rows[finite])
        safe = Boxes(self.model.safe.symbols, low, high).truth(self.model.safe.condition).possibly
        found = _by_kind(low, high, self._may_contain, self._may_contain_between)
        possible[finite] = found & safe if self._is_within_safe_set else found
        return possible

    def support(self, directions: ArrayLike) -> Floats:
        """(k, n) directions in; for each, an upper bound on direction . x over the set. It may be infinite."""
        rows = as_rows(directions, self.states, "directions")
        if not np.isfinite(rows).all():
            raise InputError("directions must be finite")
        with np.errstate(all="ignore"):
            bounds = self._support(rows)
        return np.where(np.isnan(bounds), np.inf, np.where(rows.any(axis=1) | self._is_empty, bounds, 0.0))

    def projection(self, axes: Sequence[str]) -> tuple[Floats, Floats]:
        """(A, b) of the set's shadow on those states. It lies within the true shadow; a minimal set's holds it."""
        names = [axes] if isinstance(axes, str) else list(axes) if np.iterable(axes) else []
        for name in (name for name in names if name not in self.states):
            raise InputError(f"there is no state `{name}`; {guess_or_list(str(name), self.states)}")
        if not 0 < len(names) == len(set(names)):
            raise InputError("a projection takes the names of one or more different states")
        return self._projection(list(map(self.states.index, names)))

    def control(self, points: ArrayLike, *, outside: Literal["raise", "nan"] = "raise") -> Floats:
        """(k, m) inputs that keep the states in the set. A state outside it raises, or gets NaN."""
        return self._inputs(as_rows(points, self.states), None, outside)

    def filter(self, points: ArrayLike, wanted: ArrayLike, *, outside: Literal["raise", "nan"] = "raise") -> Floats:
        """For each state, the certified input nearest to the wanted one."""
        self._require_controls()
        rows, targets = (
            as_rows(points, self.states),
            as_rows(wanted, self.model.control_names, "wanted inputs"),
        )
        if len(targets) not in (1, len(rows)) or not np.isfinite(targets).all():
            raise InputError("the wanted inputs must be finite, with one row for each state or one for all")
        return self._inputs(rows, np.broadcast_to(targets, (len(rows), targets.shape[1])), outside)

    def verify(self, *, progress: ProgressCallback | None = None) -> Verdict:
        """Checks the proof again, from the model and the saved set alone, and names what it did not prove."""
        try:
            self._check_fields()
        except ValueError as fault:
            return Verdict("unknown", f"the result is damaged: {fault}")
        try:
            verdict = self._verify_reporting(Budget(progress=progress))
        except NotProved as refusal:
            return Verdict("unknown", str(refusal))
        except ModelError as refusal:
            return Verdict("unknown", refusal.diagnostics[0].sentence)
        return replace(verdict, not_checked=(*assumptions_of(self.model), *verdict.not_checked, *self._remarks()))

    def save(self, path: PathLike) -> None:
        header = {
            "method": self.method,
            "filename": self.model.source.filename,
            "params": dict(self.model.params),
            "gains": self.model.gains,
            **({"kind": self.kind} if self.kind else {}),
        }
        values = {spec.name: getattr(self, spec.name) for spec in fields(self) if spec.name != "model"}
        write_archive(path, self.model.source.text, header, values)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. A number that is not finite is None."""
        return {key: json_ready(value) for key, value in self._summary().items()}

    def __repr__(self) -> str:
        return f"<dsps result by {self.method}: {self.guarantee}, volume {self.volume:.6g} of {self.safe_volume:.6g}>"

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached kernels and indexes, which do not pickle."""
        return {spec.name: getattr(self, spec.name) for spec in fields(self)}

    def _repr_png_(self) -> bytes:
        from dsps.runtime.pictures.plots import picture_bytes

        return picture_bytes([self])

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self.model, self._box)

    @cached_property
    def _box(self) -> Box:
        """Where to draw and sample."""
        safe = self.model.safe
        return safe.box if safe.has_box else extent_of(safe, self._extent)

    def _summary(self) -> dict[str, Any]:
        shared = (spec.name for spec in fields(Result) if spec.name != "model")
        return {key: getattr(self, key) for key in ("method", "states", *shared, *self.extra_keys)}

    def _remarks(self) -> list[str]:
        return ["what the result's notes and warnings say"] if self.notes or self.warnings else []

    def _check_fields(self) -> None:
        """Raises ValueError if what a file held does not fit the model."""
        if self.guarantee not in self.guarantees:
            raise ValueError(f"a result of `{self.method}` cannot have this guarantee")
        for name, kinds in _SHARED_KINDS.items():
            require_type(getattr(self, name), name, *kinds)
        if not all(isinstance(sentence, str) for sentence in (*self.warnings, *self.notes)):
            raise ValueError("a warning or a note is not text")
        try:
            self._check_set()
        except (LookupError, TypeError, ArithmeticError) as fault:
            raise ValueError(f"the set cannot be read ({fault})") from None

    def _require_box(self) -> None:
        if not all(region.has_box for region in (self.model.safe, *self.model.controls)):
            raise ValueError(f"a result of `{self.method}` needs a model with a box")

    def _require_controls(self) -> None:
        if not self.model.controls:
            raise InputError("the model has no `control`, so the result has no controller")

    def _inputs(self, rows: Floats, wanted: Floats | None, outside: str) -> Floats:
        self._require_controls()
        if outside not in ("raise", "nan"):
            raise InputError('`outside` must be "raise" or "nan"')
        inputs = self._find_inputs(rows, wanted)
        missing = np.flatnonzero(np.isnan(inputs).any(axis=1))
        if len(missing) and outside == "raise":
            raise OutsideSetError(
                f"{len(missing)} of {len(rows)} states are outside the set, so no input is known to be safe there; "
                f"the first is row {missing[0]}, {rows[missing[0]].tolist()}",
                tuple(missing.tolist()),
            )
        return inputs

    def _outline_of_shadow(self, view: View) -> Flags:
        return view.image(within_rows(view.points()[:, view.axes], *self._projection(view.axes)))

    # What a method's subclass supplies.

    @property
    @abstractmethod
    def _is_empty(self) -> bool:
        """True only if the result's own set has no state. A set with no volume may have some."""

    def _contains(self, points: Floats) -> Flags:
        return self._contains_exactly(Points.of_doubles(points))

    @abstractmethod
    def _contains_exactly(self, points: Points) -> Flags:
        """Of states that may be no doubles, and are not known to be unsafe."""

    @abstractmethod
    def _verify(self) -> Verdict:
        """Raises NotProved if the proof fails."""

    def _verify_reporting(self, budget: Budget) -> Verdict:
        """A proof that takes long to check tells the budget how far it is."""
        return self._verify()

    @abstractmethod
    def _check_set(self) -> None:
        """Raises ValueError if the subclass's own fields do not fit the model."""

    @abstractmethod
    def _table(self) -> SetTable: ...

    @abstractmethod
    def _data(self) -> Mapping[str, Any]:
        """The set as named arrays and texts, for JSON and MATLAB."""

    @property
    def _extent(self) -> Limits:
        """About where the set lies; an end may be infinite. It is asked only if the safe set has no box."""
        return self.model.safe.limits

    @property
    def _anchor(self) -> Floats | None:
        """A state well inside a set that samples may miss."""
        return None

    def _may_contain(self, points: Floats) -> Flags:
        return self._may_contain_exactly(Points.of_doubles(points))

    def _may_contain_exactly(self, points: Points) -> Flags:
        return np.ones(len(points), dtype=bool)

    def _support(self, directions: Floats) -> Floats:
        raise self._not_explicit("`support`")

    def _projection(self, axes: Sequence[int]) -> tuple[Floats, Floats]:
        raise self._not_explicit("a projection")

    def _not_explicit(self, wanted: str) -> InputError:
        kind = f"this {self.kind} set" if self.kind else f"a result of `{self.method}`"
        return InputError(f"{wanted} needs an explicit polytope, an ellipsoid or a minimal set, and {kind} is none")

    def _find_inputs(self, rows: Floats, wanted: Floats | None) -> Floats:
        """NaN outside the set."""
        inside = self.contains(rows)
        inputs = np.full((len(rows), len(self.model.control_names)), np.nan)
        if inside.any():
            low, high = read_modulo(self.model, rows[inside])
            inputs[inside] = self._control_between(low, high, None if wanted is None else wanted[inside])
        return inputs

    def _control(self, points: Floats, wanted: Floats | None) -> Floats:
        raise InputError(f"a result of `{self.method}` has no controller")

    # A state that is read modulo a range is known only to lie in a thin box.

    def _contains_between(self, low: Floats, high: Floats) -> Flags:
        return np.zeros(len(low), dtype=bool)

    def _may_contain_between(self, low: Floats, high: Floats) -> Flags:
        return np.ones(len(low), dtype=bool)

    def _control_between(self, low: Floats, high: Floats, wanted: Floats | None) -> Floats:
        """Whoever proves `_contains_between` must supply this too."""
        return self._control(low, wanted)

    def _c_source(self) -> str:
        raise InputError("only a proved controller is written as C; leave out --method to get one")

    def _raster(self, view: View) -> tuple[Flags, Flags | None]:
        """The set, and its outer bound if there is one, at the view's pixels."""
        if view.is_projection:
            raise InputError(f"a result of `{self.method}` can be sliced with --at, but not projected")
        points = view.points()
        outer = None if self.outer_volume is None else self._may_contain(points) & self._dynamics.is_safe(points)
        return view.image(self._contains(points)), None if outer is None else view.image(outer)

    def _field(self, points: Floats) -> Floats | None:
        """A function whose level sets are worth drawing."""
        return None
