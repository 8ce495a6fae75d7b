"""Planned sets: against linear programs, explicit polytopes and closed loops in exact arithmetic."""

import itertools
import json
import pickle
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
import scipy.io
from scipy.optimize import linprog
from support.chains import chain, chain_matrices, chain_rates
from support.models import example, plant, solved
from support.plans import border, exact_step, is_member, noiseless_reach, planned

import dsps
from dsps.compiler.model.vertices import vertices_of
from dsps.runtime.checkers.plans.escapes import outer_cut
from dsps.runtime.methods.polytope.planned import solver, volumes
from dsps.runtime.methods.polytope.planned.least_distance import LeastDistance
from dsps.runtime.methods.polytope.planned.result import PlannedResult
from dsps.runtime.pictures.view import choose_view
from dsps.runtime.results.query import statuses

CONTINUOUS = """
    state p, v, angle, rate
    control u in [-1, 1]
    disturbance w in [-0.02, 0.02]
    period 0.1
    safe p in [-2, 2] and v in [-2, 2] and angle in [-pi/12, pi/12] and rate in [-2, 2]
    der(p) = v
    der(v) = 4*u - 0.5*angle
    der(angle) = rate
    der(rate) = 9.81*angle - 4*u + w
"""
AWKWARD = """
    state pressure, flow, gap, heat
    control valve in [200, 900], current in [0.001, 0.003]
    disturbance leak in [38, 42]
    safe pressure in [100000, 103000] and flow in [0, 2e-5] and gap in [1e6, 1e6 + 1] and heat in [290, 350]
    pressure' = pressure + 2e7*flow - 3*leak
    flow' = 0.8*flow + 3e-9*valve
    gap' = gap + 1e-4*(pressure - 101000) + 0.002*(heat - 320)
    heat' = 0.9*heat + 16000*current
"""
POLYTOPIC = """
    state a, b, c, d
    control u, t where abs(u) + abs(t) <= 0.6 and u - t <= 0.4
    disturbance e, f where e >= -0.01 and f >= -0.01 and e + f <= 0.02
    safe a, b, c, d in [-1, 1] and a + b + c <= 1.2 and sqrt(2)*a - d <= 1.5
    a' = a + 0.3*b + e
    b' = 1.05*b + 0.3*u + 0.1*c
    c' = c + 0.3*d + f
    d' = d + 0.3*t - 0.1*a + e - f
"""
OPEN = """
    state h, v, x, s
    control lift in [0, 20], push in [-inf, inf]
    disturbance gust in [-0.5, 0.5]
    safe h >= 5 and h <= 50 and x in [-3, 3]
    h' = h + 0.2*v
    v' = v + 0.2*(lift - 9.81 + gust)
    x' = x + 0.2*s
    s' = s + 0.2*(push + 0.1*v)
"""
QUICK = """
    state p, v
    control u in [-1, 1]
    disturbance w in [-0.1, 0.1]
    period 0.02
    safe p in [-1, 1] and v in [-2, 2]
    der(p) = v
    der(v) = u + w
"""
TEXTS = {"continuous": CONTINUOUS, "awkward": AWKWARD, "polytopic": POLYTOPIC, "open": OPEN, "quick": QUICK}


@cache
def model_of(name):
    return dsps.loads(TEXTS[name]) if name in TEXTS else chain(6) if name == "chain" else plant(name)


def on_border(result, generator, holds=None):
    size = len(result.states)
    direction = generator.normal(size=size)
    end = result.origin[:size] + 9 * result.scale[:size] * direction / np.abs(direction).max()
    return border(holds or result.contains, result.origin[:size], end)


def corners(model):
    parts = itertools.product(*map(vertices_of, model.disturbances))
    return [sum(corner, ()) for corner in parts]


def following(model, state, control, noise):
    return exact_step(model) @ np.array([*map(Fraction, (*state, *control)), *noise, 1])


def is_allowed(model, control):
    ends = np.cumsum([len(region.variables) for region in model.controls])
    return all(map(is_member, model.controls, np.split(control, ends[:-1])))


