"""Linear plants with controls, the unproved iteration on hulls that gives their maximal sets, and the linear chain."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial import ConvexHull, HalfspaceIntersection

import dsps


class Plant(NamedTuple):
    """The rate of x is A x + B u + E w, with each variable within its limit."""

    A: np.ndarray
    B: np.ndarray
    E: np.ndarray
    period: float
    states: tuple
    controls: tuple
    noises: tuple = ()

    def sampled(self):
        size, inputs = len(self.A), np.c_[self.B, self.E]
        step = scipy.linalg.expm(
            self.period * np.r_[np.c_[self.A, inputs], np.zeros((len(inputs.T), size + len(inputs.T)))]
        )
        return np.split(step[:size], [size, size + len(self.controls)], axis=1)

    def model(self):
        safe, control, noise = ((-np.array(ends), np.array(ends)) for ends in self[4:])
        pushes = {"E": self.E, "disturbance": noise} if self.noises else {}
        return dsps.from_matrices(self.A, self.B, safe=safe, control=control, period=self.period, **pushes)


def integrators(period, states, control, noise=None):
    """A row of them, with the noise on the second one's rate."""
    units, noises = np.eye(len(states)), (noise,) if noise else ()
    return Plant(
        np.eye(len(states), k=1), units[:, -1:], units[:, 1 : 1 + len(noises)], period, states, (control,), noises
    )


def plain_hull_iteration(plant):
    """The corners of the maximal set, if the origin is inside it."""
    A, B, E = (matrix / np.array(plant.states)[:, None] for matrix in plant.sampled())
    back, size = np.linalg.inv(A * plant.states), len(A)
    pushes = np.array(list(itertools.product((-1, 1), repeat=len(plant.controls)))) @ (B * plant.controls).T
    planes = box = np.c_[np.r_[np.eye(size), -np.eye(size)], -np.ones(2 * size)]
    volume = np.inf
    while True:
        eroded = np.c_[planes[:, :-1], planes[:, -1] + np.abs(planes[:, :-1] @ E) @ np.array(plant.noises)]
        corners = HalfspaceIntersection(eroded, np.zeros(size), qhull_options="Q12").intersections
        hull = ConvexHull((corners[:, None] + pushes).reshape(-1, size) @ back.T, qhull_options="Q12")
        planes = np.r_[box, np.unique(hull.equations, axis=0) if size > 2 else hull.equations]
        if volume - hull.volume < 1e-9 * hull.volume:
            return HalfspaceIntersection(planes, np.zeros(size), qhull_options="Q12").intersections * plant.states
        volume = hull.volume


def closed_chain(masses, damping=0.1):
    """Masses between two walls with a force on every other one, sampled at 0.3: A, B and the gain of LQR."""
    stiffness = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    rates = np.block([[0 * stiffness, np.eye(masses)], [-stiffness, -damping * stiffness]])
    forces = np.eye(2 * masses)[:, masses::2]
    A, B, _ = Plant(rates, forces, forces[:, :0], 0.3, (), (0.5,) * len(forces.T)).sampled()
    cost = scipy.linalg.solve_discrete_are(A, B, np.eye(len(A)), np.eye(len(B.T)))
    return A, B, -np.linalg.solve(np.eye(len(B.T)) + B.T @ cost @ B, B.T @ cost @ A)


def chain_under_lqr(masses):
    A, B, gain = closed_chain(masses)
    return dsps.from_matrices(A, B, safe=(-1, 1), control=(-0.5, 0.5), disturbance=(-0.002, 0.002), feedback=gain)
