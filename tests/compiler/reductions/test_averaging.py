import itertools

import pytest
import sympy

import dsps
from dsps.compiler.reductions.averaging import averaged

HEAD = "state x\ncontrol a in {0, 1}\ncontrol b in {-1, 2}\ncontrol c in {1, 2, 3}\nsafe x in [-1, 1]\n"


def test_at_the_controls_own_values_it_is_the_plant():
    model = dsps.loads(HEAD + "mode p when a == 1 and b == 2 { x' = x^2 + b*c }\nmode q otherwise { x' = x/3 - a }")
    (mode,), x = averaged(model).modes, sympy.Rational(2, 7)
    for a, b, c in itertools.product((0, 1), (-1, 2), (1, 3)):
        found = mode.updates[0].subs(dict(zip(model.symbols, (x, a, b, c), strict=True)))
        assert found == (x**2 + b * c if (a, b) == (1, 2) else x / 3 - a)


@pytest.mark.parametrize(
    "modes",
    [
        "x' = x/2 + a",
        "mode p when a == 1 and x > 0 { x' = x }\nmode q otherwise { x' = 0 }",
        "mode p when c == 1 { x' = x }\nmode q otherwise { x' = 0 }",
        "mode p when a == 1 { x' = x }\nmode q { x' = 0 }",
        "mode p when a == 1 { x' = sqrt(x) }\nmode q otherwise { x' = 0 }",
    ],
)
def test_a_plant_is_not_averaged_unless_its_switches_alone_pick_one_defined_mode(modes):
    assert averaged(dsps.loads(HEAD + modes)) is None
