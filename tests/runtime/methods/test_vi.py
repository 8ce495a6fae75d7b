import numpy as np
import pytest
from support.models import KNOWN, example, predator_prey_in, solved
from support.oracles import plain_value_iteration

import dsps
from dsps.runtime.sampling.inputs import input_samples

TABLE_ONE = {"alpha": 0.01, "epsilon": 1e-20, "grid": 100, "samples": 10}


@pytest.mark.parametrize("name", KNOWN)
def test_the_defaults_are_right(name):
    result = solved(name, "vi")
    assert result.volume == pytest.approx(KNOWN[name][0], abs=0.01 * (KNOWN[name][0] or result.safe_volume))
    is_flat = name == "slow_drift"
    assert result.guarantee == "estimate"
    assert ["does not resolve" in warning for warning in result.warnings] == ([True] if is_flat else [])


@pytest.mark.parametrize(("alpha", "epsilon"), [(0.01, 1e-20), (0.7, 1e-9)])
def test_algorithm_one_against_the_plain_version(alpha, epsilon):
    expected, sweeps = plain_value_iteration(64, 10, alpha, epsilon)
    result = solved("switched_quadratic", "vi", grid=64, samples=10, alpha=alpha, epsilon=epsilon, domain=(-1, 1))
    assert result.values == pytest.approx(expected, rel=1e-5, abs=10 * epsilon)
    assert abs(result.sweeps - sweeps) <= 1


def test_progress_follows_remark_three():
    events = []
    result = dsps.solve(example("slow_drift"), "vi", progress=events.append, domain=(-1.1, 1.1), **TABLE_ONE)
    assert [event.share for event in events if event.stage.startswith("sweep")] == [
        sweep / 11 for sweep in range(2, 12)
    ]
    assert result.volume == pytest.approx(1.58, abs=0.1)
    assert "too large" in result.warnings[0] and "`alpha`" in result.warnings[0]


def test_an_eroded_estimate_warns():
    assert "too small" in solved("slow_spiral", "vi", **TABLE_ONE).warnings[0]
    assert "`grid`" in solved("basilica", "vi", grid=21).warnings[0]


def test_units_and_origin_do_not_matter():
    result = dsps.solve(predator_prey_in(0.003, 1e5, 4000, -250), "vi")
    assert result.volume / 12 == pytest.approx(solved("predator_prey", "vi").volume, rel=1e-4)


def test_the_result_is_the_same_with_no_room_for_a_cache():
    settings = {"grid": 400, "alpha": 0.1, "epsilon": 1e-6}
    assert (
        solved("switched_quadratic", "vi", memory_limit=0.03, **settings).values
        == solved("switched_quadratic", "vi", **settings).values
    ).all()


def test_a_grid_too_large_is_refused_with_one_that_fits():
    with pytest.raises(dsps.SolveError, match=r"grid = (\d+) would fit") as caught:
        dsps.solve(example("seven_state"), "vi", grid=50, memory_limit=0.1)
    fitting = int(str(caught.value).split()[-3])
    assert (
        dsps.solve(example("seven_state"), "vi", grid=fitting, memory_limit=0.1, alpha=0.01, epsilon=1e-3).values.shape
        == (fitting,) * 7
    )


def test_a_domain_must_hold_the_safe_set():
    with pytest.raises(dsps.InputError, match="must hold the safe set"):
        dsps.solve(example("predator_prey"), "vi", domain=[(-1, 1), (0, 1)])


@pytest.mark.parametrize("alpha", [1, 0.5])
def test_overflow_and_undefined_states_are_unsafe(alpha):
    model = dsps.loads(
        "state x\nsafe x in [-1, 1]\nmode a when x < 0.5 { x' = sqrt(x)/2 }\nmode b otherwise { x' = exp(2000*x) }"
    )
    result = dsps.solve(model, "vi", alpha=alpha)
    assert result.volume == pytest.approx(0.5, abs=0.002)
    assert "counts as unsafe" in result.warnings[0]


@pytest.mark.parametrize(
    ("declared", "reach"),
    [
        ("p, q in [-0.1, 0.1]", 0.2),
        ("p, q where p^2 + q^2 <= 0.01", 0.02**0.5),
        ("p, q where p >= 0 and q >= 0 and p + 3*q <= 0.7", 0.7),
    ],
)
def test_samples_are_members_and_reach_the_extremes(declared, reach):
    model = dsps.loads(f"state x\ndisturbance {declared}\nsafe x in [0, 1]\nx' = p + q")
    assert reach - 1e-5 <= input_samples(model.disturbances, 2).sum(axis=1).max() <= reach + 1e-15


def test_the_slow_escape_of_seven_state():
    run = dsps.simulate(example("seven_state"), [0, 0, 0, 0, 0, 0.01, 0])
    assert run.escaped and len(run.modes) == 2238
    assert ((run.states**2).sum(axis=1) > 1).tolist() == [False] * 2238 + [True]


def test_an_escape_that_needs_one_exact_sequence_replays():
    # Only +, -, +, - ... resonates.
    model = dsps.loads("state x\ndisturbance d in {-1, 1}\nsafe x in [-9.9, 20]\nx' = -0.9*x + d")
    run = dsps.simulate(model, [0.0])
    pushes = [step["d"] for step in run.disturbances]
    assert run.escaped and len(pushes) == 44
    assert run.states[1:, 0] == pytest.approx(-0.9 * run.states[:-1, 0] + np.array(pushes))
    assert not dsps.simulate(example("sign_flip"), [0.3]).escaped


def test_a_slow_drift_behind_a_fast_decay_is_noticed():
    model = dsps.loads("state x, y\nsafe x^2 + y^2 <= 1\nx' = 0.98*x\ny' = 1.001*y")
    (warning,) = dsps.solve(model, "vi", **TABLE_ONE).warnings
    assert int(warning.split("about ")[1].split("%")[0]) >= 90


def test_a_hole_that_only_a_middling_disturbance_reaches_gets_a_warning():
    model = dsps.loads("state x\nsafe 0.005 <= x^2 <= 1\ndisturbance p in [-1, 1]\nx' = 0.05*p*x + 0.4*(p^2 - 0.5)")
    result = dsps.solve(model, "vi", grid=201, samples=3)
    assert result.volume > 1 and "too large" in result.warnings[0]


def test_with_a_control_a_disturbance_between_the_samples_is_warned_of():
    """At the three samples the wave is 0. Between them it is wider than the safe set."""
    text = "state x; control u in [-0.1, 0.1]; disturbance p in [-1, 1]; safe x in [-1, 1]; x' = x/2 + u + 2*sin(pi*p)"
    result = dsps.solve(dsps.loads(text), "vi", grid=51, samples=3)
    assert result.volume > 1.9 and "too large" in " ".join(result.warnings)
