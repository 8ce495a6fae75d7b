"""The pairs of a state and a plan that keep every limit forever, as an invariant polytope.

A plan is a queue of stages, each with a value for every control. The input is gain z + the first stage. At each step
stage j moves the share rates[j] of the way to the one behind it, and the last towards 0; with rates of 1, that is a
shift. So a state and its plan are one linear system, and a limit k steps ahead is a row R_k over both.

Lemma. Let R_{k+1} be R_k times that system's matrix, and let its limit be lower by all that noise and rounding add to
R_k in a step. Then whatever meets R_{k+1} now meets R_k after the step. If the last rows hold on the whole box of
states and plans, the others are therefore invariant. The rows are doubles, taken as they come out: no error builds up.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsps.compiler.intervals.roundoff import EPSILON
from dsps.runtime.checkers.plans.plant import LARGEST, SIGNS, UNDERFLOW, ScaledPlant, rounding
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Flags, Floats, Integers

MOST_STEPS = 200_000
MOST_ENTRIES = 2**26  # of the rows: half a gigabyte
_BATCH_ENTRIES = 2**20
_DOUBTS_A_STEP = 4  # each limit shrinks by so many of its doubts, so that the next plan passes `holds` in doubles

_Block = tuple[NDArray[Any], ...]  # the rows of one step, and their limits, doubts, steps and outputs


class TubeDesign(NamedTuple):
    """Any values will do, if `tube_of` takes them."""

    gain: Floats
    rates: Floats
    bounds: Floats  # on the size of each control's stages
    margin: float  # by which every limit shrinks at each step, beyond what the proof needs

    @property
    def steps(self) -> int:
        """How long a plan lasts, on average."""
        return round(float((1 / self.rates).sum()))


@dataclass(frozen=True)
class Tube:
    plant: ScaledPlant
    design: TubeDesign
    box: Floats  # bounds the size of each entry of a point: the state, and then the stages
    rows: Floats  # by output and then by step, without those that hold on the whole box
    limits: Floats
    doubts: Floats  # how far a row's value in doubles may be from its value at the true state
    steps: Integers  # of each row
    outputs: Integers
    horizon: int  # the step at which every row holds on the whole box

    def scaled(self, states: Floats) -> Floats:
        origin, scale = (part[: self.plant.states] for part in self.plant.frame)
        with np.errstate(over="ignore"):
            return (states - origin) / scale

    def holds(self, point: Floats) -> bool:
        """For a `scaled` state and a plan. It proves the same of any state within one double of that one."""
        is_in_box = (np.abs(point) <= self.box).all()
        return bool(is_in_box and (SIGNS * (self.rows @ point) + self.doubts <= self.limits).all())

    def holds_amply(self, states: Floats, plan: Floats) -> Flags:
        """`holds` for many states with one plan, and with a margin to spare."""
        size = self.plant.states
        found = np.asarray((np.abs(states) <= self.box[:size]).all(axis=1) & (np.abs(plan) <= self.box[size:]).all())
        asked, planned = np.flatnonzero(found), self.rows[:, size:] @ plan
        high, low = SIGNS * (self.limits - self.doubts - self.design.margin)
        for batch in np.array_split(asked, 1 + len(asked) * len(self.rows) // _BATCH_ENTRIES):
            values = states[batch] @ self.rows[:, :size].T + planned
            found[batch] = ((low <= values) & (values <= high)).all(axis=1)
        return found

    def input_of(self, point: Floats) -> Floats:
        """In the model's units. The proof allows for the rounding here, and for that of `first_stage`."""
        size, (origin, scale) = self.plant.states, self.plant.frame
        first = point[size : size + self.plant.controls]
        return origin[size:] + scale[size:] * (self.design.gain @ point[:size] + first)

    def first_stage(self, state: Floats, wanted: Floats) -> Floats:
        """Of any plan whose input at the scaled state is the wanted one."""
        origin, scale = (part[self.plant.states :] for part in self.plant.frame)
        with np.errstate(over="ignore"):
            return (wanted - origin) / scale - self.design.gain @ state

    def shifted(self, plan: Floats) -> Floats:
        """The plan one step on. It holds at every next state."""
        stages, rates = plan.reshape(-1, self.plant.controls), self.design.rates[:, None]
        return ((1 - rates) * stages + rates * np.vstack([stages[1:], np.zeros_like(stages[:1])])).ravel()

    def without_plan(self) -> tuple[Floats, Floats]:
        """(A, b) in the model's units, of the states that the law keeps alone. It is invariant under the law.

        Rounding moves b by less than a doubt. So each limit is 2 to 4 doubts inside its own, which one step makes up.
        """
        size = self.plant.states
        origin, scale = (part[:size] for part in self.plant.frame)
        rows, limits = self.rows[:, :size], self.limits - (_DOUBTS_A_STEP - 1) * self.doubts
        cuts = np.isfinite(limits) & ((np.abs(rows) @ self.box[:size] + self.doubts > limits) | (self.steps == 0))
        places, sides = np.nonzero((cuts & rows.any(axis=1)).T)
        normals = SIGNS[sides] * rows[places] / scale + 0.0
        return normals, limits[sides, places] + normals @ origin


