"""The check of a stopping core: a controller under which some states die away, and the others then stay where they are.

Let z be the decaying states, y = W z their coordinates, and p the others. Let every state with z = 0 be at rest, but
for those of p that drift. Let the step's slopes along y, all over a domain and |y| <= 1, have row sums of at most r < 1
for y, and of at most L for p.

Lemma. By the mean value theorem, |y| shrinks by r each step, so p never gets farther than L |y| / (1 - r) from where
its drift alone would take it. That holds while p stays in the domain, and so forever if all that box lies in it.
A coordinate that is not negative stays so if its slopes are not, and if it has none along those of either sign. That
keeps a limit such as v >= 0, which no rounded enclosure could.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import all_of
from dsps.compiler.algebra.flows import FLOW
from dsps.compiler.algebra.functions import call, substitute, to_rational
from dsps.compiler.intervals.arithmetic import round_down, round_up
from dsps.compiler.intervals.ranges import Boxes, bisect, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import Motion, vanishes, written_changes
from dsps.compiler.model.parts import limits_of, with_columns
from dsps.runtime.checkers.backups import BackupLaw, is_allowed, under
from dsps.runtime.checkers.cores.shapes import axes_of, exact_inverse, listed, numbers
from dsps.runtime.checkers.seams import before_wrapping
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats, Integers, require_type

DECAYS, STAYS, DRIFTS = range(3)  # what a state does
KEEPS_NOTHING, KEEPS_REST, KEEPS_SIGNS = range(3)  # what the input for z = 0 does: keep z = 0, or each one-sided sign

_HALVINGS = (0, 4, 8)  # of the domain, until its slopes are narrow enough

Range = tuple[Fraction, Fraction]


class StoppingSet(NamedTuple):
    """Each array has a row for each state."""

    roles: Integers
    normals: Floats  # the nearest doubles to W
    is_one_sided: Integers
    travels: Floats  # (n, 2): for |y| = 1, how far each state may ever get from 0 if it decays, and else from its place
    domain: Floats
    drift_rates: list[Expr]  # at rest: the least and the greatest of each drifting state, in turn
    coasting: int
    coast_inputs: Floats  # NaN for a control that may have any value


class StoppingShape(NamedTuple):
    """As it is saved."""

    decaying: list[int]
    basis: Floats  # z = basis @ y
    is_one_sided: list[bool]
    domain: Floats


def shape_of_stop(saved: dict[str, Any], states: int) -> StoppingShape:
    """Raises ValueError if it is damaged. An end of the domain that is None is infinite."""
    decaying, sides = axes_of(saved, "decaying", states), listed(saved, "one_sided")
    basis = numbers(saved.get("basis"), "basis", (len(decaying),) * 2) if decaying else np.empty((0, 0))
    for side in sides:
        require_type(side, "one_sided", bool)
    if len(sides) != len(decaying):
        raise ValueError("`one_sided` does not fit the core")
    ends = [listed(saved, name) for name in ("low", "high")]
    finite = [numbers([0 if end is None else end for end in side], "domain", (states,)) for side in ends]
    missing = [[end is None for end in side] for side in ends]
    return StoppingShape(decaying, basis, sides, np.where(missing, [[-np.inf], [np.inf]], finite).T)


def stopping_set(model: Model, law: BackupLaw | None, shape: StoppingShape) -> StoppingSet:
    """Raises NotProved unless the lemma's premises hold. It leaves the box about a state's future to the funnel."""
    with np.errstate(all="ignore"):
        return _StoppingCheck(model, law, shape).stopping_set()


def rest_rates(model: Model, inputs: Mapping[Expr, Expr], decaying: Sequence[int]) -> dict[int, list[Expr]]:
    """Under each mode, of the states that move although z = 0. Raises NotProved if z itself does.

    An input is held while such a state flows on. So within a rate it is a new symbol, and cancels nothing.
    """
    symbols, moving = model.safe.symbols, set[int]()
    at_rest = {symbols[axis]: sympy.S.Zero for axis in decaying}
    laws = {control: substitute(law, dict(inputs)) for control, law in model.plant.laws.items()} | dict(inputs)
    held = {control: substitute(value, at_rest) for control, value in laws.items()}
    while True:
        later = {symbols[axis]: sympy.Dummy() for axis in moving}
        rates = []
        for mode in model.plant.modes:
            flowed = {symbols[axis]: later[symbols[axis]] for axis in moving & set(mode.flowing)}
            values = at_rest | flowed | held
            rates.append([substitute(change, values) for change in written_changes(model, mode)])
        found = {axis for axis in range(len(symbols)) if not all(vanishes(own[axis]) for own in rates)}
        if found & set(decaying):
            raise NotProved("the plant is not at rest where its decaying states are 0")
        if found <= moving:
            break
        moving |= found
    unknown, either_way = (*later.values(), sympy.zoo, sympy.nan), [-sympy.S.One, sympy.S.One]
    return {
        axis: either_way if any(own[axis].has(*unknown) for own in rates) else [own[axis] for own in rates]
        for axis in moving
    }


class _StoppingCheck:
    def __init__(self, model: Model, law: BackupLaw | None, shape: StoppingShape) -> None:
        self._model, self._law, self._shape, self._symbols = model, law, shape, model.safe.symbols
        self._controls = [control.symbol for control in model.control_variables]
        self._basis = [list(map(Fraction, row)) for row in shape.basis.tolist()]
        self._inverse = exact_inverse(shape.basis)
        self._cube = [(Fraction(0 if is_one_sided else -1), Fraction(1)) for is_one_sided in shape.is_one_sided]
        self._at_rest = {self._symbols[axis]: sympy.S.Zero for axis in shape.decaying}
        self._periodic = {each.axis: each.outer for each in model.periodic}
        if self._periodic.keys() & set(shape.decaying):
            raise NotProved("a periodic state cannot decay")

    def stopping_set(self) -> StoppingSet:
        model, shape, size = self._model, self._shape, len(self._symbols)
        for region, own in with_columns(model.controls):
            box = self._law.saturation[own] if self._law else None
            if box is None or not is_allowed(region, box) or (region.values and box[0, 0] != box[0, 1]):
                raise NotProved(f"the stopping controller is not shown to keep `{region.variables[0].name}` in its set")
        inputs = dict(zip(self._controls, self._law.unclipped(model) if self._law else (), strict=True))
        rates, motion = rest_rates(model, inputs, shape.decaying), Motion(under(model, inputs))
        slopes = self._slopes(inputs, must_contract=True)
        rest = 1 - self._contraction(slopes)
        travels, normals, sides = np.zeros((size, 2)), np.zeros((size, size)), np.zeros(size, np.int32)
        for axis in range(size):
            low, high = self._on_cube(slopes[axis])
            travels[axis] = round_down(low / rest), round_up(high / rest)
        for row, axis in enumerate(shape.decaying):
            travels[axis] = self._span(row)
            normals[axis, shape.decaying], sides[axis] = list(map(float, self._inverse[row])), shape.is_one_sided[row]
        if not (np.isfinite(travels).all() and (np.abs(normals[normals != 0]) > 1e-280).all()):
            raise NotProved("the stopping core is beyond the doubles")
        domain = shape.domain.copy()
        open_loop = Motion(model)
        unread = motion.unread & open_loop.unread  # coasting frees controls, and so the guards that they shut
        domain[[*shape.decaying, *self._periodic, *unread]] = -np.inf, np.inf
        drifting = [axis for axis in sorted(rates) if axis not in open_loop.ranged]
        roles = [DECAYS if axis in shape.decaying else DRIFTS if axis in drifting else STAYS for axis in range(size)]
        ends = [call(word, *rates[axis]) for axis in drifting for word in ("min", "max")]
        return StoppingSet(np.array(roles, np.int32), normals, sides, travels, domain, ends, *self._coasting(inputs))

    def _slopes(self, inputs: Mapping[Expr, Expr], must_contract: bool) -> list[list[Range]]:
        """Of each next state along each coordinate. A control with no input may have any value."""
        closed = under(self._model, inputs)
        motion = Motion(closed)
        low, high = self._box(motion.unread)
        order = [axis for axis in range(len(self._symbols)) if 0 < high[0, axis] - low[0, axis] < np.inf]
        failure = NotProved("the decaying states are not shown to shrink")
        for halvings in _HALVINGS if order else (0,):
            while len(low) < 2**halvings:
                low, high = bisect(low, high, np.full(len(low), order[(len(low).bit_length() - 1) % len(order)]))
            try:
                slopes = self._slopes_on(closed, motion, Boxes(self._model.symbols, low, high), inputs, must_contract)
                if self._keeps_signs(slopes) and (not must_contract or self._contraction(slopes) < 1):
                    return slopes
            except NotProved as refusal:
                failure = refusal
        raise failure

    def _box(self, unread: set[int]) -> tuple[Floats, Floats]:
        """No slope depends on an unread state, so one value of it stands for all."""
        box = self._shape.domain.copy()
        for axis, ends in self._periodic.items():
            box[axis] = ends
        box[list(unread)] = 0.0
        for row, axis in enumerate(self._shape.decaying):
            box[axis] = self._span(row)
        least, most = outward(limits_of((*self._model.controls, *self._model.disturbances)))
        return np.r_[box[:, 0], least][None], np.r_[box[:, 1], most][None]

    def _slopes_on(
        self, closed: Model, motion: Motion, boxes: Boxes, inputs: Mapping[Expr, Expr], must_fit: bool
    ) -> list[list[Range]]:
        finite = {region.symbols[0] for region in self._model.controls if region.values}
        for control, (least, most) in zip(inputs, self._law.saturation if self._law and must_fit else (), strict=False):
            low, high = boxes.tight(inputs[control])
            if control not in finite and not ((least <= low) & (high <= most)).all():
                raise NotProved("the stopping controller may saturate")
        guards = [boxes.truth(mode.guard) for mode in closed.modes]
        modes = [mode for mode, guard in zip(closed.modes, guards, strict=True) if guard.possibly.any()]
        is_covered = closed.is_covered or np.logical_or.reduce([guard.surely for guard in guards]).all()
        defined = all_of([closed.guards_defined_when, *(mode.defined_when for mode in modes)])
        if not (modes and is_covered and boxes.truth(defined).surely.all()):
            raise NotProved("a step from the stopping core may be undefined")
        slopes = []
        for axis, updates in enumerate(zip(*(before_wrapping(mode.updates) for mode in modes), strict=True)):
            ends = [boxes.natural(update) for update in updates if update.func is FLOW]
            row = [[boxes.slope(update, self._symbols[other]) for update in updates] for other in self._shape.decaying]
            if not all(np.isfinite(each).all() for each in itertools.chain(ends, *row)):
                raise NotProved("the plant has no bounded slope near rest")
            along_z = [
                (Fraction(np.min(own)), Fraction(np.max(own))) if other in motion.influences(axis) else _ZERO
                for other, own in zip(self._shape.decaying, row, strict=True)
            ]
            slopes.append([_dot(column, along_z) for column in zip(*self._basis, strict=True)])
        return slopes

    def _of_coordinates(self, slopes: list[list[Range]]) -> list[list[Range]]:
        columns = list(zip(*(slopes[axis] for axis in self._shape.decaying), strict=True))
        return [[_dot(row, column) for column in columns] for row in self._inverse]

    def _contraction(self, slopes: list[list[Range]]) -> Fraction:
        sums = [sum(max(-low, high) for low, high in row) for row in self._of_coordinates(slopes)]
        return Fraction(max(sums, default=0))

    def _keeps_signs(self, slopes: list[list[Range]]) -> bool:
        rows = zip(self._of_coordinates(slopes), self._shape.is_one_sided, strict=True)
        return all(self._on_cube(row)[0] >= 0 for row, is_one_sided in rows if is_one_sided)

    def _on_cube(self, slopes: Sequence[Range]) -> Range:
        products = [[a * b for a in slope for b in side] for slope, side in zip(slopes, self._cube, strict=True)]
        return Fraction(sum(map(min, products))), Fraction(sum(map(max, products)))

    def _span(self, row: int) -> tuple[float, float]:
        low, high = _dot(self._basis[row], self._cube)
        return round_down(low), round_up(high)

    def _coasting(self, inputs: Mapping[Expr, Expr]) -> tuple[int, Floats]:
        """What is kept by the input for z = 0, if that is a double. The controls that do not brake are left free."""
        at_rest = {control: substitute(value, self._at_rest) for control, value in inputs.items()}
        braking = {control: at_rest[control] for control, value in inputs.items() if not value.is_Rational}
        for held in (braking, at_rest) if any(self._shape.is_one_sided) else ():
            if not all(value.is_Rational and to_rational(float(value)) == value for value in held.values()):
                continue
            values = np.array([float(held.get(control, math.nan)) for control in self._controls])
            two_sided = _StoppingCheck(self._model, None, self._shape._replace(is_one_sided=[False] * len(self._cube)))
            for keeps, check in ((KEEPS_SIGNS, self), (KEEPS_REST, two_sided)):
                try:
                    rest_rates(self._model, held, self._shape.decaying)
                    check._slopes(held, must_contract=False)
                except NotProved:
                    continue
                return keeps, values
        return KEEPS_NOTHING, np.zeros(len(self._controls))


_ZERO = Fraction(0), Fraction(0)


def _dot(weights: Sequence[Fraction], ranges: Sequence[Range]) -> Range:
    products = [(weight * low, weight * high) for weight, (low, high) in zip(weights, ranges, strict=True)]
    return Fraction(sum(map(min, products))), Fraction(sum(map(max, products)))
