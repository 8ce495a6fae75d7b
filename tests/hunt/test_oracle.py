"""The oracle against known answers, and the generator against the language."""

import hashlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from flint import arb

from dsps.dsl import parse, tree
from hunt.game import point_of, state_of
from hunt.meaning import arithmetic
from hunt.meaning.arithmetic import Undecided, Undefined, exact
from hunt.meaning.oracle import Oracle
from hunt.models.generator import KINDS, SEEDS_OF_A_KIND, generate
from hunt.trial import Trial


@pytest.fixture(autouse=True)
def _precision():
    with arithmetic.precision():
        yield


def value(expression, x, **inputs):
    oracle = Oracle(
        f"state x\ndisturbance k in {{0.5, 2}}, w in [0, 2]\nlet e = w\nsafe x in [-9, 9]\nx' = {expression}"
    )
    return oracle.step(oracle.modes[0], (exact(x),), {name: exact(number) for name, number in inputs.items()})[0]


@pytest.mark.parametrize(
    ("expression", "x", "expected"),
    [
        ("0.1 + 0.2 - x/3*2", 3, "-1.7"),
        ("-x^2", 3, -9),
        ("x^(2 + x - x)", -3, 9),
        ("x^(4/2) + x^-1 + x^k", -2, "7.5"),
        ("sqrt(x) + abs(-x) + min(x, 1, 2) + max(x, 7)", "9/4", "11.75"),
        ("x^0 + x^w + x^1.5 + log(x + 1) + cos(x)", 0, 2),
    ],
)
def test_rational_values_are_exact(expression, x, expected):
    assert value(expression, x, k=2, w=2) == exact(expected)


def test_other_values_are_tightly_enclosed():
    assert abs(value("sin(pi/6) + tan(pi/4) + exp(log(x)) + x^(1/3)", 8) - exact("11.5")) < 1e-50


@pytest.mark.parametrize(
    ("expression", "x"),
    [
        *((text, 0) for text in ("x/x", "log(x)", "x^-1", "x^(w - 2)", "x^-0.5")),
        *((text, -1) for text in ("sqrt(x)^2", "0*log(x)", "x^(1/3)", "x^w", "x^e", "x^(k/4)")),
    ],
)
def test_nothing_cancels_a_domain(expression, x):
    with pytest.raises(Undefined):
        value(expression, x, k=2, w=2)


@pytest.mark.parametrize("expression", ["1/sin(pi*x)", "tan(pi*x/2)", "sqrt(sqrt(2)^2 - 2*x)"])
def test_a_ball_on_an_edge_decides_nothing(expression):
    with pytest.raises(Undecided):
        value(expression, 1)


def test_guards_fire_as_the_language_says():
    oracle = Oracle(
        "state x\ncontrol s in {0, 1}\nsafe x in [-2, 2] and log(x + 1) <= 1\n"
        "mode a when s == 0 or sqrt(x) > 1 { x' = 0 }\nmode b when not x in [0, 1] { x' = 0 }\n"
        "mode c otherwise { x' = 0 }\nmode d { x' = 0 }"
    )
    assert oracle.firing((exact(1),), {"s": exact(1)}) == [False, False, True, True]
    assert oracle.firing((exact(2),), {"s": exact(0)}) == [True, True, False, True]
    with pytest.raises(Undefined):
        oracle.firing((exact(-1),), {"s": exact(0)})
    assert [oracle.is_safe((exact(x),)) for x in (-1, 0, 1, 2)] == [False, True, True, False]


def stepped(text, *state, **inputs):
    oracle = Oracle(text)
    return oracle.step(oracle.modes[0], tuple(map(exact, state)), {name: exact(v) for name, v in inputs.items()})


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("A*x", [5, 11]),
        ("transpose(A)*x + 1", [8, 11]),
        ("inv(A)*x", [0, "1/2"]),
        ("A^2*x - A[:, 1].^2", [26, 50]),
        ("[[0, 1], [-1, 0]]*x.*x./[4; 2]", ["1/2", -1]),
        ("diag(x)*diag(A) + diag(3, 5)*ones(2, 1)", [4, 13]),
        ("[max(x); A[2, 1:2]*clip(x, 0, 1.5)] + eye(2)*zeros(2, 1)", [2, 9]),
    ],
)
def test_matrices_are_written_out(expression, expected):
    assert stepped(f"state x[2]\nparam A = [1 2; 3 4]\nx' = {expression}", 1, 2) == tuple(map(exact, expected))


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("der(x) = x^2; der(y) = 0", lambda: (2, 1)),
        ("der(x) = y; der(y) = -x", lambda: (arb(0.5).cos() + arb(0.5).sin(), arb(0.5).cos() - arb(0.5).sin())),
        ("der(x) = y; y' = x + 7", lambda: (1.5, 8)),
        ("control u in [-9, 9]; feedback u = -x; der(x) = u; der(y) = x", lambda: (0.5, 1.375)),
        ("der(x) = -max(x, 0.8); der(y) = 0", lambda: (arb("0.8") * (arb(0.5) - arb("0.8").log()), 1)),
    ],
)
def test_a_flow_holds_its_closed_form(lines, expected):
    for end, known in zip(stepped(f"state x, y\nperiod 0.5\n{lines}", 1, 1), expected(), strict=True):
        assert arb(end).overlaps(arb(known))
        assert arb(end).rad() < (1e-3 if "max" in lines else 1e-9)


