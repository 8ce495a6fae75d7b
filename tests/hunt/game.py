"""The oracle's model played against sampled moves: how to drive a state out, and how to prove that none can."""

import itertools
import math
import random

import numpy as np
from flint import arb, fmpq

from hunt.meaning.arithmetic import Undecided, Undefined, exact, inward, is_exact, to_float

_MOST_MOVES = 8  # for each mode, and for the controls, at the least effort
_BISECTIONS = 24
_LONGEST_ORBIT = 60
_MOST_WORK = 1200  # steps of the oracle in one search
_FEW_STATES = 3
_DEAR_STEP = 20  # a step that integrates, or has more states, counts as so many
_SETTLING_STEPS = 50
_TRAP_ROUNDS = 12
_TRAP_PIECES = {1: 64, 2: 10, 3: 4}  # along each state


def state_of(point):
    return tuple(exact(float(value)) for value in point)


def point_of(state):
    return np.array([to_float(value) for value in state])


def _middle(state):
    return tuple(value if is_exact(value) else value.mid() for value in state)


def members(inputs, generator, effort):
    """Points that are certainly in a set of inputs: all of a finite one, else its extremes and a few more."""
    ends = [inputs.choices.get(name) or inward(*inputs.ranges.get(name, [fmpq(-1), fmpq(1)])) for name in inputs.names]
    corners = [dict(zip(inputs.names, corner, strict=True)) for corner in itertools.product(*ends)]
    if inputs.is_finite:
        return corners

    def drawn(parts):
        return {
            name: generator.choice(row)
            if name in inputs.choices
            else row[0] + (row[1] - row[0]) * fmpq(generator.randint(0, parts), parts)
            for name, row in zip(inputs.names, ends, strict=True)
        }

    pool = [*corners, *(drawn(parts) for parts in ([2] * 8 + [4] * 8 + [1000] * 16) * effort)]
    held = [point for point in pool if inputs.holds(point)]
    missed = [point for point in pool if point not in held]
    pushed = [_last_member(inputs, generator.choice(held), point) for point in missed[: 6 * effort] if held]
    found = [*held, *pushed]
    extremes = [end(found, key=lambda at: at[name]) for name in inputs.names for end in (max, min) if found]
    distinct = {tuple(point.values()): point for point in (*extremes, *held[: 4 * effort], *pushed, *held[::-1])}
    return list(distinct.values())[: effort * min(_MOST_MOVES, 1 + 3 * len(inputs.names))]


def _last_member(inputs, inside, outside):
    for _ in range(_BISECTIONS):
        middle = {
            name: value if name in inputs.choices else (value + outside[name]) / 2 for name, value in inside.items()
        }
        inside, outside = (middle, outside) if inputs.holds(middle) else (inside, middle)
    return inside


