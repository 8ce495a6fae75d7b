"""The tree of cells and its erosion, against plain arrays of flags."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import dsps
from dsps.runtime.methods.pave.drift import plan_for_drift
from dsps.runtime.methods.pave.erosion import Eroder
from dsps.runtime.methods.pave.kernels import tree
from dsps.runtime.methods.pave.lattice import Lattices
from dsps.runtime.methods.pave.trees import Trees
from dsps.runtime.numerics.program import CodeLayout
from dsps.runtime.support.thread_pool import ThreadPool


@pytest.fixture(scope="module")
def workers():
    with ThreadPool() as threads:
        yield threads


def flags_of(trees, cells):
    counts = np.zeros(1 << cells.bits, int)
    for box in trees.places(cells):
        counts[tuple(slice(*side) for side in box)] += 1
    assert counts.max() <= 1 and counts.mean() == cells.share[0]
    return counts == 1


def tree_of(trees, flags):
    cells, nodes = trees.whole_frame(tuple(side.bit_length() - 1 for side in flags.shape)), np.zeros(1, np.int32)
    while len(nodes):
        verdicts = np.zeros((len(nodes), 2), np.uint64)
        for row, about in enumerate(cells.nodes[nodes]):
            shifts, counts, positions = cells.levels[about[tree.LEVEL]].T
            for index in np.ndindex(*counts):
                low = about[tree.CORNER : tree.CORNER + flags.ndim] + (index << shifts)
                part = flags[tuple(map(slice, low, low + (1 << shifts)))]
                if not part.all():
                    verdicts[row, int(part.any())] |= np.uint64(1 << int((index << positions).sum()))
        cells, nodes = trees.apply(cells, nodes, verdicts.view(np.int64))
    return cells


@pytest.mark.parametrize("bits", [(13,), (0, 9), (7, 6), (3, 8), (5, 4, 4), (4, 3, 3, 2), (2, 1, 1, 1, 1, 1, 1, 2)])
def test_boxes_and_copies(workers, bits):
    trees, generator = Trees(workers, 0, 10**6), np.random.default_rng(sum(bits))
    shares = np.meshgrid(*(np.arange(2**count) / 2**count for count in bits), indexing="ij")
    flags = sum((share - 0.4) ** 2 for share in shares) < 0.07 * len(bits)
    flags ^= generator.random(flags.shape) < 0.003
    cells = tree_of(trees, flags)
    assert (flags_of(trees, cells) == flags).all()
    finer = trees.copy(cells, (bits[0] + 2, *bits[1:]))
    assert (flags_of(trees, finer) == flags.repeat(4, axis=0)).all()
    coarser = trees.copy(finer, (*bits[:-1], bits[-1] - 1))
    assert (flags_of(trees, coarser) == flags[..., ::2] | flags[..., 1::2]).all()


def test_cells_take_the_proportions_of_the_set():
    assert Lattices(2, 30).at(12, np.array([1, 1 / 16])) == (4, 8)
    assert Lattices(2, 5).at(9, np.array([1, 1e-9])) == (4, 5)


def textbook_erosion(matrix, noise, inputs, bits, is_inner):
    """Of x' = A x + u + w in [-1, 1]^n, in whole numbers: A is in sixteenths, and u and w in places."""
    sides = 1 << np.array(bits)
    unit = 16 * sides.max()
    steps = 2 * unit // sides
    corners = np.stack(np.meshgrid(*map(np.arange, sides), indexing="ij"), axis=-1) * steps - unit
    low = (corners @ matrix.T + np.minimum(matrix, 0) @ steps) // 16 + unit
    high = low + np.abs(matrix) @ steps // 16
    kept = np.ones(sides, bool)

    def count(low, high):
        """Of the kept cells that each box meets, and whether those are all that it meets."""
        first, last = low // steps - (low == 2 * unit), -(-high // steps) + (high == 0)  # the frame is closed
        sums, total = np.pad(kept, [(1, 0)] * len(bits)).astype(int), 0
        for axis in range(len(bits)):
            sums = sums.cumsum(axis)
        for ends in itertools.product((0, 1), repeat=len(bits)):
            at = np.where(ends, last, first).clip(0, sides)
            total = total + (-1) ** (len(bits) - sum(ends)) * sums[tuple(np.moveaxis(at, -1, 0))]
        return total, total == (last - first).prod(axis=-1)

    noise, inputs = (np.array(values * Fraction(int(unit)), int) for values in (noise, inputs))
    while True:
        if is_inner:
            keeps = [count(low + u - noise, high + u + noise)[1] for u in inputs]
        else:
            moves = list(itertools.product(*({-w, w} for w in noise)))
            keeps = [np.all([count(low + u + w, high + u + w)[0] for w in moves], axis=0) for u in inputs]
        if (np.any(keeps, axis=0) >= kept).all():
            return kept
        kept &= np.any(keeps, axis=0)


