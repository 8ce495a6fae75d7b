"""Textbook versions, written without dsps. The benchmarks time them too."""

import re
from fractions import Fraction

import numpy as np
import scipy.linalg
from scipy.ndimage import map_coordinates
from scipy.optimize import linprog


def exactly(text, **values):
    """An expression of `random_expression`, in Python's own exact arithmetic."""
    wrapped = re.sub(r"(?<![\w^.])\d[\d.]*(?:e-\d+)?", lambda found: f"Fraction('{found[0]}')", text)
    return eval(wrapped.replace("^", "**"), {"Fraction": Fraction}, values)


def plain_value_iteration(grid, samples, alpha=0.01, epsilon=1e-20):
    """Algorithm 1 on the paper's Example 2, over [-1, 1]^2. Returns V and the number of sweeps."""

    def bounded(x, y):
        h = (x * x + y * y - 0.8) / 0.8  # dsps scales h by its depth, which Remark 1 allows
        return h / (1 + h * h)

    x, y = np.meshgrid(*[np.linspace(-1, 1, grid)] * 2, indexing="ij")
    outside, floor = (x - 1) ** 2 + y * y >= 1, bounded(x, y)
    values, sweeps = np.zeros_like(x), 0
    while True:
        worst = np.full_like(x, -np.inf)
        for d in np.linspace(-0.1, 0.1, samples):
            next_x = np.where(outside, x, y)
            next_y = np.where(outside, (0.5 + d) * x - 0.1 * y, 0.2 * x - (0.1 + d) * y + y * y)
            places = np.round((np.array([next_x, next_y]) + 1) * (grid - 1) / 2, 9)
            found = map_coordinates(values, places, order=1, mode="nearest")
            off_grid = np.abs(next_y) > 1
            found[off_grid] = bounded(next_x[off_grid], next_y[off_grid])
            worst = np.maximum(worst, found)
        updated = np.maximum(alpha * worst, floor)
        change, values, sweeps = np.abs(updated - values).max(), updated, sweeps + 1
        if change < epsilon:
            return values, sweeps


def mass_spring_chain(masses, step=0.3, damping=0.8):
    """The matrix of damped masses between two walls, to six decimals: positions, then speeds."""
    stiffness = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    continuous = np.block([[0 * stiffness, np.eye(masses)], [-stiffness, -damping * np.eye(masses)]])
    return scipy.linalg.expm(step * continuous).round(6)


def plain_maximal_polytope(matrix, noise):
    """Kolmanovsky and Gilbert's iteration for x' = A x + w, |w| <= noise, |x| <= 1. Returns (H, h), irredundant."""

    def maximum(direction, normals, offsets):
        return -linprog(-direction, A_ub=normals, b_ub=offsets, bounds=(-2, 2)).fun

    normals, offsets = np.vstack([np.eye(len(matrix)), -np.eye(len(matrix))]), np.ones(2 * len(matrix))
    fresh = list(zip(normals, offsets, strict=True))
    while fresh:
        candidates, fresh = [(a @ matrix, b - noise * np.abs(a).sum()) for a, b in fresh], []
        for normal, offset in candidates:
            if maximum(normal, normals, offsets) > offset + 1e-9:
                normals, offsets = np.vstack([normals, normal]), np.r_[offsets, offset]
                fresh.append((normal, offset))
    kept = np.ones(len(offsets), dtype=bool)
    for row in range(len(offsets)):
        kept[row] = False
        kept[row] = maximum(normals[row], normals[kept], offsets[kept]) > offsets[row] + 1e-9
    return normals[kept], offsets[kept]
