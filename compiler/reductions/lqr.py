"""`lqr(Q, R, rest)`: the discrete LQR law of the sampled plant, linearised where an input holds it at rest."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import flint
import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr

from dsps.compiler.algebra import linear
from dsps.compiler.algebra.conditions import all_of
from dsps.compiler.algebra.enclosed import ball_of, precision
from dsps.compiler.algebra.functions import to_rational
from dsps.compiler.intervals.arithmetic import Floats
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.definition import Gain
from dsps.compiler.model.parts import limits_of, variables_of
from dsps.compiler.model.plant import Plant, WrittenMode
from dsps.compiler.model.refusals import Refused
from dsps.compiler.reductions.feedback import closed_values
from dsps.compiler.reductions.riccati import NotDetectable, NotStabilisable, discrete_lqr

_DIGITS = 12  # of a gain: all that doubles give it, and short enough to read
_NOISE = 1e-13  # a smaller share of a gain's own scale is rounding, and is dropped
_AT_REST = 1e-5  # a drift under this share of its terms is the rounding of a typed angle
_MOST_NEWTON_STEPS = 40
_BESIDE = 0.05  # the share of itself by which a number that is given to two digits may be off
_FREELY = 1e4  # how much more readily an input moves than a state, in the search for an equilibrium


class LqrProblem(NamedTuple):
    plant: Plant
    controls: tuple[Expr, ...]
    q: Floats
    r: Floats
    rest: tuple[Expr, ...]


class LqrDesign(NamedTuple):
    gain: Gain
    moved_to: Floats | None  # the equilibrium, if it is only beside the problem's rest


class _Linearised(NamedTuple):
    """At a point, with a column for each state, control and disturbance."""

    values: Floats
    slopes: Floats
    sizes: Floats  # of the terms of each value


def checked_problem(
    plant: Plant, controls: tuple[Expr, ...], q: NDArray[Any], r: NDArray[Any], rest: NDArray[Any] | None = None
) -> LqrProblem:
    size = len(plant.states)
    if any(entry.free_symbols for given in (q, r, rest) if given is not None for entry in given.flat):
        raise Refused("the weights and the rest of `lqr` must be constants")
    if rest is not None and (rest.size != size or min(rest.shape) > 1):
        raise Refused("the rest of `lqr` must be {} by 1, and this is {} by {}".format(size, *rest.shape))
    weights = _weight(q, "Q", size, "state", is_strict=False), _weight(r, "R", len(controls), "control", is_strict=True)
    return LqrProblem(plant, controls, *weights, (sympy.S.Zero,) * size if rest is None else tuple(rest.flat))


def law(problem: LqrProblem, gain: Gain) -> list[Expr]:
    """u = (the input at rest) - K (x - rest)"""
    if [len(row) for row in gain] != [len(problem.rest) + 1] * len(problem.controls):
        raise Refused("the saved gain does not fit this `lqr`")
    errors = [rest - state.symbol for state, rest in zip(problem.plant.states, problem.rest, strict=True)]
    matrix = linear.to_flint([[to_rational(Fraction(entry)) for entry in row] for row in gain])
    return linear.times(matrix, [*errors, sympy.S.One])


def design(problem: LqrProblem) -> LqrDesign:
    """Raises Refused."""
    designs, moved_to = _in_each_mode(problem), None
    for state in () if designs else _equilibria_beside(problem):
        if designs := _in_each_mode(problem._replace(rest=tuple(map(to_rational, state.tolist())))):
            moved_to = state
            break
    if not designs:
        fix = "name a state that one holds in a third argument, as in `lqr(Q, R, [1; 0])`"
        raise Refused(f"no input within the limits holds the plant at {_rest_text(problem)}", fix)
    if any(not np.allclose(other, designs[0], rtol=1e-9, atol=0) for other in designs):
        raise Refused(
            f"several modes apply at {_rest_text(problem)}, and differ there", "`lqr` needs one linearisation"
        )
    size = len(problem.rest)
    a, b, held = designs[0][:-1, :size], designs[0][:-1, size:], designs[0][-1, size:]
    try:
        gain, cost = discrete_lqr(a, b, problem.q, problem.r)
    except NotStabilisable:
        raise Refused(
            f"the plant cannot be stabilised at {_rest_text(problem)}",
            "no control reaches one of its modes that do not decay",
        ) from None
    except NotDetectable:
        raise Refused(
            "under these weights the cheapest law does not stabilise the plant",
            "give each state that does not settle by itself a weight in Q",
        ) from None
    scales = np.sqrt(np.abs(np.diag(cost)) / np.diag(problem.r + b.T @ cost @ b)[:, None])
    gain = np.where(np.abs(gain) > _NOISE * scales, gain, 0.0)
    if moved_to is not None:  # the law is written about the problem's own rest
        held = held + gain @ (moved_to - _doubles(problem.rest))
    rows = np.column_stack([gain, held]).tolist()
    return LqrDesign(tuple(tuple(f"{entry + 0.0:.{_DIGITS}g}" for entry in row) for row in rows), moved_to)


def _weight(given: NDArray[Any], name: str, size: int, owner: str, is_strict: bool) -> Floats:
    if given.size > 1 and given.shape != (size, size):
        fix = "write `diag(...)` for a weight on each" if given.size == size else f"it has a row for each {owner}"
        raise Refused("{} must be {} by {}, and this is {} by {}".format(name, size, size, *given.shape), fix)
    values = _doubles(list(given.flat)).reshape(given.shape)
    weight = values[0, 0] * np.eye(size) if given.size == 1 else (values + values.T) / 2
    scales = np.sqrt(np.where(np.diag(weight) != 0, np.abs(np.diag(weight)), 1.0))
    least = np.linalg.eigvalsh(weight / scales / scales[:, None])[0]
    if least < (1e-12 if is_strict else -1e-9):
        raise Refused(f"{name} must be positive {'definite' if is_strict else 'semi-definite'}")
    return np.asarray(weight)


def _rest_text(problem: LqrProblem) -> str:
    return "that state" if any(entry != 0 for entry in problem.rest) else "the origin"


def _doubles(constants: Sequence[Expr]) -> Floats:
    return np.array([float(ball_of(entry).middle) for entry in constants])


def _in_each_mode(problem: LqrProblem) -> list[Floats]:
    return [found for mode in problem.plant.modes if (found := _at_rest(problem, mode)) is not None]


def _symbols(plant: Plant, mode: WrittenMode) -> list[Expr]:
    return [variable.symbol for variable in (*plant.states, *variables_of((*plant.controls, *mode.disturbances)))]


def _drifts(plant: Plant, mode: WrittenMode) -> list[Expr]:
    return [u if axis in mode.flowing else u - plant.states[axis].symbol for axis, u in enumerate(mode.updates)]


def _starts(problem: LqrProblem, mode: WrittenMode, own: list[int]) -> Iterator[Floats]:
    """The rest, with each input. A thrust of u^2 has no slope at 0, so the own controls get a second start."""
    rest, (low, high) = _doubles(problem.rest), outward(limits_of((*problem.plant.controls, *mode.disturbances)))
    middle = np.where(
        np.isfinite(low) & np.isfinite(high), np.nan_to_num(low) / 2 + np.nan_to_num(high) / 2, np.clip(0, low, high)
    )
    point = np.r_[rest, np.where((low <= 0) & (high >= 0), 0, middle)]
    yield point.copy()
    point[own] = np.r_[rest, np.clip(middle + np.minimum(high / 2 - low / 2, 2) / 2, low, high)][own]
    yield point


def _equilibria_beside(problem: LqrProblem) -> Iterator[Floats]:
    """Guesses, by Gauss and Newton's method. Each state moves by the least share of itself, so a 0 stays."""
    plant, rest = problem.plant, _doubles(problem.rest)
    size = len(rest)
    for mode in plant.modes if rest.any() else ():
        symbols, drifts = _symbols(plant, mode), closed_values(plant, _drifts(plant, mode))
        own = [symbols.index(symbol) for symbol in problem.controls]
        moving = [*range(size), *own]
        for point in _starts(problem, mode, own):
            for _ in range(_MOST_NEWTON_STEPS):
                values, slopes, sizes = _linearised(drifts, symbols, point)
                scales = sizes + np.abs(slopes) @ np.abs(point)
                if not np.isfinite(scales).all() or (np.abs(values) <= _NOISE / 10 * scales).all():
                    break
                scales = np.where(scales > 0, scales, scales.max())
                slopes = slopes[:, moving] / scales[:, None]
                reach = np.linalg.norm(slopes[:, size:], axis=0)
                units = np.r_[np.abs(rest), _FREELY / np.where(reach > 0, reach, np.inf)]
                point[moving] += units * np.linalg.lstsq(slopes * units, -values / scales)[0]
            if (np.abs(point[:size] - rest) <= _BESIDE * np.abs(rest)).all():
                yield point[:size]


