"""Draws a small model in the core of the language.

The dynamics are drawn over unit variables, in which the safe set lies in [-1, 1]^n, and the states are a scaled and
shifted copy of those. So an odd scale changes the numbers and not the answer.
"""

import math
import random
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from hunt.models import phrases

LINEAR, POLYNOMIAL, GENERAL = range(3)  # a family may use all that the ones before it do
_NAMES = [("x", "y", "z"), ("x", "y", "z"), ("θ", "ω_1", "E"), ("lambda", "I", "S")]
_ODD_SCALES = ["0.1", "3", "1/7", "1e-3", "250", "1e-7", "1e6", "1e-30", "1e40", "1e-170", "1e170"]
_EIGENVALUES = ["0", "0.3", "0.5", "0.5", "-0.5", "0.7", "-0.8", "0.8", "0.9"]
_MARGINAL_EIGENVALUES = ["1", "-1", "0.999999"]
_HARD_EIGENVALUES = [*_MARGINAL_EIGENVALUES, "0.99", "1.000001", "1.1", "-1.5"]


class Case(NamedTuple):
    """The safe set lies in centre + axes @ [-1, 1]^n, and an input with no range in [-1, 1]."""

    text: str
    centre: np.ndarray
    axes: np.ndarray
    safe_share: float | None = None  # of that window, where it is known
    snug_text: str | None = None  # the same system without a box that stands for "no limit"
    has_root_at_rest: bool = False  # whose argument is exactly 0 there
    family: str = ""  # of a vehicle
    speeds: tuple[int, ...] = ()  # the states that are 0 at a standstill
    is_doomed: Callable | None = None  # of rows of states: True only where no controller keeps the plant safe


