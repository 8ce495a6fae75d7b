"""A chain of unit masses between springs, with a force on every other one."""

from functools import cache

import numpy as np
from scipy.linalg import expm

import dsps


def chain_rates(states):
    masses = states // 2
    springs = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    drift = np.block([[np.zeros((masses, masses)), np.eye(masses)], [-springs, -0.1 * springs]])
    return drift, np.eye(states)[:, masses::2]


def chain_matrices(states, period=0.3):
    drift, drive = chain_rates(states)
    step = expm(period * np.vstack([np.c_[drift, drive], np.zeros((drive.shape[1], states + drive.shape[1]))]))
    return step[:states, :states], step[:states, states:]


@cache
def chain(states, period=0.3, noise=0.002):
    """Each state is within 1 and each force within 0.5, and each state is disturbed at each step."""
    matrices = chain_matrices(states, period)
    return dsps.from_matrices(*matrices, safe=(-1, 1), control=(-0.5, 0.5), disturbance=(-noise, noise))
