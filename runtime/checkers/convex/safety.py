"""Whether a bounded convex set lies in the safe set."""

from collections.abc import Callable, Sequence

import flint
import numpy as np

from dsps.compiler.algebra.conditions import Inequality
from dsps.compiler.algebra.enclosed import precision
from dsps.compiler.intervals.ranges import Boxes, bisect
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine.sets import plane_of
from dsps.runtime.checkers.convex.balls import Balls, total
from dsps.runtime.checkers.convex.facets import both_ways
from dsps.runtime.checkers.convex.plant import BITS, arb_of
from dsps.runtime.support.arrays import Floats

Fence = Callable[[Sequence[int]], tuple[Floats, Floats]]  # rows that hold the set, to bound its shadow on some states

_DIRECTIONS = 512
_MOST_BOXES, _MOST_ENTRIES, _MOST_SPLITS = 2**15, 2**22, 80


class SafeSet:
    def __init__(self, model: Model) -> None:
        self._symbols, size = model.safe.symbols, len(model.states)
        planes = {h: plane_of(h.expr, self._symbols) for h in model.safe.constraints}
        self.curved = [h for h, plane in planes.items() if not plane]
        with precision(BITS):
            rows = [[*unit, 0] for unit in both_ways(size).tolist()]
            rows += [list(map(arb_of, plane)) for plane in planes.values() if plane]
            table = Balls.of_arb(flint.arb_mat(rows))
        self.directions = table[:, :-1]  # each state both ways, and then each plane's normal
        self._constants = table.high[2 * size :, -1]

    def holds(self, supports: Floats, fence: Fence) -> bool:
        """`supports` bound the set along `directions`. False says only that it is not proved."""
        size = len(self._symbols)
        low, high = -supports[size : 2 * size], supports[:size]
        return bool((total(supports[2 * size :], self._constants) <= 0).all()) and all(
            self.holds_curved(constraint, low, high, fence) for constraint in self.curved
        )

    def holds_curved(self, constraint: Inequality, low: Floats, high: Floats, fence: Fence) -> bool:
        """Halves the set's box until each part meets the constraint, or is beyond the fence."""
        axes = [axis for axis, symbol in enumerate(self._symbols) if symbol in constraint.expr.free_symbols]
        normals, offsets = fence(axes)
        cut = sorted({*axes, *np.flatnonzero(normals.any(axis=0)).tolist()})
        low, high = low[None], high[None]
        for split in range(_MOST_SPLITS):
            is_open = ~Boxes(self._symbols, low, high).truth(constraint).surely
            middles = low / 2 + high / 2
            is_unsafe = ~Boxes(self._symbols, middles, middles).truth(constraint).possibly
            for rows in np.array_split(np.flatnonzero(is_open), len(low) * len(offsets) // _MOST_ENTRIES + 1):
                least = (Balls.between(low[rows], high[rows]) @ Balls.exact(normals.T)).low
                is_open[rows] = ~(least > offsets).any(axis=1)
                if (middles[rows[is_unsafe[rows]]] @ normals.T <= offsets).all(axis=1).any():
                    return False
            if not 0 < is_open.sum() <= _MOST_BOXES:
                return not is_open.any()
            low, high = bisect(low[is_open], high[is_open], np.full(is_open.sum(), cut[split % len(cut)]))
        return False


def spread_directions(shape: Floats, axes: Sequence[int]) -> Floats:
    """Over those states alone, and even for the shadow of `shape` times a ball. Any directions would be sound."""
    even = np.random.RandomState(0).standard_normal((_DIRECTIONS, len(axes)))  # numpy never changes this stream
    directions = np.zeros((_DIRECTIONS, len(shape)))
    directions[:, axes] = np.linalg.solve(np.linalg.qr(shape[list(axes)].T, mode="r"), even.T).T
    return directions
