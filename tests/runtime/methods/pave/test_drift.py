"""States that drift, stay constant or come to rest on a limit, against closed forms."""

import ctypes
import shutil
import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.checks import members

import dsps
from dsps.runtime.checkers.endless import endless_sides

CAR = "state x, v\nsafe v in [0, 20]\n"
WALL, SIGNAL = CAR + "safe x in [0, 100]\n", CAR + "safe x <= 100\nwindow x in [0, 100]\n"
ROLLING = "period 0.1\nder(x) = v\nder(v) = a"
CLIPPED = "x' = x + 0.1*v\nv' = max(v + 0.1*(a + w), 0)\ndisturbance w in [-1, 1]"
CONVOY = """state D, v, vl
control a in [-5, 2]
period {period}
safe {sign}D >= 2 and v in [0, 20]
window D in {window} and vl in [0, 20]
der(D) = {sign}(vl - v)
der(v) = a
der(vl) = 0"""


def rolled(states, inputs, _):
    x, v = states.T
    return np.c_[x + 0.1 * v + 0.005 * inputs, v + 0.1 * inputs]


def dragged(states, inputs, _):
    x, v = states.T
    for _ in range(10):
        half = v + 0.005 * (inputs - 0.002 * v**2)
        x, v = x + 0.01 * half, v + 0.01 * (inputs - 0.002 * half**2)
    return np.c_[x, v]


def clipped(states, inputs, noise):
    x, v = states.T
    return np.c_[x + 0.1 * v, np.maximum(v + 0.1 * (inputs + noise), 0)]


def followed(period, sign):
    def step(states, inputs, _):
        gap, v, leader = states.T
        return np.c_[gap + sign * (period * (leader - v) - period**2 / 2 * inputs), v + period * inputs, leader]

    return step


def before_wall(distance):
    return lambda x, v: 100 - x - distance(v)


def behind_leader(sign):
    return lambda gap, v, leader: sign * gap - 2 - np.maximum(v - leader, 0) ** 2 / 10


# The text; a step in doubles; the room that is left after braking; and how much of it the cells may cost.
PLANTS = {
    "wall": (WALL + "control a in [-5, 2]\n" + ROLLING, rolled, before_wall(lambda v: v**2 / 10), 6),
    "brake only": (SIGNAL + "control a in [-5, 0]\n" + ROLLING, rolled, before_wall(lambda v: v**2 / 10), 6),
    "drag": (
        WALL + "control a in [-5, 0]\n" + ROLLING + " - 0.002*v^2",
        dragged,
        before_wall(lambda v: 250 * np.log1p(v**2 / 2500)),
        6,
    ),
    "on or off": (WALL + "control a in {-5, 0}\n" + CLIPPED, clipped, before_wall(lambda v: v**2 / 8 + v / 20), 6),
    "short steps": (CONVOY.format(period=0.02, sign="", window=[0, 60]), followed(0.02, 1), behind_leader(1), 12),
    "mirrored": (CONVOY.format(period=0.02, sign="-", window=[-60, 0]), followed(0.02, -1), behind_leader(-1), 12),
    "long steps": (CONVOY.format(period=0.5, sign="", window=[0, 60]), followed(0.5, 1), behind_leader(1), 12),
}
NAMES = [pytest.param(name, marks=[pytest.mark.thorough] * (name in ("short steps", "drag"))) for name in PLANTS]


@cache
def paved(name):
    return dsps.solve(dsps.loads(PLANTS[name][0]), "pave", gap=0.05 if "vl" in PLANTS[name][0] else 0.03)


def states_about(result, count):
    """Of the window; a third of them slow or at rest, and some far along an endless side."""
    generator, (low, high) = np.random.default_rng(0), np.array(result.model.safe.box, dtype=float).T
    points = generator.uniform(low, high, (count, len(low)))
    points[::3, 1] *= generator.choice([0, 1e-300, 1e-9, 0.01, 0.05], len(points[::3]))
    if result.endless:
        points[::7, 0] += 1000 * (result.endless[0][1] - result.endless[0][0])
    return points


@pytest.mark.parametrize("name", NAMES)
def test_the_bracket_holds_the_braking_distance(name):
    result, (*_, room, cost) = paved(name), PLANTS[name]
    points = states_about(result, 20_000)
    left, inside, possible = room(*points.T), result.contains(points), result.may_contain(points)
    assert result.verify() and not result.stopped_by
    assert left[inside].min() >= -0.02 and inside[left > cost].all()
    assert left[~possible].max() <= 0.2 and not possible[left < -cost].any()


@pytest.mark.parametrize("name", NAMES)
def test_a_hostile_driver_is_never_refused_and_never_crashes(name):
    result, step, generator = paved(name), PLANTS[name][1], np.random.default_rng(0)
    states = np.vstack([members(result, 60), (some := states_about(result, 60))[result.contains(some)]])
    for _ in range(400):
        wishes = np.where(np.arange(len(states)) % 3, 9.0, generator.choice([-9.0, 9.0], len(states)))
        states = step(states, result.filter(states, wishes[:, None])[:, 0], generator.choice([-1, 1, 1], len(states)))
        assert result._dynamics.is_safe(states).all()


