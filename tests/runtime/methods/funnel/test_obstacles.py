"""Where nothing is proved, the note names what stands in the way."""

import pytest
from support.vehicles import funnel_of

PLANTS = {
    "`fuel` stands in the way": """
        state x, fuel
        control u in [-1, 1]
        safe x in [-1, 1] and fuel in [0, 10]
        x' = x + 0.1*u
        fuel' = fuel - 0.01
    """,
    "`thrust` stands in the way: the nearest equilibrium needs it at 9.81": """
        state z, v
        control thrust in [0, 8]
        safe z in [0, 10] and v in [-3, 3]
        z' = z + 0.1*v
        v' = v + 0.1*(thrust - 9.81)
    """,
    "`y` stands in the way: near the equilibrium, the controls cannot bring it back": """
        state x, y
        control u in [-1, 1]
        disturbance w in [-0.01, 0.01]
        safe x, y in [-1, 1]
        x' = x + 0.1*u
        y' = 1.1*y + w
    """,
    "`distance` stands in the way: it drifts": """
        state distance, v
        control u in [-1, 1]
        safe distance <= 100 and v in [1, 2]
        window distance in [0, 100]
        distance' = distance + 0.1*v
        v' = v + 0.1*u
    """,
}


@pytest.mark.parametrize("words", PLANTS, ids=lambda words: words.split("`")[1])
def test_the_cause_is_named(words):
    result = funnel_of(PLANTS[words])
    assert result.volume == 0 and words in " ".join(result.notes)
