"""Both interval libraries, the search's and the checker's, against exact rationals and against Arb."""

import itertools
import math
import operator
import random
from collections import namedtuple
from fractions import Fraction

import flint
import numba
import numpy as np
import pytest
from support.models import random_expression
from support.oracles import exactly

import dsps
from dsps.compiler.intervals import arithmetic
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.targets.tape import FUNCTION_OF, Op
from dsps.dsl.functions import ELEMENTARY, NUMPY_NAMES
from dsps.runtime.numerics import enclose, program, rounding

Scratch = namedtuple("Scratch", "registers saved")
EDGES = [0.0, 1.0, 0.1, 3.0, 0.5, 1 / 3, 1e-160, 5e-324, 1e-300, 1e160, 1.7e308, 2.0**53 + 2, 1 - 2.0**-53]
EXACT = {
    Op.ADD: operator.add,
    Op.SUBTRACT: operator.sub,
    Op.MULTIPLY: operator.mul,
    Op.DIVIDE: operator.truediv,
    Op.MIN: min,
    Op.MAX: max,
}


@numba.njit
def compiled_apply(op, a, b, c, d, exponent):
    return rounding.apply(op, a, b, c, d, exponent)


@numba.njit
def compiled_enclose(layout, function, scratch):
    return enclose.enclose(layout, function, scratch)


def of_the_search(op, x, y=(0.0, 0.0), exponent=0):
    return compiled_apply(int(op), *x, *y, exponent)


def of_the_checker(op, x, y=(0.0, 0.0), exponent=0):
    x, y = (arithmetic.Interval(*np.array(pair)[:, None]) for pair in (x, y))
    forms = {
        Op.ADD: lambda: arithmetic.add(x, y),
        Op.SUBTRACT: lambda: arithmetic.add(x, arithmetic.negate(y)),
        Op.MULTIPLY: lambda: arithmetic.multiply(x, y),
        Op.DIVIDE: lambda: arithmetic.multiply(x, arithmetic.reciprocal(y)),
        Op.POWER: lambda: arithmetic.power(x, exponent),
    }
    with np.errstate(all="ignore"):
        found = forms[op]() if op in forms else arithmetic.FUNCTIONS[op.name.lower()](*(x, y)[: 1 + (op in EXACT)])
    return float(found.low[0]), float(found.high[0])


both = pytest.mark.parametrize("apply", [of_the_search, of_the_checker])


def random_interval(rng):
    ends = [
        rng.choice([-1, 1]) * rng.choice([rng.choice(EDGES), rng.random() * 10 ** rng.randint(-3, 3)]) for _ in "ab"
    ]
    return tuple(sorted(ends)) if rng.random() < 0.8 else (ends[0], ends[0])


def points_of(interval):
    low, high = map(Fraction, interval)
    return [low, high, (low + high) / 2, *[Fraction(0)] * (low < 0 < high)]


@both
@pytest.mark.parametrize("op", EXACT, ids=lambda op: op.name)
def test_arithmetic_encloses_the_exact_result(apply, op):
    rng = random.Random(op)
    for _ in range(600):
        x, y = random_interval(rng), random_interval(rng)
        low, high = apply(op, x, y)
        for a, b in itertools.product(points_of(x), points_of(y)):
            assert (op == Op.DIVIDE and b == 0) or low <= EXACT[op](a, b) <= high, (x, y)


@both
def test_powers_and_roots_enclose_the_exact_result(apply):
    rng = random.Random(1)
    for _ in range(600):
        x, exponent = random_interval(rng), rng.randint(2, 7)
        (low, high), (least, most), root = (
            apply(Op.POWER, x, exponent=exponent),
            apply(Op.ABS, x),
            apply(Op.SQRT, x),
        )
        for a in points_of(x):
            assert low <= a**exponent <= high and least <= abs(a) <= most
            assert a < 0 or Fraction(root[0]) ** 2 <= a <= Fraction(root[1]) ** 2


