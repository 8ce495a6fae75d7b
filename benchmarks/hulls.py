"""Controlled sets beside an unproved iteration on Qhull's hulls, and the linear chain under LQR.

`--all` adds the slow rows: the largest triple integrator, and the chain of 100 states.
"""

import sys
import tempfile
from pathlib import Path

from common import row, table, timed
from scipy.spatial import ConvexHull
from support.hulls import chain_under_lqr, integrators, plain_hull_iteration

import dsps
from dsps.compiler.targets.affine import affine_system
from dsps.compiler.targets.affine.form import affine_form_of
from dsps.runtime.checkers.polytope.rows import preimage

AWKWARD = (1234.5, 317.3, 98.1)
PLANTS = {
    "height, 100 Hz": integrators(0.01, (1.25, 5), 5),
    "height, 100 Hz, with wind": integrators(0.01, (1.25, 5), 5, 0.7),
    "height, 1 kHz": integrators(0.001, (1.25, 5), 5),
    "triple integrator, 10 Hz": integrators(0.1, AWKWARD, 250.7),
    "triple integrator, 50 Hz": integrators(0.02, (0.013, 0.007, 0.021), 0.093),
    "triple integrator, 20 Hz, with wind": integrators(0.05, AWKWARD, 250.7, 9.3),
}
SLOW_PLANTS = {"large triple integrator, 50 Hz": integrators(0.02, AWKWARD, 250.7)}


def afresh(model):
    for cached in (preimage, affine_system, affine_form_of):
        cached.cache_clear()
    return dsps.solve(model, "polytope")


def controlled(plant):
    model = plant.model()
    result, ours = timed(lambda: afresh(model))
    corners, plain = timed(lambda: plain_hull_iteration(plant))
    share = result.volume / ConvexHull(corners).volume
    return result.facets, f"{share:.5%}", f"{ours:.2f}", f"{plain:.2f}", f"{ours / plain:.1f}"


def chain(masses):
    model, compiling = timed(lambda: chain_under_lqr(masses))
    result, solving = timed(lambda: dsps.solve(model))
    verdict, verifying = timed(result.verify)
    with tempfile.TemporaryDirectory() as folder:
        _, saving = timed(lambda: result.save(Path(folder) / "chain.npz"))
        size = (Path(folder) / "chain.npz").stat().st_size / 1e6
    seconds = (f"{each:.1f}" for each in (compiling, solving, verifying, saving))
    return result.facets, result.maximal, verdict.status, *seconds, f"{size:.1f}"


if __name__ == "__main__":
    is_all = "--all" in sys.argv
    afresh(integrators(0.3, (1, 1), 1).model())
    table("plant", "facets", "share of the hulls' volume", "dsps, s", "hulls, s", "ratio")
    for name, plant in (PLANTS | SLOW_PLANTS if is_all else PLANTS).items():
        row(name, *controlled(plant))

    table("chain under LQR", "facets", "maximal", "verdict", "compile, s", "solve, s", "verify, s", "save, s", "MB")
    for masses in (10, 25, 50) if is_all else (10, 25):
        row(f"{2 * masses} states", *chain(masses))
