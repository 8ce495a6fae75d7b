"""The C filter of a `funnel` result, against the engine and in closed loops."""

import re
import shutil
import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.filters import Compiled, is_served, moves, needs_cc

import dsps
from dsps.runtime.methods.funnel.capture_basin import CaptureBasin
from dsps.runtime.methods.funnel.cores.convex import ConvexCore
from dsps.runtime.methods.funnel.first_cores import first_cores
from dsps.runtime.methods.funnel.result import result_of
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.support.budget import Budget

STEPS = 64

MODELS = {
    "pendulum": """
        state θ, rate
        control u in [-4, 4]
        disturbance w in [-0.1, 0.1]
        safe θ in [-0.6, 0.6] and rate in [-2, 2] and θ^2 + rate^2/9 <= 0.5
        θ' = θ + 0.1*rate
        rate' = rate + 0.1*(9.81*sin(θ) + clip(u, -3.5, 3.5)*cos(θ) + w)
    """,
    "functions": """
        state x[2]
        control u in [-3, 3]
        disturbance w in [-0.02, 0.02]
        safe x in [-2, 2]
        x[1]' = x[1] + 0.3*tanh(x[2]) + 0.1*log(1 + x[1]/1.9) + 0.1*(abs(x[2] - 1) - 1) + w
        x[2]' = 0.9*x[2] + 0.1*exp(x[1]) + 0.1*sqrt(3 + x[2])/(3 + x[1]) + 0.5*atan(u) + 0.1*u
    """,
    "modes": """
        state x, y
        control u in [-1, 1]
        disturbance w in [-0.03, 0.03]
        safe x, y in [-2, 2]
        mode slow when x <= 0.7 { x' = x + 0.3*y + w; y' = y + 0.4*u }
        mode fast when x >= 0.6 { x' = x + 0.35*y + w; y' = 1.05*y + 0.4*u }
    """,
    "flow": """
        state x, v
        control u in [-2, 2]
        period 0.2
        safe x in [-1, 1] and v in [-2, 2]
        der(x) = v
        der(v) = sin(x) - 0.3*max(v - 1, 0) + u
    """,
    "periodic": """
        state angle, rate
        periodic angle in [-pi, pi]
        control u in [-2, 2]
        disturbance w in [-0.02, 0.02]
        safe rate in [-3, 3]
        angle' = angle + 0.3*rate + w
        rate' = rate + 0.3*(u - sin(angle))
    """,
    "finite": """
        state x, y
        control gear in {-0.3, 0, 0.1, 1}
        safe x, y in [-1, 1]
        x' = 0.8*x + 0.5*y
        y' = 0.8*y - 0.2*x^3 + gear
    """,
    "disc": """
        state x, y
        control u, v where u^2 + v^2 <= 1
        safe x, y in [-2, 2]
        x' = 1.1*x + 0.1*x*y + 0.3*u
        y' = 1.1*y + 0.3*v
    """,
}


# Far from the rest, the exponential's enclosure overflows, and the least of it and 1 is still not 1.
OVERFLOWING = """
    state x
    control u in [-1, 1]
    disturbance w in [-1, 1]
    safe x in [-1, 1]
    x' = 0.01*x + 0.01*u + 5*(min(exp(5000*x^8*w), 1) - 1)
"""
WITH_ELLIPSOID = ("pendulum", "flow")


def basin_of(text):
    model = dsps.loads(text)
    dynamics = Dynamics(model)
    basin, cause = first_cores(dynamics, CaptureBasin(model, dynamics.widths, STEPS), Budget(600))
    assert cause is None
    return basin


@cache
def result(name):
    """With a second law. Some get a small ball in their core in its place, which makes their funnels long."""
    basin = basin_of(MODELS[name])
    basin = replace(basin, laws=[*basin.laws, basin.laws[0]._replace(gain=basin.laws[0].gain * 1.5)])
    if name in WITH_ELLIPSOID:
        A, b, rest = basin.cores[0].shape
        radius = 0.7 * ((b - A @ rest) / np.linalg.norm(A, axis=1)).min()
        ball = {"kind": "ellipsoid", "rest": rest.tolist(), "matrix": (np.eye(len(rest)) / radius).tolist()}
        basin = replace(basin, cores=[ConvexCore(basin.model, ball, basin.cores[0].law)], core_laws=basin.core_laws[:1])
    return result_of(basin)


