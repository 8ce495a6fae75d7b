"""One part of the period, from `site.box`: a tube that holds every run, the centre's end, and the step's slopes."""

from typing import Any

import numpy as np

from dsps.runtime.numerics.flows.layout import (
    LAST_SLOPES,
    MARGIN,
    ORDER,
    RATES,
    SERIES,
    SERIES_SLOPES,
    SLOPE_ORDER,
    SLOPES,
)
from dsps.runtime.numerics.flows.registers import (
    ONE,
    ZERO,
    compose,
    copy,
    entry,
    evaluate,
    get,
    magnitude,
    meet,
    met_a_kink,
    output,
    plus,
    put,
    times,
    width,
)
from dsps.runtime.numerics.jit import helper

_INFLATION, _SPARE_ROUNDS = 0.25, 3  # in the search for a tube
_MOST_SPEED = 1.5  # the part's length times the fastest rate of the linearised field
_NEGLIGIBLE = 1e-7  # of the slopes
_ROUNDING = 1 + 1e-9  # covers a short sum of products of positive doubles
_UNDERFLOW = 1e-140
# What the slopes may lose to a part's length: in a period, in any part, and in a part across a kink.
_BLUR_PER_PERIOD, _BLUR_PER_PART, _BLUR_AT_A_KINK = 2.0**-9, 2.0**-15, 2.0**-8


@helper
def find_tube(program: Any, site: Any, length: float, registers: Any) -> bool:
    """If box + [0, length] * rates(guess) is strictly inside the guess, no run can be the first to reach its edge."""
    copy(registers, site.box, site.guess, site.size)
    for _ in range(site.size + _SPARE_ROUNDS + 1):
        evaluate(program, site, RATES, site.guess, site.box, registers)
        is_inside = True
        for axis in range(site.size):
            rate, box = output(program, site, RATES, axis, registers), get(registers, site.box + axis)
            put(registers, site.rates + axis, rate)
            tube, guess = plus(box, times((0.0, length), rate)), get(registers, site.guess + axis)
            put(registers, site.tube + axis, tube)
            if not width(tube) < np.inf:
                return False
            if not (tube[0] > guess[0] and tube[1] < guess[1]):
                margin = _INFLATION * max(box[0] - tube[0], tube[1] - box[1]) + _UNDERFLOW
                put(registers, site.guess + axis, plus(tube, (-margin, margin)))
                is_inside = False
        if is_inside:
            return True
    return False


@helper
def is_lipschitz(program: Any, site: Any, states: int, registers: Any) -> bool:
    """Whether the rates are defined, with finite slopes, all over those states. SLOPES is left evaluated there."""
    evaluate(program, site, MARGIN, states, site.box, registers)
    evaluate(program, site, SLOPES, states, site.box, registers)
    for index in range(site.size * site.count):
        if not width(output(program, site, SLOPES, index, registers)) < np.inf:
            return False
    return output(program, site, MARGIN, 0, registers)[1] < 0


@helper
def find_slopes(program: Any, site: Any, length: float, registers: Any) -> tuple[float, float]:
    """Fills `site.step`. Returns the speed, infinite on failure, and the blur as a share of what is allowed."""
    if not is_lipschitz(program, site, site.tube, registers):
        return np.inf, np.inf
    for axis in range(site.size):
        for along in range(site.count):
            slope = output(program, site, SLOPES, axis * site.count + along, registers)
            put(registers, site.gains + entry(site, axis, along), times((length, length), slope))
    _find_weights(site, registers)
    speed, blur = _norms(site, site.gains, registers)
    if not speed <= _MOST_SPEED:
        return np.inf, np.inf
    _slopes_by_integrals(site, speed, registers)
    allowed = _BLUR_PER_PERIOD * length + _BLUR_PER_PART
    if blur <= _BLUR_PER_PERIOD * length / 8:
        return speed, blur / allowed
    if met_a_kink(program, site, SLOPES, registers):
        return speed, 0.0 if _is_slow(site, registers) else blur / _BLUR_AT_A_KINK
    return speed, min(blur, _slopes_by_series(program, site, length, registers)) / allowed


@helper
def _is_slow(site: Any, registers: Any) -> bool:
    """If so, it is the box that makes the tube wide, and a shorter part would not help."""
    for axis in range(site.size):
        if width(get(registers, site.tube + axis)) > 2 * width(get(registers, site.box + axis)):
            return False
    return True


@helper
def _find_weights(site: Any, registers: Any) -> None:
    """Positive scales for the states, in which the gains' norm is near their spectral radius. Any would be sound."""
    for axis in range(site.size):
        put(registers, site.weights + axis, ONE)
    for _ in range(site.size + _SPARE_ROUNDS):
        for axis in range(site.size):
            total = 0.0
            for via in range(site.size):
                total += (
                    magnitude(get(registers, site.gains + entry(site, axis, via))) * registers[site.weights + via, 0]
                )
            registers[site.weights + axis, 1] = 1 + 4 * total
        for axis in range(site.size):
            registers[site.weights + axis, 0] = registers[site.weights + axis, 1]


