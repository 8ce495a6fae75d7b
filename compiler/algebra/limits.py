"""Boxes with exact ends, and limits, whose ends may be infinite."""

import math
from fractions import Fraction

Box = tuple[tuple[Fraction, Fraction], ...]
End = Fraction | float  # a float only if it is infinite
Limits = tuple[tuple[End, End], ...]

WHOLE_LINE: tuple[End, End] = (-math.inf, math.inf)


class Unbounded(Exception):
    def __init__(self, axis: int, side: str) -> None:
        self.axis, self.side = axis, side


def is_bounded(limits: Limits) -> bool:
    return all(isinstance(end, Fraction) for side in limits for end in side)


def as_box(limits: Limits) -> Box:
    """Raises Unbounded."""
    box = []
    for axis, (low, high) in enumerate(limits):
        if not (isinstance(low, Fraction) and isinstance(high, Fraction)):
            raise Unbounded(axis, "upper" if isinstance(low, Fraction) else "lower")
        box.append((low, high))
    return tuple(box)


def faces(limits: Limits) -> list[tuple[tuple[Fraction, ...], Fraction]]:
    """Each finite end, as `slopes . x + constant <= 0`."""
    return [
        (tuple(Fraction(side if other == axis else 0) for other in range(len(limits))), -side * end)
        for axis, ends in enumerate(limits)
        for side, end in zip((-1, 1), ends, strict=True)
        if isinstance(end, Fraction)
    ]