@both
def test_exact_operations_stay_exact_and_inexact_ones_move_one_place(apply):
    assert apply(Op.MULTIPLY, (-1.0, 3.0), (-2.0, 2.0)) == (-6, 6)
    assert apply(Op.MULTIPLY, (0.5, 0.5), (0.1, 0.3)) == (0.05, 0.15)
    assert apply(Op.MULTIPLY, (0.0, 0.0), (-math.inf, math.inf)) == (0, 0)
    assert apply(Op.DIVIDE, (1.0, 1.0), (2.0, 4.0)) == (0.25, 0.5)
    assert apply(Op.ADD, (0.1, 0.1), (0.2, 0.2)) == (0.3, 0.1 + 0.2)
    assert apply(Op.SQRT, (4.0, 9.0)) == (2, 3)
    assert apply(Op.SIN, (0.0, 0.0)) == (0, 0)
    assert apply(Op.DIVIDE, (1.0, 1.0), (-1.0, 1.0)) == (-math.inf, math.inf)


@both
@pytest.mark.parametrize("op", [op for op in FUNCTION_OF if op != Op.ABS], ids=lambda op: op.name)
def test_functions_enclose_arbs_result(apply, op, monkeypatch):
    monkeypatch.setattr(flint.ctx, "prec", 1200)
    rng, tight = random.Random(op), 0
    for trial in range(600):
        x = random_interval(rng)
        if trial % 2:  # near a crest or a pole
            middle = rng.randint(-(10 ** rng.randint(1, 9)), 1000) * math.pi / 2
            x = tuple(sorted(middle + rng.uniform(-1, 1) * 10 ** rng.randint(-16, 0) for _ in "ab"))
        low, high = apply(op, x)
        tight += high - low < 1
        quarter = flint.arb.pi() / 2
        turn = quarter * (flint.arb(x[0]) / quarter).ceil()
        for at in [flint.arb(x[0]), flint.arb(x[1]), *[turn + 2.0**-1000] * bool(turn + 2.0**-1000 < x[1])]:
            if op != Op.EXP or abs(at) < 1e6:  # outside its domain Arb gives NaN, which is in no order
                value = getattr(at, op.name.lower())()
                assert not (value < low or value > high or math.isnan(low + high) * math.isfinite(low)), (
                    x,
                    low,
                    high,
                )
    assert tight > 100


@pytest.mark.parametrize("word", [word for word in ELEMENTARY if word != "abs"])
def test_each_entry_agrees_with_arbs_series(word):
    function, names = ELEMENTARY[word], {word: getattr(np, name) for word, name in NUMPY_NAMES.items()}
    assert getattr(flint.arb(function.exact[0]), word)() == function.exact[1] == names[word](function.exact[0])
    for x in np.linspace(*np.clip(function.domain, -6, 6), 300)[1:-1].tolist():
        series = getattr(flint.arb_series([x, 1], prec=4), "exp" if word == "tanh" else word)()
        series = 1 - 2 / (series**2 + 1) if word == "tanh" else series
        y, s, bend, change = (float(series[order]) * math.factorial(order) for order in range(4))
        known = names | {"x": x, "y": y, "s": s, "farthest": abs(x)}
        assert function.values[0] <= y <= function.values[1] and eval(function.slope, known) == pytest.approx(s)
        if function.bend:
            here, most, most_change = (eval(formula, known) for formula in function.bend)
            assert here == pytest.approx(bend) and abs(bend) <= most and abs(change) <= most_change


@pytest.mark.parametrize("seed", range(40))
def test_enclosures_of_whole_expressions(seed):
    rng = random.Random(seed)
    text = random_expression(rng, "xy", 4, functions=True)
    model = dsps.loads(f"state x, y\nsafe x, y in [-1, 1]\nx' = {text}\ny' = y")
    layout = program.CodeLayout(model)
    scratch = Scratch(layout.registers.copy(), np.zeros((9, 4)))
    for _ in range(12):
        box = np.sort(
            [
                [rng.uniform(-1, 1) + rng.random() * width * end for end in (0, 1)]
                for width in [10 ** -rng.randint(0, 6)] * 2
            ]
        )
        scratch.registers[:2] = box
        searched = compiled_enclose(layout.program, int(layout.program.spaces[1, program.FIRST_UPDATE]), scratch)
        checked = [
            float(end[0])
            for end in Boxes(model.safe.symbols, box[None, :, 0], box[None, :, 1]).tight(model.modes[0].updates[0])
        ]
        assert (scratch.registers[:2] == box).all()
        for x, y in itertools.product(*map(points_of, box.tolist())):
            assert max(searched[0], checked[0]) <= exactly(text, x=x, y=y) <= min(searched[1], checked[1])