class Draft:
    edges = phrases.EDGES
    large_box_share = 0.1  # of the models

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.family, self.size = self.draw_family()
        self.lines = [f"system seed_{seed}"]
        self.declare_states()
        self.units = [self.unit(axis) for axis in range(self.size)]
        self.window, self.safe_share = np.eye(self.size), None

    def draw_family(self):
        family = self.random.choices([LINEAR, POLYNOMIAL, GENERAL], [32, 18, 50])[0]
        return family, self.random.choices([1, 2, 3], [25, 60, 15] if family == LINEAR else [72, 26, 2])[0]

    def declare_states(self):
        self.states = self.pick(_NAMES)[: self.size]
        self.lines.append(f"state {', '.join(self.states)}")
        self.scales = [self.pick(_ODD_SCALES) if self.chance(0.2) else "1" for _ in self.states]
        self.shifts = [self.pick([1, -3, 1000, -(10**6)]) if self.chance(0.12) else 0 for _ in self.states]

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, options):
        return self.random.choice(options)

    def of_family(self, *tables):
        """A row, mostly from the family's own table."""
        return self.pick(tables[self.family if self.chance(0.6) else self.random.randint(0, self.family)])

    def fill(self, phrase, **more):
        first, *others = self.random.sample(self.units, self.size)
        edge, share = f"({self.pick(self.edges)})", self.pick(["0.25", "0.5", "0.9"])
        words = {"a": first, "b": self.pick(others or [first]), "g": f"({self.pick(self.units)} - {edge})"}
        return phrase.format(**words, edge=edge, share=share, cut=self.pick(phrases.CUTS), **more)

    def constant(self, number):
        if self.chance(0.9):
            return f"({number})" if number.startswith("-") or "/" in number else number
        name = f"k{len(self.lines)}"
        self.lines.append(f"param {name} = {number}")
        return name

    def unit(self, axis):
        state, scale, shift = self.states[axis], self.scales[axis], self.shifts[axis]
        if scale == "1" and not shift:
            return state
        self.lines.append(f"let n{axis} = {state}/({scale})" + (f" - ({shift})" if shift else ""))
        return f"n{axis}"

    def scaled(self, axis, expression):
        if self.units[axis] == self.states[axis]:
            return expression
        return f"({self.scales[axis]})*({self.shifts[axis]} + {expression})"

    def case(self):
        self.safe_set()
        self.dynamics()
        text, snug_text = "\n".join(self.lines) + "\n", None
        if self.chance(self.large_box_share):
            big = self.pick(["1e3", "1e6", "1e9", "1e12"])
            ranges = (f"{unit} in [-{big}, {big}]" for unit in self.units)
            text, snug_text = f"{text}safe {' and '.join(ranges)}\n", text
        scales = np.array([math.pi if scale == "pi" else float(Fraction(scale)) for scale in self.scales])
        return Case(text, scales * self.shifts, scales[:, None] * self.window, self.safe_share, snug_text)

    def safe_set(self):
        shapes = [self.box] * 6 + [self.ball] * (1 + self.family) + [self.slab] * 2 * (self.size > 1)
        self.pick(shapes)()
        if self.chance(0.25):
            cut = self.of_family(phrases.LINEAR_CUTS, phrases.POLYNOMIAL_CUTS, phrases.PARTIAL_CUTS)
            self.lines.append(f"safe {self.fill(cut)}")
            self.safe_share = None

    def box(self):
        for axis, state in enumerate(self.states):
            low, high = self.scaled(axis, "-1"), self.scaled(axis, "1")
            self.lines.append(self.pick([f"safe {state} in [{low}, {high}]", f"safe {low} <= {state} <= {high}"]))
        self.safe_share = 1.0

    def ball(self):
        self.lines.append(f"safe {' + '.join(f'{unit}^2' for unit in self.units)} <= 1")
        self.safe_share = (math.pi / 4) ** (self.size / 2) / math.gamma(self.size / 2 + 1)

    def slab(self):
        """Along the diagonal of the first two states: wide, thin or flat, with straight or curved sides."""
        first, second, *others = self.units
        width = self.pick(["1", "0.5", "0.1", "1e-3", "1e-6", "1e-10", "0"])
        along, across = f"({first} + {second})/2", f"({first} - {second})/2"
        if width != "0" and self.chance(0.25):
            self.lines.append(f"safe ({along})^2 + ({across}/{width})^2 <= 1")
            self.safe_share = math.pi / 4
        else:
            self.lines.append(f"safe {along} in [-1, 1] and -{width} <= {across} <= {width}")
            self.safe_share = 1.0
        self.lines += [f"safe {unit} in [-1, 1]" for unit in others]
        self.window[:2, :2] = [[1, float(width)], [1, -float(width)]]

    def inputs(self, kind, names, gains):
        """The lines that declare some inputs, and what they add to each update."""
        tables = (phrases.LINEAR_INPUTS, phrases.POLYNOMIAL_INPUTS, phrases.PARTIAL_INPUTS)
        declaration, terms = self.of_family(*tables)
        words = {"kind": kind, "p": names[0], "q": names[1]}
        added = [[] for _ in self.states]
        for term in terms:
            self.pick(added).append(f"{self.constant(self.pick(gains))}*{self.fill(term, **words)}")
        return self.fill(declaration, **words).splitlines(), added

    def dynamics(self):
        shared, self.is_controlled = [], self.chance(0.22)
        if self.chance(0.5):
            shared.append(self.inputs("disturbance", "pq", ["0.01", "0.05", "0.05", "0.1", "0.1", "0.2", "0.4"]))
        if self.is_controlled:
            shared.append(self.inputs("control", "uv", ["0.1", "0.3", "0.5", "1"]))
        self.lines += [line for lines, _ in shared for line in lines]
        added = [terms for _, terms in shared]
        if self.chance(0.7):
            self.lines += self.updates(added)
            return
        for index, heading in enumerate(self.headings()):
            lines, own = self.inputs("disturbance", "de", ["0.02", "0.1"]) if self.chance(0.2) else ([], None)
            lines += self.updates([*added, own] if own else added)
            self.lines += [f"mode m{index} {heading}{{", *(f"    {line}" for line in lines), "}"]

    def headings(self):
        tables = (phrases.LINEAR_GUARDS, phrases.POLYNOMIAL_GUARDS, phrases.PARTIAL_GUARDS)
        first, second = (self.fill(self.of_family(*tables)) for _ in range(2))
        if self.chance(0.2):
            self.lines.append("control s in {0, 1, 2}")
            first = self.fill(self.pick(phrases.SWITCH_GUARDS))
        wave = f"sin({self.units[0]})"
        forms = [
            ["", ""],
            [f"when {first} ", "otherwise "],
            [f"when {first} ", "otherwise "],
            [f"when {first} ", f"when not ({first}) "],
            [f"when {first} ", f"when {second} ", "otherwise "],
            [f"when {first} ", ""],
        ]
        if self.family == GENERAL:
            forms.append([f"when {wave} <= 0.5 ", f"when {wave} >= 0.5 + 1e-15 "])  # a gap too thin to find
        return self.pick(forms)

    def updates(self, added):
        lines = []
        for axis, row in enumerate(self.matrix()):
            terms = [f"{self.constant(str(gain))}*{unit}" for gain, unit in zip(row, self.units, strict=True) if gain]
            terms += [term for terms in added for term in terms[axis]]
            if self.chance(0.12):
                terms.append(self.constant(self.pick(["0.1", "-0.05", "0.25", "0.5", "pi/30"])))
            if self.family != LINEAR and self.chance(0.9 if axis == 0 else 0.4):
                terms.append(self.nonlinear_term(axis, lines))
            lines.append(f"{self.states[axis]}' = {self.scaled(axis, ' + '.join(terms) or '0')}")
        return lines

    def nonlinear_term(self, axis, lines):
        tables = [phrases.SMOOTH_TERMS, phrases.PARTIAL_TERMS, phrases.CANCELLING_TERMS]
        table = self.pick(tables) if self.family == GENERAL else phrases.POLYNOMIAL_TERMS
        gains = ["1", "3", "-3", "10"] if table is phrases.CANCELLING_TERMS else ["0.1", "0.3", "-0.3", "0.6", "1"]
        term = self.fill(self.pick(table))
        if self.chance(0.25):
            lines.append(f"let t{axis} = {term}")
            term = f"t{axis}"
        return f"{self.constant(self.pick(gains))}*{term}"

    def eigenvalue(self):
        is_hard = self.chance(0.4 if self.is_controlled else 0.22 if self.family == LINEAR else 0.08)
        return Fraction(self.pick(_HARD_EIGENVALUES if is_hard else _EIGENVALUES))

    def matrix(self):
        """Rows of Fractions, with eigenvalues that are known exactly."""
        matrix = np.diag([self.eigenvalue() for _ in self.states])
        if self.size == 1:
            return matrix
        root, form = matrix[0, 0], self.pick(["triangle", "triangle", "rotation", "repeated"])
        if self.window[0, 1] and self.chance(0.75):  # keep the slab's diagonal
            mean, spread = (root + matrix[1, 1]) / 2, (root - matrix[1, 1]) / 2
            matrix[:2, :2] = [[mean, spread], [spread, mean]]
        elif form == "rotation":
            matrix[:2, :2] = root * np.array([[3, -4], [4, 3]], dtype=object) / 5
        elif form == "repeated":  # the companion matrix of (s - root)^n
            root = Fraction(self.pick(_MARGINAL_EIGENVALUES)) if self.chance(0.3) else root
            matrix = np.eye(self.size, k=-1, dtype=int).astype(object)
            matrix[0] = [-math.comb(self.size, k) * (-root) ** k for k in range(1, self.size + 1)]
        else:
            matrix[0, -1] = Fraction(self.pick(["0", "0.1", "-0.3", "0.5", "1"]))
        return matrix
