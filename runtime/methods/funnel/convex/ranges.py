"""The choices that an abstraction asks for, from a guess at the core's shape."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.checkers.cores.forms import Form, Range, Rows
from dsps.runtime.checkers.cores.system import LocalModel, Slabs, System
from dsps.runtime.support.arrays import Floats

_NOISE_ROOM = 1.25  # a range holds this many times the reach of the disturbances
_SPARE_PACE = 1.25  # for a rate's nonlinear part
_BEYOND_GUESS = 1.5  # since its rays miss its corners
_SLACK = 1e-6  # of the cube, by which a range passes what it must hold
_ALIKE = 0.995  # the correlation of two arguments that share one width
_PARALLEL = 1e-9
_CHOICE_SECONDS = 2.5e-4


class Widths(NamedTuple):
    """Shares of the guess: one for all arguments, and a further one for each group of them."""

    overall: float
    own: Mapping[int, float] = {}

    def times(self, factor: float, group: int | None = None) -> "Widths":
        if group is None:
            return Widths(self.overall * factor, self.own)
        return Widths(self.overall, {**self.own, group: self.own.get(group, 1.0) * factor})


@dataclass
class ShapeGuess:
    """Both tables hold moves from the rest, in the model's units."""

    border: Floats  # points, one a row
    reach: Floats  # the generators of the disturbances' reach, one a row
    crosses_kinks: bool
    kinks: tuple[Slabs, ...] = ()  # a few that the core may cross
    directions: list[Floats] = field(default_factory=list)  # the slopes of each group's first argument
    _groups: dict[Hashable, int] = field(default_factory=dict)

    def group_of(self, key: Hashable, slopes: Floats) -> int:
        if key not in self._groups:
            values = self.border @ slopes
            others = [self.border @ direction for direction in self.directions]
            alike = [abs(values @ other) >= _ALIKE * np.linalg.norm(values) * np.linalg.norm(other) for other in others]
            self._groups[key] = alike.index(True) if any(alike) else len(alike)
            if not any(alike):
                self.directions.append(slopes)
        return self._groups[key]


class Draft(NamedTuple):
    """An abstraction, with the choices that made it."""

    setting: LocalModel
    system: System
    choices: list[dict[str, Any]]
    kinks: list[Slabs]  # that it crosses

    @classmethod
    def of(cls, setting: LocalModel, guess: ShapeGuess, widths: Widths) -> "Draft":
        choosers: list[_Chooser] = []

        def chooser(number: int) -> _Chooser:
            cell = setting.cells[(number - 1) % len(setting.cells)] if number else Rows.none(len(setting.scale))
            choosers.append(_Chooser(setting.scale, cell, guess, widths))
            return choosers[-1]

        system = setting.system(chooser)
        choices = sum(len(made) for part in choosers for made in part.made.values())
        spend(_CHOICE_SECONDS * (choices + len(setting.scale) * len(choosers)) * (2 if setting.model.flows else 1))
        return cls(setting, system, [part.made for part in choosers], [k for part in choosers[1:] for k in part.kinks])

    def saved(self, kind: str, **fields: Any) -> dict[str, Any]:
        setting = self.setting
        return {
            "kind": kind,
            "rest": setting.rest.tolist(),
            "scale": setting.scale.tolist(),
            "modes": list(setting.modes),
            "slabs": [
                {"normal": normal.tolist(), "levels": levels.tolist()} for normal, levels in setting.layout.slabs
            ],
            "sectors": list(setting.layout.sectors),
            "choices": self.choices,
            **fields,
        }


class _Chooser:
    def __init__(self, scale: Floats, cell: Rows, guess: ShapeGuess, widths: Widths) -> None:
        self._scale, self._cell, self._guess, self._widths = scale, cell, guess, widths
        self.made: dict[str, list[Any]] = {"ranges": [], "paces": [], "sides": [], "turns": []}
        self.kinks: list[Slabs] = []

    def range(self, key: Hashable, form: Form) -> Range:
        self.made["ranges"].append(list(ends := self._likely(key, form)))
        return ends

    def pace(self, key: Hashable, form: Form) -> float:
        self.made["paces"].append(pace := _SPARE_PACE * max(map(abs, self._likely(key, form))))
        return pace

    def _likely(self, key: Hashable, form: Form) -> Range:
        size, guess = len(self._scale), self._guess
        slopes = form.slopes(size) / self._scale
        low = high = 0.0
        if slopes.any():
            values, noise = guess.border @ slopes, _NOISE_ROOM * np.abs(guess.reach @ slopes).sum()
            share = self._widths.overall * self._widths.own.get(guess.group_of(key, slopes), 1.0)
            # The same each way, as far as the guess goes, so that the rest stays well inside.
            below, above = np.minimum(
                share * np.abs(values).max(), max(share, _BEYOND_GUESS) * np.abs([values.min(), values.max()])
            )
            low, high = self._in_cell(form.slopes(size), -below - noise, above + noise)
        spread = form.spread(size) + _SLACK * (form.spread(size) + high - low) + _PARALLEL * abs(form.middle)
        return float(form.middle + low - spread), float(form.middle + high + spread)

    def _in_cell(self, slopes: Floats, low: float, high: float) -> Range:
        """An argument that varies only across the slabs is bounded by them."""
        for normal, offset in zip(*self._cell, strict=True):
            factor = slopes @ normal / (normal @ normal)
            if np.abs(slopes - factor * normal).sum() < _PARALLEL * np.abs(slopes).sum():
                end = factor * offset
                low, high = (min(low, end), min(high, end)) if factor > 0 else (max(low, end), max(high, end))
        return low, high

    def side(self, key: Hashable, form: Form) -> int:
        slopes = form.slopes(len(self._scale))
        is_clear = abs(form.middle) > form.spread(len(slopes)) + _SLACK * np.abs(slopes).sum()
        side = int(np.sign(form.middle)) if is_clear and not self._guess.crosses_kinks else 0
        if not side and slopes.any():
            self.kinks.append(Slabs(slopes / self._scale, np.array([-form.middle])))
        self.made["sides"].append(side)
        return side

    def turns(self, likely: int) -> int:
        self.made["turns"].append(likely)
        return likely
