import json
import math
import pickle
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from support.checks import assert_no_member_escapes
from support.models import plant
from support.plain_funnel import plain_funnel

import dsps
from dsps.runtime.methods import choice
from dsps.runtime.methods.funnel import sampling, solver
from dsps.runtime.methods.job import Job
from dsps.runtime.numerics.volumes import Volume
from dsps.runtime.pictures.view import choose_view
from dsps.runtime.results.query import statuses
from dsps.runtime.simulation.open_loop import EscapeSearch, harmful_disturbances
from dsps.runtime.support.budget import Budget

PENDULUM = """
    state a, w
    disturbance d in [-0.3, 0.3]
    safe a in [-0.5, 0.5] and w in [-2, 2]
    a' = a + 0.05*w
    w' = w + 0.05*(9.81*sin(a) + d + %s)
"""
SEAM = """
    state a, w
    disturbance d in [-0.1, 0.1]
    periodic a in [-pi, pi]
    safe w in [-0.9, 0.9] and abs(a) >= 1.5
    a' = a + 0.1*w
    w' = w + 0.1*(sin(a) - w) + %s
"""
MODELS = {
    # From |x| < 1/2 the runs fall to 0, and from beyond it they leave.
    "cubic": "state x\nsafe x in [-2, 2]\nx' = 0.75*x + x^3",
    "windy": PENDULUM % "clip(-30*a - 8*w, -4, 4)",
    "two_rests": "state x, v\nsafe x, v in [-2, 2]\nperiod 0.2\nder(x) = v\nder(v) = x - x^3 - 0.8*v",
    "slow": """
        state i, h
        safe i in [-2e-6, 2e-6] and h in [0, 5e4]
        i' = 0.1*i + 1e-6*tanh((h - 2e4)/1e4)
        h' = h + 1e-4*(2e4 - h + 4e3*sin(1e6*i) + (max(h - 3e4, 0)/100)^2*3)
    """,
    "relay": """
        state x, y
        disturbance d in [-0.01, 0.01]
        safe x, y in [-1, 1]
        mode up when x <= 0.3 {\nx' = 0.9*x + 0.3*sin(y)\ny' = 0.8*y + d\n}
        mode down otherwise {\nx' = 0.7*x + 0.6*y^2\ny' = 0.9*y + d\n}
    """,
    "cycle": """
        state x, y
        safe x, y in [-2, 2]
        let g = 1.4 - 0.4*(x^2 + y^2)
        [x; y]' = g*[0.8, -0.6; 0.6, 0.8]*[x; y]
    """,
    "reactor": """
        state c, T, jacket, sum
        disturbance feed in [349, 351]
        period 0.05
        let k = 7.2e10*exp(-8750/T)
        safe c in [0.4, 0.6] and T in [340, 360] and jacket in [280, 320] and sum in [-10, 10]
        der(c) = 1 - c - k*c
        der(T) = feed - T + 209*k*c + 2.09*(jacket - T)
        der(jacket) = 10*(clip(300 + 5*(350 - T) + sum, 270, 330) - jacket)
        der(sum) = 2*(350 - T)
    """,
    "seam": SEAM % "0.02*d",
    "steered_seam": "control u in [-1, 1]\n" + SEAM % "0.02*d - 0.3*sin(a) + 0.1*u",
    "motor": "control u in [-4, 4]\n" + PENDULUM % "u",
    "thrusters": "control u, v where u^2 + v^2 <= 9\n" + PENDULUM % "u + v*cos(a)",
    "free_motor": "control u in [-inf, inf]\n" + PENDULUM % "u",
    "geared": "control u in [-4, 4]\ncontrol g in {0.7, 1.1}\n" + PENDULUM % "g*u",
}
OPEN_LOOP = ["cubic", "windy", "two_rests", "relay", "cycle", "seam"]
CONTROLLED = ["motor", "thrusters", "free_motor", "geared"]
# For the volume and for the survivors, where each sample is dear: a stage would else fill its share of the time limit.
SAMPLES = {"two_rests": (4096, 2048), "relay": (4096, 2048), "slow": (1024, 512), "reactor": (1024, 512)}


@cache
def solved(name):
    with pytest.MonkeyPatch.context() as patch:
        if name in SAMPLES:
            patch.setattr(sampling, "_MOST_TRIES", SAMPLES[name][0])
            patch.setattr(solver, "_SAMPLE", SAMPLES[name][1])
        return dsps.solve(dsps.loads(MODELS[name]) if name in MODELS else plant(name), "funnel", time_limit=200)


