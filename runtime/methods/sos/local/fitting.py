"""A guess at u from simulated states, which costs far less than a semi-definite program. No proof rests on it."""

from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.targets.sos.bases import Basis
from dsps.runtime.checkers.sos.evaluation import basis_values
from dsps.runtime.checkers.sos.polynomial import Polynomial
from dsps.runtime.methods.sos.local.point_clouds import FEW_MEMBERS, cloud_about, cloud_in, from_unit, to_unit
from dsps.runtime.methods.sos.local.simulation import SampledBasin, Simulation
from dsps.runtime.support.arrays import Flags, Floats

_BEYOND = 1.4  # of the box's radius; a longer step counts as ending there
_RIM_POINTS = 500  # of each kind, in each sample
_LEAST_NEARNESS = 0.01  # the box's radius over a far state's distance
_BALL_POINTS = 2000
_ESCAPE_WEIGHT = 3.0  # in telling the states apart, beside 1 for a survivor that is left out
_FALSE_SHARE = 0.01  # of the states in the first set, that may be ones that escape
_SAMPLES, _MOVES, _NEWTON_STEPS = 4, 3, 3  # each within the one before
_ROOM = 0.1  # of u's depth, by which a step is to miss leaving the set
_WAY_ROOMS = np.array([[_ROOM], [_ROOM], [0.5]])  # the last is deep, so that the set may be shrunk by its level
_PENALTY = 1000.0
_STRIDE = 0.2  # about how far u is lowered on its border in one move
_BAND = 0.1  # of u's depth: the states this near to the border pull it outward
_DECAY = 0.1  # of u towards 0, in a step as long as the box's radius
_NEAR = 0.5  # a state with more of u is far from the set
_FAR_SHARE = 8  # one in so many of a sample's points is kept wherever it lies
_FEW_STATES, _MOST_TIMES = 3, 8  # each further state doubles a cloud, up to so many times its size
_RIDGE = 1e-8
_LENGTHS = 0.5 ** np.arange(8)


class Fitted(NamedTuple):
    u: Polynomial  # its least value is about -1
    members: Floats

    def within(self, u: Polynomial) -> "Fitted | None":
        """Of a polynomial that is nowhere lower."""
        members = self.members[u.values(self.members) <= 0]
        return Fitted(u, members) if len(members) >= FEW_MEMBERS else None


def ball(rest: Floats, radius: Floats, scaling: Scaling, monomials: Basis) -> Fitted:
    members = cloud_in(rest, np.diag(radius), _BALL_POINTS).points
    levels = (((members - rest) / radius) ** 2).sum(axis=1) - 1
    coefficients = np.linalg.lstsq(basis_values(to_unit(members, scaling), monomials), levels)[0]
    return Fitted(Polynomial.rounded(monomials, coefficients, scaling), members)


def fitted(survey: Simulation, basin: SampledBasin, scaling: Scaling, monomials: Basis) -> Fitted | None:
    """First it tells the survivors from the rest. Then it is moved until few steps leave its set."""
    rim = _rim(survey, scaling, monomials, np.zeros(len(monomials)), _SAMPLES)
    sample = _Sample(survey, basin, rim, scaling, monomials)
    u = sample.separator()
    for seed in range(_SAMPLES):
        if len(members := sample.members(u)) < FEW_MEMBERS or survey.budget.stop_reason:
            return None
        near = _near(survey, members, Polynomial.rounded(monomials, sample.normalised(u), scaling))
        rim = np.vstack([rim, _rim(survey, scaling, monomials, u, seed)])
        sample = _Sample(survey, near, rim, scaling, monomials)
        for _ in range(_MOVES):
            u = sample.moved(u)
    if len(members := sample.members(u)) < FEW_MEMBERS:
        return None
    return Fitted(Polynomial.rounded(monomials, sample.normalised(u), scaling), members)


