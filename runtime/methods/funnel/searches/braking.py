"""The search for a stopping core, and for other ways to brake into it."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import sympy

from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import MOST_OPERATIONS, Motion, written_changes
from dsps.compiler.model.parts import with_columns
from dsps.compiler.reductions.riccati import NotDetectable, NotStabilisable
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.checkers.cores.stopping import rest_rates
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.cores.settling import drifting_axes, kept_axes
from dsps.runtime.methods.funnel.cores.stopping import StoppingCore
from dsps.runtime.methods.funnel.operating_points import saturation_about, trim_of, usual_anchors
from dsps.runtime.methods.funnel.searches.pole_placement import braking_gain
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.inputs import inward
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_POLES = (0.5, 0.8, 0.93)  # by which the slowest decaying state shrinks in a step
_MEMBER_TRIES = 512
_SHRINKINGS = (1, 1 / 8, 1 / 512)  # of the core, from what its controller's limits allow


def has_limit_at_rest(model: Model) -> bool:
    return any(0 in model.safe.limits[axis] for axis in _may_decay(model))


def _may_decay(model: Model) -> list[int]:
    motion, periodic = Motion(model), {each.axis for each in model.periodic}
    others = motion.unread | kept_axes(motion) | periodic
    return [axis for axis, (low, high) in enumerate(model.safe.limits) if low <= 0 <= high and axis not in others]


class StopSearch:
    """Finds the states that must die away, an input that keeps them exactly at 0, and gains that lead there."""

    def __init__(self, dynamics: Dynamics, given: BackupLaw | None = None) -> None:
        """A `given` law is left as it is."""
        self._dynamics, self._model, self._given = dynamics, dynamics.model, given
        self._may_move = drifting_axes(self._model) | Motion(self._model).ranged.keys()
        self._anchors = usual_anchors(dynamics)

    def cores(self, budget: Budget) -> Iterator[StoppingCore]:
        """One for each of the poles at which there is one, the quickest first."""
        changes = (each for mode in self._model.plant.modes for each in written_changes(self._model, mode))
        if (
            not len(self._anchors)
            or max(map(sympy.count_ops, changes)) > MOST_OPERATIONS
            or not (idle := self._given or self._idle())
        ):
            return
        decaying = _may_decay(self._model)
        law = self._still_law(idle, decaying, set())
        for axis in decaying[:]:
            fewer = [each for each in decaying if each != axis]
            if not budget.stop_reason and (other := self._still_law(idle, fewer, {axis})):
                decaying, law = fewer, other
        for pole in (
            _POLES if law and decaying and self._model.controls and not self._given else _POLES[:1] if law else ()
        ):
            with suppress(np.linalg.LinAlgError, NotStabilisable, NotDetectable, ValueError):
                if not budget.stop_reason and law and (core := self._core(law, decaying, pole, budget)):
                    yield core

    def _idle(self) -> BackupLaw | None:
        """Each control as near to 0 as it may be."""
        inputs, boxes, size = [np.empty(0)], [np.empty((0, 2))], len(self._model.states)
        for region, _ in with_columns(self._model.controls):
            box: Floats | None = np.column_stack(inward(region.limits))
            held = np.clip(0.0, *inward(region.limits))
            if region.values:
                held = np.array([float(min(region.values, key=abs))])
                box = np.c_[held, held]
            elif not region.is_box:
                box = saturation_about(
                    region, held, np.minimum(np.diff(np.column_stack(outward(region.limits)))[:, 0], 1e9)
                )
            if box is None:
                return None
            inputs, boxes = [*inputs, held], [*boxes, box]
        return BackupLaw(np.zeros(size), held := np.concatenate(inputs), np.zeros((len(held), size)), np.vstack(boxes))

    def _rest(self, decaying: list[int]) -> Floats:
        rests = np.where(np.isin(range(len(self._model.states)), decaying), 0.0, self._anchors)
        ahead = self._dynamics.level(rests.T)
        return np.asarray(rests[np.argmax(ahead <= 0)])

    def _still_law(self, idle: BackupLaw, decaying: list[int], unfelt: set[int]) -> BackupLaw | None:
        """Under which only states that may drift move at rest, and at rates that do not depend on the `unfelt`."""
        model, controls = self._model, [control.symbol for control in self._model.control_variables]
        for law in (idle,) if self._given else (idle, self._cancelling(idle, decaying)):
            spend(5e-3)
            with suppress(NotProved, ValueError):
                rates = rest_rates(model, dict(zip(controls, law.unclipped(model), strict=True)), decaying)
                felt = {model.states[axis].symbol for axis in unfelt}
                if rates.keys() <= self._may_move and not any(
                    rate.has(*felt) for own in rates.values() for rate in own
                ):
                    return law
        return None

    def _cancelling(self, idle: BackupLaw, decaying: list[int]) -> BackupLaw:
        """A control for each state that a control drives directly, and that is to be still."""
        model, rest = self._model, self._rest(decaying)
        symbols, changes = model.symbols[len(rest) :], written_changes(model, model.plant.modes[0])
        free = [index for index, (low, high) in enumerate(idle.saturation) if low < high]
        driven = [axis for axis, change in enumerate(changes) if change.has(*(symbols[index] for index in free))]
        pushes = trim_of(self._dynamics, idle._replace(rest=rest), []).B / self._dynamics.widths[:, None]
        pairs: dict[int, int] = {}
        for axis in (axis for axis in driven if axis not in self._may_move):
            left = [index for index in free if index not in pairs.values() and changes[axis].has(symbols[index])]
            if left and np.abs(pushes[axis, left]).max() > 0:
                pairs[axis] = left[int(np.abs(pushes[axis, left]).argmax())]
        inputs = np.where(np.isin(range(len(idle.input)), list(pairs.values())), 0.0, idle.input)
        return idle._replace(input=inputs, cancels=tuple(pairs.items()))

    def _core(self, still: BackupLaw, decaying: list[int], pole: float, budget: Budget) -> StoppingCore | None:
        model, rest, scale = self._model, self._rest(decaying), self._dynamics.widths[decaying]
        values, here = still.unclipped(model), Boxes(model.safe.symbols, rest[None], rest[None])
        inputs = np.array([np.mean(here.natural(value)) for value in values])
        own = np.array([[np.mean(here.slope(value, model.states[z].symbol)) for z in decaying] for value in values])
        own = own.reshape(len(values), len(decaying))
        trim = trim_of(self._dynamics, still._replace(rest=rest, input=inputs), decaying)
        a = (trim.A[np.ix_(decaying, decaying)] + trim.B[decaying] @ own) * scale / scale[:, None]
        limits = [model.safe.limits[axis] for axis in decaying]
        sides = np.array([(low == 0) - (high == 0) for low, high in limits], float)
        pushes = trim.B[decaying] / scale[:, None] * (self._given is None)
        gain, basis, is_one_sided = braking_gain(a, pushes, sides, pole)
        gains, basis = np.zeros_like(still.gain), basis * scale[:, None]
        gains[:, decaying] = gain / scale
        law = still._replace(gain=gains)
        uses = (own - gains[:, decaying]) @ basis
        needs = np.c_[
            -np.minimum(uses, -uses * ~is_one_sided).sum(axis=1), np.maximum(uses, -uses * ~is_one_sided).sum(axis=1)
        ]
        rooms = np.abs(still.saturation - inputs[:, None])
        size = min(
            0.9 * (rooms / needs)[needs > 0].min(initial=np.inf),
            0.25 / np.abs(basis / scale[:, None]).sum(axis=1).max(initial=1),
        )
        shared = {"kind": "stopping", "rest": rest.tolist(), "decaying": decaying, "one_sided": is_one_sided.tolist()}
        for shrinking in _SHRINKINGS:
            for low, high in self._domains():
                saved = {**shared, "basis": (basis * size * shrinking).tolist(), "low": low, "high": high}
                core = StoppingCore(model, saved, law if model.controls else None)
                with suppress(NotProved):
                    if not budget.stop_reason:
                        core.check()
                        return self._about_a_member(core)
        return None

    def _about_a_member(self, core: StoppingCore) -> StoppingCore | None:
        """With the deepest of its states as its rest. It has none if a state drifts out of the safe set at rest."""
        points = np.vstack([self._anchors, self._dynamics.safe_points(_MEMBER_TRIES)])
        points = points[np.argsort(self._dynamics.level(points.T), kind="stable")]
        points[:, core.held_axes] = 0.0
        members = points[core.funnel(self._dynamics.widths, 0).follow(points, points).is_proved]
        return (
            StoppingCore(self._model, {**core.saved, "rest": members[0].tolist()}, core.law) if len(members) else None
        )

    def _domains(self) -> Iterator[list[list[float | None]]]:
        """The safe set's own limits; and if it lacks some, then a part well beyond the window, and the window."""
        dynamics, limits = self._dynamics, np.array(outward(self._model.safe.limits))
        seen = np.array([dynamics.low, dynamics.high])
        wider = np.clip(seen + np.outer([-4, 4], dynamics.widths), *limits)
        for ends in (limits,) if np.isfinite(limits).all() else (limits, wider, seen):
            yield [[end if math.isfinite(end) else None for end in side] for side in ends.tolist()]


def manoeuvring(core: StoppingCore) -> Iterator[BackupLaw]:
    """Its law, braking harder, and with each control that it does not brake by held across its range."""
    if (law := core.law) is None or law.backup is not None:
        return
    yield law._replace(gain=1.9 * law.gain)
    braking = {control for _, control in law.cancels} | set(np.flatnonzero(law.gain.any(axis=1)).tolist())
    for control, region in enumerate(each for each in core.model.controls for _ in each.variables):
        low, high = law.saturation[control]
        values = list(map(float, region.values)) or (np.linspace(low, high, 9).tolist() if high - low < np.inf else [])
        for value in values if control not in braking else ():
            inputs, saturation = law.input.copy(), law.saturation.copy()
            inputs[control], saturation[control] = value, value if region.values else (low, high)
            yield law._replace(input=inputs, saturation=saturation, gain=1.9 * law.gain)