@pytest.mark.parametrize(
    ("matrix", "bits", "noise", "pushes"),
    [
        ([[13, 9], [-9, 10]], (8, 7), [0, 0], [0]),
        ([[16, 0], [9, -11]], (7, 8), [0, 2], [0]),  # the first state is held, so its images end on the cells' edges
        ([[16, 2], [1, 17]], (7, 7), [0, 0], [-9, 0, 9]),
        ([[9, 7, 0], [-5, 9, 3], [2, 0, 11]], (5, 6, 5), [0, 1, 0], [0]),
        ([[7, 5, 0, 1], [-5, 7, 3, 0], [0, 0, 5, 3], [2, 0, -3, 24]], (4, 4, 3, 4), [0, 0, 0, 0], [-30, 0, 30]),
    ],
)
@pytest.mark.parametrize("is_inner", [True, False], ids=["inner", "outer"])
def test_erosion_reaches_the_textbook_fixed_point(workers, matrix, bits, noise, pushes, is_inner):
    """The numbers are exact in doubles, so no cell may be lost or kept by rounding. The last state is pushed."""
    size, has_control = len(bits), len(pushes) > 1
    lines = [f"state x[{size}]", "safe x in [-1, 1]"]
    lines += [f"control u in {{{', '.join(f'{push}/64' for push in pushes)}}}"] if has_control else []
    for axis, (row, width) in enumerate(zip(matrix, noise, strict=True), 1):
        terms = [f"({entry})/16*x[{along}]" for along, entry in enumerate(row, 1)]
        if width:
            lines.append(f"disturbance w{axis} in {{-{width}/64, {width}/64}}")
            terms.append(f"w{axis}")
        lines.append(f"x[{axis}]' = {' + '.join(terms)}" + (" + u" if has_control and axis == size else ""))
    model, trees = dsps.loads("\n".join(lines)), Trees(workers, int(has_control), 10**6)
    eroder = Eroder(model, CodeLayout(model), trees, plan_for_drift(model), is_inner)
    cells, finished = eroder.erode(trees.whole_frame(bits), lambda _: False)
    inputs = np.array([[Fraction(0)] * (size - 1) + [Fraction(push, 64)] for push in pushes])
    expected = textbook_erosion(np.array(matrix), np.array(noise) * Fraction(1, 64), inputs, bits, is_inner)
    assert finished and 0 < expected.mean() < 1
    assert (flags_of(trees, cells) == expected).all()


def test_images_that_miss_the_frame_along_one_axis_lose_nothing(workers):
    trees = Trees(workers, 0, 100)
    cells = trees.whole_frame((3, 3))
    cells.nodes[0, tree.CORNER + 2 :] = 0, tree.FAR, 8, -1
    cells, _ = trees.apply(cells, np.zeros(1, np.int32), np.array([[1, 0]]))
    assert not len(trees.affected(cells))
