"""No cap or underflow on the way to a proof, no trust in a file, and exports that say what was checked."""

import ctypes
import json
import math
import shutil
import subprocess
from dataclasses import replace
from fractions import Fraction as F
from functools import cache

import numpy as np
import pytest
import scipy.io
from support.models import ROOT

import dsps
from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.targets.affine import affine_system
from dsps.compiler.targets.sos.ball import BallTooSmall, BoundingBall, check_ball, find_ball, unscaled
from dsps.runtime.checkers.polytope.farkas import Piece
from dsps.runtime.checkers.polytope.rows import box_rows
from dsps.runtime.checkers.scale import require_scale
from dsps.runtime.checkers.sos.polynomial import Polynomial
from dsps.runtime.methods.polytope.programs.multipliers import certify
from dsps.runtime.methods.polytope.result import PolytopeResult, saved_piece, saved_rows
from dsps.runtime.support.budget import Budget

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


@cache
def faulty(name):
    """As a release saved it that said something false of it."""
    return dsps.load_result(ROOT / "tests" / "faults" / f"{name}.npz")


@cache
def saved(name):
    return dsps.load_result(ROOT / "tests" / "saved" / f"v1_{name}.npz")


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def exported(result, tmp_path):
    dsps.export(result, path := tmp_path / "set.json")
    return strict_json(path.read_text())


