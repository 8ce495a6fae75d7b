"""An ellipsoid core's proof, in ball arithmetic."""

from typing import Any

import flint
import numpy as np

from dsps.compiler.algebra.enclosed import precision
from dsps.runtime.checkers.cores.forms import NoisyMap, Rows
from dsps.runtime.checkers.cores.shapes import EllipsoidCore, numbers
from dsps.runtime.checkers.cores.system import System
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats

_BITS = 256


def check_ellipsoid(core: EllipsoidCore, scale: Floats, system: System, proofs: list[Any]) -> None:
    """The core is {axes @ u : |u| <= 1}. Guards are not used."""
    if len(proofs) != len(system.steps):
        raise NotProved("the multipliers do not fit the model's modes")
    needs = Rows.joined([Rows.cube(len(scale)), system.needs, *(branch.needs for branch in system.branches)])
    with precision(_BITS):
        try:
            axes = (_balls(core.matrix) * _balls(np.diag(scale))).inv()
        except ZeroDivisionError:
            raise NotProved("the core is not bounded") from None
        for reach, offset in zip((_balls(needs.normals) * axes).tolist(), needs.offsets.tolist(), strict=True):
            if not (offset > 0 and sum(part * part for part in reach) < flint.arb(offset) ** 2):
                raise NotProved("the core leaves the safe set, or the ranges of its proof")
        for step, proof in zip(system.steps, proofs, strict=True):
            if not _keeps(axes, step, numbers(proof, "multipliers", (step.noise.shape[1] + 2,))):
                raise NotProved("the multipliers do not show that every step stays in the core")


def _keeps(axes: Any, step: NoisyMap, shares: Floats) -> bool:
    """With positive shares t that sum to at most 1, a sum of ellipsoids of shapes Q_i lies in that of sum Q_i / t_i.

    That is Cauchy and Schwarz on their support functions. The shift, and each column of noise, is a flat ellipsoid.
    """
    kept, *others = map(flint.arb, shares.tolist())
    if not ((shares > 0).all() and kept + sum(others) < 1):
        return False
    image, pushes = _balls(step.matrix) * axes, np.column_stack([step.shift, step.noise])
    weighted = flint.arb_mat(
        [[push / share for push, share in zip(row, others, strict=True)] for row in pushes.tolist()]
    )
    room = (axes * axes.transpose() - image * image.transpose() / kept - weighted * _balls(pushes.T)).tolist()
    # Sylvester: a symmetric matrix is positive definite if its leading minors are positive.
    return all(flint.arb_mat([row[:size] for row in room[:size]]).det() > 0 for size in range(1, len(room) + 1))


def _balls(matrix: Floats) -> Any:
    return flint.arb_mat(matrix.tolist())
