"""Continuous plants, each with its flow from an independent source: a closed form, or scipy at 1e-13."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import dsps


class Plant(NamedTuple):
    text: str
    following: object  # from one value for each of the model's variables
    error: float = 1e-14  # of `following`


def integrated(rates, period, *start):
    return solve_ivp(lambda _, x: rates(*x), (0, period), start, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


def braked(v, force):
    """der(v) = -force - v*abs(v) for one second, from v >= 0."""
    root = math.sqrt(force)
    stop = math.atan(v / root) / root
    return root * math.tan(root * (stop - 1)) if stop >= 1 else -root * math.tanh(root * (1 - stop))


def turned(x, y):
    angle = 60 + x * x + y * y
    return [x * math.cos(angle) - y * math.sin(angle), x * math.sin(angle) + y * math.cos(angle)]


def swung(angle, speed, push):
    return integrated(lambda a, s: [s, 9.81 * math.sin(a) + push], 0.05, angle, speed)


PENDULUM = """state angle, speed
control torque in [-4, 4]
disturbance wind in [-0.3, 0.3]
period 0.05
safe angle in [-0.5, 0.5] and speed in [-2, 2]
der(angle) = speed
der(speed) = 9.81*sin(angle) + torque + wind
"""
PLANTS = {
    "logistic": Plant(
        "state x; period pi/2; safe x in [0, 2]; der(x) = x*(1 - x)",
        lambda x: [x / (x + (1 - x) * math.exp(-math.pi / 2))],
    ),
    "square": Plant("state x; period 1; safe x in [-3, 0.8]; der(x) = x^2", lambda x: [x / (1 - x)]),
    "drag": Plant(
        "state v; control f in [0.5, 2]; period 1; safe v in [0, 2]; der(v) = -f - v*abs(v)",
        lambda v, force: [braked(v, force)],
    ),
    "tank": Plant("state h; period 1; safe h in [0.4, 4]; der(h) = -sqrt(h)", lambda h: [(math.sqrt(h) - 0.5) ** 2]),
    "fast_turn": Plant(
        "state x, y; period 1; safe x, y in [-1, 1]; der(x) = -(60 + x^2 + y^2)*y; der(y) = (60 + x^2 + y^2)*x",
        turned,
        1e-13,
    ),
    "stiff": Plant(
        "state x, y; period 1; safe x, y in [-1, 1]; der(x) = -x; der(y) = -150*(y - x^2)",
        lambda x, y: [x / math.e, 150 / 148 * (x / math.e) ** 2 + (y - 150 / 148 * x * x) * math.exp(-150)],
    ),
    "pendulum": Plant(PENDULUM, lambda angle, speed, torque, wind: swung(angle, speed, torque + wind), 1e-12),
    "feedback": Plant(
        PENDULUM + "feedback torque = clip(-20*angle - 4*speed, -4, 4)",
        lambda angle, speed, wind: swung(angle, speed, np.clip(-20 * angle - 4 * speed, -4, 4) + wind),
        1e-12,
    ),
    "digital": Plant(
        "state z, x; period 0.5; safe z, x in [0, 1]; z' = z/2 + x^2; der(x) = -z*x^2",
        lambda z, x: [z / 2 + x * x, x / (1 + z * x / 2)],
    ),
    "functions": Plant(
        "state x, y; period 0.3; safe x, y in [-0.5, 0.5]\n"
        "der(x) = tanh(y) - atan(x) + cos(x*y)/(2 + y) - min(x, y)\n"
        "der(y) = log(2 + x) - tan(y) - exp(x)/2 + max(y, 0)^2",
        lambda *start: integrated(
            lambda x, y: [
                math.tanh(y) - math.atan(x) + math.cos(x * y) / (2 + y) - min(x, y),
                math.log(2 + x) - math.tan(y) - math.exp(x) / 2 + max(y, 0) ** 2,
            ],
            0.3,
            *start,
        ),
        1e-10,
    ),
}
# Each has a start from which the flow blows up, or leaves its domain, within the period.
UNDEFINED = {
    "blow_up": ("state x; period 1; safe x in [-3, 3]; der(x) = x^2", 1.5),
    "leak": ("state h; period 1; safe h in [0, 4]; der(h) = -sqrt(h) - 1", 0.5),
    "pole": ("state x; period 1; safe x in [-3, 3]; der(x) = -1/x", 1.0),
    "cancelled": ("state x; period 1; safe x in [-3, 3]; der(x) = -1 + 0*log(x)", 0.5),
}


@cache
def flow_model(name):
    return dsps.loads(PLANTS[name].text)


def ranges_of(model):
    regions = (model.safe, *model.controls, *model.disturbances)
    return np.array([side for region in regions for side in region.box], dtype=float).T


def chain_step(point):
    """tests/plants/mass_chain."""
    stretch = np.eye(10) - np.eye(10, k=-1)

    def rates(*x):
        force = 0.8 * (stretch @ x[:10]) ** 3 + 0.33 * (stretch @ x[10:]) ** 2
        return [*x[10:], *(point[20:30] + point[30:] - stretch.T @ force)]

    return integrated(rates, 0.1, *point[:20])


def sample_boxes(model, count, shares):
    """Seeded boxes in the model's ranges, with sides of each of those shares in turn."""
    (low, high), rng = ranges_of(model), np.random.default_rng(1)
    widths = np.resize(shares, count)[:, None] * (high - low)
    starts = rng.uniform(low, high - widths)
    return starts, starts + widths


def check_enclosure(name, low, high, ends, slopes, remainders=0.0):
    """`ends` (n, 2) hold the exact images of the box's corners, and `slopes` (n, variables, 2) the chords between.

    A chord may miss by its remainder. Returns the widths of their hull.
    """
    plant, picks = PLANTS[name], list(itertools.product((0, 1), repeat=len(low)))
    images = {pick: np.array(plant.following(*np.where(pick, high, low))) for pick in picks}
    for pick, image in images.items():
        assert (ends[:, 0] - plant.error <= image).all() and (image <= ends[:, 1] + plant.error).all()
        for along in np.flatnonzero(pick):
            rise, run = image - images[(*pick[:along], 0, *pick[along + 1 :])], high[along] - low[along]
            if run:
                assert (slopes[:, along, 0] * run - 2 * plant.error - remainders <= rise).all()
                assert (rise <= slopes[:, along, 1] * run + 2 * plant.error + remainders).all()
    return np.ptp(list(images.values()), axis=0)