def c_filter(result, tmp_path):
    """Gives the input, or None where the C code returns 0."""
    dsps.export(result, source := tmp_path / "controller.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, source, "-o", library := tmp_path / "controller.so"], check=True)

    def call(state, wanted):
        arrays = np.array(state, float), np.array(wanted, float), np.zeros(len(wanted))
        wrote = ctypes.CDLL(str(library)).dsps_filter(*(array.ctypes.data_as(ctypes.c_void_p) for array in arrays))
        return arrays[2].tolist() if wrote else None

    return call


def unit_cube_result(text, radius, outer=(), **more):
    """The box of this radius about the origin, in its own scaling, which is far smaller than the safe set's."""
    model = dsps.loads(text)
    scaling = Scaling((F(0),) * len(radius), tuple(map(F, radius)))
    system = affine_system(model, scaling)
    piece = Piece(tuple(box_rows([(F(-1), F(1))] * system.states, system.size)))
    return PolytopeResult(
        model=model,
        guarantee="proved",
        volume=1.0,
        pieces=[saved_piece(piece, certify(model, system, piece, Budget()))],
        outer_rows=saved_rows(box_rows(outer, system.size)),
        scaling=[list(map(str, part)) for part in scaling],
        **more,
    )


# Caps and underflow.


def test_a_ball_whose_bound_overflows_proves_nothing():
    verdict = faulty("wrong_ball").verify()
    assert not verdict and "ball" in verdict.reason


def test_a_ball_is_never_cut_to_size():
    model = dsps.loads("state x\nsafe x in [-1, 1]\nx' = 1e200*x^2")
    with pytest.raises(BallTooSmall):
        check_ball(model, BoundingBall(unscaled(1), F(10**306)))
    with pytest.raises(dsps.ModelError, match="no ball"):
        find_ball(model, unscaled(1))


@pytest.mark.parametrize(
    ("terms", "at"),
    [
        ({(20,): F(10**300), (0,): F(-1, 10**100)}, 1e-17),  # the power underflows, and the term does not
        ({(2,): F(1, 10**400), (0,): F(-1, 10**120)}, 1e150),  # the coefficient underflows
        ({(2,): F(10**400), (0,): F(-1)}, 1e-100),
    ],
)
def test_a_polynomials_bounds_hold_past_the_ends_of_the_doubles(terms, at):
    polynomial, point = Polynomial(terms, unscaled(1)), np.array([[at]])
    low, high = (float(end[0]) for end in polynomial.bounds(point, point))
    assert low <= sum(value * F(at) ** power for (power,), value in terms.items()) <= high


@pytest.mark.parametrize(
    ("name", "unsafe", "safe"),
    [("far_units", [0.7502e-170, 0.7502e170], [0.7498e-170, 0.7498e170]), ("huge_gain", [1e-160, 0.9], [0.1, 0.1])],
)
def test_a_saved_polytope_beyond_the_limit_holds_no_unsafe_state(name, unsafe, safe):
    result = faulty(name)
    assert result.contains([unsafe, safe]).tolist() == [False, True]
    assert any(
        sum(F(a) * F(x) for a, x in zip(row, unsafe, strict=True)) > end
        for row, end in zip(result.A, result.b, strict=True)
    )


@pytest.mark.parametrize("name", ["far_units", "huge_gain", "huge_controls"])
def test_verify_states_the_limit_on_scale(name):
    verdict = faulty(name).verify()
    assert not verdict and "past the scale of `polytope` and `sos`" in verdict.reason


@pytest.mark.parametrize(
    "text",
    [
        "state x, y\nsafe x in [-1e20, 1e20] and y in [-1e-12, 1e-12]\nx' = x/2 + 1e9*y\ny' = y/2 + 1e-3*x",
        "state x\ncontrol u in [-1e100, 1e100]\nsafe x in [-1e99, 1e99]\nx' = 2*x + u",
        "state x\ndisturbance d in [-1e-200, 1e-200]\nsafe x in [-1e20, 1e20]\nx' = 1e-250*x + x^5 + d",
    ],
)
def test_the_limit_lets_through_no_limit_and_small_units(text):
    assert require_scale(dsps.loads(text)) is None


@pytest.mark.parametrize("language", ["python", pytest.param("c", marks=needs_cc)])
def test_huge_controls_get_a_safe_input(language, tmp_path):
    result = faulty("huge_controls")
    choose = c_filter(result, tmp_path) if language == "c" else lambda *both: result.filter(*both)[0].tolist()
    u, v = choose([0.9], [1e170, 1e170])
    assert abs(F("1.5") * F(0.9) + (F(u) + F(v)) / 10**170) <= 1
    assert [u, v] == pytest.approx([-0.175e170] * 2, rel=1e-6)


@pytest.mark.parametrize("unit", ["1e170", "1e-170"])
@pytest.mark.parametrize("language", ["python", pytest.param("c", marks=needs_cc)])
def test_a_pavings_filter_is_the_nearest_in_any_units(unit, language, tmp_path):
    model = dsps.loads(f"state x\ncontrol u in [-{unit}, {unit}]\nsafe x in [-1, 1]\nx' = x/2")
    boxes, size = np.array([[[-1.0, 1.0]]]), float(unit)
    inputs = np.array([[[-0.9, -0.5]], [[0.5, 0.9]]]) * size
    result = replace(saved("pave"), model=model, inner=boxes, outer=boxes, inputs=inputs, input_cells=np.zeros(2, int))
    choose = c_filter(result, tmp_path) if language == "c" else lambda *both: result.filter(*both)[0].tolist()
    assert result.verify() and choose([0.0], [0.4 * size]) == [0.5 * size]


# A scaling of the result's own.


def test_beyond_the_cube_a_state_is_outside_only_if_that_is_shown(tmp_path):
    text = "state x\nsafe x in [-1e9, 1e9]\nx' = x/2"
    open_ended = unit_cube_result(text, [1], outer=[(F(-3, 2), F(5))])
    assert open_ended.verify() and open_ended.contains([1, 1.5]).tolist() == [True, False]
    assert open_ended.may_contain([-1.75, -3, 1e8, 2e9]).tolist() == [False, True, True, False]
    assert exported(open_ended, tmp_path)["outer_b"] == []
    closed = unit_cube_result(text, [1], outer=[(F(-3, 2), F(3, 2))])
    assert closed.may_contain([1.25, -1.75, -3, 1e8]).tolist() == [True, False, False, False]
    assert exported(closed, tmp_path)["outer_b"] == [1.5, 1.5]


def test_the_reach_follows_guards_far_beyond_the_cube():
    text = """
        state x
        safe x in [-1, 1e12]
        mode near when x <= 1 { x' = x/2 }
        mode doomed when x > 1 and x <= 1e11 { x' = 2e12 }
        mode far otherwise { x' = 0 }
    """
    result = unit_cube_result(text, [1], reach_steps=5)
    assert result.verify() and result.contains([0.5, 2, 1e10, 5e11]).tolist() == [True, False, False, True]
    assert result.may_contain([5e11]).all()


def test_a_wrong_scaling_fails_the_proof():
    result = saved("polytope")
    centre, radius = result.scaling
    assert not replace(result, scaling=[centre, [str(F(r) * F(101, 100)) for r in radius]]).verify()


# The file.


def with_first_term_twice(result):
    return {"exponents": [result.exponents[0], *result.exponents], "coefficients": ["-5", *result.coefficients]}


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("sos", with_first_term_twice, "same powers"),
        ("sos", lambda r: {"coefficients": [0.1, *r.coefficients[1:]]}, "`coefficients`"),
        ("sos", lambda r: {"radius": ["0"] * len(r.radius)}, "radius"),
        ("sos_in_paving", lambda r: {"paving": r.paving[:, :, ::-1].copy()}, "ends before"),
        ("vi", lambda r: {"guarantee": "proved"}, "guarantee"),
        ("vi", lambda r: {"settings": {**r.settings, "samples": 0}}, "samples"),
        ("pave", lambda r: {"guarantee": "certain"}, "guarantee"),
        ("pave", lambda r: {"volume": "1"}, "`volume`"),
        ("pave", lambda r: {"notes": [1]}, "not text"),
        ("pave_controller", lambda r: {"inner": r.inner[:0]}, "`input_cells`"),
        ("polytope", lambda r: {"maximal": "no"}, "`maximal`"),
        ("polytope", lambda r: {"reach_steps": -1}, "`reach_steps`"),
        ("polytope", lambda r: {"scaling": [r.scaling[0], ["1e400"] * len(r.states)]}, "beyond the doubles"),
        ("polytope_controller", lambda r: {"outer_rows": [["1"] * len(r.outer_rows[0])]}, "holds a control"),
        ("polytope_controller", lambda r: {"pieces": [{**r.pieces[0], "levels": []}]}, "controls"),
    ],
)
def test_a_field_that_does_not_fit_is_refused_by_loading_and_by_verify(name, change, cause, tmp_path):
    damaged = replace(saved(name), **change(saved(name)))
    verdict = damaged.verify()
    assert not verdict and cause in verdict.reason
    damaged.save(path := tmp_path / "damaged.npz")
    with pytest.raises(dsps.InputError, match=cause):
        dsps.load_result(path)


