"""The compiled search's enclosures of flows, against closed forms and scipy."""

from typing import NamedTuple

import numpy as np
import pytest
from support.flows import PLANTS, UNDEFINED, check_enclosure, flow_model, integrated, sample_boxes

import dsps
from dsps.runtime.numerics.enclose import enclose, run
from dsps.runtime.numerics.flows.regions import model_builders
from dsps.runtime.numerics.jit import branching_kernel
from dsps.runtime.numerics.program import FIRST_SLOPE, FIRST_UPDATE, LAST_SLOPE, REMAINDER, CodeLayout
from dsps.runtime.numerics.references import tables_of


class Scratch(NamedTuple):
    registers: np.ndarray
    saved: np.ndarray
    work: np.ndarray


@branching_kernel
def value_and_slopes(program, function, scratch):
    program, scratch = tables_of(program), tables_of(scratch)
    value = enclose(program, function, scratch)
    run(program, function, True, scratch)
    return value


def enclosures(model, lows, highs):
    """For each box, the ends (n, 2), the slopes (n, variables, 2) and their remainders. The boxes share one cache."""
    layout, size = CodeLayout(model), len(model.states)
    program, scratch = layout.program, Scratch(layout.registers.copy(), np.zeros((9, 5)), np.zeros(1, np.int64))
    model_builders(program.flows, scratch.registers)[0].link()
    widths = np.array([float(high - low) for low, high in model.safe.box])
    for low, high in zip(lows, highs, strict=True):
        scratch.registers[: len(low)] = np.c_[low, high]
        share = (np.subtract(high, low)[:size] / widths).max()
        scratch.registers[program.flows.grain] = 2.0 ** np.floor(np.log2(1.4 * share))
        ends, slopes, rests = np.zeros((size, 2)), np.zeros((size, len(low), 2)), np.zeros(size)
        for axis in range(size):
            function = int(program.spaces[1, FIRST_UPDATE]) + axis
            ends[axis], about = value_and_slopes(program, function, scratch), program.functions[function]
            rests[axis] = scratch.registers[about[REMAINDER], 0]
            for variable, register in program.slopes[about[FIRST_SLOPE] : about[LAST_SLOPE]]:
                slopes[axis, variable] = scratch.registers[register]
        yield ends, slopes, rests


@pytest.mark.parametrize("name", PLANTS)
def test_enclosures_hold_and_are_tight(name):
    low, high = sample_boxes(flow_model(name), 16, [1e-6, 1e-4, 1e-3, 3e-2])
    for start, end, (ends, *model) in zip(low, high, enclosures(flow_model(name), low, high), strict=True):
        true = check_enclosure(name, start, end, ends, *model)
        if (widest := (end - start).max()) < 0.01:
            assert (np.diff(ends)[:, 0] <= 1.5 * true + 0.3 * widest).all()


@pytest.mark.parametrize("name", ["logistic", "drag", "fast_turn", "digital"])
def test_an_enclosure_holds_the_inside_of_a_wide_box(name):
    low, high = sample_boxes(flow_model(name), 12, [2e-3, 2e-2, 0.2])
    shares = np.random.default_rng(0).uniform(size=(50, low.shape[1]))
    for start, end, (ends, *_) in zip(low, high, enclosures(flow_model(name), low, high), strict=True):
        images = np.array([PLANTS[name].following(*point) for point in start + shares * (end - start)])
        assert ((ends[:, 0] <= images) & (images <= ends[:, 1])).all()


def test_the_mean_value_form_allows_for_the_remainder():
    """The two starts cancel to first order, so the model's slopes alone would give a single point."""
    model = dsps.loads(
        "state x; control u in [-9, 9]; period 1; safe x in [-1, 1]; der(x) = u + x^2/4; feedback u = -x"
    )
    ((ends, *_),) = enclosures(model, [[-0.1]], [[0.1]])
    for x in (-0.1, 0.0, 0.1):
        assert ends[0, 0] <= integrated(lambda y, x=x: [y * y / 4 - x], 1, x)[0] <= ends[0, 1] < 0.02


@pytest.mark.parametrize("name", ["feedback", "digital"])
def test_no_answer_depends_on_the_cache(name):
    model = flow_model(name)
    low, high = sample_boxes(model, 3000, [1e-4, 1e-3, 1e-2])
    forward, backward = ([ends for ends, *_ in enclosures(model, low[::step], high[::step])] for step in (1, -1))
    assert np.array_equal(forward, backward[::-1])


@pytest.mark.parametrize("name", UNDEFINED)
def test_an_undefined_flow_has_no_finite_bound(name):
    text, start = UNDEFINED[name]
    (((low, high),), *_), *_ = enclosures(dsps.loads(text), [[start]], [[start + 1e-3]])
    assert high == np.inf
    assert low == -np.inf if name == "pole" else low > 4


def test_a_run_that_leaves_and_returns_is_no_escape():
    """It is defined throughout, but ends on the edge of the root, where no slope is finite."""
    model = dsps.loads("state h, t; period 3; safe h in [0, 1] and t in [0, 4]; der(h) = (1 - t)*4*sqrt(h); der(t) = 1")
    ((ends, *_),) = enclosures(model, [[0.9, 0]], [[0.901, 0.001]])
    assert ends[0, 0] <= 0 <= ends[0, 1] and ends[1, 0] <= 3 <= ends[1, 1]