def _at_rest(problem: LqrProblem, mode: WrittenMode) -> Floats | None:
    """[A, B; 0, input], or None if the mode does not apply at the rest, or no input holds it there."""
    plant, size = problem.plant, len(problem.rest)
    symbols, drifts = _symbols(plant, mode), _drifts(plant, mode)
    own, closed = ([symbols.index(symbol) for symbol in listed] for listed in (problem.controls, plant.laws))
    for point in _starts(problem, mode, own):
        laws = _linearised(list(plant.laws.values()), symbols, point)
        point[closed] = laws.values
        if (found := _with_equilibrium_input(drifts, symbols, point, own)) is None:
            continue
        nearby = Boxes(symbols, *((point + side * 1e-9 * np.abs(point))[None] for side in (-1, 1)))
        allowed = [
            region.condition for region in plant.controls if not set(region.symbols).isdisjoint(problem.controls)
        ]
        if nearby.truth(all_of([mode.guard, mode.defined_when, mode.rates_defined_when, *allowed])).possibly[0]:
            step = _sampled(plant, mode, found.slopes)
            a = step[:, :size] + step[:, closed] @ laws.slopes[:, :size]
            return np.block([[a, step[:, own]], [np.zeros((1, size)), point[None, own]]])
    return None


def _with_equilibrium_input(
    drifts: list[Expr], symbols: list[Expr], point: Floats, own: list[int]
) -> _Linearised | None:
    """Moves the point's own controls by Gauss and Newton's method, until nothing drifts."""
    for _ in range(_MOST_NEWTON_STEPS):
        found = _linearised(drifts, symbols, point)
        if not (np.isfinite(found.values).all() and np.isfinite(found.slopes).all()):
            return None
        scales = found.sizes + np.abs(found.slopes) @ np.abs(point)
        if (np.abs(found.values) <= _NOISE * scales).all():
            return found
        change = np.linalg.lstsq(found.slopes[:, own], -found.values)[0]
        change[np.abs(change) < _NOISE * np.abs(change).max()] = 0
        if np.abs(change).max() <= _NOISE * np.abs(point[own]).max():
            break
        point[own] += change
    return found if (np.abs(found.values) <= _AT_REST * np.maximum(scales, _NOISE * scales.max())).all() else None


