"""Planned sets on the linear chain and the truck: `python benchmarks/planned.py [STATES ...]`.

The default sizes take under a minute; add 100 for the largest. Rays are held against a bound that dsps does not
compute: a linear program over 60 steps with no noise.
"""

import sys

import numpy as np
from common import row, table, timed
from support.chains import chain, chain_matrices
from support.models import plant
from support.plans import border, noiseless_reach

import dsps

RAY_STATES, STEPS = 200, 100


def ray_shares(result, states):
    directions = np.random.default_rng(0).normal(size=(max(RAY_STATES // states, 3), states))
    ends = [direction * noiseless_reach(*chain_matrices(states), direction) for direction in directions]
    return [border(result.contains, np.zeros(states), end, 12) @ end / (end @ end) for end in ends], ends[0]


def filter_milliseconds(result, state):
    """In a closed loop that is pushed at the limits, by the wanted inputs and by the noise."""
    (drift, drive), generator, seconds = chain_matrices(len(state)), np.random.default_rng(0), []
    for step in range(STEPS):
        if step % 10 == 0:
            wanted = generator.choice([-0.45, 0.45], drive.shape[1])
        control, took = timed(lambda state=state, wanted=wanted: result.filter(state, wanted)[0])
        state = drift @ state + drive @ control + 0.002 * np.sign(state)
        seconds.append(took)
    return 1000 * float(np.median(seconds)), 1000 * max(seconds)


def volumes(result):
    if not result.volume:
        return "not measured", ""
    return f"{result.volume:.4g} +/- {result.volume_error:.2g}", result.outer_volume or ""


def main(sizes):
    table("states", "solve, s", "rays: mean", "least", "filter, ms: median", "most", "volume", "outer volume")
    for states in sizes:
        model = chain(states)
        result, seconds = timed(lambda model=model: dsps.solve(model))
        shares, end = ray_shares(result, states)
        milliseconds = filter_milliseconds(result, 0.9 * shares[0] * end)
        row(states, seconds, float(np.mean(shares)), float(min(shares)), *milliseconds, *volumes(result))
    table("plant", "solve, s", "volume", "outer volume")
    result, seconds = timed(lambda: dsps.solve(plant("truck")))
    row("truck", seconds, *volumes(result))


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [6, 10, 20])
