import copy
from dataclasses import replace

import numpy as np
import pytest
from support.checks import assert_no_member_escapes
from support.models import example, example_text, solved
from support.oracles import mass_spring_chain, plain_maximal_polytope

import dsps


def polytope(text, **settings):
    return dsps.solve(dsps.loads(text), "polytope", **settings)


def test_tube_mpc():
    result = solved("tube_mpc", "polytope")
    assert (result.guarantee, result.maximal, result.A.shape, len(result.vertices)) == (
        "proved",
        True,
        (5, 2),
        5,
    )
    assert result.volume == result.outer_volume == pytest.approx(6.9103, abs=5e-5)
    assert (result.vertices @ result.A.T <= result.b + 1e-12).all()
    assert result.verify()
    assert_no_member_escapes(result)


def test_sign_flip_is_exact():
    result = solved("sign_flip", "polytope")
    assert sorted(zip(result.A[:, 0], result.b, strict=True)) == [(-1, 0.375), (1, 0.3)]
    assert result.contains([-0.375, 0.3, np.nextafter(-0.375, -1), np.nextafter(0.3, 1)]).tolist() == [
        True,
        True,
        False,
        False,
    ]


def test_a_curved_safe_set():
    result = solved("slow_spiral", "polytope")
    assert 0.98 * np.pi <= result.volume <= np.pi <= result.outer_volume + 1e-12
    assert not result.maximal and result.verify()
    assert (result.vertices**2).sum(axis=1).max() <= 1


@pytest.mark.thorough
def test_seven_state():
    result = solved("seven_state", "polytope", reach=100)
    assert result.polytope_volume >= 0.0026 and 1.5 < result.volume < 0.58 * 4.7248
    assert result.verify()
    assert not result.contains([0, 0, 0, 0, 0, 0.01, 0]).any()
    assert_no_member_escapes(result, steps=10_000, count=120)


@pytest.mark.parametrize("masses", [1, 2, 3])
def test_chains_against_the_plain_iteration(masses):
    matrix = mass_spring_chain(masses)
    normals, offsets = plain_maximal_polytope(matrix, 0.002)
    result = dsps.solve(dsps.from_matrices(matrix, safe=(-1, 1), disturbance=(-0.002, 0.002)))
    assert (result.method, result.maximal, result.facets) == ("polytope", True, len(offsets))
    points = np.random.default_rng(0).uniform(-1, 1, (40_000, 2 * masses))
    expected = (points @ normals.T <= offsets).all(axis=1)
    assert (result.contains(points) == expected).all()
    assert result.volume == pytest.approx(expected.mean() * 4**masses, rel=0.03)


def test_long_rows_are_rounded_inward():
    result = dsps.solve(
        dsps.from_matrices(mass_spring_chain(1, 0.02, 0.3) * (1 - np.pi * 1e-5), safe=(-1, 1)), "polytope"
    )
    assert result.maximal and "to within" in result.notes[0]
    assert result.verify()


def test_a_conserved_quantity_needs_its_limit_facet():
    # x + 0.6 y is conserved, and the exact iteration only tends to |x + 0.6 y| <= 1.
    result = polytope("state x, y\nsafe x, y in [-1, 1]\nx' = x + 0.3*y\ny' = 0.5*y")
    assert 3.399 < result.volume <= 3.4 <= result.outer_volume + 1e-9 < 3.401
    assert not result.maximal and result.verify()


@pytest.mark.parametrize(
    ("text", "volume"),
    [
        ("x' = -y\ny' = x", 4),
        ("x' = x/3 + 2*y/3\ny' = y", 4),
        ("disturbance d in [0, 1]\nx' = d*x + (1 - d)*y\ny' = y", 4),
        ("disturbance s in {-1, 0.5, 1}\nx' = s^2*y\ny' = s*x", 4),
        ("disturbance p, q where abs(p) + abs(q) <= 0.25\nx' = y + p - q\ny' = 0", 3),
        ("mode a { x' = 2*y; y' = 0 }\nmode b { x' = 0; y' = x/2 }", 2),
        ("mode a when x > 1 { x' = 9; y' = 9 }\nmode b otherwise { x' = y; y' = x }", 4),
    ],
)
def test_marginal_facets_and_each_kind_of_disturbance(text, volume):
    result = polytope("state x, y\nsafe x, y in [-1, 1]\n" + text)
    assert result.maximal and result.verify()
    assert result.volume == pytest.approx(volume)


