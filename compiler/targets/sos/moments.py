"""The mean of each monomial over a set: the program's objective, up to the set's volume."""

import math
from fractions import Fraction

import numpy as np

from dsps.compiler.algebra.polynomials import Monomial
from dsps.compiler.algebra.quadrics import as_ellipsoid
from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.parts import Region
from dsps.compiler.targets.sos.bases import Basis

_SAMPLES = 2**15


def ball_means(monomials: Basis, squared_radii: list[Fraction]) -> tuple[Fraction, ...]:
    """Exact, over an ellipsoid along the axes and about the origin (Folland, 2001)."""

    def mean(monomial: Monomial) -> Fraction:
        if any(exponent % 2 for exponent in monomial):
            return Fraction(0)
        size = len(monomial)
        parts = (
            math.prod(range(1, e, 2)) * square ** (e // 2) for e, square in zip(monomial, squared_radii, strict=True)
        )
        return Fraction(math.prod(parts), math.prod(range(size + 2, size + sum(monomial) + 1, 2)))

    return tuple(map(mean, monomials))


def safe_means(monomials: Basis, safe: Region, scaling: Scaling) -> tuple[Fraction, ...]:
    """Exact over a box or an upright ellipsoid, and otherwise sampled. No proof rests on these."""
    size = len(safe.box)
    shape = as_ellipsoid(safe.constraints[0].expr, safe.symbols) if len(safe.constraints) == 1 else None
    if shape and shape.centre == scaling.centre and not any(any(row[:i]) for i, row in enumerate(shape.shape)):
        return ball_means(monomials, [shape.level * shape.inverse[i][i] / scaling.radius[i] ** 2 for i in range(size)])
    if not safe.is_box:
        # PCG64's raw stream is fixed across numpy versions, which keeps the output the same.
        unit = np.random.PCG64(0).random_raw((_SAMPLES, size)) / 2.0**63 - 1
        points = np.array(scaling.centre, dtype=float) + unit * np.array(scaling.radius, dtype=float)
        unit = unit[Boxes(safe.symbols, points, points).truth(safe.condition).surely]
        if len(unit) >= 200:
            return tuple(Fraction(f"{np.prod(unit**monomial, axis=1).mean():.9f}") for monomial in monomials)
    return tuple(Fraction(all(e % 2 == 0 for e in m), math.prod(e + 1 for e in m)) for m in monomials)
