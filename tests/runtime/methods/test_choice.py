"""The turns that the methods take when none is named."""

import pytest

import dsps
from dsps.runtime.methods import choice

# Too slow for boxes, but the funnel's core is nearly the whole box.
SLOW = "state x, y, z\nsafe x, y, z in [-1, 1]\nx' = 0.99*x + 0.02*sin(y)\ny' = 0.99*y - 0.02*x\nz' = 0.99*z + x*y/500"
# It has no rest.
LAPS = "state x, t\nperiodic t in [0, 1]\ncontrol u in [-1, 1]\nsafe x in [-1, 1]\nx' = 2*x + u*cos(t)/2\nt' = t + 0.3"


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
