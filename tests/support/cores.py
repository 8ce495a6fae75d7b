"""Small models that each need one thing of a core, and an independent test of a core on samples."""

import json
from functools import cache
from unittest import mock

import numpy as np

import dsps
from dsps.runtime.checkers.cores import PolytopeCore, shape_of
from dsps.runtime.methods.funnel.convex import find_cores
from dsps.runtime.methods.funnel.convex.core_search import CoreSearch
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.inputs import extreme_samples
from dsps.runtime.support.budget import Budget

PLANE = "state x, y\nsafe x, y in [-1, 1]\n"
MODELS = {
    "smooth": PLANE + "x' = x + 0.1*y\ny' = y + 0.1*(-sin(x) - y + x*y)",
    "noisy": PLANE + "disturbance d in [-0.05, 0.1]\nx' = x + 0.1*y\ny' = y + 0.1*(-sin(x) - y + x*y + d)",
    "multiplying": PLANE + "disturbance d in [-0.3, 0.3]\nx' = 0.5*x + d*y + 0.1*x^2\ny' = -0.4*x + 0.6*y",
    "finite": PLANE + "disturbance d in {-1, 0.5, 1}\nx' = 0.5*x + 0.2*y/d\ny' = 0.3*x*y + 0.1*d",
    "switching": PLANE + "mode a {\nx' = 0.5*x + 0.6*y\ny' = 0.5*y + 0.2*x^2\n}\nmode b {\nx' = 0.6*y\ny' = -0.7*x\n}",
    "guarded": PLANE
    + "mode a when x >= 0 {\nx' = 0.4*x - 0.69*y\ny' = 0.69*x + 0.4*y + 0.1*x*y\n}\n"
    + "mode b otherwise {\nx' = 0.4*x + 0.69*y\ny' = -0.69*x + 0.4*y\n}",
    "far_mode": PLANE
    + "mode a when x < 0.5 {\nx' = 0.5*x + y^2\ny' = 0.5*y\n}\nmode b otherwise {\nx' = 3*x\ny' = y\n}",
    "thermostat": "state t\nsafe t in [18, 23]\nmode on when t < 20 {\nt' = t + 0.02*(30 - t)\n}\n"
    "mode off otherwise {\nt' = t + 0.0015*(10 - t)*t\n}",
    "kinked": PLANE + "x' = x + 0.1*y\ny' = y + 0.1*(-x - 3*max(x, 0) - y - y*abs(y))",
    "saturated_by_noise": "state x\nsafe x in [-3, 3]\ndisturbance d in [-0.3, 0.3]\n"
    "x' = 0.7*x - clip(0.7*x, -0.1, 0.1) + d",
    "functions": "state x, y\nsafe x in [-1, 4] and y in [-2, 2]\nx' = sqrt(x) + 0.2*tan(y)*log(x)\n"
    "y' = 0.3*atan(y)*exp(-x) + 0.2*tanh(y)/x + 0.1*cos(x)",
    "disc": "state x, y\nsafe x^2 + y^2 <= 1\nx' = 0.5*x - x*y\ny' = -0.5*y + x*y",
    "block": "state x, y\nsafe not (x in [0.5, 1] and y in [-1, 1])\nx' = 0.9*x + 0.1*y\ny' = 0.8*y - 0.1*x^3",
    "two_wells": "state x, y\nsafe x, y in [-2, 2]\nx' = x + 0.1*y\ny' = y + 0.1*(x - x^3 - y)",
    "far_and_skewed": "state p, q\nsafe p in [999000, 1001000] and q in [-1e-6, 1e-6]\nlet x = (p - 1000100)/1000\n"
    "let y = q*1e6\np' = p + 100*y\nq' = q + 1e-7*(-sin(x) - y)",
    "stiff": PLANE + "x' = x + 1e-4*(y - x + x^2)\ny' = 0.5*y + 0.2*x*y",
    "slow_swing": PLANE + "x' = x + 1e-3*y\ny' = y + 1e-3*(-sin(x) - 0.2*y)",
    "flow": PLANE + "period 0.2\nder(x) = y\nder(y) = -sin(2*x) - y + x*y",
    "noisy_flow": PLANE + "disturbance d in [-0.05, 0.05]\ncontrol u in [-1, 1]\nperiod 0.3\nder(x) = y\n"
    "der(y) = sin(x) - (0.5 + d)*y + u + d\nfeedback u = clip(-3*x - 2*y, -1, 1)",
    "stiff_flow": "state x, y\nsafe x, y in [0, 3]\nperiod 0.5\nder(x) = 1 - sqrt(y)\nder(y) = 20*(x^2 - y)",
    "periodic": "state a, w\nperiodic a in [-pi, pi]\nsafe w in [-2, 2]\n"
    "a' = a + 0.1*w\nw' = w + 0.1*(-sin(a - 1) - w)",
}


@cache
def model_of(name):
    return dsps.loads(MODELS[name])


@cache
def cores_of(name):
    return find_cores(model_of(name), Budget(), effort=0.2)


def saved_core(name):
    """A copy, as a file would give it."""
    return json.loads(json.dumps(cores_of(name).saved[0], allow_nan=False))


@cache
def _ellipsoid_text(name):
    with mock.patch.object(CoreSearch, "core", CoreSearch.ellipsoid):
        return json.dumps(find_cores(model_of(name), Budget(), effort=0.2).saved[0], allow_nan=False)


def ellipsoid_core(name):
    """What the search falls back on."""
    return json.loads(_ellipsoid_text(name))


def gauge(core, points):
    """At most 1 just on the core."""
    if isinstance(core, PolytopeCore):
        return ((points - core.rest) @ core.A.T / (core.b - core.A @ core.rest)).max(axis=1)
    return np.linalg.norm((points - core.centre) @ core.matrix.T, axis=1)


def assert_invariant(model, saved, count=4000):
    """On the border and within, under every mode that fires and extreme disturbances."""
    core, generator = shape_of(saved, len(model.states)), np.random.default_rng(0)
    rays = generator.normal(size=(count, len(core.rest))) * saved["scale"]
    rays /= gauge(core, core.rest + rays)[:, None]
    rays = generator.normal(size=rays.shape) @ np.linalg.qr(rays, mode="r")
    rays /= gauge(core, core.rest + rays)[:, None]
    points = core.rest + np.vstack([rays, rays * generator.random((count, 1))])
    dynamics = Dynamics(model)
    tables = [extreme_samples(mode.disturbances, 32) for mode in model.modes]
    following, fires = dynamics.successors(points, np.empty((len(points), 0)), tables)
    assert dynamics.is_safe(points).all()
    assert gauge(core, following[fires]).max() <= 1
