"""Expressions near the edge of their domains, where algebra may forget that they are undefined."""

from dataclasses import replace

import numpy as np
import pytest
from support.models import ROOT

import dsps
from dsps.compiler import compile_kernels
from dsps.compiler.intervals.ranges import Boxes


def fault(name):
    return dsps.load(ROOT / "tests" / "faults" / f"{name}.dsps")


def paved(text):
    return dsps.solve(dsps.loads("state x\n" + text), "pave", gap=1e-3)


def test_a_root_that_cancels_does_not_shrink_a_disturbance():
    model = fault("root_in_disturbance")
    assert all(low <= -1 and high >= 1 for low, high in model.disturbances[0].box)
    result = dsps.solve(model, "pave", gap=1e-2)
    assert result.inner_boxes == 0
    assert not replace(result, inner=np.array([[[-1.0, 1.0]]])).verify()
    assert dsps.verify(model, "x in [-1, 1]").status == "refuted"


@pytest.mark.parametrize(
    ("update", "volume"),
    [
        ("0.5 + 3*(sqrt(x - 0.01)^2 - x)", 0.99),
        ("0.5 + 3*(exp(log(x - 0.01)) - x)", 0.99),
        ("0.5 + (log(x) - log(2*x))/2", 1),
        ("0.5 + 3*(((x - 0.01)^0.5)^2 - x)", 0.99),
        ("0.5 + (log(1/x) + log(x))", 1),
    ],
)
def test_a_slope_that_cancels_does_not_drive_states_out(update, volume):
    result = paved(f"safe x in [-1, 1]\nx' = {update}")
    assert volume - 0.003 < result.volume <= volume <= result.outer_volume
    assert result.verify()


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("sqrt(x)^2 - x", lambda x: np.sqrt(x) ** 2 - x),
        ("sqrt(x)^3 - 2*x", lambda x: np.sqrt(x) ** 3 - 2 * x),
        ("log(x) - log(3*x) + x", lambda x: np.log(x) - np.log(3 * x) + x),
        ("abs(x)/x + x", lambda x: np.abs(x) / x + x),
        ("min(tan(2*x), 1) - x", lambda x: np.minimum(np.tan(2 * x), 1) - x),
        ("x*exp(-x) + max(sin(x), cos(x))", lambda x: x * np.exp(-x) + np.maximum(np.sin(x), np.cos(x))),
    ],
)
def test_the_checkers_range_holds_every_defined_value(text, function):
    model = dsps.loads(f"state x\nsafe x in [-1, 1]\nx' = {text}")
    ends = np.sort(np.random.default_rng(0).uniform(-1.5, 1.5, (300, 2)))
    low, high = Boxes(model.symbols, ends[:, :1], ends[:, 1:]).tight(model.modes[0].updates[0])
    with np.errstate(all="ignore"):
        values = function(np.linspace(*ends.T, 50))
    assert not ((values < low - 1e-9) | (values > high + 1e-9)).any()
    assert np.isfinite(high - low).mean() > 0.2


@pytest.mark.parametrize(
    ("text", "inside", "outside"),
    [
        ("disturbance k in {2, 3}\nx' = x^k", [-0.25, 0, 0.25], []),
        ("let y = x^k\ndisturbance k in {2, 0.5}\nx' = y/2", [0.25], [-0.25]),
        ("control k in {2, 0.5}\nx' = x^k", [-0.25, 0.25], []),
        ("disturbance k in {1, 2}\nx' = (-1)^k*x/2", [-0.25, 0.25], []),
        ("disturbance k in [2, 3]\nx' = x^k", [0, 0.25], [-0.25]),
        ("x' = x^pi", [0, 0.25], [-0.25]),
    ],
)
def test_a_power_is_defined_by_its_exponents_value(text, inside, outside):
    result = paved("safe x in [-0.5, 0.5]\n" + text)
    assert result.contains(inside).all() and not result.may_contain(outside).any()
    assert result.verify()


def test_an_exponent_that_may_be_whole_is_refused():
    with pytest.raises(dsps.ModelError, match="whether this exponent is whole"):
        dsps.loads("state x\nsafe x in [-1, 1]\nx' = x^(sqrt(2)^2)")


def test_a_point_next_to_a_curve_drives_no_state_out():
    model = fault("circle")
    assert dsps.solve(model, "pave", time_limit=0.5).may_contain([-1, 0, 1]).all()
    assert dsps.solve(model, "vi").volume == pytest.approx(2, rel=1e-3)


def test_nested_powers_are_not_written_out():
    kernel = compile_kernels(fault("nested_powers")).updates[0]
    assert max(assignment.expression.count("**") for assignment in kernel.assignments) == 1
    assert kernel([1.5])[1] == pytest.approx(np.sin(np.sin(np.sin(1.5) ** 50) ** 50) ** 50, rel=1e-9)


def test_a_candidates_proof_names_the_coverage_that_it_assumes():
    verdict = dsps.verify(fault("guard_gap"), "x in [0, 1]")
    assert verdict and "has a mode" in verdict.not_checked[0]
