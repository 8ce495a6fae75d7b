"""The turns that the methods take when none is named."""

import pytest
from support.clocks import set_clock, slower_by

import dsps
from dsps.runtime.methods import choice
from dsps.runtime.methods.pave import solver as pave
from dsps.runtime.support.budget import Budget

# Too slow for boxes, but the funnel's core is nearly the whole box.
SLOW = "state x, y, z\nsafe x, y, z in [-1, 1]\nx' = 0.99*x + 0.02*sin(y)\ny' = 0.99*y - 0.02*x\nz' = 0.99*z + x*y/500"
# It has no rest.
LAPS = "state x, t\nperiodic t in [0, 1]\ncontrol u in [-1, 1]\nsafe x in [-1, 1]\nx' = 2*x + u*cos(t)/2\nt' = t + 0.3"

BRAKING = """state x, y, v
control a in [-1, 1]
safe x, y in [-2, 2] and v in [0, 2] and x^2 + y^2 >= 1
x' = x + 0.1*v*cos(y)
y' = y + 0.1*v
v' = v + 0.1*a"""


@pytest.fixture
def stages(monkeypatch):
    """Boxes fail their trial at once."""
    monkeypatch.setattr(choice, "_TRIAL_SECONDS", 0.0)
    turns, run = [], choice.run_in_turn
    monkeypatch.setattr(
        choice, "run_in_turn", lambda model, method, *rest: turns.append(method) or run(model, method, *rest)
    )
    return turns


def test_slow_boxes_give_way_to_the_funnel(stages):
    result = dsps.solve(dsps.loads(SLOW))
    assert stages == ["pave", "funnel"] and result.method == "funnel" and result.volume > 5
    assert result.notes[0].endswith("the first choice proved nothing.") and not result.stopped_by


def test_boxes_get_their_time_back_if_nothing_else_serves(stages):
    result = dsps.solve(dsps.loads(LAPS))
    assert stages == ["pave", "funnel", "pave"] and result.method == "pave" and not result.stopped_by
    assert 0.5 < result.volume < 1 and "Tried funnel too, which proved no state safe." in result.notes


def test_from_five_states_on_the_funnel_goes_first(stages):
    result = dsps.solve(dsps.loads("state x[5]\nsafe x in [-1, 1]\nx' = sin(x)/2"))
    assert stages == ["funnel"] and result.volume == pytest.approx(32, rel=0.01)


def test_a_slice_of_many_states_has_a_short_caption():
    result = dsps.solve(dsps.loads("state x[8]\nsafe x in [-1, 1]\nx' = x/2"))
    title = dsps.plot(result, at={"x[5]": 0.25}).axes[0].get_title()
    assert title.endswith("at x[5] = 0.25, the other states = 0")


@pytest.mark.thorough
def test_with_nothing_proved_each_method_gives_its_reason_in_the_whole_time(monkeypatch):
    """The car cannot quite stop, and the room's end is far off."""
    monkeypatch.setitem(choice.SECONDS, "pave", 0.2)
    monkeypatch.setattr(pave, "_DEFAULT_SECONDS", 0.2)
    set_clock(monkeypatch, slower_by(1))
    whole, result = Budget(), dsps.solve(dsps.loads(BRAKING.replace("v in [0, 2]", "v in [0.001, 2]")))
    words = " ".join([*result.warnings, *result.notes])
    assert not result.volume and "holds the plant at rest" in words and "The inner set is empty" in words
    assert result.seconds > 0.2 and result.seconds == pytest.approx(whole.spent, abs=0.01) and "Raise" not in words


def test_no_outer_volume_or_bracket_passes_the_safe_set():
    result = dsps.solve(dsps.loads(BRAKING), "pave", time_limit=1e-4)
    assert result.outer_volume <= (result.safe_volume + result.safe_volume_error) * (1 + 1e-8)
    assert "but 100% of the safe set wide" in " ".join(result.warnings)
