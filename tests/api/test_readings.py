"""Arguments that can be read in two ways: which is taken, and what is said."""

from contextlib import nullcontext

import control
import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import dsps
from dsps.runtime.methods.messages import about_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A, B = np.array([[0.8, 0.5], [0, 0.5]]), np.array([[0], [1.0]])


def saying(words):
    return pytest.warns(UserWarning, match=words) if words else nullcontext()


@pytest.mark.parametrize("role", ["safe", "control", "disturbance"])
@pytest.mark.parametrize(
    ("given", "box", "said"),
    [
        ([(-1, 1), (-1, 1)], [(-1, 1), (-1, 1)], "as a pair for each"),
        (np.array([[-1, 1], [-1, 2]]), [(-1, 1), (-1, 2)], "as a pair for each"),
        ([(-2, 1), (-1, 3)], [(-2, 1), (-1, 3)], "as a pair for each"),
        ([(-1, 1), (-2, 2)], [(-1, 1), (-2, 2)], None),
        ([(-1, 1), (-2, 2), (0, 3)], [(-1, 1), (-2, 2), (0, 3)], None),
        ([(-1, 1)], [(-1, 1)], None),
        (([-2, 1], [-1, 3]), [(-2, -1), (1, 3)], r"as \(low, high\)"),
        ([(-2, -1), (1, 2)], [(-2, 1), (-1, 2)], r"as \(low, high\)"),
        (([-1, -1], [1, 1]), [(-1, 1), (-1, 1)], None),
        (([-1, -2], [1, 2]), [(-1, 1), (-2, 2)], None),
        ({"low": [-2, -1], "high": 2}, [(-2, 2), (-1, 2)], None),
        ({"H": np.eye(2), "h": [1, 2], "low": 0}, [(0, 1), (0, 2)], None),
        (scipy.optimize.Bounds([-2, -1], [1, 2]), [(-2, 1), (-1, 2)], None),
    ],
)
def test_the_forms_of_a_set(role, given, box, said):
    step = np.eye(len(box))
    with saying(said):
        model = dsps.from_matrices(step, step if role == "control" else None, **{role: given})
    (region,) = {"safe": [model.safe], "control": model.controls, "disturbance": model.disturbances}[role]
    assert list(region.limits) == box and len(model.warnings) == bool(said)


def test_a_pair_for_each_disturbance_is_proved_against():
    with saying("as a pair for each"):
        result = dsps.solve(dsps.from_matrices(A, safe=(-1, 1), disturbance=[(-0.05, 0.05), (-0.05, 0.05)]))
    assert result.volume == pytest.approx(3.594, abs=1e-3) and not result.contains([0.95, 0.5])[0]
    assert "as a pair for each" in result.warnings[0]


def test_open_flat_and_misshapen_sets():
    assert dsps.from_matrices(A, safe=[(0, None), (None, 1)]).safe.limits == ((0, np.inf), (-np.inf, 1))
    with saying(r"as \(low, high\)"):
        assert dsps.from_matrices(A, disturbance=([0, 1], [0, 2])).disturbances[0].box == ((0, 0), (1, 2))
    with saying(r"as \(H, h\)"):
        assert len(dsps.from_matrices(A, safe=(-np.ones((1, 2)), 1)).safe.constraints) == 1
    for wrong in ({}, {"lo": 1}, {"H": A}, {"H": A, "h": 1}, [(0, 1)] * 3, 1, {"low": [1, 2, 3]}):
        with pytest.raises(dsps.InputError, match="`safe`"):
            dsps.from_matrices(A, safe=wrong)


def test_a_gain_with_the_sign_of_lqr():
    gain = control.dlqr(2 * A, B, np.eye(2), 1)[0]
    assert not dsps.from_matrices(2 * A, B, feedback=-gain).warnings
    with saying("pass -K"):
        dsps.from_matrices(2 * A, B, feedback=gain)


