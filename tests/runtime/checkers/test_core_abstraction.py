"""The abstraction behind a core, against Arb, exact ratios and scipy."""

import random
from fractions import Fraction

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from support.models import random_expression

import dsps
from dsps.compiler.algebra.enclosed import ball_of
from dsps.compiler.algebra.functions import substitute, to_rational
from dsps.runtime.checkers.cores.flows import ForcedResponse
from dsps.runtime.checkers.cores.forms import Form, Rows, combination
from dsps.runtime.checkers.cores.secants import secant
from dsps.runtime.checkers.cores.system import CoreLayout, LocalModel

FUNCTIONS = ["sin({})", "cos({})", "tan(sin({}))", "exp(cos({}))", "log(2 + sin({}))", "sqrt(1 + ({})^2)", "atan({})"]


class AnyChoices:
    """Random answers, since any must be sound."""

    def __init__(self, rng, states):
        self._rng, self._states = rng, states

    def _reach(self, form):
        return float(np.abs(form.slopes(self._states)).sum() * self._rng.uniform(0.4, 1) + form.spread(self._states))

    def range(self, key, form):
        return form.middle - self._reach(form) - 1e-9, form.middle + self._reach(form) + 1e-9

    def pace(self, key, form):
        return 2 * (abs(form.middle) + self._reach(form))

    def side(self, key, form):
        return self._rng.choice([0, 0, 1 if form.middle > 0 else -1])

    def turns(self, likely):
        return likely


def abstracted(text, seed, rest, scale, sectors=()):
    """The model, its branch, and scaled states that meet the branch's rows."""
    model, rng = dsps.loads(text), random.Random(seed)
    with np.errstate(all="ignore"):
        setting = LocalModel(model, CoreLayout(np.array(rest), np.array(scale), (0,), sectors=sectors))
        (branch,) = setting.system(lambda _: AnyChoices(rng, len(rest))).branches
    points = np.random.default_rng(seed).uniform(-1, 1, (400, len(rest)))
    points = points[(points @ branch.needs.normals.T < branch.needs.offsets).all(axis=1)]
    return model, branch, points[np.argsort(-np.abs(points).sum(axis=1))]


def is_held(branch, point, following):
    """Along the axes and the diagonals, some step reaches as far as the next state."""
    directions = np.array([(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)])
    reaches = [
        directions @ (s.matrix @ point + s.shift) + np.abs(directions @ s.noise).sum(axis=1) for s in branch.steps
    ]
    return (directions @ following <= np.max(reaches, axis=0) + 1e-13 * np.abs(following).sum()).all()


@pytest.mark.parametrize("sectors", [(), (0, 3)])
def test_the_steps_hold_the_true_next_state(sectors):
    rest, scale, tried = [0.25, -0.5], [0.5, 0.25], 0
    for seed in range(30):
        rng = random.Random(seed)
        first, second, third = (random_expression(rng, "xy", 2, functions=True) for _ in range(3))
        updates = f"x' = x*y*{rng.choice(FUNCTIONS).format(first)} + pi*{second}\ny' = y*tanh(x + {third}) - x*y"
        model, branch, points = abstracted(f"state x, y\nsafe x, y in [-9, 9]\n{updates}", seed, rest, scale, sectors)
        for point in points[:6]:
            values = dict(zip(model.symbols, map(to_rational, rest + scale * point), strict=True))
            following = [float(ball_of(substitute(update, values)).middle) for update in model.modes[0].updates]
            assert is_held(branch, point, (np.array(following) - rest) / scale), updates
            tried += 1
    assert tried > 100


@pytest.mark.parametrize("speed", [1, 40])
def test_the_steps_hold_a_flow(speed):
    def rates(_, state):
        return state[1] + 0.3 * abs(state[0]), speed * (-np.sin(state[0]) - state[1]) + state[0] * state[1]

    text = "state x, y\nsafe x, y in [-9, 9]\nperiod 0.2\nder(x) = y + 0.3*abs(x)\n"
    rest, scale, tried = np.array([0.1, 0.0]), np.array([0.25, 0.25]), 0
    for seed in range(6):
        _, branch, points = abstracted(f"{text}der(y) = {speed}*(-sin(x) - y) + x*y", seed, rest, scale)
        for point in points[:6]:
            end = scipy.integrate.solve_ivp(rates, (0, 0.2), rest + scale * point, rtol=1e-11, atol=1e-13).y[:, -1]
            assert is_held(branch, point, (end - rest) / scale)
            tried += 1
    assert tried > 15


@pytest.mark.parametrize("matrix", [[[0, 0], [0, 0]], [[0, 1], [-9, -0.1]], [[-300, 280], [1, -2]], [[0.5, 2], [0, 1]]])
def test_a_drift_bounds_the_integrals_of_the_exponential(matrix):
    matrix = np.array(matrix, dtype=float)
    drift = ForcedResponse.of(matrix)
    mean = scipy.linalg.expm(np.block([[matrix, np.eye(2)], [np.zeros((2, 4))]]))[:2, 2:]
    powers = scipy.linalg.expm((np.arange(4000) + 0.5)[:, None, None] / 4000 * matrix)
    assert (np.abs(mean - drift.mean.middle) <= drift.mean.radius + 1e-15).all() and drift.mean.radius.max() < 1e-6
    assert (np.abs(powers).mean(axis=0) <= drift.gain * 1.001).all()
    assert (np.abs(powers - mean).mean(axis=0) <= drift.unevenness * 1.001 + 1e-15).all()


@pytest.mark.parametrize(
    ("function", "values", "ends"),
    [("sin", np.sin, (-1, 4)), ("sqrt", np.sqrt, (0, 2)), ("abs", abs, (-1, 2)), (-2, lambda x: x**-2, (0.5, 3))],
)
def test_a_secant_s_remainder_is_close_to_the_true_one(function, values, ends):
    with np.errstate(all="ignore"):
        slope, (low, high), _ = secant(function, ends)
    points = np.linspace(*ends, 10_001)
    gaps = values(points) - slope * points
    assert low <= gaps.min() and gaps.max() <= high
    assert high - low < 1.15 * np.ptp(gaps)


@pytest.mark.parametrize(("function", "ends"), [(-1, (-1.0, 2.0)), ("tan", (1.0, 2.0)), ("log", (0.0, 1.0))])
def test_a_pole_leaves_no_finite_remainder(function, ends):
    with np.errstate(all="ignore"):
        assert not np.isfinite(secant(function, ends).remainder).all()


def test_a_combination_s_error_covers_its_rounding():
    generator = np.random.default_rng(0)
    for _ in range(50):
        table, factors = generator.normal(size=(5, 4)) * 1e8 ** generator.normal(size=(5, 1)), generator.normal(size=5)
        form = combination([((factor, factor), Form(row)) for factor, row in zip(factors, table, strict=True)])
        exact = [sum(Fraction(a) * Fraction(b) for a, b in zip(factors, column, strict=True)) for column in table.T]
        assert 0 < sum(abs(Fraction(a) - b) for a, b in zip(form.weights, exact, strict=True)) <= form.error
        inner = Rows.surely_negative([form], 2)
        assert Fraction(inner.offsets[0]) + exact[0] + abs(exact[3]) <= 0
