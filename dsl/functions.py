"""The language's functions of one number. All that dsps knows of one is its entry here.

From the entries come the nodes of expressions, the steps of tapes, the enclosures of the checkers and of the searches,
and the C. A formula is in Python's syntax and may call these functions. In it, `x` is the argument and `y` the value.
"""

import math
from typing import NamedTuple

_WHOLE_LINE = (-math.inf, math.inf)


class Curvature(NamedTuple):
    """Formulas, which may also read the slope `s`. The bounds hold for arguments up to `farthest` in size."""

    here: str  # the second derivative
    most: str  # bounds its size
    most_change: str  # bounds the size of the third derivative


class Function(NamedTuple):
    """It is monotone, but for its crests or poles. It is convex or concave, unless it has a `bend` or is a `quotient`.

    Inside its domain it is smooth. Only `abs` is neither monotone nor smooth, and each arithmetic has code for it.
    In doubles, the slope's formula may err by four times the maths library's relative error, of its size. With a
    `bend` that may be of 1 + its size, which lets terms cancel.
    """

    slope: str
    exact: tuple[int, int]  # an argument, and the value there, which every maths library gives exactly
    values: tuple[float, float] = _WHOLE_LINE  # bounds them
    domain: tuple[float, float] = _WHOLE_LINE
    has_ends: bool = False  # whether it is defined at the finite ends of its domain
    crest: float | None = None  # in turns of 2 pi; half a turn on is a trough
    pole: float | None = None  # in turns; half a turn on is another
    quotient: tuple[str, str] | None = None  # of two other functions, which is undefined where the second is 0
    bend: Curvature | None = None
    in_numpy: str | None = None  # its name there and in numexpr, if that is not its word, as it is in C and in Arb

    @property
    def is_partial(self) -> bool:
        return self.domain != _WHOLE_LINE or self.pole is not None


ELEMENTARY = {
    "sin": Function("cos(x)", (0, 0), values=(-1.0, 1.0), crest=0.25, bend=Curvature("-y", "1.0", "1.0")),
    "cos": Function("-sin(x)", (0, 1), values=(-1.0, 1.0), crest=0.0, bend=Curvature("-y", "1.0", "1.0")),
    "tan": Function("1 + y * y", (0, 0), pole=0.25, quotient=("sin", "cos")),
    "exp": Function("y", (0, 1), values=(0.0, math.inf)),
    "log": Function("1 / x", (1, 0), domain=(0.0, math.inf)),
    "sqrt": Function("1 / (2 * y)", (0, 0), values=(0.0, math.inf), domain=(0.0, math.inf), has_ends=True),
    "abs": Function("sign(x)", (0, 0), values=(0.0, math.inf)),
    "tanh": Function("1 - y * y", (0, 0), values=(-1.0, 1.0), bend=Curvature("-2 * s * y", "0.77", "2.0")),
    "atan": Function("1 / (1 + x * x)", (0, 0), bend=Curvature("-2 * s * (x * s)", "0.77", "2.0"), in_numpy="arctan"),
}
NUMPY_NAMES = {word: function.in_numpy or word for word, function in ELEMENTARY.items()}