def test_a_car_at_rest_may_drive_off_unless_it_is_at_the_wall():
    assert paved("wall").filter([[10, 0], [100 - 1e-9, 0]], [2]).ravel() == pytest.approx([2, 0], abs=0.1)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("name", ["brake only", "long steps", pytest.param("mirrored", marks=pytest.mark.thorough)])
def test_the_saved_result_and_its_c_controller_agree(name, tmp_path):
    paved(name).save(tmp_path / "set.npz")
    dsps.export(dsps.load_result(tmp_path / "set.npz"), source := tmp_path / "controller.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, source, "-o", library := tmp_path / "controller.so"], check=True)
    points, compiled = states_about(paved(name), 1500), ctypes.CDLL(str(library))
    points[:4, 0], points[4:300:3, 0] = [np.inf, -np.inf, np.nan, 1e300], np.linspace(99.5, 100, 99)
    wanted, found = np.random.default_rng(0).uniform(-6, 3, (len(points), 1)), np.full((len(points), 1), np.nan)
    for arguments in zip(points, wanted, found, strict=True):
        compiled.dsps_filter(*(array.ctypes.data_as(ctypes.c_void_p) for array in arguments))
    assert found == pytest.approx(paved(name).filter(points, wanted, outside="nan"), nan_ok=True)


@pytest.mark.parametrize(
    ("key", "change", "reason"),
    [
        ("travels", lambda travels: travels / 4, "too little room"),
        ("gains", lambda gains: gains / 4, "too little room"),
        ("gains", lambda gains: gains * 3, "outside the control's set"),
        ("gains", lambda gains: gains * 0, "not shown to shrink"),
        ("boxes", lambda boxes: boxes + np.array([[0, 1], [0, 0]]), "leaves the safe set"),
        ("boxes", lambda boxes: boxes - np.array([[0, 1], [0, 0]]), "no certified input"),
        ("boxes", lambda boxes: boxes[0], "damaged"),
    ],
)
def test_a_wrong_wedge_is_refused(key, change, reason):
    result = paved("wall")
    wedges = result.wedges | {key: change(np.array(result.wedges[key])).tolist()}
    assert reason in replace(result, wedges=wedges).verify().reason


def test_a_wedge_is_refused_where_the_plant_does_not_rest():
    creeping = dsps.loads(PLANTS["wall"][0].replace("der(x) = v", "der(x) = v + 1e-9"))
    assert "`x` may still move" in replace(paved("wall"), model=creeping).verify().reason


def test_wrong_endless_sides_are_refused():
    result = paved("long steps")
    assert "infinity" in replace(result, endless=[[True, True], [False, False], [False, False]]).verify().reason
    assert not replace(result, endless=[]).verify()


@pytest.mark.parametrize(
    ("lines", "sides"),
    [
        ("x' = x/2", [True, True]),
        ("x' = x/2\nsafe t >= x", [False, True]),
        ("x' = x/2\nsafe t <= 20 or t >= 21", [False, False]),
        ("x' = x/2\nsafe sin(t) <= x", [False, False]),
        ("x' = x/2\nsafe 1/(t - 50) <= 1", [False, False]),
        ("x' = x/2 + t/1000", [False, False]),
    ],
)
def test_a_side_is_endless_only_if_nothing_lies_ahead(lines, sides):
    model = dsps.loads(f"state x, t\nsafe x in [-1, 1]\nwindow t in [0, 10]\nt' = t + 0.1\n{lines}")
    assert endless_sides(model).tolist() == [[False, False], sides]


def test_a_clock_and_a_constant_gain():
    text = "state x, p, t\ncontrol u in [-1, 1]\nsafe x in [-1, 1] and p in [2, 3]\nwindow t in [0, 10]\n"
    result = dsps.solve(dsps.loads(text + "x' = p*x + u\np' = p\nt' = t + 0.1"), "pave")
    assert 0.98 * 20 * np.log(2) <= result.volume <= 20 * np.log(2) <= result.outer_volume and result.verify()
    assert result.outer_volume < 1.02 * 20 * np.log(2)
    assert result.contains([[0.6, 2.5, 1e9], [0.6, 2.5, -1e9], [0.7, 2.5, 5]]).tolist() == [True, True, False]


@pytest.mark.thorough
def test_a_state_that_cannot_rest_is_named_soon():
    result = dsps.solve(dsps.loads(WALL + "control a in {-5, 0}\n" + ROLLING), "pave")
    assert not result.inner_boxes and "`x` stands in the way" in result.notes[0]
    assert result.may_contain([[90, 15], [10, 15]]).tolist() == [False, True]


def test_a_set_that_is_all_wedge():
    result = paved("wall")
    resting = np.delete(result.inner, result.input_cells, axis=0)
    alone = replace(result, inner=resting, inputs=result.inputs[:0], input_cells=result.input_cells[:0])
    assert alone.verify() and alone.control([[50, 0.1]]).item() == pytest.approx(-0.4)