def border_of(result, count):
    """States in the set, within 1e-9 of states that are not."""
    points = result._dynamics.safe_points(8 * count) * 1.3
    inside, outside = points[is_in := result.contains(points)][:count], points[~is_in][:count]
    inside, outside = inside[: len(outside)], outside[: len(inside)]
    for _ in range(30):
        is_in = result.contains(middle := (inside + outside) / 2)[:, None]
        inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    return inside


def test_the_known_set_is_met_from_both_sides():
    result, points = solved("cubic"), np.array([0, 0.4999999, -0.4999999, 0.5000001, -0.5000001, 3, math.nan])
    assert result.contains(points).tolist() == [True] * 3 + [False] * 4
    assert result.may_contain(points).tolist() == [True] * 3 + [False] * 3 + [True]
    assert statuses(result, [[Fraction(1, 3)], [Fraction(1, 2)], [Fraction(2, 3)]]) == ["inside", "unknown", "outside"]
    assert abs(result.volume - 1) <= result.volume_error < 0.02
    assert result.converges and "region of attraction" in " ".join(result.notes)


@pytest.mark.parametrize("name", OPEN_LOOP)
def test_the_set_holds_what_simulation_keeps_and_nothing_else(name):
    result = solved(name)
    points = result._dynamics.safe_points(1500)
    search = EscapeSearch(result._dynamics)
    survives, is_in = ~search.escapes(points, 1500), result.contains(points)
    assert result.guarantee == "proved" and result.verify()
    assert survives[is_in].all() and result.may_contain(points[survives]).all()
    assert is_in.sum() >= 0.95 * survives.sum() > 0
    assert result.survivor_share == pytest.approx(is_in.sum() / survives.sum(), abs=0.03)
    assert result.volume == pytest.approx(is_in.mean() * result.safe_volume, rel=0.05)
    assert not search.escapes(border_of(result, 40), 1500).any()
    assert is_in[(points @ result.A.T <= result.b).all(axis=1)].all()


def test_only_runs_that_come_to_rest_are_said_to_converge():
    assert [solved(name).converges for name in ("two_rests", "windy", "cycle")] == [True, False, False]
    assert solved("two_rests").core_count == 2
    assert "No stable rest" in solved("cycle").notes[0] and len(solved("cycle").paving)


@pytest.mark.parametrize("name", ["seam", "steered_seam"])
def test_a_core_may_lie_across_a_seam(name):
    result = solved(name)
    assert not len(result.paving) and result.verify()
    assert result.contains([[3.05, 0], [-3.05, 0], [math.pi, 0], [-math.pi, 0.05], [3.3, 0]]).all()
    assert not replace(result, cores=[{**result.cores[0], "turned": []}], core_laws=[0]).verify()


@pytest.mark.thorough
def test_a_box_that_runs_return_to_serves_as_a_core():
    result = solved("reactor")
    assert result.return_steps and result.verify() and result.survivor_share > 0.8
    assert_no_member_escapes(result, count=16, among=128)
    middle = result.paving.mean(axis=(0, 2))[:, None]
    assert not replace(result, paving=middle + (result.paving - middle) / 3).verify()
    assert not replace(result, return_steps=0, paving=result.paving[:1]).verify()


@pytest.mark.thorough
def test_a_stiff_and_badly_scaled_plant():
    result = solved("slow")
    assert (
        result.reach_steps > 10_000 and result.survivor_share > 0.97 and 0.5 < result.volume / result.safe_volume < 0.9
    )
    assert_no_member_escapes(result, steps=100_000, count=16, among=128)


@pytest.mark.parametrize(("name", "volume"), [("cart_pole_gain", 2.37), ("windy_quadrotor", 240)])
@pytest.mark.thorough
def test_a_plant_gets_all_that_the_plain_funnel_proves(name, volume):
    result = solved(name)
    points = result._dynamics.safe_points(150)
    plain = plain_funnel(result.model, result.A, result.b, points, result.reach_steps)
    assert plain.sum() > 15 and (result.contains(points) != plain).sum() <= 1
    assert result.volume > 0.97 * volume and result.survivor_share > 0.97 and result.core_volume > 0.037


