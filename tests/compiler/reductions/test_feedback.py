import control
import numpy as np
import pytest
import scipy.linalg
from support.models import plant

import dsps
from dsps.compiler import compile_kernels, compile_model


def gain_of(model):
    """K, and the input at rest."""
    (rows,) = model.gains
    return np.array(rows, dtype=float)[:, :-1], np.array(rows, dtype=float)[:, -1]


def with_lqr(a, b, q, r, period=None):
    step = "x' =" if period is None else f"period {period}\nder(x) ="
    text = f"""
        state x[{len(a)}]
        control u[{b.shape[1]}] in [-inf, inf]
        param A = 0, B = 0, Q = 0, R = 0
        {step} A*x + B*u
        feedback u = lqr(Q, R)
    """
    return dsps.loads(text, {"A": a, "B": b, "Q": q, "R": r})


@pytest.mark.parametrize("seed", range(12))
def test_against_scipy_and_python_control(seed):
    generator = np.random.default_rng(seed)
    size, inputs = generator.integers(2, 7), generator.integers(1, 3)
    a, b, q, r = (generator.normal(size=shape) for shape in ((size, size), (size, inputs), (size, 2), (inputs, inputs)))
    q, r = q @ q.T, r @ r.T + 0.1 * np.eye(inputs)
    cost = scipy.linalg.solve_discrete_are(a, b, q, r)
    assert gain_of(with_lqr(a, b, q, r))[0] == pytest.approx(
        np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a), rel=1e-6
    )
    sampled = control.c2d(control.ss(a, b, np.eye(size), 0), 0.2)
    assert gain_of(with_lqr(a, b, q, r, 0.2))[0] == pytest.approx(control.dlqr(sampled, (q + q.T) / 2, r)[0], rel=1e-6)


@pytest.mark.parametrize(
    ("a", "b", "q"),
    [
        ([[2, 0], [0, 0.5]], [[1], [1]], [[0, 0], [0, 1]]),  # an unstable mode with no weight
        ([[1, 1e-4], [0, 1]], [[5e-9], [1e-4]], [[1, 0], [0, 1]]),  # quickly sampled
        ([[1, 1e5], [0, 1]], [[0], [1e-7]], [[1e-6, 0], [0, 1e6]]),  # awkward units
        ([[0.5, 0], [0, 1.1]], [[0], [1]], [[1, 0], [0, 1]]),  # a stable mode that no control reaches
    ],
)
def test_hard_cases_against_scipy(a, b, q):
    a, b, q, r = np.array(a, dtype=float), np.array(b, dtype=float), np.array(q, dtype=float), np.eye(1)
    cost = scipy.linalg.solve_discrete_are(a, b, q, r)
    expected = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
    assert gain_of(with_lqr(a, b, q, r))[0] == pytest.approx(expected, rel=1e-5, abs=1e-14)


def test_a_nonlinear_plant_is_linearised_where_an_input_holds_it():
    model = dsps.loads("""
        state angle, rate
        control spin in [0, 9]
        disturbance wind in [-1, 1]
        period 0.05
        der(angle) = rate
        der(rate) = spin^2 - 8*sin(angle) + wind
        feedback spin = clip(lqr(diag(10, 1), 2, [pi/6; 0]), 0, 9)
    """)
    sampled = control.c2d(control.ss([[0, 1], [-8 * np.cos(np.pi / 6), 0]], [[0], [4]], np.eye(2), 0), 0.05)
    gain, held = gain_of(model)
    assert gain == pytest.approx(control.dlqr(sampled, np.diag([10, 1]), 2)[0]) and held == pytest.approx([2])
    assert model.safe.constraints == ()


def test_lqr_takes_the_other_laws_and_the_mode_at_rest_into_account():
    model = dsps.loads("""
        state x, y
        control u, v in [-9, 9]
        feedback u = lqr(1, 1)
        feedback v = -0.5*y + x
        mode near when x <= 1 { x' = x + y + u; y' = y + v }
        mode far otherwise { x' = 0; y' = 0 }
    """)
    assert gain_of(model)[0] == pytest.approx(control.dlqr([[1, 1], [1, 0.5]], [[1], [0]], np.eye(2), 1)[0])


