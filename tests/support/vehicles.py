"""Small plants with no single equilibrium, whose answers are known in closed form."""

from dataclasses import replace
from functools import cache

import numpy as np

import dsps

# It brakes at 2, so it can stay safe only where x + v^2/4 <= 10.
TRAIN = """
    state x, v
    control u in [-2, 2]
    period 0.1
    safe x in [0, 10] and v in [0, 5]
    der(x) = v
    der(v) = u
"""
# The leader keeps its speed, so the gap must hold the speed that is still to be lost.
FOLLOWER = """
    state gap, v, lead
    control u in [-2, 2]
    period 0.1
    safe gap >= 1 and v in [0, 6]
    window gap in [0, 10] and lead in [-1, 6]
    der(gap) = lead - v
    der(v) = u
    der(lead) = 0
"""
# In the wind it brakes at 1.9, and it has no rest to be exactly at.
HOVERCRAFT = """
    state x, v
    control u in [-2, 2]
    disturbance wind in [-0.1, 0.1]
    safe x in [-5, 5] and v in [-4, 4]
    x' = x + 0.1*v
    v' = v + 0.1*(u + wind)
"""
# No value of the control holds it. Only |x| < 1 can be brought back.
RELAY = """
    state x
    control push in {-1, 1}
    safe x in [-2, 2]
    x' = 1.1*x + 0.1*push
"""
# It never stops, and nothing reads the distance or the clock.
CRUISER = """
    state along, speed, clock
    control push in [-1, 1]
    disturbance hill in [-0.2, 0.2]
    safe speed in [5, 10] and along >= 0
    window along in [0, 100] and clock in [0, 1]
    along' = along + 0.1*speed
    speed' = speed + 0.1*(push + hill - 0.01*speed^2)
    clock' = clock + 0.1
"""
# Too fast to stop before the post, it can still pass it.
SWERVER = """
    state x, y, vx, vy
    control ax in [-0.3, 0.3]
    control ay in [-3, 3]
    safe x in [-4, 12] and y in [-2, 2] and vx in [-0.5, 2] and vy in [-2, 2] and x^2 + y^2 >= 0.25
    x' = x + 0.2*vx
    y' = y + 0.2*vy
    vx' = vx + 0.2*ax
    vy' = vy + 0.2*ay
"""


@cache
def funnel_of(text):
    return dsps.solve(dsps.loads(text), "funnel", time_limit=12)


def uniform(low, high, count=400):
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def kinds(result):
    return [core["kind"] for core in result.cores]


def for_model(result, text):
    """The same saved proof, offered for another plant."""
    return replace(result, model=dsps.loads(text))