@pytest.mark.parametrize("name", CONTROLLED)
def test_a_filtered_run_is_never_refused_and_never_leaves(name):
    result, rng = solved(name), np.random.default_rng(0)
    dynamics, states = result._dynamics, border_of(result, 12)
    (noises,) = harmful_disturbances(dynamics, per_axis=2)
    wanted = rng.choice([-9.0, 9.0], (len(states), len(result.model.control_names)))
    for step in range(60):
        inputs = result.control(states) if step % 20 == 19 else result.filter(states, wanted)
        assert {
            "motor": np.abs(inputs).max() <= 4,
            "thrusters": (inputs**2).sum(axis=1).max() <= 9,
            "free_motor": np.isfinite(inputs).all(),
            "geared": np.abs(inputs[:, 0]).max() <= 4 and set(inputs[:, -1]) <= {0.7, 1.1},
        }[name]
        following = dynamics.successors(states, inputs, [noises])[0]
        assert result.contains(following.reshape(-1, 2)).all()
        states = following[np.abs(following @ [3, 1]).argmax(axis=0), np.arange(len(states))]
        assert dynamics.is_safe(states).all()
    assert result.verify()


@pytest.mark.parametrize("name", ["motor", "thrusters"])
def test_the_filter_passes_what_it_can_and_else_is_near(name):
    result, rng = solved(name), np.random.default_rng(1)
    size = len(result.model.control_names)
    mild = rng.uniform(-2, 2, (20, size))
    assert (result.filter(rng.uniform(-0.1, 0.1, (20, 2)), mild) == mild).all()
    options = rng.uniform(-4, 4, (300, size))
    for state in 0.99 * border_of(result, 4):
        wanted = np.full(size, 2 * np.sign(state @ [3, 1]))
        passed = options[(result.filter(np.tile(state, (len(options), 1)), options) == options).all(axis=1)]
        nearest = np.linalg.norm(passed - wanted, axis=1).min(initial=np.inf)
        assert np.linalg.norm(result.filter(state, wanted)[0] - wanted) <= 1.05 * nearest + 0.01
    with pytest.raises(dsps.OutsideSetError):
        result.filter([0.49, 1.9], np.zeros(size))
    assert np.isnan(result.control([[math.inf, 0], [0.49, 1.9]], outside="nan")).all()
    assert result.may_contain([[0.49, 1.9], [0, 0]]).tolist() == [False, True]


@pytest.mark.thorough
def test_designed_laws_pass_a_published_gain():
    result = solved("cart_pole_free")
    assert result.volume - result.volume_error > 2.37 and result.law_count > 1 and result.verify()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "state a, b, c, d\nsafe a, b, c, d in [-1, 1]\na' = a + 0.1\nb' = sin(b)\nc' = c/2\nd' = d/2",
            "No simulated run",
        ),
        ("state x\ncontrol u in [1, 2]\nsafe x in [-1, 1]\nx' = x + 0.1*exp(u)", "No input was found"),
        ("state x, y\ncontrol u in [-1, 1]\nsafe x, y in [-1, 1]\nx' = 2*sin(x)^3 + 2*x\ny' = y + u", "no linear law"),
    ],
)
def test_with_no_core_it_says_why(text, words):
    result = dsps.solve(dsps.loads(text), "funnel")
    zero = np.zeros(len(result.states))
    assert words in result.notes[0] and result.volume == 0 and result.b.tolist() == [-1]
    assert not result.contains(zero)[0] and result.verify()


def test_a_set_that_is_tiny_in_its_box_is_measured():
    lines = [f"{name}' = {name}*(0.5 + 0.5*(a^2 + 4*b^2 + c^2 + d^2))" for name in "abcd"]
    result = dsps.solve(dsps.loads("\n".join(["state a, b, c, d", "safe a, b, c, d in [-30, 30]", *lines])), "funnel")
    assert result.volume == pytest.approx(math.pi**2 / 4, abs=result.volume_error) and result.volume_error < 0.3


def test_the_cores_very_border_is_in_the_set():
    result = dsps.solve(dsps.loads("state x; safe x in [-1, 1]; x' = 0.2 + 0.5*sin(x)"), "funnel", reach=0)
    ends = result.b / result.A[:, 0]
    within = [
        end
        for end in (*ends, *np.nextafter(ends, 0))
        if all(Fraction(a) * Fraction(end) <= b for (a,), b in zip(result.A, result.b, strict=True))
    ]
    assert len(within) >= 2 and result.contains(within).all() and not result.contains([1.000000001])[0]


def test_reach_limits_the_steps():
    result = dsps.solve(dsps.loads(MODELS["cubic"]), reach=3)
    assert result.method == "funnel" and result.reach_steps == 3 and not result.contains([0.4999999])[0]