@pytest.fixture(scope="module", params=MODELS)
def compiled(request, tmp_path_factory):
    return Compiled(result(request.param), tmp_path_factory.mktemp(request.param))


def scattered(result, count):
    """Also outside the safe set, and turns away from a periodic state's range."""
    low, high = np.array(result.model.safe.box, dtype=float).T
    points = np.random.default_rng(0).uniform(1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low, (count, len(low)))
    for axis, _, _ in result.model.periodic:
        points[::3, axis] *= 100
    return points


@needs_cc
def test_the_backup_inputs_agree_with_python(compiled):
    points = scattered(compiled.result, 300)
    expected = compiled.result.control(points, outside="nan")
    assert 30 < is_served(expected).sum() < 290
    assert compiled.inputs(points) == pytest.approx(expected, abs=1e-12, nan_ok=True)
    assert is_served(expected)[compiled.result.contains(points)].all()


@needs_cc
def test_the_border_is_where_python_has_it(compiled):
    """It moves with each term of each enclosure."""
    result, points = compiled.result, scattered(compiled.result, 100)
    served = is_served(result.control(points, outside="nan"))
    count = min(served.sum(), (~served).sum())
    inner, outer = points[served][:count], points[~served][:count]
    for _ in range(26):
        middle = (inner + outer) / 2
        served = is_served(result.control(middle, outside="nan"))
        inner[served], outer[~served] = middle[served], middle[~served]
    assert is_served(compiled.inputs(inner)).all()
    assert not is_served(compiled.inputs(outer)).any()


@needs_cc
def test_the_filtered_inputs_agree_with_python(compiled):
    result, points = compiled.result, scattered(compiled.result, 200)
    points = points[result.contains(points)]
    wanted = np.random.default_rng(1).normal(0, 2, (len(points), len(result.model.control_names)))
    found, expected = compiled.inputs(points, wanted), result.filter(points, wanted)
    assert is_served(found).all()
    assert (np.abs(found - expected).max(axis=1) < 1e-9).mean() > 0.97  # a sum's order can tip a decision
    following, fires = moves(result, points, found)
    is_moved = (found != compiled.inputs(points)).any(axis=1)
    assert is_moved.sum() > 10
    assert result.contains(following[fires & is_moved]).all()


@needs_cc
def test_a_hostile_loop_is_never_refused_and_never_leaves(compiled):
    result, generator, states = compiled.result, np.random.default_rng(2), scattered(compiled.result, 24)
    states, controls = states[result.contains(states)], result.model.controls
    assert len(states) > 4
    for step in range(60):
        if step % 15 == 0:
            wanted = generator.normal(0, 10, (len(states), len(result.model.control_names)))
        inputs = compiled.inputs(states, wanted)
        assert is_served(inputs).all()
        if controls[0].values:
            assert np.isin(inputs, np.array(controls[0].values, float)).all()
        elif controls[0].is_box:
            assert (np.abs(inputs) <= controls[0].limits[0][1]).all()
        else:
            assert ((inputs**2).sum(axis=1) <= 1).all()
        following, fires = moves(result, states, inputs)
        assert result._dynamics.is_safe(following[fires]).all()
        states = following[(fires * generator.uniform(1, 2, fires.shape)).argmax(axis=0), np.arange(len(states))]


@needs_cc
def test_a_value_that_is_not_finite_is_refused(compiled):
    rest, controls = compiled.result._basin.rests[0], len(compiled.result.model.control_names)
    assert is_served(compiled.inputs([rest], [[1e308] * controls])).all()
    assert not is_served(compiled.inputs([[value, 0] for value in (np.nan, np.inf, -np.inf, 1e308)])).any()
    assert not is_served(compiled.inputs([rest] * 2, [[np.nan] * controls, [np.inf] * controls])).any()


@needs_cc
@pytest.mark.skipif(not shutil.which("nm"), reason="needs nm")
def test_it_allocates_nothing(compiled):
    needed = subprocess.run(["nm", "-u", compiled.object], capture_output=True, text=True, check=True).stdout
    assert "tanh" in needed
    assert not re.search("alloc|free|mmap|brk", needed)
    assert re.search(r"not reentrant.* at most \d+ bytes", compiled.source.read_text(encoding="ascii"))