def _near(survey: Simulation, members: Floats, u: Polynomial) -> SampledBasin:
    """In many states a cloud seldom meets the set. So a larger one is drawn, and most of its far points dropped."""
    cloud = cloud_about(members, survey.count * _times(members.shape[1]))
    is_kept = u.values(cloud.points) <= _NEAR
    is_kept[: survey.count // _FAR_SHARE] = True
    points = cloud.points[is_kept][: survey.count]
    return SampledBasin(cloud._replace(points=points), survey.survives(points))


def _rim(survey: Simulation, scaling: Scaling, monomials: Basis, u: Floats, seed: int) -> Floats:
    """The monomials' values at states that must be left out and that a cloud would miss: where u is lowest of many.

    They lie towards the box's corners, on its sides, and at any distance beyond, where only u's sign matters.
    """
    generator, size = np.random.default_rng(seed), len(scaling.centre)
    shape = (_RIM_POINTS * _times(size) ** 2, size)
    corners, sides = np.cos(np.pi * generator.random(shape)), generator.uniform(-1, 1, shape)
    sides /= np.abs(sides).max(axis=1)[:, None]
    nearness = generator.uniform(_LEAST_NEARNESS, 1, (len(sides), 1))
    far = basis_values(sides / nearness, monomials) * nearness ** sum(monomials[-1])
    corners = corners[np.argsort(basis_values(corners, monomials) @ u, kind="stable")[:_RIM_POINTS]]
    unsafe = basis_values(corners[~survey.survives(from_unit(corners, scaling))], monomials)
    lowest = (rows[np.argsort(rows @ u, kind="stable")[:_RIM_POINTS]] for rows in (basis_values(sides, monomials), far))
    return np.vstack([unsafe, *lowest])


def _times(states: int) -> int:
    return int(min(2 ** max(states - _FEW_STATES, 0), _MOST_TIMES))


class _Sample:
    """The monomials' values at the states that may be in the set, at their next states, and at those that may not."""

    def __init__(
        self, survey: Simulation, basin: SampledBasin, rim: Floats, scaling: Scaling, monomials: Basis
    ) -> None:
        unit = to_unit(basin.cloud.points, scaling)
        is_inner = basin.survives & (np.abs(unit).max(axis=1) <= 1)
        self._points, self._monomials, self._scaling = basin.cloud.points[is_inner], monomials, scaling
        self._inner = basis_values(unit[is_inner], monomials)
        self._outer = np.vstack([basis_values(unit[~is_inner], monomials), rim])
        following, self._is_open = survey.successors(self._points)
        self._ends = np.nan_to_num(to_unit(following, scaling)).clip(-_BEYOND, _BEYOND)
        self._pace = survey.pace(self._points, scaling)

    def members(self, u: Floats) -> Floats:
        return np.asarray(self._points[self._inner @ u <= 0])

    def normalised(self, u: Floats) -> Floats:
        return np.asarray(u / max(-(self._inner @ u).min(initial=0), _RIDGE))

    def separator(self) -> Floats:
        """Least squares on what is on the wrong side of -1 or 1, at the highest level that lets few escapers in."""
        weights = np.sqrt(1 / len(self._inner)), np.sqrt(_ESCAPE_WEIGHT / len(self._outer))
        rows = np.vstack([weights[0] * self._inner, -weights[1] * self._outer])
        offsets = np.repeat(weights, (len(self._inner), len(self._outer)))
        u = np.zeros(len(self._monomials))
        for _ in range(_MOVES * _NEWTON_STEPS):
            misses = rows @ u + offsets
            missed = rows[misses > 0]
            change = np.linalg.solve(missed.T @ missed + _RIDGE * np.eye(len(u)), -missed.T @ offsets[misses > 0]) - u
            losses = (np.maximum(misses + _LENGTHS[:, None] * (rows @ change), 0) ** 2).sum(axis=1)
            u = u + _LENGTHS[losses.argmin()] * change
        inner, outer = np.sort(self._inner @ u), np.sort(self._outer @ u)
        is_clean = np.searchsorted(outer, inner) <= _FALSE_SHARE * np.arange(len(inner))
        is_clean[: 2 * FEW_MEMBERS] = True
        u[0] -= inner[is_clean][-1]
        return u

    def moved(self, u: Floats) -> Floats:
        """Lower on the border, not far from `u`, and with a penalty on each miss. By Gauss and Newton."""
        start = u = self.normalised(u)
        values = np.vstack([self._inner, self._outer])
        levels = values @ u
        near = np.exp(-np.abs(levels) / _BAND)
        pull, trust = near @ values / (near.sum() + _RIDGE), 1 / (1 + np.maximum(levels, 0)) ** 2
        metric = (values * trust[:, None]).T @ values / trust.sum() / _STRIDE + _RIDGE * np.eye(len(u))
        penalty, ways = _PENALTY / max(int(np.count_nonzero(levels <= 0)), 1), self._ways(u)

        def loss(u: Floats) -> float:
            missed = np.maximum(self._misses(u, ways), 0)
            return float(pull @ u + (u - start) @ metric @ (u - start) / 2 + penalty * missed @ missed / 2)

        for _ in range(_NEWTON_STEPS):
            misses = self._misses(u, ways)
            rows = self._slopes(u, ways, misses > 0)
            slope = pull + metric @ (u - start) + penalty * rows.T @ misses[misses > 0]
            change, before = np.linalg.solve(metric + penalty * rows.T @ rows, slope), loss(u)
            u = next((moved for length in _LENGTHS if loss(moved := u - length * change) < before), u)
        return u

    def _ways(self, u: Floats) -> Floats:
        """(3, k, monomials). The worst step from a state does no harm if it starts outside, lowers u, or ends deep."""
        levels = np.array([basis_values(ends, self._monomials) @ u for ends in self._ends])
        worst = np.where(self._is_open, levels, -np.inf).argmax(axis=0)
        after = basis_values(self._ends[worst, np.arange(len(worst))], self._monomials)
        return np.array([-self._inner, (after - self._inner) / self._pace + _DECAY * self._inner, after])

    def _misses(self, u: Floats, ways: Floats) -> Floats:
        """Each step takes the way that is nearest to being so."""
        return np.concatenate([(ways @ u + _WAY_ROOMS).min(axis=0), _ROOM - self._outer @ u])

    def _slopes(self, u: Floats, ways: Floats, is_missed: Flags) -> Floats:
        inner, outer = np.split(is_missed, [len(self._inner)])
        taken = (ways @ u + _WAY_ROOMS).argmin(axis=0)
        return np.vstack([ways[taken[inner], np.flatnonzero(inner)], -self._outer[outer]])