def test_a_claim_with_nothing_behind_it_is_not_vouched_for():
    assert "holds no proof" in replace(saved("sos"), certificate=None).verify().reason
    assert "outer set is wrong" in replace(saved("pave"), outer=saved("pave").outer[:0]).verify().reason
    boasting = replace(saved("polytope_switched"), maximal=True, notes=["This is the maximal set."]).verify()
    assert {"that the set is maximal", "what the result's notes and warnings say"} <= set(boasting.not_checked)


def test_a_box_with_no_input_does_not_borrow_its_neighbours():
    result = saved("pave_controller")
    kept = result.input_cells != 1
    robbed = replace(result, inputs=result.inputs[kept], input_cells=result.input_cells[kept])
    inputs = robbed.control(result.inner[:3].mean(axis=2), outside="nan")
    assert np.isnan(inputs).any(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize("name", ["pave", "sos", "polytope"])
def test_verify_names_guard_coverage_where_it_was_not_proved(name):
    def names_it(result):
        return any("has a mode" in line for line in result.verify().not_checked)

    assert not names_it(saved(name))
    assert names_it(replace(saved(name), model=replace(saved(name).model, is_covered=False)))


def test_a_gap_between_guards_is_named():
    model = dsps.loads("""
        state x
        safe x in [0, 1]
        mode a when sin(x) <= 0.5 { x' = x/2 }
        mode b when sin(x) >= 0.5 + 1e-15 { x' = x/2 }
    """)
    assert "has a mode" in dsps.solve(model, "pave").verify().not_checked[0]


# Exports.


def test_outer_rows_are_rounded_outward_and_inner_ones_inward(tmp_path):
    model = dsps.loads("state x, y\nsafe x, y in [-1, 1] and x + 3*y <= 1\nx' = x/2\ny' = y/2")
    data = exported(dsps.solve(model, "polytope"), tmp_path)

    def excess(point, normals, offsets):
        return max(F(a) * point[0] + F(b) * point[1] - F(end) for (a, b), end in zip(normals, offsets, strict=True))

    for x in (F(step, 7) for step in range(-7, 8)):
        assert excess((x, (1 - x) / 3), data["outer_A"], data["outer_b"]) <= 0
        assert excess((x, (1 - x) / 3 + F(1, 10**30)), data["A"], data["b"]) > 0


@needs_cc
def test_an_empty_paving_is_written_as_c_that_gives_no_input(tmp_path):
    model = dsps.loads("state x\ncontrol u, v in [-0.1, 0.1]\nsafe x in [-1, 1]\nx' = x + 1 + u + v")
    result = dsps.solve(model, "pave")
    assert result._is_empty and c_filter(result, tmp_path)([0.0], [0.0, 0.0]) is None


def test_what_is_not_finite_is_null_in_json_and_survives_saving(tmp_path):
    run = {"start": [0.0], "steps": [{"state": [math.nan]}]}
    result = replace(saved("pave"), safe_volume=0.0, outer_volume=math.inf, counterexample=run)
    for data in (strict_json(json.dumps(result.to_dict())), exported(result, tmp_path)):
        assert data["gap"] is data["outer_volume"] is data["counterexample"]["steps"][0]["state"][0] is None
    result.save(path := tmp_path / "r.npz")
    assert "outer_volume" not in strict_json(np.load(path)["header"].item())["fields"]
    assert dsps.load_result(path).outer_volume == math.inf
    dsps.export(result, path := tmp_path / "r.mat")
    assert scipy.io.loadmat(path)["outer_volume"].item() == math.inf


def test_a_polynomial_is_exported_as_it_was_read(tmp_path):
    result = saved("sos")
    odd = replace(result, coefficients=[" +1_0/4", "1e400", *result.coefficients[2:]])
    data = exported(odd, tmp_path)
    assert data["exact_coefficients"][0] == "2.5" and data["coefficients"][:2] == [2.5, None]
    dsps.export(odd, path := tmp_path / "set.csv")
    assert path.read_text().splitlines()[1].startswith("2.5,")
