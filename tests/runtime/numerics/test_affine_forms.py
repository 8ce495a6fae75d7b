"""Each enclosure of the funnel against Arb. The helpers of its kernels run here as plain Python."""

import numpy as np
import pytest
from flint import arb, ctx

import dsps
from dsps.compiler.targets.tape import FUNCTION_OF, Op
from dsps.runtime.numerics.affine.assembler import EVERYWHERE, NOWHERE, RECIPROCAL, RESULTS
from dsps.runtime.numerics.affine.columns import spread_of
from dsps.runtime.numerics.affine.forms import CENTRE, LIMIT, SLACK, SPREAD, USED, load_constants, working_space
from dsps.runtime.numerics.affine.linearisations import line_of, value_of
from dsps.runtime.numerics.affine.operations import run, truth
from dsps.runtime.numerics.affine.program import FIRST_STATE, GUARDS, SEGMENT, assemble
from dsps.runtime.numerics.funnel.branches import load_branch, store_next
from dsps.runtime.numerics.funnel.cores.entry import has_entered
from dsps.runtime.numerics.funnel.cores.targets import Convex, gather
from dsps.runtime.numerics.funnel.order_reduction import reduce_order
from dsps.runtime.numerics.funnel.taylor import integrate

OPERATIONS = {
    "x/3 - 0.1*y + pi": lambda x, y: x / 3 - y / 10 + arb.pi(),
    "x*y": lambda x, y: x * y,
    "(x + y)^2": lambda x, y: (x + y) ** 2,
    "x^5*y": lambda x, y: x**5 * y,
    "y/x": lambda x, y: y / x,
    "sin(x)": lambda x, y: x.sin(),
    "cos(x)*sin(x - y)": lambda x, y: x.cos() * (x - y).sin(),
    "tan(x)": lambda x, y: x.tan(),
    "exp(x)": lambda x, y: x.exp(),
    "log(x)": lambda x, y: x.log(),
    "sqrt(x)": lambda x, y: x.sqrt(),
    "x^1.5": lambda x, y: x * x.sqrt(),
    "tanh(x)": lambda x, y: x.tanh(),
    "atan(x)": lambda x, y: x.atan(),
    "abs(x - y)": lambda x, y: abs(x - y),
    "min(x, y)": lambda x, y: x.min(y),
    "max(x, 2*y)": lambda x, y: x.max(2 * y),
    "min(exp(900*x), 1)": lambda x, y: (900 * x).exp().min(1),
    "clip(3*x, -1, 0.7)": lambda x, y: (3 * x).min(arb(7) / 10).max(-1),
}
FLOWS = {  # each with the exact state after a time t
    "der(x) = x*(1 - x)\nder(y) = -x*y": lambda x, y, t: (x * t.exp() / (grown := 1 + x * t.expm1()), y / grown),
    "der(x) = -y*(x^2 + y^2)\nder(y) = x*(x^2 + y^2)": lambda x, y, t: (
        x * (angle := t * (x * x + y * y)).cos() - y * angle.sin(),
        x * angle.sin() + y * angle.cos(),
    ),
    "der(x) = -300*x^3\nder(y) = exp(-y)": lambda x, y, t: (x / (1 + 600 * t * x * x).sqrt(), (y.exp() + t).log()),
    "der(x) = -1\nder(y) = abs(x)": lambda x, y, t: (x - t, y + (x * abs(x) - (x - t) * abs(x - t)) / 2),
}


@pytest.fixture(autouse=True)
def precisely():
    with ctx.workprec(640), np.errstate(all="ignore"):
        yield


def machine(lines):
    program = assemble(dsps.loads(f"state x, y\nsafe x, y in [-9, 9]\n{lines}"), [])
    load_constants(program, work := working_space(program))
    return program, work


def targets_of(program, *cores):
    return gather(program, cores, None, np.full(2, 2.0), np.empty((0, 2)))


def load_forms(program, work, first, rng, size, generators=3, centres=None):
    """Two random forms of about that size. Returns them, as rows of centre, slack and columns."""
    used = program.ball + generators
    rows = rng.normal(size=(2, 2 + used)) * size * rng.choice([1, 0.1, 1e-3, 0], size=(2, 2 + used))
    rows[:, 0] = rng.normal(size=2) * rng.choice([0.1, 1, 5]) if centres is None else centres
    rows[:, 1] = np.abs(rows[:, 1]) / 10
    for register, row in enumerate(rows, first):
        work.forms[register, :used], work.counts[register] = row[2:], used
        work.values[register] = row[0], spread_of(row[2:], program.ball, used), row[1]
    work.state[USED], work.state[LIMIT] = used, 10
    return rows


def forms_in(work, first):
    rows = np.zeros((2, 2 + work.state[USED]))
    for row, register in zip(rows, (first, first + 1), strict=True):
        row[:2] = work.values[register, [CENTRE, SLACK]]
        row[2 : 2 + work.counts[register]] = work.forms[register, : work.counts[register]]
    return rows