@pytest.mark.parametrize("name", [*TEXTS, "chain", "truck"])
@pytest.mark.thorough
def test_a_closed_loop_along_the_border_is_safe_and_never_refused(name):
    model, generator = model_of(name), np.random.default_rng(0)
    result, size, noises = planned(model), len(model.states), corners(model)
    assert result.verify()
    state = on_border(result, generator)
    for step in range(24):
        if step % 12 == 0:
            wanted = result.origin[size:] + 5 * result.scale[size:] * generator.normal(size=len(result.gain))
            noise = noises[generator.integers(len(noises))]
        control = result.filter(state, wanted)[0]
        exact = following(model, state, control, noise)
        assert is_allowed(model, control) and is_member(model.safe, exact)
        result._planner._recent = []  # the search must succeed by itself
        assert statuses(result, [list(exact)]) == ["inside"]
        state = exact.astype(float)


@pytest.mark.parametrize("name", [*TEXTS, "chain"])
def test_the_shifted_plan_holds_after_every_disturbance(name):
    model, generator = model_of(name), np.random.default_rng(1)
    result, size = planned(model), len(model.states)
    tube = result._tube
    for state in (on_border(result, generator) for _ in range(2)):
        point = result._planner.plan(tube.scaled(state))
        for noise in corners(model):
            after = following(model, state, tube.input_of(point), noise).astype(float)
            assert tube.holds(np.r_[tube.scaled(after), tube.shifted(point[size:])])