def _linearised(exprs: Sequence[Expr], symbols: list[Expr], point: Floats) -> _Linearised:
    if not exprs:
        return _Linearised(np.zeros(0), np.zeros((0, len(symbols))), np.zeros(0))
    exact, terms = linear.weights_of(exprs)
    weights = np.array([int(entry.p) / int(entry.q) for entry in exact.entries()]).reshape(len(exprs), -1)
    at, places = Boxes(symbols, point[None], point[None]), {symbol: place for place, symbol in enumerate(symbols)}
    values, slopes = np.zeros(len(terms)), np.zeros((len(terms), len(symbols)))
    with np.errstate(all="ignore"):
        for row, term in enumerate(terms):
            values[row] = np.mean(at.natural(term))
            for symbol in term.free_symbols:
                slopes[row, places[symbol]] = np.mean(at.slope(term, symbol))
        return _Linearised(weights @ values, weights @ slopes, np.abs(weights) @ np.abs(values))


def _sampled(plant: Plant, mode: WrittenMode, slopes: Floats) -> Floats:
    """The slopes of one step, from those of the drifts."""
    width = len(plant.states) + len(variables_of(plant.controls))
    step, flowing = slopes[:, :width] + np.eye(len(slopes), width), list(mode.flowing)
    if plant.sampling is None or not flowing:
        return step
    rates = np.zeros((width, width))
    rates[flowing] = slopes[flowing, :width] * float(ball_of(plant.sampling.period).middle)
    if plant.sampling.by_euler:
        step[flowing] = (np.eye(width) + rates)[flowing]
        return step
    with precision(128):
        entries = flint.arb_mat(rates.tolist()).exp().entries()
    step[flowing] = np.array(list(map(float, entries))).reshape(width, width)[flowing]
    return step
