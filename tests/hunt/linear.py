"""Exact facts about an affine model, whose matrices are the differences of the oracle's steps."""

from flint import fmpq, fmpq_mat

from hunt.meaning.arithmetic import Undecided, Undefined, is_exact


def affine_steps(game):
    """(A, b) of x' = A x + b for each mode and sampled input. Empty unless all of them are rational."""
    oracle, size, steps = game.oracle, len(game.oracle.states), []
    probes = [tuple(fmpq(int(axis == k)) for k in range(size)) for axis in range(-1, size)]
    for mode, moves in zip(oracle.modes, game.moves, strict=True):
        for inputs in (move | control for move in moves for control in game.controls):
            try:
                offset, *images = (oracle.step(mode, state, inputs) for state in probes)
            except (Undefined, Undecided):
                return []
            if not all(is_exact(value) for row in (offset, *images) for value in row):
                return []
            rows = [[image[k] - offset[k] for image in images] for k in range(size)]
            steps.append((fmpq_mat(rows), fmpq_mat(size, 1, offset)))
    return steps


def eigenvalue_sizes(matrix):
    return [abs(root) for root, _ in matrix.charpoly().complex_roots()]


def is_unstable(game):
    """Whether an affine step that is always possible, and that no control counters, stretches. Then no volume stays."""
    oracle = game.oracle
    if oracle.controls.names or any(mode.guard for mode in oracle.modes):
        return False
    return any(size > 1 for matrix, _ in affine_steps(game) for size in eigenvalue_sizes(matrix))


def stable_equilibrium(game):
    """Of an affine model with no adversary, strictly inside the safe set; or None. All states near it stay safe."""
    oracle, size = game.oracle, len(game.oracle.states)
    if len(oracle.modes) > 1 or oracle.modes[0].disturbances.names:
        return None
    identity = fmpq_mat([[int(row == column) for column in range(size)] for row in range(size)])
    for matrix, offset in affine_steps(game):
        if all(each < 1 for each in eigenvalue_sizes(matrix)):
            state = tuple((identity - matrix).solve(offset).entries())
            if all(excess(oracle.named(state)) < 0 for excess in oracle.excesses):
                return state
    return None