def test_saturation_gets_a_polytope_and_its_backward_reach():
    result = polytope("""
        state p, v
        let u = -0.8*p - 1.4*v
        safe p in [-10, 10] and v in [-3, 3]
        mode linear when abs(u) <= 1 { p' = p + 0.5*v; v' = v + 0.5*u }
        mode high when u > 1 { p' = p + 0.5*v; v' = v + 0.5 }
        mode low when u < -1 { p' = p + 0.5*v; v' = v - 0.5 }
    """)
    paved = dsps.solve(result.model, "pave", gap=0.01)
    assert 0.9 * paved.volume < result.volume < paved.outer_volume + result.volume_error
    assert result.verify()
    assert_no_member_escapes(result)


@pytest.mark.parametrize(
    ("update", "cause"),
    [
        ("1.5*x", "unstable, with an eigenvalue of size 1.5"),
        ("0.9*x + w", "disturbances are too large"),
        ("0.5*x + 0.9", "driven out of the safe set within 2 steps."),
    ],
)
def test_empty_with_the_reason(update, cause):
    result = polytope(f"state x\ndisturbance w in [-0.2, 0.2]\nsafe x in [-1, 1]\nx' = {update}")
    assert result.volume == 0 and cause in result.warnings[0]
    assert not result.contains([0]).any() and not (result.b >= result.A @ [0]).all()


@pytest.mark.parametrize(
    ("name", "line", "cause"),
    [
        ("predator_prey", 9, "not affine in the state"),
        ("cart_pole", 11, "not affine"),
        ("boost_converter", 4, "not a polytope"),
    ],
)
def test_another_kind_of_model_gets_the_line_and_a_method(name, line, cause):
    with pytest.raises(dsps.ModelError, match=f"{name}.dsps:{line}:.*{cause}.*--method pave"):
        dsps.solve(example(name), "polytope")


@pytest.mark.parametrize("name", ["tube_mpc", "slow_spiral", "unstable_plant"])
def test_verify_rejects_what_was_tampered_with(name):
    result = solved(name, "polytope")

    def edited(change):
        pieces = copy.deepcopy(result.pieces)
        change(pieces[0])
        return replace(result, pieces=pieces)

    def loosen(piece):
        for row in piece["facets"]:
            row[-1] = str(int(row[-1]) * 1001 // 1000 + 1)

    def negate(piece):
        piece["proofs"][-1]["rows"][0][0][1] = -1.0

    other = dsps.loads(example_text(name).replace("0.15", "0.16").replace("0.959", "0.961").replace("0.3]", "0.31]"))
    for tampered in (
        edited(loosen),
        edited(negate),
        edited(lambda piece: piece["facets"].pop()),
        edited(lambda piece: piece["proofs"].pop()),
        replace(result, model=other),
    ):
        assert not tampered.verify()


def test_from_matrices():
    closed = np.array([[1, 1], [0, 1]]) + np.array([[0.5], [1]]) @ [[-0.6167, -1.2703]]
    limits = np.vstack([np.eye(2), -np.eye(2), [[0.6167, 1.2703], [-0.6167, -1.2703]]]), [2, 2, 10, 2, 1, 1]
    assert dsps.solve(dsps.from_matrices(closed, safe=limits, disturbance=(-0.15, 0.15))).volume == pytest.approx(
        6.9103, abs=5e-5
    )
    plant = dsps.from_matrices([[0, 1], [1, 1]], [0, 1], safe=(-5, 5), control=(-2, 2), disturbance=(-0.3, 0.3))
    assert dsps.solve(plant).volume == pytest.approx(47.869, abs=1e-3)
    assert len(dsps.from_matrices([np.eye(2), -np.eye(2)], safe=([-1, -2], [1, 2])).modes) == 2
    for wrong in (
        {"A": np.ones((2, 3))},
        {"A": [[np.nan]]},
        {"A": np.eye(2), "B": [1, 1]},
        {"A": np.eye(2), "states": ["x\nsafe", "y"]},
    ):
        with pytest.raises(dsps.InputError):
            dsps.from_matrices(**wrong, safe=(-1, 1))
