"""Many runs at once, in doubles. It only suggests: an escape counts once the exact oracle has replayed it."""

from functools import reduce

import numpy as np

from dsps.dsl import tree
from hunt.game import state_of
from hunt.meaning import floats
from hunt.meaning.arithmetic import Undecided, Undefined, is_exact, to_float

_DIRECTIONS = 8  # random ones, beside the axes
_WANDERERS, _MEAN_HOLDS = 96, (1, 4, 30)  # runs under random moves, and the steps for which one is held
_LOGIC = {"and": lambda parts: reduce(np.logical_and, parts, True), "or": lambda parts: reduce(np.logical_or, parts)}


def _truth_of(node):
    if isinstance(node, tree.Chain):
        holds, (left, right) = floats.RELATIONS[node.relations[0]], map(floats.function_of, node.operands)
        return lambda at: holds(left(at), right(at))
    parts = [_truth_of(operand) for operand in node.operands]
    join = _LOGIC.get(node.connective, lambda parts: np.logical_not(*parts))
    return lambda at: join([part(at) for part in parts])


def _sides(guard):
    """Every part of a guard must be defined."""
    return [side for node, _ in tree.walk(guard) if isinstance(node, tree.Chain) for side in node.operands]


class Crowd:
    """A move is a mode and a disturbance. Arrays have the states, or the controls, along their last axis."""

    def __init__(self, game, widths, generator):
        self._oracle = oracle = game.oracle
        self._generator = generator
        self._controls = np.array([[to_float(each[name]) for name in oracle.controls.names] for each in game.controls])
        self.control_sizes = np.abs(self._controls).max(axis=0, initial=np.finfo(float).tiny)
        self.moves = [(index, move) for index, moves in enumerate(game.moves) for move in moves]
        self._noises = [
            {name: np.array([to_float(move[name]) for move in moves]) for name in mode.disturbances.names}
            for mode, moves in zip(oracle.modes, game.moves, strict=True)
        ]
        self._counts = [len(moves) for moves in game.moves]
        self._updates = [[floats.function_of(update.node) for update in mode.updates] for mode in oracle.modes]
        self._guards = [_truth_of(mode.guard.node) if mode.guard else lambda _: True for mode in oracle.modes]
        self._sides = [floats.function_of(s) for mode in oracle.modes if mode.guard for s in _sides(mode.guard.node)]
        self._excesses, self._depths = [floats.function_of(each.node) for each in oracle.excesses], game.depths
        axes = np.vstack([np.eye(len(widths)), generator.normal(size=(_DIRECTIONS // 2, len(widths)))])
        self._directions = np.vstack([axes, -axes]) / widths

    def _named(self, points):
        at = dict(zip(self._oracle.states, np.moveaxis(points, -1, 0), strict=True))
        for name, ends in self._oracle.periodic.items():
            low, high = map(to_float, ends)
            is_past = at[name] >= high if is_exact(ends[1]) else at[name] > high
            at[name] = np.where((at[name] < low) | is_past, low + (at[name] - low) % (high - low), at[name])
        return at

    @np.errstate(all="ignore")
    def harm(self, points):
        """Above 0 where a state is unsafe or undefined."""
        excesses = np.moveaxis(floats.stacked(self._excesses, self._named(points), points.shape[:-1]), 0, -1)
        harm = (excesses / self._depths).max(axis=-1, initial=-np.inf)
        return np.where(np.isnan(harm) | ~np.isfinite(points).all(axis=-1), np.inf, harm)

    @np.errstate(all="ignore")
    def successors(self, points, controls=None, is_fine=False):
        """(..., moves, n), and whether each move is possible. Only with `is_fine` is a flow integrated with care."""
        at = self._named(points[..., None, :])
        if controls is not None:
            at |= dict(zip(self._oracle.controls.names, np.moveaxis(controls[..., None, :], -1, 0), strict=True))
        modes, shape = self._oracle.modes, (*points.shape[:-1], 1)
        guards = floats.stacked(self._guards, at, shape) > 0
        guards[[mode.otherwise for mode in modes]] = ~guards[[bool(mode.guard) for mode in modes]].any(axis=0)
        is_undefined = np.isnan(floats.stacked(self._sides, at, shape)).any(axis=0)
        ends = np.concatenate([self._ends(index, at, shape[:-1], is_fine) for index in range(len(modes))], axis=-2)
        fires = np.repeat(np.moveaxis(guards[..., 0], 0, -1), self._counts, axis=-1) | is_undefined
        return np.where(is_undefined[..., None], np.nan, ends), fires

    def _ends(self, index, at, shape, is_fine):
        at, flow = at | self._noises[index], self._oracle.modes[index].flow
        ends = floats.stacked(self._updates[index], at, (*shape, self._counts[index]))
        if flow:
            flowing = [self._oracle.states.index(name) for name in flow.names]
            ends[flowing] = flow.settled_ends(at)[0] if is_fine else flow.ends(at)
        return np.stack(list(self._named(np.moveaxis(ends, 0, -1)).values()), axis=-1)

    def escapes(self, starts, steps):
        """For each start of a model with no free control, the moves of a run that seems to leave, or None.

        It keeps the most harmful state and those furthest along some directions, so it follows the reach's corners.
        """
        found, history, rows = [None] * len(starts), [], np.arange(len(starts))[:, None]
        beam, is_open = starts[:, None], np.ones(len(starts), dtype=bool)
        while is_open.any() and len(history) < steps and self.moves:
            ends, fires = self.successors(beam)
            ends, fires = ends.reshape(len(starts), -1, starts.shape[1]), fires.reshape(len(starts), -1)
            with np.errstate(all="ignore"):
                scores = np.concatenate([self.harm(ends)[..., None], ends @ self._directions.T], axis=-1)
            scores = np.where(fires[..., None], scores, -np.inf)[..., : 1 if len(self.moves) == 1 else None]
            history.append(scores.argmax(axis=1))
            for row in np.flatnonzero(is_open & (scores[..., 0].max(axis=1) > 0)):
                found[row], is_open[row] = self._traced(history, row), False
            beam = ends[rows, history[-1]]
        return found

    @np.errstate(all="ignore")
    def drives_out(self, start, steps):
        """The moves of a long run that seems to leave, or None. It plays against a short-sighted controller.

        Some runs push one way throughout, or to and fro. The others wander, and so may come next to a pole.
        """
        pushed, history = 2 * len(self._directions), []
        points = np.tile(start, (pushed + _WANDERERS, 1))
        rows, tastes = np.arange(len(points)), np.zeros((len(points), len(self.moves)))
        renewals = 1 / np.resize(_MEAN_HOLDS, len(points))
        for step in range(steps if self.moves and len(self._controls) else 0):
            ends, fires = self.successors(np.repeat(points[:, None], len(self._controls), axis=1), self._controls[None])
            harm = np.where(fires, self.harm(ends), -np.inf)
            replies = np.where(fires.any(axis=2), harm.max(axis=2), 0).argmin(axis=1)
            ends, fires, harm = (each[rows, replies] for each in (ends, fires, harm))
            if harm.max() > 0:
                row, move = np.unravel_index(harm.argmax(), harm.shape)
                return [*(moves[row] for moves in history), move]
            is_new = (self._generator.random(len(points)) < renewals) | (step == 0)
            tastes[is_new] = self._generator.random((is_new.sum(), len(self.moves)))
            directions = np.vstack([self._directions, (-1) ** step * self._directions])
            tastes[:pushed] = np.einsum("rmn,rn->rm", ends[:pushed], directions)
            history.append(np.where(fires, tastes, -np.inf).argmax(axis=1))
            points = np.where(fires.any(axis=1)[:, None], ends[rows, history[-1]], points)
        return None

    def _traced(self, history, row):
        place, path = 0, []
        for kept in reversed(history):
            place, move = divmod(kept[row, place], len(self.moves))
            path.append(move)
        return path[::-1]

    def replays(self, start, path):
        """Whether the exact oracle agrees that these moves are possible, and end the run."""
        oracle, state = self._oracle, state_of(start)
        try:
            for mode, move in (self.moves[place] for place in path):
                if not oracle.firing(state, {})[mode]:
                    return False
                state = oracle.step(oracle.modes[mode], state, move)
                if oracle.is_safe(state) is False:
                    return True
        except Undefined:
            return True
        except Undecided:
            pass
        return False
