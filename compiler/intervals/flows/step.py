"""One part of the period: a box that holds every run, the end of the centre's run, and the slopes of the step.

Lemma (a priori enclosure). If box + [0, h] f(G) lies strictly inside a box G, no trajectory from the box can be the
first to reach G's edge, so all stay in that sum up to time h. Taylor's remainders and the slopes are bounded on it.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.algebra.flows import Flow
from dsps.compiler.intervals.arithmetic import Floats, Interval
from dsps.compiler.intervals.flows.balls import MidRad, above, chosen, dot, joined, narrower
from dsps.compiler.intervals.flows.field import MakeRanges, VectorField

MATRIX_PRODUCT = "ilk,ljk->ijk"
_ORDER, _SLOPE_ORDER = 10, 6
_INFLATION, _SPARE_ROUNDS = 0.25, 3  # in the search for a box that holds the runs
_MOST_SPEED = 2.0  # the part's length times the fastest rate of the linearised field
_NEGLIGIBLE = 1e-15
_TOLERABLE_BLUR = 2.0**-5  # of the slopes, over a whole period; below it their Taylor series is not worth its cost


class StepStart(NamedTuple):
    """Where the runs are. The box holds the centre."""

    box: Interval
    centre: Floats
    held: Interval
    held_centre: Floats


class FlowStep(NamedTuple):
    is_valid: Any  # elsewhere the rest means nothing
    tube: Interval  # holds every run, all the way
    box: Interval  # holds every run's end, coarsely
    end: MidRad  # of the centre's run
    slopes: MidRad  # (n, symbols, k)
    speed: Floats
    blur: Floats  # what the slopes lose to the part's length


def enclose_step(flow: Flow, make: MakeRanges, start: StepStart, length: Floats) -> FlowStep:
    """Each length is a power of 2."""
    tube, rates, is_held = _tube(flow, make, start, length)
    field = VectorField(flow, make, tube, start.held)
    gains = field.slopes().scaled(length)
    weights = _weights(gains.size[:, : len(flow.rates)])
    speed = _norm(gains.size, weights)
    is_valid = is_held & (speed <= _MOST_SPEED) & np.isfinite(gains.radius).all(axis=(0, 1))
    slopes, on_the_way = _slopes_by_integrals(gains, weights, np.where(is_valid, speed, 0))
    blur = _norm(gains.radius, weights)
    if np.any(is_valid & (blur > _TOLERABLE_BLUR * length)):
        series, remainder = _slopes_by_series(VectorField(flow, make, start.box, start.held), field, on_the_way, length)
        is_smooth = field.is_smooth()
        slopes = chosen(is_smooth, narrower(series, slopes), slopes)
        blur = np.where(is_smooth, np.fmin(blur, _norm(remainder.radius, weights)), blur)
    end = _centre_end(
        flow, make, start, _within(_swept(Interval(start.centre, start.centre), rates, length), tube), gains, length
    )
    box = (MidRad.around(start.box) + MidRad.around(rates).scaled(length)).ends
    return FlowStep(is_valid & np.isfinite(end.radius).all(axis=0), tube, box, end, slopes, speed, blur)


def identity(like: MidRad) -> MidRad:
    rows, columns, count = like.middle.shape
    return MidRad.exactly(np.repeat(np.eye(rows, columns)[:, :, None], count, axis=2))


def after(later: MidRad, earlier: MidRad) -> MidRad:
    """The product of two maps of (states, the rest), each of which leaves the rest as it is."""
    size = len(later.middle)
    product = dot(MATRIX_PRODUCT, later[:, :size], earlier)
    return joined([product[:, :size], product[:, size:] + later[:, size:]], 1)


def _tube(flow: Flow, make: MakeRanges, start: StepStart, length: Floats) -> tuple[Interval, Interval, Any]:
    guess = start.box
    for _ in range(len(flow.rates) + _SPARE_ROUNDS + 1):
        rates = VectorField(flow, make, guess, start.held).rates()
        tube = _swept(start.box, rates, length)
        is_inside = (tube.low > guess.low) & (tube.high < guess.high)
        if np.all(is_inside | ~np.isfinite(tube.high - tube.low).all(axis=0)):
            break
        margin = _INFLATION * np.maximum(start.box.low - tube.low, tube.high - start.box.high)
        wider = Interval(np.nextafter(tube.low - margin, -np.inf), np.nextafter(tube.high + margin, np.inf))
        guess = Interval(np.where(is_inside, guess.low, wider.low), np.where(is_inside, guess.high, wider.high))
    return tube, rates, is_inside.all(axis=0)


def _swept(box: Interval, rates: Interval, length: Floats) -> Interval:
    fall, rise = (above(np.maximum(rate, 0) * length, 1) for rate in (-rates.low, rates.high))
    return Interval(np.nextafter(box.low - fall, -np.inf), np.nextafter(box.high + rise, np.inf))


def _within(box: Interval, bounds: Interval) -> Interval:
    return Interval(np.maximum(box.low, bounds.low), np.minimum(box.high, bounds.high))


def _weights(sizes: Floats) -> Floats:
    """Positive scales for the states, in which the matrix's norm is near its spectral radius. Any would be sound."""
    weights = np.ones(sizes.shape[1:])
    for _ in range(len(sizes) + _SPARE_ROUNDS):
        weights = 1 + 4 * np.einsum("ijk,jk->ik", sizes, weights)
    return weights