@helper
def _norms(site: Any, matrix: int, registers: Any) -> tuple[float, float]:
    """Of the states' columns, and of their radii."""
    largest = widest = 0.0
    for axis in range(site.size):
        size = radius = 0.0
        for via in range(site.size):
            value = get(registers, matrix + entry(site, axis, via))
            weight = registers[site.weights + via, 0] / registers[site.weights + axis, 0]
            size, radius = size + magnitude(value) * weight, radius + width(value) / 2 * weight
        if not size < np.inf:
            return np.inf, np.inf
        largest, widest = max(largest, size), max(widest, radius)
    return largest * _ROUNDING, widest


@helper
def _slopes_by_integrals(site: Any, speed: float, registers: Any) -> None:
    """At the part's end, and at any time in it. These hold across kinks.

    The slopes solve V' = A(t) V, and the gains hold length * A(t). So the j-th iterated integral of the Peano-Baker
    series lies in gains^j / j!, and past the last term each is at most speed / (j + 1) of the one before.
    """
    entries = entry(site, site.size, 0)
    for axis in range(site.size):
        for along in range(site.count + 1):
            put(registers, site.step + entry(site, axis, along), ONE if axis == along else ZERO)
    copy(registers, site.step, site.on_the_way, entries)
    copy(registers, site.gains, site.term, entries)
    order, share = 1, 1.0
    while True:
        for index in range(entries):
            term = get(registers, site.term + index)
            put(registers, site.step + index, plus(get(registers, site.step + index), term))
            put(
                registers,
                site.on_the_way + index,
                plus(get(registers, site.on_the_way + index), times((0.0, 1.0), term)),
            )
        if share <= _NEGLIGIBLE and 2 * speed <= order + 1:
            break
        order, share = order + 1, share * speed / (order + 1)
        compose(site, site.gains, site.term, site.spare, False, registers)
        inverse = np.nextafter(1 / order, 0.0), np.nextafter(1 / order, 1.0)
        for index in range(entries):
            put(registers, site.term + index, times(inverse, get(registers, site.spare + index)))
    _add_tail(site, registers)


@helper
def _add_tail(site: Any, registers: Any) -> None:
    """The terms that are left out at least halve, so in the weights' norm their sum is at most the last term."""
    for along in range(site.count):
        last = 0.0
        for axis in range(site.size):
            size = magnitude(get(registers, site.term + entry(site, axis, along)))
            last = max(last, size / registers[site.weights + axis, 0])
        for axis in range(site.size):
            tail, index = last * registers[site.weights + axis, 0] * _ROUNDING + _UNDERFLOW, entry(site, axis, along)
            put(registers, site.step + index, plus(get(registers, site.step + index), (-tail, tail)))
            put(registers, site.on_the_way + index, plus(get(registers, site.on_the_way + index), (-tail, tail)))


@helper
def _slopes_by_series(program: Any, site: Any, length: float, registers: Any) -> float:
    """Cuts `site.step` by Taylor's formula for the slopes. Returns the blur of its remainder."""
    evaluate(program, site, LAST_SLOPES, site.tube, site.box, registers)
    for axis in range(site.size):
        for along in range(site.count):
            slope = output(program, site, LAST_SLOPES, axis * site.count + along, registers)
            put(registers, site.series + entry(site, axis, along), slope)
    compose(site, site.series, site.on_the_way, site.spare, True, registers)
    evaluate(program, site, SERIES_SLOPES, site.box, site.box, registers)
    for axis in range(site.size):
        for along in range(site.count):
            total = get(registers, site.spare + entry(site, axis, along))
            for order in range(SLOPE_ORDER - 1, 0, -1):
                index = ((order - 1) * site.size + axis) * site.count + along
                total = plus(times((length, length), total), output(program, site, SERIES_SLOPES, index, registers))
            total = plus(times((length, length), total), ONE if axis == along else ZERO)
            row = site.step + entry(site, axis, along)
            put(registers, row, meet(get(registers, row), total))
    return _norms(site, site.spare, registers)[1] * length**SLOPE_ORDER


@helper
def find_centre_end(program: Any, site: Any, length: float, registers: Any) -> None:
    """Taylor's formula, with the remainder taken on the centre's path. Across a kink only x'' = A x' is left."""
    for axis in range(site.size):
        path = plus(get(registers, site.centre + axis), times((0.0, length), get(registers, site.rates + axis)))
        put(registers, site.path + axis, path)
    evaluate(program, site, SERIES, site.path, site.centre, registers)
    is_smooth = not met_a_kink(program, site, SERIES, registers)
    for axis in range(site.size):
        bend = ZERO
        for via in range(site.size):
            gain = get(registers, site.gains + entry(site, axis, via))
            bend = plus(bend, times(gain, output(program, site, SERIES, via, registers)))
        put(registers, site.end + axis, times((0.5, 0.5), bend))
        put(registers, site.guess + axis, output(program, site, SERIES, (ORDER - 1) * site.size + axis, registers))
    evaluate(program, site, SERIES, site.centre, site.centre, registers)
    for axis in range(site.size):
        later = get(registers, site.end + axis)  # the mean rate over the part, less the rate at its start
        if is_smooth:
            total = get(registers, site.guess + axis)
            for order in range(ORDER - 1, 1, -1):
                coefficient = output(program, site, SERIES, (order - 1) * site.size + axis, registers)
                total = plus(times((length, length), total), coefficient)
            later = meet(later, times((length, length), total))
        rate = plus(output(program, site, SERIES, axis, registers), later)
        put(registers, site.end + axis, plus(get(registers, site.centre + axis), times((length, length), rate)))
