"""The settings of a run with the defaults filled in, and the refusal of one that cannot fit."""

import math
from typing import NamedTuple

import numpy as np

from dsps.runtime.methods import messages
from dsps.runtime.methods.job import Job
from dsps.runtime.sampling.inputs import input_sample_count, spread_points
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.errors import InputError, SolveError
from dsps.runtime.support.thread_pool import core_count

SUCCESSORS_PER_CHUNK = 2**17
_DEFAULT_GRIDS = (4001, 301, 71, 25, 15, 11, 9, 7, 5, 5)
_DEFAULT_SAMPLES = (2, 11, 5, 3, 3)  # by the number of inputs; odd, so that the middle is one
_BYTES_PER_NODE = 32  # two value arrays, and each updated node's index and h'
_MOST_CACHE = 400e6
_MOST_NODES = 2**31 - 1
_MOST_SAMPLES = 10**6


class Plan(NamedTuple):
    shape: tuple[int, ...]
    domain: Floats  # (n, 2)
    samples: int
    alpha: float
    epsilon: float
    cache_bytes: float  # for located successors; those that do not fit are found again in each sweep

    @property
    def sweep_bound(self) -> int | None:
        """Remark 3. Sweep l + 1 changes no value by more than alpha^l."""
        return max(math.ceil(math.log(self.epsilon) / math.log(self.alpha) - 1e-9), 1) + 1 if self.alpha < 1 else None


def make_plan(job: Job) -> Plan:
    model, settings = job.model, job.settings
    size = len(model.states)
    grid = settings.get("grid", _DEFAULT_GRIDS[size - 1] if size <= len(_DEFAULT_GRIDS) else 3)
    shape = tuple(_for_each_state("grid", grid if isinstance(grid, list) else [grid], size))
    regions = [(*model.controls, *mode.disturbances) for mode in model.modes]
    inputs = max(sum(len(region.box) for region in group if not region.values) for group in regions)
    samples = settings.get("samples", _DEFAULT_SAMPLES[inputs] if inputs < len(_DEFAULT_SAMPLES) else 2)
    moves = sum(input_sample_count(group, samples) for group in regions)
    if moves > _MOST_SAMPLES:
        can_lower = sum(input_sample_count(group, 2) for group in regions) <= _MOST_SAMPLES
        raise SolveError(messages.too_many_samples(model, samples, inputs, can_lower))
    alpha = settings.get("alpha", 1.0)
    epsilon = settings.get("epsilon", 1e-5 if alpha == 1 else 1e-20)
    spare = _spare_memory(job, shape, moves)
    return Plan(shape, _domain(job), samples, alpha, epsilon, min(spare / 2, _MOST_CACHE))


def _for_each_state(name: str, values: list[int], size: int) -> list[int]:
    if len(values) not in (1, size):
        raise InputError(f"`{name}` has {len(values)} entries, and the model has {size} states; give one, or one each")
    return values * (size // len(values))


def _domain(job: Job) -> Floats:
    low, high = job.dynamics.low, job.dynamics.high
    if "domain" not in job.settings:
        return np.column_stack([low, high])
    domain = np.array(_for_each_state("domain", job.settings["domain"], len(low)), dtype=float)
    points = spread_points(low, high, 2**15)
    missed = ((points < domain[:, 0]) | (points > domain[:, 1]))[job.dynamics.is_safe(points)].any(axis=0)
    for axis in np.flatnonzero(missed):
        name = job.model.state_names[axis]
        raise InputError(f"`domain` must hold the safe set, where `{name}` spans [{low[axis]:.6g}, {high[axis]:.6g}]")
    return domain


def _spare_memory(job: Job, shape: tuple[int, ...], moves: int) -> float:
    size, memory = len(shape), job.budget.memory
    working = core_count() * (
        min(max(SUCCESSORS_PER_CHUNK, moves), math.prod(shape) * moves) * (24 + 16 * size) + 16 * 2 ** min(size, 60)
    )
    most_nodes = min((memory - working) // _BYTES_PER_NODE, _MOST_NODES)
    if math.prod(shape) <= most_nodes:
        return float(memory - working - math.prod(shape) * _BYTES_PER_NODE)
    fitting = int(max(most_nodes, 0) ** (1 / size))
    nodes = min(math.prod(shape), 10**300)
    needed = nodes * _BYTES_PER_NODE + working
    raise SolveError(messages.grid_too_large(job.model, nodes, needed, memory, fitting if fitting >= 2 else None))