def dot(numbers, others):
    return sum((arb(float(a)) * b for a, b in zip(numbers, others, strict=True)), arb(0))


def member(rows, ball, rng):
    """Values of the unknowns, mostly at an extreme, and the state that they give."""
    turn = rng.normal(size=ball)
    signs = rng.choice([-1.0, 1.0], rows.shape[1] - 2 - ball)
    unknowns = np.r_[turn / np.linalg.norm(turn) * (1 - 1e-15), signs] * rng.choice([1, 1, rng.random()])
    exact = [arb(float(value)) for value in unknowns]
    return exact, [dot(row, [1, int(rng.choice([-1, 1])), *exact]) for row in rows]


def support(rows, ball, direction):
    centre, _, *columns = (dot(column, map(float, direction)) for column in rows.T)
    slack = dot(rows[:, 1], map(float, np.abs(direction)))
    return (
        centre
        + slack
        + sum(value * value for value in columns[:ball]).nonnegative_part().sqrt()
        + sum(map(abs, columns[ball:]))
    )


@pytest.mark.parametrize("text", OPERATIONS)
def test_an_operation_holds_the_exact_value_for_the_same_unknowns(text):
    program, work = machine(f"x' = {text}\ny' = y")
    rng, segment, checked = np.random.default_rng(0), program.modes[0, SEGMENT], 0
    for size in np.tile([0, 1e-14, 1e-7, 1e-3, 0.05, 0.3, 2], 8):
        before = load_forms(program, work, FIRST_STATE, rng, size)
        run(program, work, segment)
        after, is_defined = forms_in(work, program.first_next)[0], truth(program, work, segment, 0)
        for _ in range(6):
            unknowns, state = member(before, program.ball, rng)
            exact, shared = OPERATIONS[text](*state), 2 + len(unknowns)
            assert is_defined != (NOWHERE if exact.is_finite() else EVERYWHERE)
            if is_defined == EVERYWHERE and np.isfinite(after).all():
                room = dot(np.abs(np.r_[after[1], after[shared:]]), [1] * (len(after) - shared + 1))
                assert abs(exact - dot(after[:shared], [1, 0, *unknowns])) <= room
                assert size > 1e-7 or room < 1e-6 * (1 + abs(exact))  # it is of second order
                checked += 1
    assert checked > 80


SMOOTH = {op: getattr(arb, op.name.lower()) for op in FUNCTION_OF if op not in (Op.ABS, Op.TAN)} | {
    RECIPROCAL: lambda t: 1 / t
}


@pytest.mark.parametrize("op", SMOOTH)
def test_a_line_holds_its_function_at_any_scale(op):
    rng, checked = np.random.default_rng(7), 0
    for _ in range(250):
        c = rng.normal() * 10.0 ** rng.choice([-310, -160, -9, 0, 0, 0, 1, 2.7, 160, 307])
        r = rng.choice([abs(c), 1]) * rng.choice([0, 1e-16, 1e-8, 0.01, rng.random(), 1 - 1e-12, 1, 30])
        middle, slope, remainder = map(float, line_of(op, c, r))
        for share in np.linspace(-1, 1, 21) if np.isfinite(middle + remainder) else ():
            exact = SMOOTH[op](arb(c) + (offset := arb(r) * share))
            assert not abs(exact - middle - slope * offset) > remainder, (c, r, share)
            checked += exact.is_finite()
    assert checked > 1000


@pytest.mark.parametrize(
    ("op", "c", "r"),
    [(Op.EXP, 0, 1), (Op.EXP, -3, 6), (Op.LOG, 1, 0.99), (Op.SQRT, 4, 3), (RECIPROCAL, -2, 1.9), (RECIPROCAL, 5, 0.01)],
)
def test_no_line_is_much_closer_to_a_convex_or_concave_function(op, c, r):
    points = np.linspace(c - r, c + r, 1001)
    values = np.array([float(SMOOTH[op](arb(point))) for point in points])
    assert value_of(op, points[0]) == pytest.approx(values[0])
    least = np.ptp(values - points * (values[-1] - values[0]) / (2 * r)) / 2  # by Chebyshev's alternation theorem
    assert least <= line_of(op, np.float64(c), r)[2] < 1.04 * least


def test_a_dense_linear_map_is_one_instruction_and_holds_each_exact_value():
    program, work = machine("x' = x/3 - y/7\ny' = 5*x + y/9")
    rng = np.random.default_rng(6)
    before = load_forms(program, work, FIRST_STATE, rng, 0.3)
    run(program, work, program.modes[0, SEGMENT])
    assert program.code[:, RESULTS].tolist() == [2]
    for _ in range(6):
        unknowns, (x, y) = member(before, program.ball, rng)
        for exact, after in zip((x / 3 - y / 7, 5 * x + y / 9), forms_in(work, program.first_next), strict=True):
            assert abs(exact - dot(after, [1, 0, *unknowns])) <= after[1] < 0.5


