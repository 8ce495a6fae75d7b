import sys
from dataclasses import replace
from fractions import Fraction
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
import sympy
from support.checks import assert_no_member_escapes, members
from support.models import KNOWN, example, example_text, predator_prey_in, solved

import dsps
from dsps.compiler.targets.sos.bases import in_order, up_to
from dsps.compiler.targets.sos.moments import ball_means
from dsps.compiler.targets.sos.program import Formulation
from dsps.runtime.checkers.sos.exact import floor_on_cube, to_flint
from dsps.runtime.methods.sos.backends import choose_backend
from dsps.runtime.support.budget import Budget

TABLE_ONE = {"form": "paper", "multiplier_degree": 10, "safe_multiplier_degree": 10}
OPEN = {"solver": "sampled"}


@pytest.mark.parametrize(
    ("name", "settings", "share", "invariant"),
    [
        ("predator_prey", {"degree": 10}, 0.98, True),
        ("noisy_predator_prey", {"degree": 8}, 0.95, True),
        ("switched_quadratic", {"degree": 8, "alpha": 0.9}, 0.85, False),
        ("predator_prey", {"degree": 10, **TABLE_ONE}, 0.97, False),
        ("tube_mpc", {"degree": 6, "alpha": 0.9}, 0.7, True),
        ("sign_flip", {}, 0.99, True),
        ("slow_spiral", {}, 0.99, True),
    ],
)
@pytest.mark.thorough
def test_proved_shares(name, settings, share, invariant):
    result = solved(name, "sos", **settings, **OPEN)
    assert (result.guarantee, result.invariant) == ("proved", invariant)
    assert share * KNOWN[name][0] <= result.volume <= KNOWN[name][0] + result.volume_error
    assert invariant or "not shown to be invariant" in result.notes[0]
    assert result.verify()
    assert_no_member_escapes(result)


@pytest.mark.thorough
def test_a_paving_serves_where_no_way_gives_a_margin():
    """u cannot fall along the line of rests, and the mode is not affine."""
    result = dsps.solve(dsps.loads("state x, y\nsafe x, y in [-1, 1]\nx' = x\ny' = y^2/2"), "sos", degree=2)
    assert (result.guarantee, result.invariant) == ("proved", False) and result.volume > 2 and result.verify()


@pytest.mark.thorough
def test_a_piecewise_linear_model_on_a_box():
    text = "state x, y\nsafe x, y in [-5, 5]\nmode a when x >= 0 { x' = 0.4*x - 0.69*y; y' = 0.69*x + 0.4*y }\n"
    result = dsps.solve(dsps.loads(text + "mode b otherwise { x' = 0.4*x + 0.69*y; y' = 0.4*y - 0.69*x }"), "sos")
    assert result.invariant and result.volume > 90


@pytest.mark.thorough
def test_the_printed_polynomial_is_the_proved_one_in_awkward_units():
    model = predator_prey_in(0.003, 1e6, 4000, -250)
    result = dsps.solve(model, "sos", degree=6)
    assert result.guarantee == "proved" and result.volume > 0.95 * 12 * 3.0864
    reread = dsps.loads(f"state X, Y\nsafe X, Y in [0, 1]\nX' = {result.polynomial}\nY' = Y")
    exported = result.to_sympy().subs(dict(zip(sympy.symbols("X Y"), reread.safe.symbols, strict=True)))
    assert sympy.expand(reread.modes[0].updates[0] - exported) == 0
    for point in members(result, 20):
        assert exported.subs(dict(zip(reread.safe.symbols, map(sympy.Rational, point), strict=True))) <= 0


@pytest.mark.thorough
def test_the_papers_program_is_empty_on_its_example_two_and_under_a_discount():
    for name, settings in (
        ("switched_quadratic", {"degree": 8, "ball": 1.43}),
        ("predator_prey", {"degree": 10, "alpha": 0.5}),
    ):
        result = solved(name, "sos", **settings, **TABLE_ONE, **OPEN)
        assert result.volume == 0 and "empty" in result.warnings[0]
        assert not result.contains([[0, 0]]).any()


def test_the_plain_form_asks_only_that_u_is_above_h():
    paper, plain = (Formulation(example("predator_prey"), {"form": form}).program(4) for form in ("paper", "plain"))
    assert plain.constraints[0] == paper.constraints[0] and plain.objective == paper.objective
    assert plain.constraints[1].claim.constant == paper.constraints[1].claim.constant
    assert plain.constraints[1].claim.composites[0].weight == {(0, 0): 1}
    assert max(map(sum, paper.constraints[1].claim.composites[0].weight)) == 4
    result = solved("predator_prey", "sos", degree=6, form="plain", **OPEN)
    assert result.settings["form"] == "plain" and result.verify() and 2 < result.volume < KNOWN["predator_prey"][0]


