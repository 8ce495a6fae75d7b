"""A chattering law's inputs on a wide enclosure, in exact arithmetic. The helpers run here as plain Python."""

from fractions import Fraction

import numpy as np
import pytest

import dsps
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.numerics.affine.forms import CENTRE, LIMIT, SLACK, USED, add_generator, load_constants, set_interval
from dsps.runtime.numerics.affine.program import FIRST_STATE
from dsps.runtime.numerics.funnel.engine import Funnel
from dsps.runtime.numerics.funnel.inputs import load_inputs


@pytest.mark.parametrize("off", [0, 10**6, 10**11, 10**12, 10**13])
def test_each_state_has_an_allowed_value_within_the_controls_form(off):
    model = dsps.loads(f"state x\ncontrol u in {{{off}, {off + 1}}}\nsafe x in [-9, 9]\nx' = x + u - {off}")
    law = BackupLaw(np.zeros(1), np.array([off + 0.5]), np.ones((1, 1)), np.array([[off - 0.5, off + 1.5]]))
    funnel = Funnel(model, [], np.full(1, 18.0), 1, [law])
    program, work, control = funnel.program, funnel.working_space(), FIRST_STATE + 1
    load_constants(program, work)
    for centre, half in np.random.default_rng(0).uniform([-1.2, 0.6], [1.2, 1.5], (40, 2)):
        work.state[USED], work.state[LIMIT] = program.ball, 10
        set_interval(work, FIRST_STATE, centre, 0.0)
        add_generator(work, FIRST_STATE, half)
        assert load_inputs(program, funnel.course.controls, work, 0)
        columns = list(map(Fraction, work.forms[control, program.ball : work.counts[control]]))
        own, room = sum(columns[:1]), sum(map(abs, columns[1:])) + Fraction(work.values[control, SLACK])
        for side in (-1, 1):
            middle = Fraction(work.values[control, CENTRE]) + side * own
            assert min(abs(middle - off), abs(middle - off - 1)) <= room
