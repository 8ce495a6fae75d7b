import ctypes
import shutil
import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize
from support.checks import assert_no_member_escapes, members
from support.models import random_model, solved

import dsps

TWO_INPUTS = (
    "state x, y\ncontrol u, v where abs(u) + abs(v) <= 1\nsafe x, y in [-2, 2]\nx' = y + 0.5*x + u\n"
    "y' = 1.3*y + v + 0.3*u"
)


@cache
def controller(name, method):
    return (
        dsps.solve(dsps.loads(TWO_INPUTS), method, **{"gap": 0.1} if method == "pave" else {})
        if name == "two_inputs"
        else solved(name, method)
    )


CONTROLLERS = [
    ("unstable_plant", "pave"),
    ("unstable_plant", "polytope"),
    ("boost_converter", "pave"),
    ("cart_pole", "pave"),
    ("two_inputs", "pave"),
    ("two_inputs", "polytope"),
]


@pytest.mark.parametrize(("name", "method"), CONTROLLERS)
def test_proved_and_never_left(name, method):
    result = controller(name, method)
    least = {"unstable_plant": 0.99 * 47.869, "boost_converter": 0.027, "cart_pole": 1.75, "two_inputs": 8}[name]
    assert result.guarantee == "proved" and least <= result.volume <= result.outer_volume
    assert result.verify()
    assert_no_member_escapes(result)


@pytest.mark.parametrize("method", ["pave", "polytope"])
def test_the_filter_guards_a_hostile_controller(method):
    result, generator = controller("unstable_plant", method), np.random.default_rng(0)
    states = members(result)
    for _ in range(40):
        wanted = 3 * np.sign(states[:, 1:])
        inputs = result.filter(states, wanted)
        assert np.abs(inputs).max() <= 2
        noise = generator.choice([-0.3, 0.3], states.shape) * (1 - 1e-12)
        states = np.c_[states[:, 1], states.sum(axis=1) + inputs[:, 0]] + noise
    assert result.contains(states).all()
    assert result.filter([0.1, 0.1], [0.25]).tolist() == [[0.25]]


def test_with_two_inputs_the_filter_is_the_nearest():
    result = controller("two_inputs", "polytope")
    states = members(result, 20)[:10]
    wanted = np.random.default_rng(0).uniform(-2, 2, (10, 2))
    for (x, y), target, found in zip(states, wanted, result.filter(states, wanted), strict=True):

        def room(u, x=x, y=y):
            following = [y + 0.5 * x + u[0], 1.3 * y + u[1] + 0.3 * u[0]]
            return np.r_[result.b - result.A @ following, 1 - np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) @ u]

        best = minimize(
            lambda u, target=target: ((u - target) ** 2).sum(),
            [0, 0],
            constraints={"type": "ineq", "fun": room},
        )
        assert found == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize("method", ["pave", "polytope", "vi"])
def test_outside_the_set_there_is_no_input(method):
    result, points = solved("unstable_plant", method), [[0, 0], [4, 4], [np.nan, 0]]
    with pytest.raises(dsps.OutsideSetError, match="2 of 3 states") as caught:
        result.control(points)
    assert caught.value.rows == (1, 2)
    assert np.isnan(result.filter(points, [0.0], outside="nan")[:, 0]).tolist() == [False, True, True]
    with pytest.raises(dsps.InputError, match="finite"):
        result.filter([0, 0], [np.nan])
    with pytest.raises(dsps.InputError, match="no `control`"):
        solved("sign_flip", method).control([0])


def test_a_finite_control_gives_only_its_values():
    result = controller("boost_converter", "pave")
    assert set(result.filter(members(result), [1.4]).ravel()) == {1, 2}


def test_the_outer_set_allows_for_every_input_of_the_continuum():
    # Only inputs within 0.001 of 0.3137 work, and no sample lands there by chance.
    result = dsps.solve(dsps.loads("state x\ncontrol u in [0, 1]\nsafe x in [-1, 1]\nx' = 1000*(u - 0.3137)"), "pave")
    assert result.volume == pytest.approx(2)
    assert result.control([0.5])[0, 0] == pytest.approx(0.3137, abs=1e-3)


def test_verify_checks_the_controller():
    result = controller("unstable_plant", "pave")
    for tampered, cause in (
        (replace(result, inputs=-result.inputs[:, :, ::-1]), "leaves the set"),
        (replace(result, inputs=result.inputs * 1.5), "outside the control's set"),
        (
            replace(
                result,
                inputs=result.inputs[result.input_cells > 0],
                input_cells=result.input_cells[result.input_cells > 0],
            ),
            "no certified input",
        ),
    ):
        assert cause in tampered.verify().reason


@pytest.mark.parametrize("seed", range(10))
def test_random_controlled_models(seed):
    linear = seed % 2 == 0
    model = random_model(seed, linear=linear, controlled=True)
    results = [
        dsps.solve(model, "pave", gap=0.1, time_limit=1),
        *[dsps.solve(model, "polytope", time_limit=4) for _ in range(linear)],
    ]
    for result in results:
        assert result.verify()
        assert_no_member_escapes(result, steps=25)
        assert all(other.may_contain(members(result)).all() for other in results)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(("name", "method"), CONTROLLERS)
def test_the_c_controller_agrees_with_python(name, method, tmp_path):
    result = controller(name, method)
    dsps.export(result, source := tmp_path / "controller.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, source, "-o", library := tmp_path / "controller.so"], check=True)
    assert "#include" not in source.read_text(encoding="ascii")
    compiled, generator = ctypes.CDLL(str(library)), np.random.default_rng(0)
    low, high = np.array(result.model.safe.box, dtype=float).T
    edges = getattr(result, "inner", np.zeros((1, 2, 2)))[::100, :, 0]
    points = np.vstack(
        [generator.uniform(1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low, (500, 2)), edges, [[np.nan, 0]]]
    )
    wanted = generator.uniform(-3, 3, (len(points), len(result.model.control_names)))
    for function, expected in (
        (compiled.dsps_control, result.control(points, outside="nan")),
        (compiled.dsps_filter, result.filter(points, wanted, outside="nan")),
    ):
        found = np.full(wanted.shape, np.nan)
        for point, target, row in zip(points, wanted, found, strict=True):
            arguments = (point, row) if function is compiled.dsps_control else (point, target, row)
            assert function(*(array.ctypes.data_as(ctypes.c_void_p) for array in arguments)) == (not np.isnan(row[0]))
        assert found == pytest.approx(expected, abs=1e-9, nan_ok=True)


@pytest.mark.parametrize(("gain", "volume"), [(1.5, 0), (0.5, 2)])
def test_a_control_too_faint_to_survive_rounding(gain, volume):
    model = dsps.loads(f"state x\ncontrol u in [-1, 1]\nsafe x in [-1, 1]\nx' = {gain}*x + 1e-45*u")
    result = dsps.solve(model, "polytope")
    assert result.volume == pytest.approx(volume)
    assert result.verify()