def _norm(sizes: Floats, weights: Floats) -> Any:
    """Of the states' columns."""
    return above(np.einsum("ijk,jk->ik", sizes[:, : len(weights)], weights) / weights, len(weights) + 1).max(axis=0)


def _slopes_by_integrals(gains: MidRad, weights: Floats, speed: Floats) -> tuple[MidRad, MidRad]:
    """At the part's end, and at any time in it. These hold across kinks.

    The slopes solve V' = A(t) V, and `gains` holds length * A(t). So the j-th iterated integral of the Peano-Baker
    series lies in gains^j / j!, and past the last term each is at most speed / (j + 1) of the one before.
    """
    size, terms = len(weights), [gains]
    share, ratio = speed.max(), np.inf
    while share > _NEGLIGIBLE or ratio > 1 / 2:
        terms.append(dot(MATRIX_PRODUCT, gains[:, :size], terms[-1]).scaled(1 / (len(terms) + 1)))
        share, ratio = share * speed.max() / len(terms), speed.max() / (len(terms) + 1)
    tail = above((terms[-1].size / weights[:, None]).max(axis=0) * weights[:, None], 2)
    unit = identity(gains).widened(tail)
    return reduce(MidRad.__add__, terms, unit), unit.widened(above(sum(term.size for term in terms), len(terms)))


def _slopes_by_series(
    at_start: VectorField, on_tube: VectorField, on_the_way: MidRad, length: Floats
) -> tuple[MidRad, MidRad]:
    """Taylor's formula for the slopes, and its remainder."""
    terms = [term[:, 1:] for term in at_start.series(_SLOPE_ORDER - 1, with_slopes=True)]
    remainder = after(on_tube.series(_SLOPE_ORDER, with_slopes=True)[-1][:, 1:], on_the_way)
    return _polynomial([*terms, remainder], length), remainder.scaled(length**_SLOPE_ORDER)


def _centre_end(
    flow: Flow, make: MakeRanges, start: StepStart, path: Interval, gains: MidRad, length: Floats
) -> MidRad:
    """Taylor's formula, with the remainder taken on the path. Across a kink only x'' = A x' is left."""
    count, held = len(length), np.tile(start.held_centre, 2)
    both = Interval(np.hstack([start.centre, path.low]), np.hstack([start.centre, path.high]))
    field = VectorField(flow, make, both, Interval(held, held))
    series = field.series(_ORDER, with_slopes=False)
    at_centre, on_path = ([term[:, 0, half] for term in series] for half in (slice(count), slice(count, None)))
    bend = dot("ilk,lk->ik", gains[:, : len(flow.rates)], on_path[1]).scaled(1 / 2)
    rough = _polynomial([at_centre[0], at_centre[1] + bend], length)
    return chosen(
        field.is_smooth()[count:], narrower(_polynomial([*at_centre[:-1], on_path[-1]], length), rough), rough
    )


def _polynomial(coefficients: list[MidRad], at: Floats) -> MidRad:
    return reduce(lambda total, coefficient: total.scaled(at) + coefficient, reversed(coefficients))
