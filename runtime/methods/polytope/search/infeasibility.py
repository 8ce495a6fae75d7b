"""Why a model with no guards has no invariant polytope, where that can be proved."""

from fractions import Fraction

import flint
import numpy as np

from dsps.compiler.algebra.enclosed import precision
from dsps.compiler.algebra.simplex import Simplex
from dsps.compiler.targets.affine import AffineSystem, Map
from dsps.runtime.checkers.polytope.rows import matrix_of

_SUSPECTS = 4  # maps whose eigenvalues are certified; missing an unstable one only loses the explanation
_SQUARINGS, _BITS = 48, 256  # enough to tell a root of 1 + 1e-12 from 1
_MOST_ENTRIES = 600  # of an exact linear program that stays quick


def unstable_eigenvalue(system: AffineSystem) -> float | None:
    """The size of an eigenvalue that is proved to be above 1, of a step that nothing can counter.

    Under that step alone, the states with bounded runs lie in a proper affine subspace, which has no volume.
    """
    if system.has_controls or system.open_sides:
        return None
    radii = {
        step: np.abs(np.linalg.eigvals(matrix_of(step, system.states)[:, :-1])).max()
        for branch in system.branches
        for step in branch.maps
    }
    # Doubles only pick the suspects: they can put a repeated root far from its place.
    suspects = sorted((step for step in radii if radii[step] > 1), key=lambda step: -radii[step])[:_SUSPECTS]
    return next(filter(None, (_largest_root_above_one(step, system.states) for step in suspects)), None)


def _largest_root_above_one(step: Map, states: int) -> float | None:
    entries = [[column.get(axis, 0) for axis in range(states)] for column in map(dict, step.columns[:states])]
    if step.error:
        return _enclosed_root_above_one(step, entries)
    matrix = flint.fmpz_mat(entries)
    sizes = [abs(root) / step.denominator for root, _ in matrix.charpoly().complex_roots()]
    return max((float(size) for size in sizes if size > 1), default=None)  # Arb compares true only if it is certain


def _enclosed_root_above_one(step: Map, columns: list[list[int]]) -> float | None:
    """With no eigenvalue above 1 in size, the trace of each power is at most the number of states."""
    errors, states = dict(step.error), len(columns)
    with precision(_BITS):
        balls = [[flint.arb(value, errors.get(axis, 0)) for axis, value in enumerate(column)] for column in columns]
        power = flint.arb_mat(balls) / step.denominator
        for _ in range(_SQUARINGS):
            if abs(power.trace()) > states:
                return float(np.abs(np.linalg.eigvals(matrix_of(step, states)[:, :-1])).max())
            power *= power
    return None


def is_noise_to_blame(system: AffineSystem) -> bool:
    """Whether, with the disturbances that only add at zero, every step would hold one safe state fixed."""
    maps = [step for branch in system.branches for step in branch.maps]
    rows = [*system.safe, *system.inputs]
    is_large = (len(rows) + 2 * len(maps) * system.states) * system.size > _MOST_ENTRIES
    if is_large or system.curved or not any(step.noise for step in maps):
        return False
    planes = [(*row.normal, -row.offset) for row in rows]
    for step in maps:
        for axis in range(system.states):
            change = [dict(column).get(axis, 0) for column in step.columns]
            change[axis] -= step.denominator
            planes += [tuple(change), tuple(-value for value in change)]
    exact = [(tuple(map(Fraction, plane[:-1])), Fraction(plane[-1])) for plane in planes]
    return Simplex(exact, system.size).is_feasible