class Game:
    def __init__(self, oracle, safe_states, seed, effort=1):
        self.oracle, self._random = oracle, random.Random(seed)
        self.controls = members(oracle.controls, self._random, 1)
        self.moves = [members(mode.disturbances, self._random, effort) for mode in oracle.modes]
        self.is_finite = all(mode.disturbances.is_finite for mode in oracle.modes)
        self.is_dear = len(oracle.states) > _FEW_STATES or any(mode.flow for mode in oracle.modes)
        levels = [[to_float(excess(oracle.named(state))) for excess in oracle.excesses] for state in safe_states]
        self.depths = [-min(column) or 1.0 for column in zip(*levels, strict=True)] or [1.0] * len(oracle.excesses)

    def successors(self, state, control):
        """Next states that are certainly possible, and whether that is all of them. Raises Undefined."""
        try:
            firing = self.oracle.firing(state, control)
        except Undecided:
            return [], False
        found, is_all = [], self.is_finite and None not in firing and any(firing)
        for fires, mode, moves in zip(firing, self.oracle.modes, self.moves, strict=True):
            for move in moves if fires else ():
                try:
                    found.append(self.oracle.step(mode, state, control | move))
                except Undecided:
                    is_all = False
        return found, is_all

    def harm(self, state):
        """Infinite only if the state is certainly unsafe; else about -1 deep in the safe set and 0 at its border."""
        at = self.oracle.named(state)
        try:
            excesses = [excess(at) for excess in self.oracle.excesses]
        except Undefined:
            return math.inf
        except Undecided:
            return 0.0
        if any(excess > 0 for excess in excesses):
            return math.inf
        shares = [to_float(excess) / depth for excess, depth in zip(excesses, self.depths, strict=True)]
        return min(0.0, max(shares, default=-1.0))

    def escapes(self, start, steps, width, rank=None, is_proof=False):
        """A beam search for the most harm, or the highest `rank`. It plays against a short-sighted controller.

        Unless it is to be a proof, it follows the middle of each ball, which lets it run on for longer.
        """
        beam, work = [(self.harm(start), start)], 0
        for _ in range(steps):
            if not beam or beam[0][0] == math.inf or work > _MOST_WORK:
                break
            reached = {tuple(point_of(pair[1])): pair for _, state in beam for pair in self._best_reply(state)[1]}
            if any(harm == math.inf for harm, _ in reached.values()):
                return True
            work += len(beam) * len(self.controls) * max(map(len, self.moves)) * (_DEAR_STEP if self.is_dear else 1)
            ranked = sorted(reached, key=rank or (lambda point, known=reached: known[point][0]), reverse=True)
            worst, rest = ranked[: (width + 1) // 2], ranked[(width + 1) // 2 :]
            kept = [reached[point] for point in worst + self._random.sample(rest, min(len(rest), width // 2))]
            beam = kept if is_proof else [(harm, _middle(state)) for harm, state in kept]
        return bool(beam) and beam[0][0] == math.inf

    def _best_reply(self, state):
        """The control whose worst successor is least harmful, with its successors and their harms."""
        replies = []
        for control in self.controls:
            try:
                replies.append((control, [(self.harm(after), after) for after in self.successors(state, control)[0]]))
            except Undefined:
                replies.append((control, [(math.inf, state)]))
        return min(replies, key=lambda reply: max((harm for harm, _ in reply[1]), default=0.0), default=({}, []))

    def has_closed_orbit(self, start):
        """A proof that `start` stays safe: finitely many exact states, all safe, hold every successor of each."""
        seen, waiting = {start}, [start]
        while waiting and self.controls and len(seen) <= _LONGEST_ORBIT:
            state = waiting.pop()
            try:
                found, is_all = self.successors(state, self._best_reply(state)[0])
            except Undefined:
                return False
            if not (is_all and self.oracle.is_safe(state) and all(map(is_exact, itertools.chain(*found)))):
                return False
            waiting += set(found) - seen
            seen.update(found)
        return not waiting

    def trap(self, start, radii):
        """A safe box that a constant control keeps invariant, near where a run from `start` settles; or None."""
        if self.is_dear:
            return None
        state, control = start, {}
        for _ in range(_SETTLING_STEPS):
            control, reached = self._best_reply(state)
            if not reached:
                return None
            state = _middle(self._random.choice(reached)[1])
        centre = point_of(state)
        box = np.c_[centre - radii, centre + radii]
        for _ in range(_TRAP_ROUNDS):
            if not np.isfinite(box).all() or (image := self._image(box, control)) is None:
                return None
            if (box[:, 0] < image[:, 0]).all() and (image[:, 1] < box[:, 1]).all():
                return box
            box = np.c_[np.minimum(box[:, 0], image[:, 0]), np.maximum(box[:, 1], image[:, 1])]
            box += np.diff(box) * [-0.1, 0.1]
        return None

    def _image(self, box, control):
        """A box around all successors, if the box is certainly safe and every step certainly defined."""
        images = []
        for cell in itertools.product(*(_pieces(*map(exact, side), _TRAP_PIECES[len(box)]) for side in box)):
            try:
                firing = self.oracle.firing(cell, control)
                modes = [mode for mode, fires in zip(self.oracle.modes, firing, strict=True) if fires is not False]
                images += [self.oracle.step(m, cell, control | move) for m in modes for move in _cover(m.disturbances)]
            except (Undefined, Undecided):
                return None
            if not (modes and self.oracle.is_safe(cell)):
                return None
        ends = np.array([[(float(arb(value).lower()), float(arb(value).upper())) for value in row] for row in images])
        return np.nextafter(np.c_[ends[:, :, 0].min(axis=0), ends[:, :, 1].max(axis=0)], [-np.inf, np.inf])


def _pieces(low, high, count):
    cuts = [arb(low + (high - low) * fmpq(index, count)) for index in range(count + 1)]
    return [left.union(right) for left, right in itertools.pairwise(cuts)]


def _cover(inputs):
    """Balls that together hold the set."""
    sides = [inputs.choices.get(name) or _pieces(*inputs.ranges.get(name, (-1, 1)), 1) for name in inputs.names]
    return [dict(zip(inputs.names, move, strict=True)) for move in itertools.product(*sides)]
