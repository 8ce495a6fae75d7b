"""The oracle against known answers, and the generator against the language."""

import subprocess
import sys
from pathlib import Path

import pytest

from dsps.dsl import parse, tree
from hunt import arithmetic
from hunt.arithmetic import Undecided, Undefined, exact
from hunt.generator import generate
from hunt.oracle import Oracle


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


def test_the_oracle_loads_no_sympy_and_none_of_the_compiler():
    script = (
        "import sys, hunt.generator, hunt.trial\n"
        "trial = hunt.trial.Trial(hunt.generator.generate(0), 0)\n"
        "trial.game.escapes(hunt.game.state_of(trial.samples[0]), 3, 1)\n"
        "print([name for name in sys.modules if name.startswith(('sympy', 'dsps.compiler', 'dsps.runtime'))])"
    )
    outcome = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True, text=True, check=True
    )
    assert outcome.stdout.strip() == "[]"


def test_the_generator_repeats_itself_and_covers_the_language():
    texts = [generate(seed).text for seed in range(250)]
    assert texts[:20] == [generate(seed).text for seed in range(20)]
    roots = []
    for program in map(parse, texts):
        roots += [*program.safe, *(binding.value for binding in (*program.params, *program.lets))]
        roots += [update.value for mode in program.modes for update in mode.updates]
        roots += [mode.guard for mode in program.modes if mode.guard]
    nodes = [node for root in roots for node, _ in tree.walk(root)]
    assert {node.function.text for node in nodes if isinstance(node, tree.Call)} == set(arithmetic.FUNCTIONS)
    assert {node.connective for node in nodes if isinstance(node, tree.Logic)} == {"and", "or", "not"}
    unused = set(tree.Compound.__subclasses__()) - set(map(type, nodes))
    assert unused == {tree.Several, tree.Matrix, tree.Index, tree.Slice}  # of settings, and of vectors