@pytest.mark.parametrize("name", ["continuous", "awkward", "polytopic"])
def test_the_explicit_part_is_invariant_under_the_exported_law(name):
    model = model_of(name)
    result = planned(model)
    data, size, step = result._data(), len(model.states), exact_step(model).astype(float)
    rest, scale, controls = data["law_rest"], result.scale[:size], len(data["law_input"])
    rows, room = result.A * scale, result.b - result.A @ rest
    closed = step[:, :size] - step[:, size : size + controls] @ data["law_gain"]
    moves = [following(model, rest, data["law_input"], noise).astype(float) - rest for noise in corners(model)]
    for row in range(0, result.facets, -(-result.facets // 25)):
        top = -linprog(-result.A[row] @ closed * scale, rows, room, bounds=(None, None)).fun
        assert top + max(result.A[row] @ move for move in moves) <= room[row]
    assert result.contains(rest + (1 - 1e-7) * (result.vertices - rest)).all()


@pytest.mark.parametrize("states", [6, 10, 20])
def test_the_chain_reaches_95_percent_of_an_independent_outer_bound(states):
    result, matrices = planned(chain(states)), chain_matrices(states)
    for direction in np.random.default_rng(states).normal(size=(3, states)):
        end = direction * noiseless_reach(*matrices, direction, steps=30)
        assert result.contains([0.95 * end, 1.0001 * end]).tolist() == [True, False]
        assert not result.may_contain(1.02 * end)[0]


def test_it_lies_between_the_bounds_of_the_maximal_polytope_and_nearly_fills_it():
    exact, result = solved("unstable_plant", "polytope"), planned(example("unstable_plant"))
    points = np.random.default_rng(0).uniform(-5, 5, (600, 2))
    inside = result.contains(points)
    assert exact.may_contain(points[inside]).all() and inside.sum() > 0.97 * exact.contains(points).sum()
    assert result.may_contain((1 - 1e-12) * exact.vertices).all()


def test_the_plan_is_long_enough_for_a_slow_mode_that_random_rays_miss():
    drift = 0.72 * np.eye(8) + 0.15 * (np.eye(8, k=1) + np.eye(8, k=-1))
    model = dsps.from_matrices(drift, np.eye(8)[:, ::2], safe=(-1, 1), control=(-0.05, 0.05))
    assert planned(model).contains(np.full(8, 0.9))[0]


def test_a_short_period_loses_little_of_the_known_set():
    """Braking at 0.9 from the speed v takes v^2 / 1.8, and at 1 it takes v^2 / 2."""
    result = planned(model_of("quick"))
    for speed in (0.5, 1.0, 1.5):
        last = 1 - speed**2 / 1.8
        assert result.contains([[last - 0.04, speed], [last + 0.005, speed]]).tolist() == [True, False]
        assert result.may_contain([[last, speed], [1.04 - speed**2 / 2, speed]]).tolist() == [True, False]


def test_any_multipliers_give_a_cut_that_holds_the_maximal_set():
    exact, result = solved("unstable_plant", "polytope"), planned(example("unstable_plant"))
    tube, generator = result._tube, np.random.default_rng(0)
    for steps in [1, 2, 5] * 30:
        weights = generator.normal(size=(steps, len(tube.outputs[tube.steps == 0]))) ** 3
        cuts = [result._planner._cut(weights, True), outer_cut(tube.plant, weights, generator.normal(size=(steps, 2)))]
        assert all((tube.scaled(exact.vertices) @ cut.normal <= cut.offset).all() for cut in cuts)


def test_the_filter_grants_what_it_can_and_is_otherwise_nearest():
    result, generator = planned(chain(10)), np.random.default_rng(2)
    assert result.filter(np.zeros(10), [0.1, -0.3, 0.2]).tolist() == [[0.1, -0.3, 0.2]]
    assert result.filter(np.zeros(10), [1e308, 0, 0])[0] == pytest.approx([0.5, 0, 0], abs=1e-4)
    states = [0.98 * on_border(result, generator) for _ in range(3)]
    for state in states:
        wishes = generator.uniform(-1, 1, (8, 3))
        given = result.filter(np.tile(state, (8, 1)), wishes)
        for wish, nearest in zip(wishes, given, strict=True):  # of a convex set, so no other lies on the wish's side
            assert ((given - nearest) @ (wish - nearest)).max() < 1e-4


def test_states_get_the_same_answers_together_as_alone():
    result, generator = planned(chain(6)), np.random.default_rng(4)
    centres = [share * on_border(result, generator) for share in (0.2, 0.9, 0.95, 1, 1.1)]
    states = np.repeat(centres, 30, axis=0) + generator.uniform(-0.01, 0.01, (150, 6))
    alone = [result.contains(state)[0] for state in states]
    assert result.contains(states).tolist() == alone and 90 < sum(alone) < 120
    assert result.contains(np.empty((0, 6))).shape == (0,) and result.contains(np.zeros((2, 6))).all()


def test_a_simulation_against_the_worst_disturbances_stays_safe():
    result = planned(chain(6))
    run = dsps.simulate(result, 0.95 * on_border(result, np.random.default_rng(3)), 30)
    assert not run.escaped and len(run.states) == 31


def test_control_brings_the_plant_to_rest():
    result, (drift, drive) = planned(chain(6)), chain_matrices(6)
    state = on_border(result, np.random.default_rng(3))
    for _ in range(200):
        state = drift @ state + drive @ result.control(state)[0]
    assert np.abs(state).max() < 1e-4


def test_no_answer_of_the_search_is_trusted(monkeypatch):
    result = replace(planned(chain(6)))
    outside = 1.01 * on_border(result, np.random.default_rng(3))
    for answer in (lambda start: start, lambda start: start * np.nan, lambda start: np.r_[start[:6], start[6:] + 0.1]):
        monkeypatch.setattr(LeastDistance, "nearest", lambda self, start, freedom, answer=answer: answer(start))
        assert not result.contains(outside)[0] and np.isnan(result.filter(outside, [0, 0], outside="nan")).all()


def test_a_closed_loop_goes_on_if_the_search_fails(monkeypatch):
    result, (drift, drive) = replace(planned(chain(6))), chain_matrices(6)
    state = on_border(result, np.random.default_rng(3))
    for _ in range(40):
        state = drift @ state + drive @ result.filter(state, [1, -1])[0] + 0.002 * np.sign(state)
        monkeypatch.setattr(LeastDistance, "nearest", lambda *_: None)
        assert np.abs(state).max() <= 1


@pytest.mark.filterwarnings("error")
def test_wild_states_are_outside():
    result = planned(model_of("awkward"))
    wild = [[np.nan, 0, 0, 0], [np.inf, 0, 0, 0], [1e5, 1e308, 0, 0], [-1e308, -1e308, 1e308, 0]]
    assert not result.contains(wild).any() and result.may_contain(wild).tolist() == [True, False, False, False]
    assert np.isnan(result.filter(wild, [0, 0], outside="nan")).all()
    with pytest.raises(dsps.OutsideSetError):
        result.control(wild)


@pytest.fixture(scope="module")
def solved_chain():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "_TRIAL_SHARES", ())
        return dsps.solve(chain(6), time_limit=600)


@pytest.mark.thorough
def test_the_volumes_agree_with_plain_counts(solved_chain):
    result, points = solved_chain, np.random.default_rng(0).uniform(-1, 1, (40_000, 6))
    assert isinstance(result, PlannedResult) and not result.warnings and result.ray_share > 0.95
    assert abs(64 * result.contains(points[:1000]).mean() - result.volume) < result.volume_error + 3
    assert result.volume_error < 0.05 * result.volume and result.volume < result.outer_volume < 1.1 * result.volume
    explicit = 64 * (points @ result.A.T <= result.b).all(axis=1).mean()
    assert abs(explicit - result.polytope_volume) < result.polytope_volume_error + 0.2


def test_it_has_the_keys_of_a_polytope_and_survives_every_file(solved_chain, tmp_path):
    result, explicit = solved_chain, solved("unstable_plant", "polytope")
    assert set(explicit.to_dict()) <= set(result.to_dict()) and set(explicit._data()) <= set(result._data())
    result.save(tmp_path / "r.npz")
    points = np.random.default_rng(0).uniform(-1, 1, (100, 6))
    inside = result.contains(points)
    for copy in (dsps.load_result(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result))):
        assert copy.to_dict() == result.to_dict() and (copy.contains(points) == inside).all() and copy.verify()
    for suffix in ("json", "mat", "csv"):
        dsps.export(result, tmp_path / f"r.{suffix}")
    data = json.loads((tmp_path / "r.json").read_text())
    assert [float(Fraction(text)) for text in data["exact_b"]] == result.b.tolist()
    assert (points[inside] @ np.transpose(data["outer_A"]) <= data["outer_b"]).all()
    assert (scipy.io.loadmat(tmp_path / "r.mat")["A"] == result.A).all()
    assert (np.loadtxt(tmp_path / "r.csv", delimiter=",", skiprows=1)[:, -1] == result.b).all()
    with pytest.raises(dsps.InputError, match="not written as C"):
        dsps.export(replace(result, projected=None), tmp_path / "r.c")
    assert not (tmp_path / "r.c").exists()


