"""The part of a funnel's set that can be written as `A x <= b`."""

import itertools
from dataclasses import replace

import numpy as np

from dsps.runtime.methods.funnel.capture_basin import CaptureBasin, largest_box
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.sampling.inputs import inward
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_FIRST_SHARES = (1e-3, 1e-5, 1e-7)  # of the widths
_CLEAR = 0.05  # likewise
_GROWTHS = (8, 8, 4, 2, 2)
_SPARE = 0.9  # so that another machine's last digits do not matter


def explicit_part(basin: CaptureBasin) -> tuple[Floats, Floats]:
    """With none, the one row 0 x <= -1."""
    size, box = len(basin.widths), basin.safe_box
    if basin.cores and (halfspaces := basin.cores[0].halfspaces()):
        return halfspaces
    if box is None and basin.paving is not None:
        hull = np.c_[basin.paving[:, :, 0].min(axis=0), basin.paving[:, :, 1].max(axis=0)]
        box = hull if basin.union.covers(*hull.T[:, None])[0] else largest_box(basin.paving)
    if box is None:
        return np.zeros((1, size)), np.array([-1.0])
    return np.vstack([np.eye(size), -np.eye(size)]), np.r_[box[:, 1], -box[:, 0]]


def holds_box(basin: CaptureBasin, box: Floats, budget: Budget | None = None) -> bool:
    """With no manoeuvre, whose search may end otherwise on another machine."""
    laws = range(max(len(basin.laws), 1))
    return bool((box[:, 0] <= box[:, 1]).all() and basin.funnel.follow(box.T[:1], box.T[1:], budget, laws).is_proved[0])


def with_safe_box(dynamics: Dynamics, basin: CaptureBasin, budget: Budget) -> CaptureBasin:
    """Where the first core has no explicit form: a box about its rest, grown along each state in turn."""
    if not basin.cores or basin.cores[0].halfspaces() or basin.paving is not None:
        return basin
    rest, limits = basin.cores[0].rest, np.column_stack(inward(dynamics.measured.window or basin.model.safe.limits))
    for each in basin.model.periodic:
        limits[each.axis] = each.inner

    low, high = np.minimum(limits[:, 0], rest), np.maximum(limits[:, 1], rest)
    # Beside a limit such as v >= 0, a corner of each box about the rest may be lost, so the second stands off it.
    clear = rest + _CLEAR * basin.widths * ((rest == low) * 1.0 - (rest == high))

    def box_of(centre: Floats, halves: Floats) -> Floats:
        return np.asarray(np.clip(centre[:, None] + halves[:, None] * [-1, 1], low[:, None], high[:, None]))

    for centre, share in (*itertools.product((rest, clear), _FIRST_SHARES), (rest, 0.0)):
        if holds_box(basin, box_of(centre, halves := share * basin.widths), budget):
            break
    else:
        return basin
    for growth in _GROWTHS:
        for factors in np.where(np.eye(len(halves)), growth, 1):
            halves = halves * factors if holds_box(basin, box_of(centre, halves * factors), budget) else halves
    spare = box_of(centre, _SPARE * halves)
    box = spare if holds_box(basin, spare) else box_of(centre, halves)
    return replace(basin, safe_box=box, core_volume=Volume(float(np.diff(box).prod())))