@needs_cc
def test_an_overflow_proves_nothing(tmp_path):
    compiled = Compiled(result_of(basin_of(OVERFLOWING)), tmp_path)
    assert is_served(compiled.inputs([[0.0], [0.9]])).tolist() == [True, False]


@needs_cc
@pytest.mark.parametrize("flags", ["-ffast-math", "-ffinite-math-only"])
def test_fast_math_does_not_compile(flags, tmp_path):
    dsps.export(result("disc"), source := tmp_path / "controller.c")
    outcome = subprocess.run(["cc", flags, "-fsyntax-only", source], capture_output=True, check=False)
    assert outcome.returncode and b"the proof does not hold" in outcome.stderr


@needs_cc
@pytest.mark.parametrize(
    ("flags", "rounding", "is_served"),
    [
        ("-O0", "FE_TONEAREST", True),
        ("-O0", "FE_UPWARD", False),
        ("-O0", "FE_TOWARDZERO", False),
        ("-Ofast -fno-finite-math-only", "FE_TONEAREST", False),
        # As from a compiler that does not announce what it does.
        ("-O1 -funsafe-math-optimizations -U__ASSOCIATIVE_MATH__ -U__RECIPROCAL_MATH__", "FE_TONEAREST", False),
    ],
)
def test_other_arithmetic_gives_no_input(flags, rounding, is_served, tmp_path):
    dsps.export(result("disc"), tmp_path / "controller.c")
    (tmp_path / "main.c").write_text(
        '#include <fenv.h>\n#include "controller.c"\n'
        f"int main(void) {{ double x[2] = {{0}}, u[2]; fesetround({rounding}); return !dsps_control(x, u); }}\n"
    )
    built = subprocess.run(["cc", *flags.split(), "main.c", "-lm"], cwd=tmp_path, capture_output=True, check=False)
    assert not built.returncode or b"the proof does not hold" in built.stderr
    assert (not built.returncode and not subprocess.run(tmp_path / "a.out", check=False).returncode) == is_served


@needs_cc
def test_a_wanted_input_far_beyond_the_limit_is_served_as_a_near_one_is(compiled):
    rests, controls = compiled.result._basin.rests[:1], len(compiled.result.model.control_names)
    nearest = {side: compiled.result.filter(rests, [side * 1e3] * controls) for side in (-1, 1)}
    assert (nearest[-1] != nearest[1]).any()
    for side, near in nearest.items():
        for far in (1e15, 1e17, 1e300):
            assert compiled.result.filter(rests, [side * far] * controls) == pytest.approx(near, abs=0.02)
            assert compiled.inputs(rests, [[side * far] * controls]) == pytest.approx(near, abs=0.02)


@needs_cc
@pytest.mark.parametrize(
    "lines",
    [
        "safe sqrt(v^2) <= 1\nder(v) = u",
        "safe sqrt(x^2 + v^2) <= 0.9\nder(v) = u",
        "der(v) = u - 0.1*v*sqrt(v^2)",
    ],
)
def test_a_state_at_a_root_of_zero_gets_an_input(lines, tmp_path):
    text = f"state x, v\ncontrol u in [-1, 1]\nperiod 0.1\nsafe x in [-1, 1] and v in [-2, 2]\nder(x) = v\n{lines}"
    found, states = result_of(basin_of(text)), [[0.1, 0], [0, 0], [0.85, 0]]
    assert found.contains(states).all()
    assert found.filter(states, [-0.5]).ravel().tolist() == [-0.5] * 3
    assert is_served(Compiled(found, tmp_path).inputs(states)).all()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("state x\ncontrol u in [0, 1]\nsafe x in [0, 1]\nx' = x + 2 + u", "the set is empty"),
        ("state x\nsafe x in [0, 1]\nx' = x/2", "has no `control`"),
    ],
)
def test_a_result_with_no_controller_is_not_written(text, words, tmp_path):
    with pytest.raises(dsps.InputError, match=words):
        dsps.export(result_of(CaptureBasin(dsps.loads(text), np.ones(1), STEPS)), tmp_path / "controller.c")
    assert not list(tmp_path.iterdir())
