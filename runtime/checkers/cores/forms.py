"""Affine arithmetic in doubles: linear forms in symbols that each lie in [-1, 1], with their rounding errors.

The first symbols are the scaled states, and the rest are noise. Callers silence numpy's warnings: what overflows is
infinite or NaN, and fails every later comparison.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import EPSILON, UNDERFLOW
from dsps.runtime.support.arrays import Floats

_GROWTH = 1 + 2.0**-28  # as `roundoff.UP`, for a sum of up to 2^24 products

Range = tuple[float, float]


def padded(bound: Floats | float) -> Floats:
    """At least the exact value of a bound that was computed, in doubles, from terms that are not negative."""
    return np.multiply(bound, _GROWTH) + UNDERFLOW


def middle_and_radius(ends: Range) -> tuple[float, float]:
    low, high = ends
    middle = low / 2 + high / 2
    return middle, max(high - middle, middle - low) * _GROWTH


def hull(values: Sequence[float]) -> Range:
    """Holds the exact values, each of which was rounded once."""
    if any(map(math.isnan, values)):
        return -math.inf, math.inf
    return math.nextafter(min(values), -math.inf), math.nextafter(max(values), math.inf)


class Form(NamedTuple):
    """A value that is within `error` of weights . (1, symbols). Weights left off the end are zero."""

    weights: Floats
    error: float = 0.0

    @classmethod
    def constant(cls, ends: Range) -> "Form":
        middle, radius = middle_and_radius(ends)
        return cls(np.array([middle]), radius)

    @classmethod
    def symbol(cls, place: int, middle: float, radius: float) -> "Form":
        weights = np.zeros(place + 2)
        weights[0], weights[-1] = middle, radius
        return cls(weights)

    @property
    def middle(self) -> float:
        return float(self.weights[0])

    def slopes(self, states: int) -> Floats:
        slopes = np.zeros(states)
        slopes[: len(self.weights) - 1] = self.weights[1 : states + 1]
        return slopes

    def spread(self, states: int) -> float:
        """Bounds what the noise and the error add."""
        return float(padded(np.abs(self.weights[states + 1 :]).sum() + self.error))


def table_of(forms: Sequence[Form], least_columns: int = 1) -> Floats:
    table = np.zeros((len(forms), max([least_columns, *(len(form.weights) for form in forms)])))
    for row, form in zip(table, forms, strict=True):
        row[: len(form.weights)] = form.weights
    return table


def combination(terms: Sequence[tuple[Range, Form]]) -> Form:
    """The sum of the forms, each times some number of its range."""
    factors, radii = np.array([middle_and_radius(ends) for ends, _ in terms]).T
    table, errors = table_of([form for _, form in terms]), np.array([form.error for _, form in terms])
    sizes = np.abs(table).sum(axis=1)
    rounding = (len(terms) + 1) * EPSILON * padded(np.abs(factors) @ sizes)  # infinite if a weight can overflow
    error = np.abs(factors) @ errors + rounding + radii @ (sizes + errors)
    return Form(factors @ table, float(padded(error)))


def exactly(number: float) -> Range:
    return number, number


def difference(first: Form, second: Form) -> Form:
    return combination([(exactly(1.0), first), (exactly(-1.0), second)])


class Rows(NamedTuple):
    """normals @ z <= offsets, in scaled states."""

    normals: Floats
    offsets: Floats

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(np.vstack([part.normals for part in parts]), np.concatenate([part.offsets for part in parts]))

    @classmethod
    def none(cls, states: int) -> "Rows":
        return cls(np.empty((0, states)), np.empty(0))

    @classmethod
    def cube(cls, states: int, radius: float = 1.0) -> "Rows":
        return cls(np.vstack([np.eye(states), -np.eye(states)]), np.full(2 * states, radius))

    @classmethod
    def surely_negative(cls, forms: Sequence[Form], states: int) -> "Rows":
        """Where a row holds strictly, its form is negative whatever the noise."""
        offsets = np.array([-form.middle - form.spread(states) for form in forms])
        return cls(table_of(forms, states + 1)[:, 1 : states + 1], np.nextafter(offsets, -np.inf))

    @classmethod
    def possibly_negative(cls, forms: Sequence[Form], states: int) -> "Rows":
        """Where a form's value is at most zero, its row holds."""
        offsets = np.array([-form.middle + form.spread(states) for form in forms])
        return cls(table_of(forms, states + 1)[:, 1 : states + 1], np.nextafter(offsets, np.inf))


class NoisyMap(NamedTuple):
    """z' = matrix @ z + shift + noise @ e, for some e in the unit cube."""

    matrix: Floats
    shift: Floats
    noise: Floats

    @classmethod
    def of(cls, forms: Sequence[Form]) -> "NoisyMap":
        table = table_of(forms, len(forms) + 1)
        noise = np.hstack([table[:, len(forms) + 1 :], np.diag([form.error for form in forms])])
        return cls(table[:, 1 : len(forms) + 1], table[:, 0], noise)

    @property
    def sizes(self) -> Floats:
        """Bounds each next state, on the cube."""
        return padded(np.abs(self.matrix).sum(axis=1) + np.abs(self.shift) + np.abs(self.noise).sum(axis=1))

    def preimages(self, rows: Rows) -> Rows:
        """On the cube, where one of these holds, the next state meets its row."""
        normals, offsets = rows
        rounding = (len(self.shift) + 4) * EPSILON * (np.abs(normals) @ self.sizes + np.abs(offsets))
        loss = padded(np.abs(normals @ self.noise).sum(axis=1) + rounding)
        return Rows(normals @ self.matrix, offsets - normals @ self.shift - loss)
