"""Names the state or the control that stands in the way of a core. It is a likely cause, and no proof."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from dsps.compiler.algebra.conditions import symbols_in
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.motion import Motion
from dsps.compiler.model.parts import limits_of
from dsps.runtime.methods import messages
from dsps.runtime.methods.funnel.cores.settling import drifting_axes, kept_axes
from dsps.runtime.methods.funnel.lqr_search import first_laws
from dsps.runtime.methods.funnel.operating_points import OperatingPoint, OperatingPointSearch, usual_anchors
from dsps.runtime.methods.funnel.searches.ranking import best_trims_first, swing_shares
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_STILL = 1e-8  # of a state's half width
_ANCHORS = 3


def why_no_core(dynamics: Dynamics, cause: str, budget: Budget) -> str:
    """`cause` is a key of `messages.NO_CORE`."""
    sentences = [messages.NO_CORE[cause]]
    with budget.cutting_short():
        sentences += islice(_obstacles(dynamics, budget), int(cause != "out_of_time"))
    return " ".join(sentences)


def _obstacles(dynamics: Dynamics, budget: Budget) -> Iterator[str]:
    model, motion = dynamics.model, Motion(dynamics.model)
    unheld = drifting_axes(model) | kept_axes(motion)
    held = [axis for axis in range(len(model.states)) if axis not in unheld]
    search = OperatingPointSearch(dynamics, held, chatters=True)
    for trim in islice(
        best_trims_first(dynamics, held, any(region.values for region in model.controls), budget, even_brief=True), 1
    ):
        yield from _at_operating_point(dynamics, trim)
        for axis in sorted(drifting_axes(model)):
            if model.states[axis].symbol in symbols_in(model.safe.condition):
                yield messages.drifts_out(model.state_names[axis])
        return
    tries = [
        search.nearest_rest(np.r_[anchor, search.input_starts()[0]]) for anchor in usual_anchors(dynamics)[:_ANCHORS]
    ]
    if tries and held:
        point, errors = min(tries, key=lambda found: float(np.abs(found[1]).max()))
        if np.abs(errors).max() > _STILL:
            yield messages.never_still(model.state_names[held[int(np.abs(errors).argmax())]])
        yield from _beyond_its_limits(dynamics, point, search.scales)


def _beyond_its_limits(dynamics: Dynamics, point: Floats, scales: Floats) -> Iterator[str]:
    """Of an equilibrium's states and inputs, the one that is farthest out."""
    model = dynamics.model
    low, high = outward((*model.safe.limits, *limits_of(model.controls)))
    excess = np.maximum(low - point, point - high) / scales
    place = int(excess.argmax())
    if excess[place] < -_STILL:  # then it is a curved constraint that it breaks
        rest = point[None, : len(model.states)]
        here = Boxes(model.safe.symbols, rest, rest)
        broken = [each.expr for each in model.safe.constraints if not here.natural(each.expr).high[0] < 0]
        symbols = broken[0].free_symbols if broken else set()
        place = next((axis for axis, symbol in enumerate(model.safe.symbols) if symbol in symbols), place)
    yield messages.needs_at_rest(model.variables[place].name, float(point[place]), place >= len(model.states))


def _at_operating_point(dynamics: Dynamics, trim: OperatingPoint) -> Iterator[str]:
    model, axes, widths = dynamics.model, trim.axes, dynamics.widths
    if not axes:
        return
    law = next(first_laws(trim, widths, chatters=True), None) if model.controls else None
    closed = (trim.A - trim.B @ law.gain if law else trim.A)[np.ix_(axes, axes)]
    values, modes = np.linalg.eig((closed * widths[axes] / widths[axes, None]).T)
    if np.abs(values).max() > 1 - 1e-9:
        reach = np.linalg.norm(modes.T @ (trim.B[axes] / widths[axes, None]), axis=1)
        worst = min(np.flatnonzero(np.abs(values) > 1 - 1e-9), key=lambda mode: float(reach[mode]))
        yield messages.out_of_reach(
            model.state_names[axes[int(np.abs(modes[:, worst]).argmax())]], bool(model.controls)
        )
        return
    errors, shares = law.errors(model) if law else np.empty(0), swing_shares(dynamics, trim, law)
    if shares.max() > 0:
        name = [*(model.state_names[axis] for axis in axes), *model.control_names][int(shares.argmax())]
        yield messages.swings(name, float(shares.max()), bool(errors.any()), bool(model.disturbances))