def test_an_unspecified_timebase():
    system, limits = control.ss(A, B, np.eye(2), 0, dt=None), {"control": (-1, 1)}
    with pytest.raises(dsps.InputError, match="unspecified"):
        dsps.from_statespace(system, **limits)
    with saying("unspecified"):
        model = dsps.from_statespace(system, period=0.1, **limits)
    assert model == dsps.from_statespace(scipy.signal.StateSpace(A, B, np.eye(2), 0 * B), period=0.1, **limits)


def test_inputs_that_are_no_controls():
    loop = control.feedback(control.ss(A, B, [[1, 0]], 0, dt=True), 0.25)
    with saying("held at 0"):
        assert dsps.from_statespace(loop) == dsps.from_matrices(A - 0.25 * B @ [[1, 0]])
    pushed = dsps.from_statespace(loop, E=loop.B, disturbance=(-1, 1))
    assert pushed == dsps.from_matrices(loop.A, E=B, disturbance=(-1, 1))


def test_the_names_of_states():
    system = control.ss(A, B, np.eye(2), 0, dt=True, states=["w1", "u1"])
    model = dsps.from_statespace(system, control=(-1, 1), disturbance=(-1, 1))
    assert [variable.name for variable in model.variables] == ["w1", "u1", "u_1", "w_1", "w_2"]
    assert dsps.from_matrices(A, states=np.array(["p", "v"])).state_names == ("p", "v")
    for wrong in (["p", "p"], ["p", "mode"], 2):
        with pytest.raises(dsps.InputError, match="`states`"):
            dsps.from_matrices(A, states=wrong)


def test_each_state_that_lacks_a_window_is_named():
    with pytest.raises(dsps.ModelError, match=r"`window x\[1\], x\[3\], y in"):
        dsps.solve(dsps.loads("state x[3], y\nsafe x[2] in [0, 1]\nx' = x\ny' = y"), "pave")


@pytest.mark.parametrize(
    ("lines", "blamed"),
    [
        ("safe x >= 58\nder(x) = 1/(9*x)", None),
        ("safe x in [1, 100]\nder(x) = 1/x", None),
        ("safe x in [-0.17, 0.17]\nder(x) = tan(x)", None),
        ("safe sqrt(x^2 + y^2) <= 1\nder(x) = sqrt(x^2 + x*y + y^2)", None),
        ("safe x in [-1, 1]\nder(x) = [1 0]*inv([2, cos(x); cos(x), 1 + x - sin(x)^3/4 - x^3])*[1; 1]/9", None),
        ("safe x in [-2, 2] and x^2 + y^2 >= 1\nder(x) = 0.1/(x^2 + y^2)", None),
        ("safe x in [-1, 1]\ndisturbance s in {-1, 1}\nder(x) = x/s", None),
        ("safe x in [-1, 1]\ncontrol u in [-inf, inf]\nfeedback u = clip(x, -1, 1)\nder(x) = tan(u)", None),
        ("safe x in [-1, 1]\nder(x) = 1/(9*x)", "the division by `(9*x)`"),
        ("safe x in [0.01, 1]\nder(x) = sqrt(x) - 1", "`sqrt(x)`"),
        ("safe x >= 0\nder(x) = log(5000 - x)", "`log(5000 - x)`"),
        ("safe x in [-2, 2]\nder(x) = tan(x)", "`tan(x)`"),
        ("safe x in [-1, 1] and sqrt(x) <= 1\nder(x) = 0", "`sqrt(x)`"),
    ],
)
def test_only_what_may_be_undefined_near_the_safe_set_is_warned_of(lines, blamed):
    model = dsps.loads(f"state x, y\nperiod 0.1\nsafe y in [-2, 2]\nder(y) = 0\n{lines}")
    assert [f": {blamed} is defined only" in sentence for sentence in about_model(model)] == [True] * bool(blamed)


def test_a_guard_keeps_an_update_defined():
    modes = "mode a when x >= 0.5 { x' = log(x) }\nmode b otherwise { x' = 0 }"
    model = dsps.loads(f"state x\nsafe x in [-1, 1]\n{modes}")
    assert model.partial_conditions and not about_model(model)