def test_a_feedback_is_the_loop_closed_by_hand():
    closed = dsps.loads("""
        state x[2]
        control u in [-1, 2]
        safe x in [-5, 5] and u + x[1] <= 3
        feedback u = -[0.5, 1]*x
        mode a when u >= 0 { x' = [1 1; 0 1]*x + [0.5; 1]*u }
        mode b otherwise { x' = [sin(u); u^2] }
    """)
    by_hand = dsps.loads("""
        state x[2]
        let u = -0.5*x[1] - x[2]
        safe x in [-5, 5] and u + x[1] <= 3 and u in [-1, 2]
        mode a when u >= 0 { x' = [x[1] + x[2] + u/2; x[2] + u] }
        mode b otherwise { x' = [sin(u); u^2] }
    """)
    assert closed == by_hand


@pytest.mark.parametrize(
    ("law", "limits"), [("0.26*tanh(x)", 0), ("clip(x, -0.26, 0.26)", 0), ("clip(x, -0.26, 1)", 1)]
)
def test_a_limit_that_the_law_keeps_is_no_constraint(law, limits):
    model = dsps.loads(f"state x\ncontrol u in [-0.26, 0.26]\nx' = x + u\nfeedback u = {law}")
    assert len(model.safe.constraints) == limits


def test_a_law_that_is_undefined_makes_the_state_unsafe():
    model = dsps.loads("state x\ncontrol u in [-inf, inf]\nsafe x in [-1, 1]\nx' = x\nfeedback u = sqrt(x)")
    assert compile_kernels(model).safe([-0.5, 0.5])[0].tolist() == [False, True]


def test_given_gains_stand_for_the_design():
    model = plant("tube")
    again = compile_model(model.source.text, gains=[(("-1", "0", "2", "0"),)])
    assert again != model and again == dsps.loads(
        model.source.text.replace("lqr(diag(1, 1, 0.1), 0.1)", "x[1] - 2*x[3]")
    )
    with pytest.raises(dsps.ModelError, match="saved gain does not fit"):
        compile_model(model.source.text, gains=[(("1",),)])


TANKS = """
    state h[4]
    control qa in [0, 3.26]
    control qb in [0, 4]
    param a = [1.31e-4; 1.51e-4; 9.27e-5; 8.82e-5], S = 0.06, level = ones(4, 1)
    period 5
    let out = a .* sqrt(2*9.81*h)/S
    safe h >= 0.2 and h <= 1.36
    der(h) = [out[3]; out[4]; 0; 0] - out + [0.3*qa; 0.4*qb; 0.6*qb; 0.7*qa]/(3600*S)
    feedback [qa; qb] = lqr(eye(4), 0.01, level)
"""


@pytest.mark.parametrize(
    "level", [[0.65, 0.66, 0.65, 0.66], [0.651, 0.651, 0.653, 0.665], [0.6512, 0.6512, 0.6527, 0.6648]]
)
def test_a_rounded_working_point_moves_to_the_equilibrium_beside_it(level):
    model = dsps.loads(TANKS, {"level": level})
    (warning,), (gain, held) = model.warnings, gain_of(model)
    said = np.array(warning.message.partition("[")[2].rstrip("]").split(";"), dtype=float)
    qa, qb = (held - gain @ (said - level)) / 3600
    outflow = np.array([1.31e-4, 1.51e-4, 9.27e-5, 8.82e-5]) * np.sqrt(2 * 9.81 * said)
    assert outflow == pytest.approx([0.3 * qa + 0.6 * qb, 0.4 * qb + 0.7 * qa, 0.6 * qb, 0.7 * qa], rel=1e-6)
    assert said == pytest.approx(level, rel=0.02) and not dsps.loads(TANKS, {"level": said}).warnings
    assert compile_model(model.source.text, model.params, gains=model.gains) == model


def test_only_an_equilibrium_beside_the_working_point_is_taken():
    upright = "state a, w, p\ncontrol u in [-9, 9]\nperiod 0.1\nder(a) = w\nder(w) = u - sin(a)\nder(p) = u\n"
    assert "[3.1415927; 0; 0]" in dsps.loads(upright + "feedback u = lqr(1, 1, [3.14; 0; 0])").warnings[0].message
    with pytest.raises(dsps.ModelError, match="no input within the limits"):
        dsps.loads(TANKS, {"level": [0.65, 0.9, 0.65, 0.66]})