@pytest.mark.thorough
def test_what_is_not_proved_is_searched_for_escapes():
    states = "state a, b, c, d, e\nsafe a^2 + b^2 + c^2 + d^2 + e^2 <= 1\nb' = b/2; c' = c/2; d' = d/2; e' = e/2\n"
    held, drifting = (
        dsps.solve(dsps.loads(f"{states}a' = {update}"), "sos", degree=2, alpha=0.9) for update in ("a", "a + 0.00004")
    )
    assert held.guarantee == "numerical" and not held.verify()
    assert drifting.guarantee == "refuted"
    path = drifting.counterexample
    assert drifting.contains(path["start"]).all() and sum(value**2 for value in path["steps"][-1]["state"]) > 1


def test_verify_rejects_what_was_tampered_with():
    result = solved("predator_prey", "sos", degree=10, **OPEN)
    paved = solved("predator_prey", "sos", degree=10, **TABLE_ONE, **OPEN)

    def lowered(saved):
        return replace(
            saved,
            coefficients=[str(Fraction(saved.coefficients[0]) - Fraction(1, 20)), *saved.coefficients[1:]],
        )

    for tampered in (
        lowered(result),
        lowered(paved),
        replace(result, gram_factors=result.gram_factors * 1.001),
        replace(result, certificate={**result.certificate, "ball_size": "1.1"}),
        replace(result, model=dsps.loads(example_text("predator_prey"), {"a": 0.51})),
        replace(paved, model=dsps.loads(example_text("predator_prey"), {"a": 0.6})),
    ):
        assert not tampered.verify()


@cache
def backend(name):
    """One process for each solver, since each takes a second to load cvxpy."""
    return choose_backend(name)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [("noisy_predator_prey", {}), ("tube_mpc", {}), ("predator_prey", {"form": "paper"})],
)
@pytest.mark.thorough
def test_the_sampled_solver_agrees_with_cvxpy(solver, name, settings):
    program = Formulation(example(name), settings).program(4 if solver == "clarabel" else 2)
    ours, theirs = (backend(name).solve(program, Budget()) for name in ("sampled", solver))
    assert ours.objective == pytest.approx(theirs.objective, abs=2e-3)


@pytest.mark.thorough
def test_an_answer_through_cvxpy_is_proved_too():
    assert solved("predator_prey", "sos", degree=4, solver="clarabel", alpha=0.9).invariant


@pytest.mark.skipif(not find_spec("mosek"), reason="needs the extra `mosek`")
def test_mosek_with_no_licence(monkeypatch, tmp_path):
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", str(tmp_path / "none.lic"))
    result = dsps.solve(example("sign_flip"), "sos", degree=2)
    assert result.settings["solver"] == "sampled"
    assert result.warnings == ["MOSEK is installed but has no licence, so the default solver is used."]
    with pytest.raises(dsps.InputError, match="MOSEK has no licence"):
        dsps.solve(example("sign_flip"), "sos", solver="mosek")


def test_mosek_not_installed(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    assert choose_backend(None).notice is None
    with pytest.raises(dsps.InputError, match="not installed"):
        choose_backend("mosek")


@pytest.mark.thorough
def test_refusals():
    with pytest.raises(dsps.InputError, match=r"ball = 1.47 does"):
        dsps.solve(example("predator_prey"), "sos", ball=1.2)
    with pytest.raises(dsps.SolveError, match="degree = 4 would fit"):
        dsps.solve(example("seven_state"), "sos", degree=12, memory_limit=1, **OPEN)
    with pytest.raises(dsps.ModelError, match=r"cart_pole.dsps:4.*no controls; use --method pave"):
        dsps.solve(example("cart_pole"), "sos")


def test_a_ball_that_touches_the_safe_set_is_accepted():
    assert Formulation(example("slow_spiral"), {"ball": 1.0}).ball.size == 1


def test_the_integral_over_the_ball():
    monomials = in_order(up_to(2, 6))
    radius = sympy.Symbol("r")
    for (i, j), mean in zip(monomials, ball_means(monomials, [Fraction(9, 4)] * 2), strict=True):
        integral = sympy.integrate(radius ** (i + j + 1), (radius, 0, sympy.Rational(3, 2)))
        angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
        assert float(mean) == pytest.approx(
            float(integral) * np.mean(np.cos(angles) ** i * np.sin(angles) ** j) * 2 / 2.25, abs=1e-12
        )


@pytest.mark.parametrize("seed", range(5))
def test_bounds_on_polynomials(seed):
    generator = np.random.default_rng(seed)
    terms = {monomial: Fraction(int(generator.integers(-99, 99)), 7) for monomial in sorted(up_to(2, 6))}

    def at(x, y):
        return sum(value * Fraction(x) ** i * Fraction(y) ** j for (i, j), value in terms.items())

    polynomial = replace(solved("predator_prey", "sos", degree=10, **OPEN)._polynomial, terms=terms)
    low = generator.uniform(-1, 0.9, (20, 2))
    high = low + 10.0 ** generator.integers(-17, -1, (20, 1))
    for a, b, least, most in zip(low, high, *polynomial.bounds(low, high), strict=True):
        assert floor_on_cube(to_flint(terms, 2)) <= at(*a)
        assert all(least <= at(x, y) <= most for x in (a[0], b[0]) for y in (a[1], b[1]))
