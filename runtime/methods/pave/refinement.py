"""How much finer the next cells are: by what the gap needs, what the last lattices cost, and the time left."""

import math
from typing import NamedTuple

from dsps.runtime.numerics.program import CONTROLS, FIRST_AXIS, LAST_AXIS, IntervalCode
from dsps.runtime.support.budget import Budget

_STRIDE_COST = 4.0  # each lattice costs about so many times the one before, so the last one is most of the work
_SMALL_WORK = 2**14  # lookups; below this, a lattice's cost is all overhead
_MOST_GROWTH = 2.2  # for one halving, where the whole gap is worn away cell by cell, in ever more sweeps
_MARGIN = 1.03  # on the gap, since to fall just short of it costs a whole lattice more
_CAUTION = 1.08  # on a forecast, and again for each halving, since an inner set that is cut short is lost
_OUTER_COSTS = 0.5, 2.0  # the least and the most that the outer set is expected to take, beside the inner one


def seconds_of(program: IntervalCode, nodes: int, lookups: int) -> float:
    """Of counted work, for one batch."""
    has_controls = program.spaces[CONTROLS, LAST_AXIS] > program.spaces[CONTROLS, FIRST_AXIS]
    each = (1.9e-8 if has_controls else 1.2e-8) * math.sqrt(len(program.spaces) - 1)  # by the number of modes
    each += (
        2e-10 * (len(program.code) + len(program.flows.program.code)) if program.flows else 1.5e-10 * len(program.code)
    )
    return 2.5e-4 + 5e-7 * nodes + each * lookups


class Cost(NamedTuple):
    """Of an inner set."""

    depth: int
    work: int
    seconds: float


class Refinement:
    def __init__(self, size: int, budget: Budget) -> None:
        self._size, self._budget = size, budget
        self._costs: list[Cost] = []
        self._outer_cost = 1.0

    def note(self, inner: Cost, outer_seconds: float) -> None:
        self._costs.append(inner)
        self._outer_cost = min(max(outer_seconds / inner.seconds, _OUTER_COSTS[0]), _OUTER_COSTS[1])

    def next_depth(self, depth: int, excess: float) -> int:
        """`excess` is the gap over its target. Strides are laid back from the last lattice, so that is a full one."""
        stride = max(round(math.log(_STRIDE_COST, self._growth())), 1)
        ahead = math.ceil(self._size * math.log2(excess * _MARGIN))  # the gap halves when every side does
        seconds = self._budget.seconds_left / (1 + self._outer_cost)
        if self.deepest_within(seconds) > depth + stride + 1:
            seconds /= 1 + 1 / _STRIDE_COST  # for the strides on the way
        ahead = int(min(ahead, self.deepest_within(seconds) - depth))
        if ahead > 2 * stride:
            return depth + stride
        return depth + max(ahead - stride if ahead > stride + 1 else ahead, 1)

    def after_delay(self, depth: int) -> int:
        """In place of a depth at which the outer set took longer than was forecast, as the inner one then would."""
        return (self._costs[-1].depth + depth + 1) // 2 if self._costs else depth

    def deepest_within(self, seconds: float) -> float:
        """The depth of the finest inner set that should take no longer."""
        if not self._costs or self._costs[-1].work < _SMALL_WORK or seconds == math.inf:
            return math.inf
        last = self._costs[-1]
        return last.depth + math.floor(
            math.log(max(seconds, 1e-9) / (_CAUTION * last.seconds), _CAUTION * self._growth())
        )

    def seconds_for(self, depth: int) -> float:
        """What an inner set should take."""
        if not self._costs or self._costs[-1].work < _SMALL_WORK:
            return 0.0
        return float(
            _CAUTION * self._costs[-1].seconds * (_CAUTION * self._growth()) ** (depth - self._costs[-1].depth)
        )

    def _growth(self) -> float:
        """Of the work, for one halving. At the least it follows the border."""
        least = float(2 ** max((self._size - 1) / self._size, 0.4))
        if len(self._costs) < 2 or self._costs[-2].work < _SMALL_WORK:
            return max(least, float(2 ** min(0.75, self._size / 2)))
        before, last = self._costs[-2:]
        return float(min(max((last.work / before.work) ** (1 / (last.depth - before.depth)), least), _MOST_GROWTH))
