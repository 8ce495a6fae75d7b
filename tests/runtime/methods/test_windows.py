"""Safe sets with no box, windows and obstacles, against answers worked by hand."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest

import dsps
from dsps.cli import summary
from dsps.compiler.intervals.ranges import Boxes
from dsps.runtime.methods import messages
from dsps.runtime.methods.candidate import controlled
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.volumes import safe_volume
from dsps.runtime.results.query import statuses

# The maximal set is x >= 1, and every run from x > 1 leaves any window.
REPELLED = "state x\nsafe x >= 0\nwindow x in [-4, 4]\nx' = 2*x - 1\n"
# The maximal set is [0, 6], and runs within the window stay there.
HELD = "state x\nsafe x >= 0\nwindow x in [0, 4]\nx' = 3 - x/2\n"
# A run from (x, y) meets the obstacle if some (x, y)/2^k does.
OBSTACLE = "state x\nsafe x in [-4, 4] and not (x in [1, 1.5])\nx' = x/2\n"


def words(result, capsys):
    summary.show_result(result, None)
    return capsys.readouterr().out


def asked(result, *values):
    return statuses(result, [[Fraction(value)] for value in values])


@pytest.mark.parametrize("method", ["pave", "vi", "sos"])
def test_a_method_that_needs_a_box_asks_for_a_window(method):
    model = dsps.loads("state x\nsafe x >= 0\nx' = x^2/2\n")
    with pytest.raises(dsps.ModelError, match="window x in"):
        dsps.solve(model, method)


def test_with_no_window_the_funnel_answers():
    model = dsps.loads("state x\nsafe x >= -1\nx' = x/2 + x*sin(x)/4\n")
    result, comparison = dsps.solve(model), dsps.compare(model, time_limit=5)
    assert result.method == "funnel" and result.contains([[-0.9], [50], [-1.1]]).tolist() == [True, True, False]
    assert "needs a box" in comparison.skipped["pave"]


@pytest.mark.parametrize(
    ("sets", "volume"),
    [
        ("safe x + y >= 0", math.inf),
        ("safe x + y >= 0\nwindow x in [-1, 1]", math.inf),
        ("safe x + y >= 0\nwindow x, y in [-1, 1]", 2),
        ("safe x^2 + y^2 <= 1\nwindow x, y in [0, 2]", math.pi / 4),
        ("safe x, y in [-2, 2] and not (x in [0, 1] and y in [0, 1])", 15),
        ("periodic x in [-1, 1]\nsafe x^2 + y^2 <= 4", 2 * math.sqrt(3) + 4 * math.pi / 3),
        ("periodic x in [-1, 1]\nsafe y >= 0 and x + y <= 2", 4),
    ],
)
def test_the_safe_volume_is_of_the_part_in_the_window(sets, volume):
    found = safe_volume(Dynamics(dsps.loads(f"state x, y\n{sets}\nx' = x/2\ny' = y/2\n")))
    assert found.value == pytest.approx(volume, abs=found.error or 1e-12)


def test_leaving_the_window_is_no_escape_for_pave(capsys):
    result = dsps.solve(dsps.loads(REPELLED), "pave")
    assert result.volume == 0 and 3 <= result.outer_volume < 3.01 and not result.stopped_by
    assert result.may_contain([[-1], [0.9], [1], [3.9], [50]]).tolist() == [False, False, True, True, True]
    assert asked(result, -1, "0.5", 3, 50, 10**400, -(10**400)) == [
        *("outside", "outside", "unknown", "unknown", "unknown", "outside")
    ]
    assert "Widen the `window`" in " ".join(result.warnings)
    assert "within the window" in words(result, capsys)


def test_an_image_beyond_the_window_that_is_unsafe_is_an_escape(capsys):
    model = dsps.loads("state x\nsafe x <= 5 or x >= 20\nwindow x in [0, 4]\nx' = x + 6\n")
    result = dsps.solve(model, "pave")
    assert result.outer_boxes == 0 and asked(result, 2, 7, 25) == ["outside", "outside", "unknown"]
    assert "no state within the window is safe" in words(result, capsys)
    assert result.notes[0].startswith("Within the window")


@pytest.mark.parametrize("method", ["pave", "vi", "sos"])
def test_a_set_within_the_window_is_found(method, tmp_path):
    dsps.solve(dsps.loads(HELD), method).save(tmp_path / "r.npz")
    result = dsps.load_result(tmp_path / "r.npz")
    assert 3.9 < result.volume <= result.safe_volume == 4 and "window" not in " ".join(result.warnings)
    assert asked(result, -1, 2, 5, 7) == ["outside", "inside", "unknown", "unknown"]
    assert not result.contains([[4.001], [7]]).any()
    assert method == "vi" or result.verify()
    assert "window" in [text.get_text() for text in dsps.plot(result).legends[0].get_texts()]


def test_the_inequality_of_sos_holds_the_window():
    model = dsps.loads(HELD.replace("state x", "state x[2]").replace("3 - x/2", "[3; 3] - x/2"))
    result = dsps.solve(model, "sos", degree=2)
    assert "x[2] <= 4" in result.inequality and dsps.verify(model, result.inequality)
    assert {symbol.name for symbol in result.to_sympy().free_symbols} == {"x[1]", "x[2]"}


def test_vi_warns_when_it_rests_on_runs_beyond_the_window():
    result = dsps.solve(dsps.loads(REPELLED), "vi")
    assert result.volume == pytest.approx(3, abs=0.01) and messages.LEAVES_WINDOW in result.warnings
    assert not any("too large:" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("rest", "escapes"),
    [
        ("x' = 2*x", False),
        ("x' = exp(x)", False),
        ("x' = x^3 - x^2 + 1", False),
        ("disturbance d in [0, 1]\nx' = x^2 + d", False),
        ("control u in [1, 2]\nx' = u*x^2", False),
        ("x' = -exp(1000*x)", True),
        ("x' = sqrt(1 - x)", True),
    ],
)
def test_a_run_that_outgrows_the_doubles_has_not_escaped(rest, escapes):
    run = dsps.simulate(dsps.loads(f"state x\nsafe x >= 0\nwindow x in [0, 4]\n{rest}\n"), [2])
    assert run.escaped == escapes and json.dumps(run.to_dict(), allow_nan=False)
    assert escapes or run.states.max() > 1000
    dsps.plot([], trajectories=[run])


def test_a_free_control_cannot_be_searched():
    model = dsps.loads("state x\ncontrol u in [-inf, inf]\nsafe x >= 0\nx' = x + u\n")
    assert dsps.simulate(model, [2], control=[-1]).states.ravel().tolist() == [2, 1, 0, -1]
    with pytest.raises(dsps.InputError, match="no bounds"):
        dsps.simulate(model, [2])
    with pytest.raises(dsps.ModelError, match="bounds on the control"):
        dsps.verify(model, "x in [0, 1]")


@pytest.mark.parametrize(
    ("text", "candidate", "status"),
    [
        (REPELLED, "x >= 1", "proved"),
        (REPELLED, "x >= 0.5", "refuted"),
        (REPELLED, "x <= 1", "refuted"),
        (HELD, "x in [0, 6]", "proved"),
        (HELD, "x in [0, 7]", "refuted"),
        (OBSTACLE, "x in [-4, 1]", "proved"),
        (OBSTACLE, "x in [-4, 1.1]", "refuted"),
    ],
)
def test_a_candidate_may_reach_beyond_the_window(text, candidate, status):
    assert dsps.verify(dsps.loads(text), candidate).status == status


@pytest.mark.parametrize("step", ["min(x, 1e7 - x)", "x - x^2/1e7"])
def test_an_unbounded_candidate_is_not_proved_from_its_near_part(step):
    assert not dsps.verify(dsps.loads(REPELLED.replace("2*x - 1", step)), "x >= 0")


@pytest.mark.thorough
def test_a_flow_that_blows_up_lands_in_no_candidate():
    """The candidate holds every angle, and from beyond 1 the flow ends before the period does."""
    model = dsps.loads("state a\nperiodic a in [0, 2]\nsafe sin(a) <= 2\nperiod 1\nder(a) = a^2\n")
    assert "not shown to last" in dsps.verify(model, "sin(a) <= 2").reason
    starts = np.array([[0.1], [1.9]])
    keeps = controlled._keeps(model, model.safe, model.modes[0])
    assert Boxes(model.symbols, starts, starts).truth(keeps).surely.tolist() == [True, False]


@pytest.mark.parametrize("method", ["pave", "vi"])
def test_an_obstacle_casts_its_shadow(method):
    result = dsps.solve(dsps.loads(OBSTACLE), method)
    assert result.volume == pytest.approx(8 - 0.5 - 1, abs=0.02)
    assert asked(result, "0.9", "1.2", "1.7", "2.5", "3.5") == ["inside", "outside", "inside", "outside", "inside"]
    assert result.may_contain([[1], [1.5], [2], [3]]).all()
    assert method == "vi" or result.verify()
    assert not dsps.simulate(result.model, [3]).escaped and dsps.simulate(result.model, [np.nextafter(2.9, 0)]).escaped


@pytest.mark.parametrize(
    ("line", "sentence"), [("period 0.1", "for the samples, one every 0.1"), ("period 0.1 by euler", "Euler's step")]
)
def test_the_guarantee_is_said_to_be_for_the_samples(line, sentence, capsys):
    result = dsps.solve(dsps.loads(f"state x\nsafe x in [-1, 1]\n{line}\nder(x) = -x\n"), "pave")
    assert sentence in words(result, capsys) and sentence in " ".join(result.verify().not_checked)
