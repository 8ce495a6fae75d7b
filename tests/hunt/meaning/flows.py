"""The flow over one period, by a Runge-Kutta method of order 8 in doubles. Its error is estimated, and not proved."""

import numpy as np
from flint import arb
from scipy.integrate import DOP853

from hunt.meaning import floats
from hunt.meaning.arithmetic import Undecided, Undefined, to_float

_MOST_PARTS, _MOST_ADAPTIVE_STEPS = 32, 100
_SETTLED = 1e-11  # of a state's size
_ROUNDING = 1e-13
_CAUTION = 10  # an error is taken as so many times what halving the parts changed
_WIDEST = 1e-3  # of a ball, beside 1 and its state; a wider one's image is not told by differences


class Flow:
    def __init__(self, rates, laws, period):
        """`rates` has a node for each flowing state, and `laws` for each control that is computed and held."""
        self.names, self._period = list(rates), period
        self._rates = [floats.function_of(rate) for rate in rates.values()]
        self._laws = {name: floats.function_of(law) for name, law in laws.items()}

    def ends(self, at, parts=1):
        """(flowing states, ...) from a dict of arrays."""
        shape = np.broadcast_shapes(*map(np.shape, at.values()))
        at = at | {name: law(at) for name, law in self._laws.items()}
        state, length = np.array([np.broadcast_to(at[name], shape) for name in self.names]), self._period / parts
        slopes = np.empty((DOP853.n_stages, *state.shape))
        rows = slopes.reshape(len(slopes), -1)
        for _ in range(parts):
            for stage, weights in enumerate(DOP853.A):
                point = state + length * (weights[:stage] @ rows[:stage]).reshape(state.shape)
                slopes[stage] = floats.stacked(self._rates, at | dict(zip(self.names, point, strict=True)), shape)
            state = state + length * (DOP853.B @ rows).reshape(state.shape)
        return state

    def settled_ends(self, at):
        """With their errors. Across a kink two answers may agree by chance, so an earlier change counts too."""
        ends, parts, change = self.ends(at), 1, 0
        error = np.full(ends.shape, np.inf)
        while parts < _MOST_PARTS and not np.all(error <= _SETTLED * np.abs(ends).max(axis=0)):
            parts *= 2
            before, earlier, ends = ends, change, self.ends(at, parts)
            change = np.abs(ends - before)
            error = change + earlier / 16
        return ends, _CAUTION * error + _ROUNDING * np.abs(ends).max(axis=0)

    def balls(self, at):
        """From a dict of exact numbers or balls. Raises Undefined or Undecided."""
        middles = np.array([to_float(value) for value in at.values()])
        radii = np.array([float(arb(value).rad()) for value in at.values()]) + 2 * np.spacing(np.abs(middles))
        if not (radii <= _WIDEST * (1 + np.abs(middles))).all():
            raise Undecided
        starts = middles[:, None] + np.c_[np.zeros(len(radii)), np.diag(radii)]
        with np.errstate(all="ignore"):
            ends, errors = self.settled_ends(dict(zip(at, starts, strict=True)))
            radii = errors[:, 0] + np.abs(ends[:, 1:] - ends[:, :1]).sum(axis=1)
        if not np.isfinite(ends).all(axis=0).any():
            raise Undecided if self._ends_in_adaptive_steps(dict(zip(at, middles, strict=True))) else Undefined
        if not (radii <= _WIDEST * (1 + np.abs(ends[:, 0]))).all():
            raise Undecided
        return {name: arb(end, radius) for name, end, radius in zip(self.names, ends[:, 0], radii, strict=True)}

    @np.errstate(all="ignore")
    def _ends_in_adaptive_steps(self, at):
        """Next to a pole, even steps overshoot the domain of a run that stays in it."""
        at = at | {name: law(at) for name, law in self._laws.items()}

        def rates(_, state):
            return floats.stacked(self._rates, at | dict(zip(self.names, state, strict=True)), ())

        start = np.array([at[name] for name in self.names])
        if not np.isfinite(rates(0, start)).all():
            return False
        run = DOP853(rates, 0, start, self._period, rtol=1e-9, atol=1e-12, first_step=self._period)
        for _ in range(_MOST_ADAPTIVE_STEPS):
            if run.status == "running":
                run.step()
        return run.status == "finished"