@pytest.mark.thorough
def test_a_polytope_that_projection_found_is_still_written_as_c(tmp_path):
    dsps.solve(plant("truck"), time_limit=120).save(tmp_path / "r.npz")
    result = dsps.load_result(tmp_path / "r.npz")
    dsps.export(result, tmp_path / "r.c")
    assert result.volume > 1.33 and result.verify() and "dsps_filter" in (tmp_path / "r.c").read_text()
    wrong = {**result.projected, "scaling": [result.projected["scaling"][0], ["9"] * len(result.scale)]}
    assert not replace(result, projected=wrong).verify()


@pytest.mark.parametrize(
    "change",
    [
        {"origin": np.zeros(7)},
        {"scale": np.full(8, 0.3)},
        {"scale": np.full(8, 2.0**900)},
        {"gain": np.full((2, 6), np.nan)},
        {"rates": np.array([1.0, 1.5])},
        {"rates": np.empty(0)},
        {"bounds": -np.ones(2)},
        {"margin": -1e-3},
        {"margin": "none"},
        {"outer_rows": np.zeros((2, 6))},
        {"ray_share": []},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_damaged_field_is_named(change, tmp_path):
    replace(planned(chain(6)), **change).save(tmp_path / "r.npz")
    with pytest.raises(dsps.InputError, match=f"damaged.*`{next(iter(change))}`"):
        dsps.load_result(tmp_path / "r.npz")


@pytest.mark.filterwarnings("error")
def test_a_false_proof_is_refused_and_answers_no_query():
    result = planned(chain(6))
    for change in (
        {"model": chain(6, noise=0.05)},
        {"gain": -result.gain},
        {"gain": 1e200 * result.gain},
        {"origin": result.origin + 0.2},
        {"origin": result.origin + 1e300},
        {"model": dsps.from_matrices([np.eye(6), -np.eye(6)], np.ones((6, 2)), safe=(-1, 1), control=(-1, 1))},
    ):
        false = replace(result, **change)
        assert false.verify().status == "unknown"
        with pytest.raises(dsps.InputError, match="proof fails"):
            false.contains(np.zeros(6))


@pytest.mark.parametrize(
    ("axes", "at"), [(["x1", "x4"], {"x2": 0.8, "x5": 0.6}), (["x4"], {"x1": 0.9}), (None, {"x3": 2})]
)
def test_a_picture_is_the_set_at_each_pixel(axes, at):
    result = planned(chain(6))
    view = choose_view([result.model], (24, 24), axes, at)
    inside, outer = result._raster(view)
    assert (inside == view.image(result.contains(view.points()))).all()
    assert (outer >= inside).all() and outer.mean() < inside.mean() + 0.1


def test_a_shadow_holds_every_slice():
    result = planned(model_of("continuous"))
    view = choose_view([result.model], (30, 30), ["angle", "rate"], project=True)
    shadow, cut = result._raster(view)[0], result._raster(replace(view, is_projection=False))[0]
    assert cut.any() and (shadow >= cut).all() and cut.sum() < shadow.sum() < 0.7 * shadow.size


def test_a_shadow_is_of_the_part_within_the_window():
    shadows = []
    for text in (CONTINUOUS, f"{CONTINUOUS}\nwindow p, rate in [-2, 2] and angle in [-1, 1] and v in [1.5, 2]"):
        result = replace(planned(model_of("continuous")), model=dsps.loads(text))
        shadows.append(result._raster(choose_view([result.model], (30, 30), ["p", "angle"], project=True))[0])
    assert shadows[0][-3].any() and not shadows[1][-3].any() and shadows[1].any()  # too fast to stop there


def test_a_continuous_chain_agrees_with_the_sampled_one():
    model = dsps.from_matrices(*chain_rates(6), safe=(-1, 1), control=(-0.5, 0.5), period=0.3)
    end = on_border(planned(model), np.random.default_rng(3))
    assert noiseless_reach(*chain_matrices(6), end) == pytest.approx(1, abs=0.01)


@pytest.mark.thorough
def test_the_explicit_search_keeps_what_it_serves_and_what_no_plan_can_take(monkeypatch):
    def of(drift, drive=None, **settings):
        model = dsps.from_matrices(drift, np.eye(4) if drive is None else drive, safe=(-1, 1), control=(-0.5, 0.5))
        return dsps.solve(model, "polytope", time_limit=600, **settings)

    apart = of(2 * np.eye(4))
    assert not isinstance(apart, PlannedResult) and apart.volume == pytest.approx(1)
    monkeypatch.setattr(solver, "_TRIAL_SHARES", ())
    assert not isinstance(of(2 * np.eye(4), reach=0), PlannedResult)
    assert of([np.eye(4) / 2, -np.eye(4) / 2]).volume == pytest.approx(16)  # switched
    assert of(np.eye(4), np.eye(4, 1)).volume > 15  # no law brings it to rest


def test_a_volume_that_cannot_be_sampled_is_said_to_be_so(monkeypatch):
    monkeypatch.setattr(solver, "_TRIAL_SHARES", ())
    monkeypatch.setattr(volumes, "MOST_STATES", (size := 4) - 1)
    model = dsps.from_matrices(2 * np.eye(size), np.eye(size), safe=(-1, 1), control=(-0.5, 0.5))
    result = dsps.solve(model, "polytope", time_limit=600)
    assert (result.volume, result.volume_error, result.outer_volume) == (0, 2.0**size, None)
    assert "could not be sampled" in result.warnings[0]
    assert result.contains([np.full(size, 0.4), np.full(size, 0.501)]).tolist() == [True, False]