def tube_of(plant: ScaledPlant, design: TubeDesign, poll: Callable[[], None] = lambda: None) -> Tube:
    """Raises NotProved unless the rows close."""
    box = _box(plant, design)
    kept: list[_Block] = []
    entries = 0
    for step, (rows, sizes, limits, doubts) in enumerate(_predicted_rows(plant, design, box)):
        poll()
        if not (limits > _DOUBTS_A_STEP * doubts).all():
            raise NotProved(f"the disturbances leave the law no room after {step} steps")
        needed = np.flatnonzero((sizes + doubts > limits.min(axis=0)) | (step == 0))
        if not len(needed):
            return _gathered(plant, design, box, kept)
        kept.append((rows[needed], limits.T[needed], doubts[needed], np.full(len(needed), step), needed))
        entries += len(needed) * len(box)
        if step >= MOST_STEPS or entries > MOST_ENTRIES or not sizes.max() < LARGEST:
            break
    raise NotProved("the law is not shown to bring every plan to rest")


def _box(plant: ScaledPlant, design: TubeDesign) -> Floats:
    """A stage's next value lies between two that meet the bound, so the plans keep to it."""
    gain, rates, bounds, margin = design
    is_modest = (np.abs(gain) < LARGEST).all() and ((bounds >= 0) & (bounds < LARGEST)).all()
    if not (is_modest and len(rates) and ((rates > 0) & (rates <= 1)).all() and 0 <= margin < 1):
        raise NotProved("the plan's gain, rates, bounds or margin are out of range")
    return np.concatenate([plant.reach[: plant.states], np.tile(bounds, len(rates))])


def _predicted_rows(
    plant: ScaledPlant, design: TubeDesign, box: Floats
) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
    """For each step k: the lemma's rows R_k, their largest sizes on the box, their limits and their doubts.

    Each subtraction from a limit is rounded down.
    """
    size, first = plant.states, plant.states + plant.controls
    # From a state and its first stage to (z, v), and on to the next state.
    law = np.block([[np.eye(size), np.zeros((size, plant.controls))], [design.gain, np.eye(plant.controls)]])
    closed, slips = plant.step @ law, _input_errors(plant, law, box[:first])
    bounds = np.column_stack([box, _row_errors(plant, box), _step_errors(plant, closed, slips, box)])
    rates = np.repeat(design.rates, plant.controls)
    rows = np.zeros((len(plant.outputs), len(box)))
    rows[:, :first] = plant.outputs @ law
    limits = np.nextafter(plant.inner - np.abs(plant.outputs) @ slips, -np.inf)
    while True:
        sizes, doubts, errors = (np.abs(rows) @ bounds + UNDERFLOW).T
        yield rows, sizes, limits, doubts
        # The errors count twice, which covers their own rounding and that of this sum.
        losses = plant.pushes(rows[:, :size]) + (2 * errors + _DOUBTS_A_STEP * doubts + design.margin)
        limits = np.nextafter(limits - losses, -np.inf)
        rows = _next_rows(rows, closed, rates)


def _input_errors(plant: ScaledPlant, law: Floats, box: Floats) -> Floats:
    """Bounds the rounding of the applied input, and of any product with `law`, as an error in (z, v).

    `input_of`, `first_stage` and such a product are each one sum of products, so they err by 3/2 `rounding` in all.
    The first two also read the state, which may be off, and each rounds once beside the input's origin.
    """
    size = plant.states
    slips = 2 * rounding(len(box)) * (np.abs(law) @ box) + UNDERFLOW
    origins = np.abs(plant.frame.origin / plant.frame.scale)[size:]
    slips[size:] += 2 * np.abs(law[size:, :size]) @ plant.misread + 4 * EPSILON * origins
    return np.asarray(slips)


def _row_errors(plant: ScaledPlant, box: Floats) -> Floats:
    """|R| times this bounds the error of R's value in doubles: one sum of products, on a state that may be off."""
    doubts = rounding(len(box)) * box
    doubts[: plant.states] += plant.misread
    return doubts


def _step_errors(plant: ScaledPlant, closed: Floats, slips: Floats, box: Floats) -> Floats:
    """|R_k| times this bounds how far R_k's value after a step, less the noise, is from R_{k+1}'s value now.

    A stage errs by at most four roundings in `shifted`, and by four in `_next_rows`. A state errs by what the plant's
    doubles miss, by what a step makes of the slips, and by one sum of products with `closed` in `_next_rows`.
    """
    relative = rounding(len(box))
    errors = relative * box
    errors[: plant.states] += plant.error + np.abs(plant.step) @ slips + relative * (np.abs(closed) @ box[: len(slips)])
    return errors


def _next_rows(rows: Floats, closed: Floats, rates: Floats) -> Floats:
    size, first = closed.shape
    following = np.zeros_like(rows)
    following[:, size:] = rows[:, size:] * (1 - rates)
    following[:, first:] += (rows[:, size:] * rates)[:, : size - first]
    following[:, :first] += rows[:, :size] @ closed
    return following


def _gathered(plant: ScaledPlant, design: TubeDesign, box: Floats, kept: list[_Block]) -> Tube:
    limits, doubts, steps, outputs = (np.concatenate([part[place] for part in kept]) for place in range(1, 5))
    order = np.argsort(outputs, kind="stable")
    places, rows, horizon, end = np.argsort(order), np.empty((len(order), len(box))), len(kept), len(order)
    while kept:  # each block is freed as it is placed
        block = kept.pop()[0]
        rows[places[end - len(block) : end]], end = block, end - len(block)
    return Tube(plant, design, box, rows, limits[order].T.copy(), doubts[order], steps[order], outputs[order], horizon)
