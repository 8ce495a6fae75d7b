"""`funnel` on the nonlinear plants, and `contains` beside a plain funnel on numpy arrays."""

import sys

from common import row, table, timed
from support.models import plant
from support.plain_funnel import plain_funnel

import dsps

PLANTS = ["cart_pole_gain", "pvtol", "windy_quadrotor", "planar_quadrotor", "quadrotor"]
CONTROLLED = ["cart_pole_free", "pvtol_free", "mass_chain"]
RACED, STATES = ("pvtol", "windy_quadrotor"), 300


def main(names):
    dsps.solve(dsps.loads("state x\nsafe x in [-2, 2]\nx' = 0.75*x + x^3"), "funnel")
    results = {}
    table("plant", "states", "volume", "of simulation's survivors", "core", "laws", "s")
    for name in names:
        found, seconds = timed(lambda name=name: dsps.solve(plant(name), "funnel"))
        results[name], volume = found, f"{found.volume:.4g} ± {found.volume_error:.2g}"
        share = f"{found.survivor_share:.1%} of {found.survivors}" if found.survivors else ""
        row(name, len(found.states), volume, share, found.core_volume, found.law_count or "", f"{seconds:.1f}")
    table("states of the set of", "dsps, ms each", "plain, ms each", "ratio", "plain proves")
    for name in set(RACED) & set(names):
        race(name, results[name])


def race(name, result):
    points = result._dynamics.safe_points(40 * STATES)
    points = points[result.contains(points)][:STATES]
    _, ours = timed(lambda: result.contains(points), repeats=3)
    proved, plain = timed(lambda: plain_funnel(result.model, result.A, result.b, points, result.reach_steps))
    row(name, 1e3 * ours / len(points), 1e3 * plain / len(points), plain / ours, f"{proved.mean():.0%}")


if __name__ == "__main__":
    main(sys.argv[1:] or PLANTS + CONTROLLED)
