"""A flow over its whole period, in as many parts as each box needs.

Lemma (mean values). On a box, a run's offset from the centre's run is its offset at the start times some matrix of the
flow's slopes there. The parts' maps are multiplied in a balanced tree, so that a rotation widens them once for each
level and not once for each part.
"""

from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.algebra.flows import Flow
from dsps.compiler.intervals.arithmetic import Interval
from dsps.compiler.intervals.flows.balls import MidRad, chosen, dot, joined
from dsps.compiler.intervals.flows.field import MakeRanges, VectorField
from dsps.compiler.intervals.flows.step import FlowStep, StepStart, after, enclose_step, identity
from dsps.compiler.intervals.work_clock import spend

_SHORTEST, _SHORTEST_FOR_ACCURACY = 2.0**-30, 2.0**-22  # of a part, in periods
_MOST_TRIES, _FREE_TRIES = 2**14, 2**10  # past the free ones, a run must keep the pace that the limit asks for
_ERROR_PER_WIDTH, _ERROR_PER_SIZE = 2.0**-8, 1e-9  # of the centre's run: in a period, and in a part
_LEAST_ERROR = 1e-100  # for a state that rests at zero
_MOST_BLUR, _GOOD_SPEED = 2.0**-8, 0.75
_ROOM_TO_DOUBLE = 8  # times less error or blur than is allowed
_STREAK_TO_DOUBLE = 4  # parts taken since a refusal; else every other try may be a doubling that is refused
_BATCH = 2**16  # entries of the slopes at once, so that the arrays stay in the cache


class Image(NamedTuple):
    """Finite only where every run from the box exists, alone, and is defined for the whole period."""

    ends: Interval  # (n, k)
    slopes: Interval  # (n, symbols, k)


def enclose_flow(flow: Flow, make: MakeRanges, starts: Interval) -> Image:
    """The starts are (symbols, k)."""
    (width, count), size = starts.low.shape, len(flow.rates)
    ends, slopes = (
        Interval(np.full(shape, -np.inf), np.full(shape, np.inf)) for shape in ((size, count), (size, width, count))
    )
    rows, batch = np.flatnonzero(np.isfinite(starts.high - starts.low).all(axis=0)), _BATCH // (size * width) + 1
    for first in range(0, len(rows), batch):
        runs = _Trajectories(flow, make, starts, rows[first : first + batch])
        while len(runs.rows):
            spend(6e-3 + size * (1e-3 + 5e-7 * width * len(runs.rows)))
            runs.advance()
            runs.retire(Image(ends, slopes))
    return Image(ends, slopes)


class _StepProduct(NamedTuple):
    level: int  # it is the product of 2^level maps
    own: MidRad
    so_far: MidRad  # times all the blocks before it


