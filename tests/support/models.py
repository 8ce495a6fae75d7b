"""The shipped models, their known answers, and seeded random ones."""

import math
import random
from functools import cache
from pathlib import Path

import dsps

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.dsps"))
PLANTS = sorted([*EXAMPLES, *(path.stem for path in (ROOT / "tests" / "plants").glob("*.dsps"))])

# The volume of the maximal set, and how well it is known. docs/benchmarks.md says how.
KNOWN = {
    "predator_prey": (3.0864, 0.0005),
    "switched_quadratic": (2.3815, 0.001),
    "noisy_predator_prey": (3.0708, 0.001),
    "slow_drift": (0.0, 0.0),
    "slow_spiral": (math.pi, 0.0),
    "sign_flip": (0.675, 1e-12),
    "tube_mpc": (6.9103, 0.0001),
    "unstable_plant": (47.869, 0.001),
}


def example_text(name):
    return (ROOT / "examples" / f"{name}.dsps").read_text(encoding="utf-8")


@cache
def example(name):
    return dsps.loads(example_text(name), filename=f"{name}.dsps")


@cache
def plant(name):
    """Of the examples, or of those that only the tests have."""
    return example(name) if name in EXAMPLES else dsps.load(ROOT / "tests" / "plants" / f"{name}.dsps")


@cache
def solved(name, method, **settings):
    return dsps.solve(example(name), method, **settings)


def predator_prey_in(x_unit, x_origin, y_unit, y_origin):
    """Its volumes are predator_prey's times x_unit * y_unit."""
    return dsps.loads(f"""
        state X, Y
        let x = (X - {x_origin})/{x_unit}
        let y = (Y - {y_origin})/{y_unit}
        safe x^2 + y^2 <= 1
        X' = {x_origin} + {x_unit}*(0.5*x - x*y)
        Y' = {y_origin} + {y_unit}*(-0.5*y + x*y)
    """)


def random_model(seed, linear=False, controlled=False):
    """Two states, and a random choice of safe set, disturbance and switching."""
    rng = random.Random(seed)

    def number(size):
        return f"({rng.uniform(-size, size):.2f})"

    def updates():
        gain = 1.2 if controlled else 0.8
        lines = []
        for state, other in ("xy", "yx"):
            terms = [f"{number(gain)}*{state}", f"{number(0.7)}*{other}", number(0.1)]
            terms.append(rng.choice(["d", "d*x", "0.5*e", "d*y + e"]))
            if not linear:
                terms.append(f"{number(0.6)}*" + rng.choice(["x*y", "x^2", "y^2", "x^2*y"]))
            if controlled:
                terms.append(f"{number(0.5)}*u" if state == "x" else "u")
            lines.append(f"{state}' = " + " + ".join(terms))
        return "\n".join(lines)

    polytopes = [
        "x, y in [-1, 1]",
        "x in [-0.7, 1.1] and y in [-0.9, 0.6]",
        "x, y in [-1, 1] and x + y <= 1.3",
    ]
    sets = [
        "d, e in [-0.1, 0.1]",
        "d in {-0.1, 0.03, 0.1}, e in [0, 0.1]",
        "d, e where abs(d) + abs(e) <= 0.1",
    ]
    lines = [
        "state x, y",
        "safe " + rng.choice(polytopes + ["x^2 + 2*y^2 <= 1"] * (not controlled or not linear)),
        "disturbance " + rng.choice(sets + ["d, e where d^2 + e^2 <= 0.01"] * (not linear)),
    ]
    if controlled:
        lines.append("control u in " + rng.choice(["[-0.4, 0.4]", "[-0.3, 0.6]"] + ["{-0.3, 0, 0.3}"] * (not linear)))
    guard = rng.choice([f"x {rng.choice(['<', '<='])} {number(0.3)}*y + {number(0.3)}", "x >= 0 or y > 0.1"])
    headings = rng.choice([[], ["", ""]] + [[f"when {guard}", "otherwise"]] * (0 if linear and controlled else 2))
    lines += [f"mode m{i} {heading} {{\n{updates()}\n}}" for i, heading in enumerate(headings)] or [updates()]
    return dsps.loads("\n".join(lines))


def random_expression(rng, names, depth, functions=False):
    """Text in the language that Python evaluates too, once `^` is `**` and each number is wrapped."""
    if depth == 0 or rng.random() < 0.15:
        return rng.choice([*names, *names, "0.1", "3", "2.5e-1", "7/3"])
    left, right = (random_expression(rng, names, depth - 1, functions) for _ in range(2))
    forms = ["({} + {})", "({} - {})", "({}*{})", "(-{})", "(({})^2)", "(({})^3)"]
    if functions:
        forms += ["({}/(2 + ({})^2))", "abs({})", "min({}, {})", "max({}, {})"]
    return rng.choice(forms).format(left, right)
