"""Models written as on paper: vectors, flows, feedback, open sets, obstacles and angles.

`Paper` draws small ones of every family, for all methods. `Plant` draws stable nonlinear ones of up to six states.
"""

import random
from fractions import Fraction

import numpy as np

from hunt.models import phrases
from hunt.models.draft import GENERAL, LINEAR, POLYNOMIAL, Draft

_NAMES = ["x", "v", "θ", "period", "window", "der"]  # no new word is reserved
_SCALES = ["0.1", "3", "1/7", "1e-3", "250"]
_POLES = ["0", "0.3", "0.5", "-0.5", "0.7", "0.8", "0.9", "0.95"]
_STEERED_POLES = ["1", "1", "1.05", "1.2"]
_MOST_NOISES = 3  # so that a search can try every corner
_SAMPLINGS = [("0.1", "2"), ("0.25", "1"), ("0.5", "1"), ("pi/8", "1"), ("0.01", "50")]  # a period, and a speed


class Paper(Draft):
    edges = phrases.FAR_EDGES
    large_box_share = 0

    def __init__(self, seed):
        self.extra = random.Random(f"seams and roots of {seed}")  # apart, so that the other draws stay as they are
        super().__init__(seed)

    def case(self):
        case = super().case()
        if self.rests_on_seam:
            case = case._replace(centre=case.centre + case.axes[:, 0])
        return case._replace(has_root_at_rest=self.has_root)

    def draw_family(self):
        family = self.random.choices([LINEAR, POLYNOMIAL, GENERAL], [40, 15, 45])[0]
        return family, self.random.choices([1, 2, 3], [25, 60, 15] if family == LINEAR else [55, 43, 2])[0]

    def declare_states(self):
        self.is_vector = self.size > 1 and self.chance(0.45)
        self.sampling = self.pick(_SAMPLINGS) if self.chance(0.4) else None
        self.has_angle = self.family == GENERAL and self.size > 1 and self.chance(0.25)
        self.states = [f"x[{axis + 1}]" for axis in range(self.size)] if self.is_vector else _NAMES[: self.size]
        self.lines.append(f"state x[{self.size}]" if self.is_vector else f"state {', '.join(self.states)}")
        self.scales = [self.pick(_SCALES) if self.chance(0.15) else "1" for _ in self.states]
        self.shifts = [self.pick([1, -3, 1000]) if self.chance(0.08) else 0 for _ in self.states]
        if self.has_angle:
            self.scales[0], self.shifts[0] = "pi", self.pick([0, 0, 1])
            self.scales[0] = self.extra.choice(["pi", "pi", "180", "1/2"])
        self.rests_on_seam = self.has_angle and self.extra.random() < 0.3
        self.has_root = self.family == GENERAL and self.extra.random() < 0.12

    def constant(self, number):
        if self.chance(0.06):
            number = f"({number})*{self.pick(phrases.NEAR_ONE)}"
        return super().constant(number)

    def range_of(self, axis, low="-1", high="1"):
        ends = (end if "inf" in end else self.scaled(axis, end) for end in (low, high))
        return f"{self.states[axis]} in [{', '.join(ends)}]"

    def column(self, entries):
        return "x" if self.is_vector and entries == self.states else f"[{'; '.join(entries)}]"

    def safe_set(self):
        if self.has_angle:
            ends = ("0", "2") if self.rests_on_seam else ("-1", "1")
            self.lines.append(f"periodic {self.range_of(0, *ends)}")
            self.lines += [f"safe {self.range_of(axis)}" for axis in range(1, self.size)]
            self.safe_share = 1.0
            if self.extra.random() < 0.6:
                cut, self.safe_share = self.extra.choice(phrases.SEAM_CUTS)
                self.lines.append(f"safe {cut.format(a=self.units[0], low=ends[0], high=ends[1])}")
        else:
            self.pick([self.box, self.box, self.ball, self.vector_box, self.open_set])()
        if self.chance(0.3):
            self.lines.append(f"safe {self.fill(self.pick(self.cuts()))}")
            self.safe_share = None
        if self.has_root:
            root = self.extra.choice(phrases.ROOTS_AT_REST).format(a=self.units[-1], b=self.extra.choice(self.units))
            self.lines.append(f"safe {root} <= 3")

    def cuts(self):
        if self.family == LINEAR and self.chance(0.7):
            return phrases.LINEAR_CUTS + phrases.ENCLOSED_CUTS
        return phrases.OBSTACLES + phrases.ENCLOSED_CUTS + phrases.POLYNOMIAL_CUTS[:1]

    def vector_box(self):
        self.lines.append(f"safe {self.pick(phrases.VECTOR_BOXES).format(x=self.column(self.units), n=self.size)}")
        self.safe_share = 1.0

    def open_set(self):
        """The window is the unit box, and some of its sides are no limit."""
        for axis in range(self.size):
            ends = self.pick([("-1", "1"), ("-1", "inf"), ("-inf", "1"), *([("-inf", "inf")] if axis else [])])
            self.lines += [f"safe {self.range_of(axis, *ends)}", f"window {self.range_of(axis)}"]
        self.safe_share = 1.0

    def dynamics(self):
        self.is_controlled, added = self.chance(0.3), []
        if self.sampling:
            self.lines.append(f"period {self.sampling[0]}" + (" by euler" if self.chance(0.15) else ""))
        self.digital = self.size - 1 if self.size > 1 and self.chance(0.15) else None
        self.matrix_drawn = self.draw_matrix()
        if self.chance(0.55):
            added.append(self.disturbance())
        if self.is_controlled:
            added.append(self.control())
        elif self.chance(0.3):
            added.append(self.feedback())
        if self.chance(0.75):
            self.lines += self.updates(added)
            return
        for index, heading in enumerate(self.headings()):
            lines = self.updates(added)
            self.lines += [f"mode m{index} {heading}{{", *(f"    {line}" for line in lines), "}"]

    def disturbance(self):
        gains = ["0.003", "0.01", "0.01", "0.03", "0.05", "0.1"]
        if self.chance(0.25):
            self.lines.append(
                f"disturbance w[{min(self.size, _MOST_NOISES)}] in {self.pick(['[-1, 1]', '[-pi/4, 1/sqrt(2)]'])}"
            )
            return [[f"{self.pick(gains[:4])}*w[{axis % _MOST_NOISES + 1}]"] for axis in range(self.size)]
        lines, added = self.inputs("disturbance", "pq", gains)
        self.lines += lines
        return added

    def control(self):
        """The first input drives the first state, which alone may be unstable."""
        declaration, terms = self.pick(phrases.CONTROLS[: None if self.family != LINEAR else -1])
        self.lines.append(declaration)
        added = [[] for _ in self.states]
        for row, term in zip([added[0], self.pick(added)], terms, strict=False):
            row.append(f"{self.constant(self.pick(['0.1', '0.3', '0.5']))}*{term}")
        return added

    def feedback(self):
        limits, law = self.pick(phrases.FEEDBACKS[: 3 if self.family == LINEAR else None])
        gains = [self.pick(["0.5", "1", "1.5"]), *(self.pick(["0", "0.3", "-0.2"]) for _ in self.states[1:])]
        product = f"[{', '.join(gains)}]*{self.column(self.units)}"
        self.lines += [f"control u {limits}", f"feedback u = {law.format(product)}"]
        self.safe_share = None
        return [["0.3*u"], *([] for _ in self.states[1:])]

    def draw_matrix(self):
        """Triangular but for rotations along its diagonal."""
        matrix = np.diag([Fraction(self.pick(_POLES)) for _ in self.states])
        for row, column in zip(*np.triu_indices(self.size, 1), strict=True):
            matrix[row, column] = Fraction(self.pick(["0", "0", "0.1", "-0.3", "0.2"]))
        for axis in range(self.is_controlled, self.size - 1, 2):
            if self.chance(0.5):
                cosine, sine = self.pick([(Fraction(3, 5), Fraction(4, 5)), (Fraction(24, 25), Fraction(7, 25))])
                block = matrix[axis, axis] * np.array([[cosine, -sine], [sine, cosine]])
                matrix[axis : axis + 2, axis : axis + 2] = block
        if self.is_controlled and self.chance(0.7):
            matrix[0, 0] = Fraction(self.pick(_STEERED_POLES))
        return matrix

    def updates(self, added):
        matrix, lines = self.matrix_drawn if self.chance(0.6) else self.draw_matrix(), []
        sums = [[term for terms in added for term in terms[axis]] for axis in range(self.size)]
        for axis, terms in enumerate(sums):
            if self.chance(0.1):
                terms.append(self.constant(self.pick(["0.01", "-0.02", "pi/100"])))
            if self.family != LINEAR and self.chance(0.9 if axis == 0 else 0.5):
                terms.append(self.nonlinear_term(axis, lines))
        if self.size > 1 and not self.has_angle and self.chance(0.5):
            return [*lines, *self.vector_updates(matrix, sums)]
        units = self.units.copy()
        for axis, terms in enumerate(sums):
            terms += [f"{self.constant(str(gain))}*{u}" for gain, u in zip(matrix[axis], units, strict=True) if gain]
        if self.has_angle and self.chance(0.7):  # a pendulum, which is the same on both sides of the seam
            sums = [[term.replace(units[0], f"(sin(pi*{units[0]})/pi)") for term in terms] for terms in sums]
            sums[0].append(f"{units[0]} - sin(pi*{units[0]})/pi")
        return [*lines, *(self.update(axis, " + ".join(terms) or "0") for axis, terms in enumerate(sums))]

    def update(self, axis, expression):
        """As a rate, it leads to where the update would, so that it has the same rests."""
        if not self.sampling or axis == self.digital:
            return f"{self.states[axis]}' = {self.scaled(axis, expression)}"
        return (
            f"der({self.states[axis]}) = ({self.scales[axis]})*{self.sampling[1]}*({expression} - {self.units[axis]})"
        )

    def vector_updates(self, matrix, sums):
        name, units = f"A{len(self.lines)}", self.column(self.units)
        self.lines.append(f"param {name} = {self.written(matrix)}")
        terms = [f"{name}*{units}", self.column([f"({' + '.join(terms) or '0'})" for terms in sums])]
        if self.family == GENERAL and self.chance(0.5):
            first, second = (self.written(self.draw_matrix()) for _ in range(2))
            terms.append(self.pick(phrases.VECTOR_TERMS).format(x="z", n=self.size, V=first, W=second))
        lines, whole = [f"let z = {units}"], " + ".join(terms)
        if self.units != self.states or self.digital:
            return [*lines, f"let next = {whole}", *(self.update(k, f"next[{k + 1}]") for k in range(self.size))]
        return [*lines, f"der({units}) = {self.sampling[1]}*({whole} - z)" if self.sampling else f"{units}' = {whole}"]

    def written(self, matrix):
        def rows(table, between=", "):
            return [between.join(map(str, row)) for row in table]

        plain, size = f"[{'; '.join(rows(matrix))}]", self.size
        forms = [
            plain,
            f"[{'; '.join(rows(matrix, ' '))}]",
            f"[{', '.join(f'[{row}]' for row in rows(matrix))}]",
            f"transpose([{'; '.join(rows(matrix.T))}])",
            f"(diag({', '.join(map(str, np.diag(matrix)))}) + [{'; '.join(rows(matrix - np.diag(np.diag(matrix))))}])",
        ]
        return self.pick([*forms, f"(inv(2*eye({size}))*{plain}*2)"] if size == 2 else forms)

    def nonlinear_term(self, axis, lines):
        tables = [phrases.POLYNOMIAL_TERMS, phrases.SMOOTH_TERMS, *[phrases.SATURATING_TERMS] * 2]
        table = self.pick([*tables, phrases.PARTIAL_TERMS, phrases.CANCELLING_TERMS])
        table = table if self.family == GENERAL else phrases.POLYNOMIAL_TERMS
        gains = ["0.3", "-0.3", "0.6", "1"] if table is phrases.POLYNOMIAL_TERMS else ["0.03", "0.1", "-0.1", "-0.2"]
        return f"{self.constant(self.pick(gains))}*{self.fill(self.pick(table))}"


class Plant(Paper):
    def draw_family(self):
        size = self.random.choices(range(1, 7), [15, 30, 20, 15, 10, 10])[0]
        return self.random.choices([POLYNOMIAL, GENERAL], [25, 75])[0], size
