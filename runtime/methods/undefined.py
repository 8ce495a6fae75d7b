"""Which expressions may be undefined in or near the safe set. Only a warning rests on this, and no proof."""

from collections.abc import Iterator

import numpy as np
from sympy import Expr

from dsps.compiler.algebra.conditions import Condition, Inequality, all_of, comparisons, conjuncts, symbols_in
from dsps.compiler.algebra.flows import flows_in
from dsps.compiler.algebra.quadrics import as_ellipsoid
from dsps.compiler.intervals.ranges import Boxes, bisect, constant_range, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region, limits_of, symbols_of
from dsps.runtime.support.arrays import Floats

_NEAR = 0.1  # of a state's range: the most that counts as near, where a flow may pass between two samples
_BORDER = 1e-3  # the safe set ends where its own expressions do, so those are looked at just beyond it
_FAR = 1e12  # stands for no bound
_ROUNDED_ZERO = 1e-150
_MOST_BOXES, _MOST_HALVINGS = 2048, 60  # the latter of each variable


def needs_at_risk(model: Model) -> list[Inequality]:
    """Those of the model's `partial_conditions` that are not shown to hold."""
    if not model.partial_conditions:
        return []
    with np.errstate(all="ignore"):
        at_risk = set(_at_risk(model))
    return [need for need in model.partial_conditions if need in at_risk]


def _at_risk(model: Model) -> Iterator[Inequality]:
    samples = _ModeDomain(model, None)
    yield from samples.failing(model.safe.defined_when, _BORDER * samples.sizes)
    yield from samples.failing(model.guards_defined_when)
    for mode in model.modes:
        samples = _ModeDomain(model, mode)
        yield from samples.failing(mode.defined_when)
        for flow in {flow for update in mode.updates if update.is_Function for flow in flows_in(update)}:
            reach = np.zeros(len(samples.symbols))
            for state, rate in zip(flow.symbols, flow.rates, strict=False):
                speed = np.abs(samples.whole.natural(rate)).max()
                reach[samples.symbols.index(state)] = speed * constant_range(flow.period)[1]
            yield from samples.failing(flow.defined_when, np.fmin(reach, _NEAR * samples.sizes))


class _ModeDomain:
    """The safe states at which a mode may fire, with its inputs."""

    def __init__(self, model: Model, mode: Mode | None) -> None:
        self._regions: tuple[Region, ...] = (model.safe, *model.plant.controls, *(mode.disturbances if mode else ()))
        self.symbols = symbols_of(self._regions)
        low, high = outward(limits_of(self._regions))
        for control, law in model.plant.laws.items():
            place, (least, most) = self.symbols.index(control), Boxes(self.symbols, low[None], high[None]).natural(law)
            low[place], high[place] = np.fmax(low[place], least[0]), np.fmin(high[place], most[0])
        nearer_end = np.nan_to_num(np.minimum(np.abs(low), np.abs(high)), posinf=0)
        self.sizes = np.where(np.isfinite(high - low), high - low, np.where(nearer_end > 0, nearer_end, 1))
        self.whole = Boxes(self.symbols, *(np.nan_to_num(end, posinf=_FAR, neginf=-_FAR)[None] for end in (low, high)))
        bounds = (constraint for region in self._regions for constraint in region.constraints)
        self._conditions = conjuncts(all_of([*bounds, *([mode.guard] if mode else [])]))

    def failing(self, needs: Condition, margin: Floats | float = 0.0) -> Iterator[Inequality]:
        return (need for need in comparisons(needs) if not self._is_square(need) and self._may_fail(need, margin))

    def _is_square(self, need: Inequality) -> bool:
        """As under the root of `transpose(x)*P*x`, whose sign no paving settles near 0."""
        ellipsoid = as_ellipsoid(-need.expr, self.symbols)
        return ellipsoid is not None and (ellipsoid.level < 0 if need.strict else ellipsoid.level <= 0)

    def _may_fail(self, need: Inequality, margin: Floats | float) -> bool:
        own: set[Expr] = need.expr.free_symbols
        related = all_of(part for part in self._conditions if own & symbols_in(part))
        axes = [axis for axis, symbol in enumerate(self.symbols) if symbol in own | symbols_in(related)]
        low, high = self.whole.low - margin, self.whole.high + margin
        for step in range(_MOST_HALVINGS * len(axes)):
            largest = Boxes(self.symbols, low, high).tight(need.expr).high
            kept = ~(largest < (0 if need.strict else _ROUNDED_ZERO))
            kept &= Boxes(self.symbols, low - margin, high + margin).truth(related).possibly
            for region in (region for region in self._regions if region.values):
                axis, values = [self.symbols.index(region.symbols[0])], np.array(region.values, dtype=float)
                kept &= ((low[:, axis] <= values) & (values <= high[:, axis])).any(axis=1)
            if not 0 < kept.sum() <= _MOST_BOXES:
                return bool(kept.any())
            low, high = bisect(low[kept], high[kept], np.full(kept.sum(), axes[step % len(axes)]))
        return True