@pytest.mark.parametrize("name", ["motor", "cycle"])
def test_save_export_and_draw(name, cli):
    (result := solved(name)).save("r.npz")
    loaded, points = dsps.load_result("r.npz"), result._dynamics.safe_points(200)
    assert loaded.to_dict() == result.to_dict() == json.loads(json.dumps(result.to_dict()))
    for copy in (loaded, pickle.loads(pickle.dumps(result))):
        assert (copy.contains(points) == result.contains(points)).all()
    assert "state" in cli("verify", "r.npz").output
    cli("export", "r.npz", "--out", "r.json")
    cli("export", "r.npz", "--out", "r.csv")
    assert (np.loadtxt("r.csv", delimiter=",", skiprows=1) == np.c_[result.A, result.b]).all()
    view = choose_view([result.model], (130, 130))
    assert (result._raster(view)[0] != view.image(result.contains(view.points()))).mean() < 0.01


def test_the_summary_says_how_the_set_is_proved(cli, tmp_path):
    (tmp_path / "m.dsps").write_text(MODELS["cubic"])
    output = cli("run", "m.dsps", "--method", "funnel").output
    assert all(words in output for words in ("state by state", "+/-", "invariant set of volume", "it holds 100%"))


def test_verify_trusts_no_saved_claim():
    windy, motor = solved("windy"), solved("motor")
    wider = {**windy.cores[0], "b": [3 * offset for offset in windy.cores[0]["b"]]}
    assert not replace(windy, cores=[wider]).verify()
    assert "converge" in replace(windy, converges=True).verify().reason
    assert not replace(windy, paving=np.array([[[0.3, 0.4], [0.0, 1.0]]])).verify()
    assert not replace(motor, laws=motor.laws * [1, 1, -1, -1, 1, 1, 1]).verify()
    assert "outside the control's set" in replace(motor, laws=motor.laws * [1, 1, 1, 1, 1, 1, 1.001]).verify().reason
    for damage in ({"core_laws": [9]}, {"laws": motor.laws * np.nan}, {"cores": [{}]}, {"reach_steps": -1}):
        assert "damaged" in replace(motor, **damage).verify().reason


def test_many_states_come_to_the_funnel_unless_boxes_serve():
    result = dsps.solve(plant("pvtol"))
    assert result.method == "funnel" and result.volume > 90
    lines = "state a, b, c, d\nsafe a, b, c, d in [-1, 1]\na' = sin(b)/2\nb' = c*d/2\nc' = a/2\nd' = d/2"
    assert dsps.solve(dsps.loads(lines)).method == "pave"
    assert choice.options(plant("jet_engine"))[0].method == "pave"


def test_an_enclosure_that_overflows_decides_no_minimum():
    text = "state x; disturbance w in [-1, 1]; safe x in [-1, 1]; x' = 0.01*x + 5*(min(exp(5000*x^8*w), 1) - 1)"
    assert dsps.solve(dsps.loads(text), "funnel").contains([0.1, 0.9]).tolist() == [True, False]


def test_each_value_of_a_switch_is_tried():
    modes = "mode a when s == 0 {\nx' = 2*x\n}\nmode b otherwise {\nx' = sin(x)/2\n}"
    result = dsps.solve(dsps.loads(f"state x\ncontrol s in {{0, 1}}\nsafe x in [-1, 1]\n{modes}"), "funnel")
    assert result.filter([0.2, 0.9], [0]).tolist() == [[0], [1]]


@pytest.mark.thorough
def test_a_held_disturbance_keeps_its_range_through_many_short_parts():
    model = dsps.loads("""
        state x
        control u in [-1, 1]
        disturbance p in [-1, 1]
        period 0.5
        safe x in [-1, 1]
        der(x) = 0.01*sqrt(p + 1) + 0.01*sqrt(x + 1.2 + p/2) + 0.4*u + 0.1*(x + 0.9)^2
    """)
    assert dsps.solve(model, "funnel").contains([-0.69, -0.684, -0.67, -0.71]).tolist() == [True, True, True, False]


@pytest.mark.parametrize("name", ["pvtol", "cart_pole_gain"])
@pytest.mark.thorough
def test_the_volume_agrees_with_a_plain_sample_however_short_its_time(name):
    result, count = solved(name), 10_000
    dynamics, each = result._dynamics, result._dynamics.widths.prod() / count
    points = np.random.default_rng(0).uniform(dynamics.low, dynamics.high, (count, len(result.states)))
    hits = result.contains(points).sum()
    job = Job(result.model, {}, Budget(), dynamics, Volume(result.safe_volume))
    for seconds in (0.001, 0.004, 0.02, 0.1):
        with np.errstate(all="ignore"):
            value, error = sampling.measured(job, result._basin, seconds).volume
        assert hits > 10 and abs(value - hits * each) <= error + 3 * hits**0.5 * each