class _Trajectories:
    """The boxes that are still on their way. A map's columns are the symbols, and then the centre's error."""

    def __init__(self, flow: Flow, make: MakeRanges, starts: Interval, rows: Any) -> None:
        self._flow, self._make, self._size, self.rows = flow, make, len(flow.rates), rows
        self._starts = _columns(starts, rows)
        centre = np.clip(self._starts.low / 2 + self._starts.high / 2, *self._starts)
        offsets = MidRad.around(self._starts) + MidRad.exactly(-centre)
        self._offsets = joined([offsets, MidRad.exactly(np.ones((1, len(rows))))], 0)
        self._tube = Interval(*(end[: self._size] for end in self._starts))
        held = Interval(*(end[self._size :] for end in self._starts))
        self._now = StepStart(self._tube, centre[: self._size], held, centre[self._size :])
        self._widest = self._tube.high - self._tube.low
        self._left, self._length = np.ones(len(rows)), np.ones(len(rows))
        self._streak = np.zeros(len(rows), dtype=np.int64)
        self._blocks: list[_StepProduct] = []
        self._tries = 0

    def advance(self) -> None:
        """Tries one part for each box. Where it is refused, the map is the identity."""
        part = enclose_step(self._flow, self._make, self._now, self._length)
        strain = self._strain(part)
        is_taken = part.is_valid & ((strain <= 1) | (self._length <= _SHORTEST_FOR_ACCURACY))
        if is_taken.any():
            self._take(part, is_taken)
        self._streak = np.where(is_taken, self._streak + 1, 0)
        has_room = (strain * _ROOM_TO_DOUBLE <= 1) & (2 * part.speed <= _GOOD_SPEED)
        may_double = has_room & (self._streak >= _STREAK_TO_DOUBLE)
        length = self._length * np.where(is_taken, np.where(may_double, 2, 1), 1 / 2)
        self._length = np.minimum(length, np.ldexp(0.5, np.frexp(self._left)[1]))  # so times add exactly
        self._tries += 1

    def retire(self, image: Image) -> None:
        """Writes down the boxes that have arrived, and drops those that never will."""
        if (has_arrived := self._left == 0).any():
            found = self._clipped(has_arrived), self._blocks[-1].so_far[:, :-1, has_arrived].ends
            is_finite = np.isfinite(found[1].high - found[1].low).all(axis=(0, 1))
            for target, source in zip(image, found, strict=True):
                for side in range(2):
                    target[side][..., self.rows[has_arrived][is_finite]] = source[side][..., is_finite]
        keeps_pace = (1 - self._left) * _MOST_TRIES >= self._tries - _FREE_TRIES
        if not (goes_on := ~has_arrived & (self._length >= _SHORTEST) & keeps_pace).all():
            self._keep(goes_on)

    def _strain(self, part: FlowStep) -> Any:
        """Above 1 if a shorter part would be much tighter."""
        box, size = self._now.box, np.maximum(-part.tube.low, part.tube.high)
        size = np.maximum(size, np.maximum(-self._tube.low, self._tube.high))
        allowed = _ERROR_PER_WIDTH * self._length * self._widest + _ERROR_PER_SIZE * size + _LEAST_ERROR
        is_slow = (part.tube.high - part.tube.low <= 2 * (box.high - box.low)).all(axis=0)
        return np.maximum((part.end.radius / allowed).max(axis=0), np.where(is_slow, 0, part.blur / _MOST_BLUR))

    def _take(self, part: FlowStep, is_taken: Any) -> None:
        error = MidRad(np.zeros_like(part.end.middle), part.end.radius)
        step = joined([part.slopes, error[:, None]], 1)
        so_far = self._push(chosen(is_taken, step, identity(step)))
        centre = np.where(is_taken, part.end.middle, self._now.centre)
        low, high = (MidRad.exactly(centre) + dot("ilk,lk->ik", so_far, self._offsets)).ends
        box = Interval(np.fmax(low, part.box.low), np.fmin(high, part.box.high))
        box = _hull(_where(is_taken, box, self._now.box), Interval(centre, centre))
        self._now = self._now._replace(box=box, centre=centre)
        self._tube = _where(is_taken, _hull(self._tube, part.tube), self._tube)
        self._widest = np.maximum(self._widest, box.high - box.low)
        self._left = np.where(is_taken, self._left - self._length, self._left)

    def _push(self, step: MidRad) -> MidRad:
        level = 0
        while self._blocks and self._blocks[-1].level == level:
            step, level = after(step, self._blocks.pop().own), level + 1
        self._blocks.append(_StepProduct(level, step, after(step, self._blocks[-1].so_far) if self._blocks else step))
        return self._blocks[-1].so_far

    def _clipped(self, rows: Any) -> Interval:
        """No run of a Lipschitz field crosses a face on which its rate never points out, so such a bound is exact."""
        ends, tube, held, starts = (
            _columns(box, rows) for box in (self._now.box, self._tube, self._now.held, self._starts)
        )
        is_lipschitz = np.isfinite(VectorField(self._flow, self._make, tube, held).slopes().radius).all(axis=(0, 1))
        for axis in range(self._size):
            for side, outward in enumerate((-1, 1)):
                bound = starts[side][axis]
                if (is_past := is_lipschitz & (outward * ends[side][axis] > outward * bound)).any():
                    face = _where(np.arange(self._size)[:, None] == axis, Interval(bound, bound), tube)
                    rate = VectorField(self._flow, self._make, face, held).rate(axis)[side]
                    ends[side][axis] = np.where(is_past & (outward * rate <= 0), bound, ends[side][axis])
        return ends

    def _keep(self, rows: Any) -> None:
        box, centre, held, held_centre = self._now
        self._now = StepStart(_columns(box, rows), centre[:, rows], _columns(held, rows), held_centre[:, rows])
        self._starts, self._tube = _columns(self._starts, rows), _columns(self._tube, rows)
        self._offsets, self._widest, self._streak = self._offsets[:, rows], self._widest[:, rows], self._streak[rows]
        self.rows, self._left, self._length = self.rows[rows], self._left[rows], self._length[rows]
        self._blocks = [_StepProduct(level, own[..., rows], so_far[..., rows]) for level, own, so_far in self._blocks]


def _columns(box: Interval, rows: Any) -> Interval:
    return Interval(box.low[:, rows], box.high[:, rows])


def _where(flags: Any, first: Interval, second: Interval) -> Interval:
    return Interval(np.where(flags, first.low, second.low), np.where(flags, first.high, second.high))


def _hull(first: Interval, second: Interval) -> Interval:
    return Interval(np.minimum(first.low, second.low), np.maximum(first.high, second.high))
