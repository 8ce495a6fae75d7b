"""Nonlinear continuous plants, end to end, against sets that are known."""

import math

import pytest

import dsps

KNOWN = {  # the text, and the maximal set's volume
    "blow_up": ("state x; period 1; safe x in [-3, 3]; der(x) = x^2 - x", 4),
    "leak": ("state h; period 1; safe h in [0, 4]; der(h) = (1 - h/4)*(sqrt(h) - 1)", 3),
    "drag": ("state v; control f in [-1, 1]; period 0.25; safe v in [-2, 2]; der(v) = f + v*abs(v)", 2),
    "modes": (
        "state x; period 0.5; safe x in [-3, 3]\n"
        "mode left when x <= 0 { der(x) = -x - x^2/2 }\nmode right when x > 0 { der(x) = x^3 - x }",
        3,
    ),
    "feedback": ("state x; control u in [-4, 4]; period 0.1; safe x in [-3, 3]; der(x) = x^3 + u; feedback u = -x", 2),
    "ring": (
        "state x, y; period 0.15; safe x, y in [-1.2, 1.2]\n"
        "der(x) = x*(x^2 + y^2 - 1) - y; der(y) = y*(x^2 + y^2 - 1) + x",
        math.pi,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.thorough
def test_paving_brackets_the_set_and_verifies(name):
    text, volume = KNOWN[name]
    result = dsps.solve(dsps.loads(text), "pave", gap=0.05, time_limit=300)
    assert result.stopped_by is None
    assert result.volume <= volume <= result.outer_volume
    assert dsps.verify(result).status == "proved"


@pytest.mark.parametrize("name", ["blow_up", "drag", "modes"])
@pytest.mark.thorough
def test_value_iteration_is_near(name):
    text, volume = KNOWN[name]
    assert dsps.solve(dsps.loads(text), "vi", grid=400).volume == pytest.approx(volume, rel=0.02)


def test_a_simulated_run_follows_the_flow_until_it_blows_up():
    model = dsps.loads("state x; period 1; safe x >= 0; der(x) = x^2")
    run = dsps.simulate(model, [0.4], 10)
    assert run.escaped
    assert run.states[:, 0] == pytest.approx([0.4, 2 / 3, 2, math.nan], nan_ok=True)


def test_the_boost_converter_from_its_circuit_has_the_examples_area():
    circuit = dsps.loads("""
        state i, v
        control switch in {1, 2}
        param A1 = diag(-0.05/3, -1/70.35), b = [1/3; 0]
        param A2 = [-(0.05 + 0.005/1.005)/3, -1/3.015; 1/70.35, -1/70.35]
        period 0.5
        safe i in [1.15, 1.55] and v in [1.09, 1.17]
        mode closed when switch == 1 { der([i; v]) = A1*[i; v] + b }
        mode open when switch == 2 { der([i; v]) = A2*[i; v] + b }
    """)
    result = dsps.solve(circuit, "pave", gap=0.004)
    assert 0.995 * 0.02993 <= result.volume <= result.outer_volume <= 1.005 * 0.029957