def test_a_guard_is_decided_only_where_it_is_so():
    program, work = machine(
        "mode a when x*y < 0.3 or x >= 1 {\nx' = x\ny' = y\n}\nmode b otherwise {\nx' = y\ny' = x\n}"
    )
    rng, seen = np.random.default_rng(1), set()
    for size in np.tile([1e-3, 0.1, 1], 40):
        before = load_forms(program, work, FIRST_STATE, rng, size)
        run(program, work, GUARDS)
        seen.add(fires := truth(program, work, GUARDS, 1))
        for x, y in (member(before, 2, rng)[1] for _ in range(6)):
            assert fires != (NOWHERE if 10 * x * y < 3 or x >= 1 else EVERYWHERE)
    assert len(seen) == 3


@pytest.mark.parametrize("size", [1e-160, 1e-9, 1e-3, 1e6])
def test_merging_loses_no_state_and_bounds_the_columns(size):
    (program, work), rng = machine("x' = x\ny' = y"), np.random.default_rng(2)
    for _ in range(6):
        before = load_forms(program, work, FIRST_STATE, rng, size, generators=90)
        reduce_order(program, targets_of(program), work, FIRST_STATE, 2)
        after = forms_in(work, FIRST_STATE)
        assert after.shape[1] < 60
        for direction in (*rng.normal(size=(8, 2)), *np.eye(2)):
            assert support(after, 2, direction) >= support(before, 2, direction)
        for axis in range(2):
            assert support(after, 2, np.eye(2)[axis]) <= dot(
                work.values[FIRST_STATE + axis, [CENTRE, SPREAD, SLACK]], [1] * 3
            )


@pytest.mark.parametrize("count", [1, 2])
def test_a_join_holds_both_parts(count):
    program, work = machine("mode a {\nx' = x\ny' = y\n}\nmode b {\nx' = y\ny' = x\n}")
    rng = np.random.default_rng(3)
    for size in np.tile([0, 1e-12, 1e-2, 1], 5):
        parts = []
        for generators in rng.integers(5, size=2):
            parts.append(load_forms(program, work, program.first_next, rng, size, generators))
            assert store_next(program, work, 0, 0, count)
        load_branch(program, work, 0, 0)
        for direction in rng.normal(size=(8, 2)):
            joined = support(forms_in(work, FIRST_STATE), 2, direction)
            assert all(joined >= support(part, 2, direction) for part in parts)


@pytest.mark.parametrize("lines", FLOWS)
def test_a_flow_holds_the_exact_solution(lines):
    (program, work), rng = machine(f"period 0.3\n{lines}"), np.random.default_rng(4)
    for size in (0, 1e-6, 1e-3, 1e-2):
        before = load_forms(program, work, FIRST_STATE, rng, size, centres=rng.uniform(0.1, 0.29, 2))
        run(program, work, program.modes[0, SEGMENT])
        assert integrate(program, targets_of(program), work, 0)
        after = forms_in(work, program.first_next)
        assert np.abs(after[:, 1:]).sum() < 20 * size + 1e-3
        for _ in range(8):
            exact = FLOWS[lines](*member(before, 2, rng)[1], arb(3) / 10)
            assert all(
                dot(way, exact) <= support(after, 2, way) for way in (*np.eye(2), *-np.eye(2), *rng.normal(size=(4, 2)))
            )


def test_a_flow_that_blows_up_is_not_enclosed():
    program, work = machine("period 0.3\nder(x) = x^2\nder(y) = 0")
    load_forms(program, work, FIRST_STATE, np.random.default_rng(0), 0, centres=[4.0, 0.0])
    run(program, work, program.modes[0, SEGMENT])
    assert not integrate(program, targets_of(program), work, 0)


@pytest.mark.parametrize("is_round", [False, True])
def test_only_an_enclosure_in_a_core_has_entered_it(is_round):
    (program, work), rng = machine("x' = x\ny' = y"), np.random.default_rng(5)
    normals, origin = rng.normal(size=(2 if is_round else 7, 2)), np.array([0.1, -0.2])
    targets = targets_of(program, Convex(normals, None if is_round else np.ones(7), origin, origin))
    turns = np.linspace(0, 2 * np.pi, 24)
    rows, entered = np.c_[np.cos(turns), np.sin(turns)] @ normals if is_round else normals, 0
    for size in np.tile([1e-9, 0.05, 0.3], 30):
        forms = load_forms(program, work, FIRST_STATE, rng, size)
        worst = max(float(support(forms, 2, row)) - row @ origin for row in rows)
        entered += (has := has_entered(program, targets, work, 0.0))
        assert worst <= 1 if has else worst > 0.5
    assert entered > 10
