"""Polytopes against a plain `scipy.optimize.linprog` version, and on the examples."""

from common import alone, row, solved, table, timed
from support.oracles import mass_spring_chain, plain_maximal_polytope

import dsps
from dsps.runtime.checkers.polytope.rows import preimage

# Masses, time step, damping and noise.
CHAINS = [(2, 0.3, 0.8, 0.002), (5, 0.3, 0.8, 0.002), (10, 0.3, 0.8, 0.002), (2, 0.04, 0.5, 0.0002)]


def chain(masses, step, damping, noise):
    matrix = mass_spring_chain(masses, step, damping)
    model = dsps.from_matrices(matrix, safe=(-1, 1), disturbance=(-noise, noise))
    result, ours = timed(lambda: preimage.cache_clear() or dsps.solve(model, "polytope"), repeats=3)
    (_, offsets), plain = timed(lambda: plain_maximal_polytope(matrix, noise))
    return result.facets, len(offsets), f"{ours:.2f}", f"{plain:.2f}", f"{plain / ours:.1f}"


if __name__ == "__main__":
    table("chain", "facets", "plain's facets", "dsps, s", "plain, s", "ratio", "peak MB")
    for settings in CHAINS:
        cells, peak = alone(chain, *settings)
        row(f"{2 * settings[0]} states, step {settings[1]}", *cells, round(peak))

    table("model", "volume", "of the polytopes alone", "polytopes", "facets of the largest", "s")
    for name in ("tube_mpc", "sign_flip", "slow_spiral", "unstable_plant", "seven_state"):
        found = solved(name, "polytope", {})
        volume = f"{found['volume']:.5g}" + (f" ± {found['volume_error']:.1g}" if found["volume_error"] else "")
        row(
            name,
            volume,
            f"{found['polytope_volume']:.5g}",
            found["polytope_count"],
            found["facets"],
            f"{found['seconds']:.2f}",
        )
