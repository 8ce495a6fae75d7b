"""Vehicles get no false statement, and a fault that is planted in each kind of core is found."""

import shutil

import numpy as np
import pytest
from support import clocks

import dsps
from dsps.runtime.checkers import backups
from dsps.runtime.methods.funnel.cores import convex, settling, stopping
from hunt import files, journeys, run
from hunt.game import state_of
from hunt.meaning import arithmetic
from hunt.models.draft import Case
from hunt.models.generator import SEEDS_OF_A_KIND, generate
from hunt.models.vehicles import FAMILIES
from hunt.trial import Trial

FIRST = 3 * SEEDS_OF_A_KIND
STEERED = "state x, v\ncontrol u in [-1, 1]\nwindow x in [0, 4]\n"
CAR = STEERED + "safe x <= 4 and v in [0, 2]\nx' = x + v/4\nv' = v + u/4\n"
CREEPING = CAR.replace("x + v/4", "x + v/4 + 1e-9")
CLOCK = STEERED + "disturbance w in [-0.1, 0.1]\nsafe x <= 1e9 and v in [0, 2]\nx' = x + 1\nv' = v + (u + w)/4\n"
COARSE = "state x, v\ncontrol u in {-3, 3}\nsafe x in [0, 4] and v in [0, 2]\nx' = x/2 + 1\nv' = v + u\n"


@pytest.fixture(autouse=True)
def _counted_work(monkeypatch):
    clocks.set_clock(monkeypatch, clocks.lenient)


def everywhere(points):
    return np.ones(len(points), dtype=bool)


def past_the_wall(points):
    return points[:, 0] + points[:, 1] ** 2 / 2 > 4 + 1e-12


def driven(text, is_doomed):
    """The trial of a model with x in [0, 4] and v in [0, 2], after its closed loops."""
    case = Case(text, np.array([2.0, 1.0]), np.diag([2.0, 1.0]), family="car", speeds=(1,), is_doomed=is_doomed)
    result = dsps.solve(dsps.loads(text), "funnel", time_limit=2, reach=100)
    with arithmetic.precision():
        trial = Trial(case, 0)
        journeys.check_journeys(trial, result)
    trial.results["funnel"] = result
    return trial


def kinds(trial):
    return {finding.kind for finding in trial.findings}


def changing_stops(patch, change):
    real = stopping.stopping_set
    patch.setattr(stopping, "stopping_set", lambda *given: change(real(*given)))


def forget_travel(patch):
    changing_stops(patch, lambda own: own._replace(travels=own.travels * [[0], [1]]))


def reverse_drift(patch):
    changing_stops(patch, lambda own: own._replace(drift_rates=[-rate for rate in own.drift_rates]))


def take_drift_for_kept(patch):
    real = settling.SettlingCore.targets

    def targets(core, *given):
        (hold,) = real(core, *given)
        return [hold._replace(roles=np.where(hold.roles == settling.DRIFTS, settling.IS_KEPT, hold.roles))]

    patch.setattr(settling.SettlingCore, "targets", targets)


def forget_rounding(patch):
    patch.setattr(backups.BackupLaw, "errors", lambda law, _: np.zeros(len(law.input)))


def free_the_clock(patch):
    patch.setattr(convex, "free_axes", lambda _: [0])
    patch.setattr("dsps.runtime.methods.funnel.first_cores.free_axes", lambda _: [0])


FAULTS = [
    (forget_travel, CAR, past_the_wall),
    (reverse_drift, CREEPING, everywhere),
    (take_drift_for_kept, CLOCK, everywhere),
    (forget_rounding, COARSE, everywhere),
    (free_the_clock, CLOCK, everywhere),
]


@pytest.mark.parametrize(
    "seed", [FIRST + 6, *(pytest.param(FIRST + seed, marks=pytest.mark.thorough) for seed in (1, 2, 3, 7, 8, 14, 15))]
)
def test_a_random_vehicle_gets_no_false_statement(seed):
    trial = run.hunt(seed)
    assert [finding for finding in trial.findings if not finding.is_doubt] == [], trial.case.text


@pytest.mark.parametrize(("plant", "text", "is_doomed"), FAULTS, ids=[fault[0].__name__ for fault in FAULTS])
def test_a_fault_in_a_core_is_found(monkeypatch, plant, text, is_doomed):
    plant(monkeypatch)
    assert "false proof" in kinds(driven(text, is_doomed))


@pytest.mark.thorough
@pytest.mark.parametrize(("text", "is_doomed"), dict.fromkeys(fault[1:] for fault in FAULTS))
def test_without_the_fault_nothing_is_found(text, is_doomed):
    assert driven(text, is_doomed).findings == []


@pytest.mark.thorough
def test_a_closed_loop_finds_a_fault_that_no_closed_form_names(monkeypatch):
    forget_travel(monkeypatch)
    assert {"false proof", "refused"} & kinds(driven(CAR, lambda points: ~everywhere(points)))


@pytest.mark.thorough
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_c_that_gives_other_inputs_is_found(monkeypatch, tmp_path):
    trial, real_export = driven(CAR, past_the_wall), dsps.export
    files.check_c(trial, trial.results["funnel"], tmp_path / "own.c")
    assert trial.findings == []
    weaker = driven(CAR.replace("[-1, 1]", "[-0.9, 1]"), past_the_wall).results["funnel"]
    monkeypatch.setattr(dsps, "export", lambda _, path: real_export(weaker, path))
    files.check_c(trial, trial.results["funnel"], tmp_path / "other.c")
    assert kinds(trial) == {"C disagrees"}


def test_the_oracle_ignores_a_backup():
    with arithmetic.precision():
        trials = [
            Trial(Case(CAR + backup, np.ones(2), np.eye(2)), 0) for backup in ("", "backup { u = 9 + sqrt(-1 - v) }")
        ]
        steps = [[each.game.successors(state_of([1, 1]), u) for u in each.game.controls] for each in trials]
    assert steps[0] == steps[1]
    assert len(steps[0]) > 1
    assert np.array_equal(trials[0].safe_points, trials[1].safe_points)


def test_the_vehicles_cover_each_sort():
    cases = [generate(FIRST + seed) for seed in range(200)]
    assert {case.family for case in cases} == {family.__name__ for family in FAMILIES}
    for word in ("backup", "window", "der(", "by euler", "periodic", "clip(", "exp(w", "when S ==", " in {", "(1e6)"):
        assert 0 < sum(word in case.text for case in cases) < len(cases), word
    assert 20 < sum(case.is_doomed(case.centre[None])[0] for case in cases) < 120