def test_a_run_that_starts_next_to_a_pole_is_not_called_undefined():
    """x falls by 0.05 log(100,001) = 0.58, so its root exists throughout."""
    with pytest.raises(Undecided):
        stepped("state x, y\nperiod 1\nder(x) = -0.05/y + 0*sqrt(x)\nder(y) = 1", 1, 1e-5)


def test_euler_is_the_model_and_a_flow_must_be_defined():
    assert stepped("state x\nperiod 0.5 by euler\nder(x) = x^2", 1) == (exact(1.5),)
    with pytest.raises(Undefined):
        stepped("state x\nperiod 1\nder(x) = -2 + 0*log(x)", 1)


def test_an_angle_is_wrapped_before_and_after_a_step():
    text = "state a\nperiodic a in [-pi, pi]\na' = 2*a"
    assert abs(stepped(text, 2)[0] - (4 - 2 * arb.pi())) < 1e-50
    assert abs(stepped(text, 7)[0] - (14 - 4 * arb.pi())) < 1e-50


def test_the_safe_set_has_obstacles_open_sides_and_the_limits_of_feedback():
    oracle = Oracle(
        "state x\ncontrol u in [-inf, 9]\nfeedback u = -x\nwindow x in [-1, 1]\n"
        "safe x <= inf and not (x in [0, 1] or x in [1, 2]) and (x <= 3 or x >= 4)\nx' = u"
    )
    safe = [x for x in (-10, -9, 0, 0.5, 1, 1.5, 2, 3.5, 4, 1e9) if oracle.is_safe((exact(x),))]
    assert safe == [-9, 0, 1, 2, 4, 1e9]
    assert oracle.controls.names == []


@pytest.mark.parametrize("seed", range(SEEDS_OF_A_KIND, SEEDS_OF_A_KIND + 12))
def test_doubles_follow_the_exact_steps(seed):
    trial = Trial(generate(seed), seed)
    point, control = trial.placed(np.full(len(trial.widths), 0.123)), trial.game.controls[0]
    ends, fires = trial.crowd.successors(point, point_of(control.values()), is_fine=True)
    firing = trial.oracle.firing(state_of(point), control)
    for (mode, move), end, may_fire in zip(trial.crowd.moves, ends, fires, strict=True):
        assert may_fire == firing[mode]
        assert end == pytest.approx(
            point_of(trial.oracle.step(trial.oracle.modes[mode], state_of(point), control | move))
        )


def test_the_oracle_loads_no_sympy_and_none_of_the_compiler():
    script = (
        "import sys, hunt.models.generator, hunt.trial\n"
        "trial = hunt.trial.Trial(hunt.models.generator.generate(0), 0)\n"
        "trial.game.escapes(hunt.game.state_of(trial.samples[0]), 3, 1)\n"
        "print([name for name in sys.modules if name.startswith(('sympy', 'dsps.compiler', 'dsps.runtime'))])"
    )
    outcome = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True, text=True, check=True
    )
    assert outcome.stdout.strip() == "[]"


@pytest.mark.thorough
def test_the_generator_repeats_itself_and_covers_the_language():
    seeds = [kind * SEEDS_OF_A_KIND + seed for seed in range(150) for kind in range(len(KINDS))]
    texts = [generate(seed).text for seed in seeds]
    assert texts[:20] == [generate(seed).text for seed in seeds[:20]]
    roots = []
    for program in map(parse, texts):
        roots += [*program.safe, *(binding.value for binding in (*program.params, *program.lets))]
        roots += [update.value for mode in program.modes for update in mode.updates]
        roots += [mode.guard for mode in program.modes if mode.guard]
    nodes = [node for root in roots for node, _ in tree.walk(root)]
    assert {node.function.text for node in nodes if isinstance(node, tree.Call)} == set(tree.FUNCTIONS) - {"lqr"}
    assert {node.connective for node in nodes if isinstance(node, tree.Logic)} == {"and", "or", "not"}
    assert set(tree.Compound.__subclasses__()) - set(map(type, nodes)) == {tree.Several}  # only settings take it
    for word in ("der(", "by euler", "feedback ", "window ", "periodic ", "inf]", "safe not "):
        assert any(word in text for text in texts)


def test_the_first_seeds_keep_their_models():
    texts = "".join(generate(seed).text for seed in range(200))
    assert hashlib.sha256(texts.encode()).hexdigest()[:16] == "48402f8e7358547b"


def test_a_flow_that_overflows_at_once_is_undefined():
    oracle = Oracle("state x\nsafe x in [0, 9]\nperiod 1\nder(x) = exp(x)")
    with pytest.raises(Undefined):
        oracle.step(oracle.modes[0], (exact(6),), {})
