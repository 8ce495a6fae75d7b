"""The directions in which a set of boxes reaches to infinity.

Lemma. Let nothing read a state, so that a shift along it commutes with every step, and let no such shift in one
direction make a safe state unsafe. Then the inputs that suit a box suit all its shifts that way. So the boxes stand for
those shifts too, and an image that passes the last of them may be moved back.
"""

import numpy as np

from dsps.compiler.algebra.conditions import as_comparisons, comparisons, symbols_in
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import Motion
from dsps.runtime.support.arrays import Flags


def endless_sides(model: Model) -> Flags:
    """(n, 2): whether the lemma holds down each state, and up it. Only a window has such sides."""
    safe, sides = model.safe, np.zeros((len(model.states), 2), dtype=bool)
    if safe.window is None:
        return sides
    anywhere = np.full((1, len(sides)), np.inf)
    space, atoms = Boxes(safe.symbols, -anywhere, anywhere), list(comparisons(as_comparisons(safe.condition)))
    for axis in Motion(model).unread - {each.axis for each in model.periodic}:
        if safe.symbols[axis] not in symbols_in(safe.defined_when):
            slopes = np.array([space.slope(atom.expr, safe.symbols[axis]) for atom in atoms]).reshape(-1, 2)
            sides[axis] = (slopes[:, 0] >= 0).all(), (slopes[:, 1] <= 0).all()
    return sides
