"""Membership of many states, with far fewer searches than states."""

import numpy as np
from scipy.spatial import KDTree

from dsps.runtime.checkers.plans.escapes import Cut
from dsps.runtime.methods.polytope.planned.planner import Planner
from dsps.runtime.support.arrays import Flags, Floats

_NEAR = 0.02  # in scaled units: so close are the next states of one state, under different disturbances
_CROWD = 4  # the fewest near states that are worth a search of their own
_STRETCH = 1.05  # the plan of a state so much further out, scaled back, has room for the states near this one


def have_plans(planner: Planner, states: Floats) -> Flags:
    """The law alone serves some. Of the rest, near states share a plan, and one state's cut rules out others."""
    tube, size = planner.tube, states.shape[1]
    if len(states) == 1:
        return np.array([planner.inside(states[0]) is True])
    inside = tube.holds_amply(states, np.zeros(len(tube.box) - size))
    asked = np.flatnonzero(~inside & (np.abs(states) <= tube.box[:size]).all(axis=1))
    inside[asked] = _searched(planner, states[asked])
    return inside


def _searched(planner: Planner, states: Floats) -> Flags:
    inside, is_open, tree = np.zeros(len(states), dtype=bool), np.ones(len(states), dtype=bool), KDTree(states)
    for row, state in enumerate(states):
        if is_open[row]:
            near = [other for other in tree.query_ball_point(state, _NEAR, p=np.inf) if is_open[other]]
            if len(near) >= _CROWD and isinstance(point := planner.plan(_STRETCH * state), np.ndarray):
                inside[near] = planner.tube.holds_amply(states[near], point[len(state) :] / _STRETCH)
                is_open[near] = ~inside[near]
        if is_open[row]:
            found = planner.inside(state)
            inside[row], is_open[row] = found is True, False
            if isinstance(found, Cut):
                is_open[row:] &= states[row:] @ found.normal <= found.offset
    return inside
