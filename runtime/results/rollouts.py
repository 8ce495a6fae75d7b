"""One run from one state, of a model or of a result's closed loop."""

from functools import partial

import numpy as np

from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import with_columns
from dsps.runtime.checkers.modulo import nearest_in_range
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.jit import announcing_compilation
from dsps.runtime.results.result import Result
from dsps.runtime.sampling.inputs import input_samples
from dsps.runtime.simulation.closed_loop import Controller, Game
from dsps.runtime.simulation.open_loop import LONG_HORIZON, EscapeSearch, harmful_disturbances
from dsps.runtime.simulation.trajectory import Trajectory
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import InputError, SolveError

__all__ = ["EscapeSearch", "closed_loop", "simulate"]

_CLOSED_LOOP_STEPS = 500
_MOST_STEPS = 10_000_000


def closed_loop(result: Result) -> tuple[Game, Controller]:
    """The adversary leaves the set if it can, and otherwise goes as near the safe set's border as it can."""
    dynamics = result._dynamics

    def harm(points: Floats) -> Floats:
        return np.asarray(dynamics.level(points.T) + 2 * ~result.contains(points))

    controller = partial(result.control, outside="nan")
    if result.guarantee != "proved":  # an estimate's controller does its best just outside the set, too
        controller = partial(result._control, wanted=None)
    return Game(dynamics, harmful_disturbances(dynamics), harm), controller


def simulate(
    subject: Model | Result, start: Floats, steps: int | None, control: Floats | None, budget: Budget
) -> Trajectory:
    model = subject.model if isinstance(subject, Result) else subject
    if not np.isfinite(start).all() or (steps is not None and not 1 <= steps <= _MOST_STEPS):
        raise InputError(f"the start must be finite, and the steps from 1 to {_MOST_STEPS:,}")
    start = nearest_in_range(model, start)
    dynamics = subject._dynamics if isinstance(subject, Result) else Dynamics(model)
    with announcing_compilation(budget):
        run = _worst_run(subject, dynamics, start, steps, control, budget)
    if run.escaped and dynamics.gave_up and not np.isfinite(run.states[-1]).all():
        raise SolveError(f"step {len(run.modes)} is too fast to integrate; replace so fast a mode by its steady value")
    return run


def _worst_run(
    subject: Model | Result,
    dynamics: Dynamics,
    start: Floats,
    steps: int | None,
    control: Floats | None,
    budget: Budget,
) -> Trajectory:
    model = dynamics.model
    if not model.controls:
        return EscapeSearch(dynamics, budget, per_axis=9).worst_from(start, steps or LONG_HORIZON)
    if isinstance(subject, Result) and control is None:
        subject.control(start)  # raises outside the set
        game, controller = closed_loop(subject)
    else:
        if control is None and (free := [region for region in model.controls if not region.has_box]):
            name = free[0].variables[0].name
            raise InputError(f"the control `{name}` has no bounds to search; give --control, or a saved result")
        game = Game(dynamics, harmful_disturbances(dynamics), lambda points: dynamics.level(points.T))
        per_axis = 21 if len(model.control_names) == 1 else 3
        controller = game.best_of(
            input_samples(model.controls, per_axis) if control is None else _allowed(model, control)
        )
    return game.trajectory(controller, start, steps or _CLOSED_LOOP_STEPS)


def _allowed(model: Model, control: Floats) -> Floats:
    for region, own in with_columns(model.controls):
        part = control[None, own]
        nearby = Boxes(region.symbols, np.nextafter(part, -np.inf), np.nextafter(part, np.inf))
        is_member = (
            part[0, 0] in map(float, region.values) if region.values else nearby.truth(region.condition).possibly[0]
        )
        if not (is_member and np.isfinite(part).all()):
            raise InputError(f"the value given for `{region.variables[0].name}` is outside the control's set")
    return control[None]
