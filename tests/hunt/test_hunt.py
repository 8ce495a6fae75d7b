"""A slice of the hunt finds nothing, and each check finds a fault that is planted for it."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dsps
from dsps.runtime.checkers import modulo
from dsps.runtime.results import result as results
from hunt import agreement, claims, run, states
from hunt.meaning import arithmetic
from hunt.models.draft import Case
from hunt.models.generator import SEEDS_OF_A_KIND, generate
from hunt.trial import Trial

SLICE = [
    *range(24),
    *(SEEDS_OF_A_KIND + seed for seed in (1, 2, 5, 7, 8, 20, 62)),
    *(2 * SEEDS_OF_A_KIND + seed for seed in (0, 5, 6)),
]
LINE = "state x\nsafe x in [-1, 1]\n"
HALVING = LINE + "x' = x/2"
SQUARING = LINE + "x' = 2*x^2"  # keeps [-1/2, 1/2]
STEERED = LINE + "control u in [-0.5, 0.5]\nx' = 2*x + u"  # so does this
SHAKEN = LINE + "disturbance w in [-0.05, 0.05]\nx' = 2*x^2 + w"
FLOWING = LINE + "period 0.5\nder(x) = 2*x^2 - x"
ONE_END_SAFE = "state x\nperiodic x in [-1, 1]\nsafe x >= -0.5\nx' = x/2"
ROOT_IN_DISTURBANCE = (
    LINE + "let r = sqrt(1 - p^2 - q^2)\ndisturbance p, q in [-1, 1] where p^2 + q^2/2 + r^2 <= 1.01\nx' = x/2 + q"
)


@pytest.fixture(scope="module", autouse=True)
def _kernels():
    run.warm_up()


def case_of(text):
    return Case(text, np.zeros(1), np.eye(1))


def solved(text, method="pave"):
    settings = {"pave": {"gap": 0.01}, "sos": {"degree": 2}, "funnel": {"reach": 300}}
    return dsps.solve(dsps.loads(text), method, time_limit=run.PATIENCE, **settings.get(method, {}))


def new_trial(text, *others):
    with arithmetic.precision():
        trial = Trial(case_of(text), 0)
    trial.model, trial.results = dsps.loads(text), {other.method: other for other in others}
    trial.time_limit = run.PATIENCE
    return trial


def kinds(text, result, *others):
    """What the checks find in `result`, taken as an answer for `text`."""
    trial = new_trial(text, *others, result)
    run.check(trial, result)
    return {finding.kind for finding in trial.findings}


@pytest.mark.parametrize("seed", SLICE)
def test_a_random_model_gets_no_false_statement(seed):
    trial = run.hunt(seed)
    assert [finding for finding in trial.findings if not finding.is_doubt] == [], trial.case.text


@pytest.mark.parametrize("method", run.METHODS)
def test_a_right_result_passes_every_check(method):
    trial = run.hunt(0, case_of(LINE + "disturbance w in [-0.1, 0.1]\nx' = -0.8*x + w"), [method], is_patient=True)
    assert trial.findings == []
    assert trial.results[method].volume > 1
    assert trial.counts["verified"] == 1


@pytest.mark.parametrize(
    ("answered", "method", "truth", "kind"),
    [
        (HALVING, "pave", ROOT_IN_DISTURBANCE, "false proof"),
        (HALVING, "pave", LINE + "x' = x/2 + 0*log(x + 1)", "false proof"),  # at one state only
        (HALVING, "polytope", LINE + "x' = (1 + 1e-15)*x", "false proof"),
        (HALVING, "sos", LINE + "mode a { x' = x/2 }\nmode b when x > 0.3 { x' = 4*x }", "false proof"),
        (SQUARING, "pave", LINE + "x' = 2.2*x^2", "not invariant"),
        (STEERED, "polytope", STEERED.replace("0.5", "0.4"), "bad input"),
        (STEERED, "pave", STEERED.replace("+ u", "+ 0.9*u"), "not invariant"),
        (LINE + "x' = x + 1", "pave", LINE + "x' = 0.5 + 3*(sqrt(x - 0.01)^2 - x)", "false empty"),
        (LINE + "x' = x + 1", "pave", LINE + "x' = 2*x", "false empty"),  # the origin alone stays
        (SQUARING, "pave", LINE + "disturbance w in [0, 0.01]\nx' = 0.7 + x/9 + w", "false outside"),
        (SQUARING, "pave", LINE + "x' = x^2/2", "false outside?"),
        (STEERED, "polytope", LINE + "control u in [-0.5, 0.5]\nx' = 1.5*x + u", "false outside"),
        (SHAKEN, "funnel", SHAKEN.replace("0.05]", "0.05001]"), "false proof"),  # after some 20 steps
        (FLOWING, "funnel", FLOWING.replace("2*", "2.0001*"), "false proof"),
        (SQUARING, "funnel", LINE + "x' = 1.9*x^2", "false outside?"),
        (STEERED, "funnel", STEERED.replace("+ u", "+ 0.99*u"), "refused"),
        (STEERED, "funnel", STEERED.replace("0.5", "0.499"), "bad input"),
    ],
)
def test_the_answer_to_another_model_is_caught(answered, method, truth, kind):
    result = solved(answered, method)
    assert kinds(answered, result) == set()
    assert kind in kinds(truth, result)


@pytest.mark.parametrize(
    ("planted", "kind"),
    [
        ({"notes": ["The maximal set is provably empty."]}, "false empty"),
        ({"warnings": ["The set is empty: almost every state leaves."]}, "false empty"),
        ({"notes": ["The maximal set's volume is at most 0.9."]}, "false figure"),
        ({"notes": ["This lies a little inside the maximal set."], "outer_volume": 1.4}, "not a little"),
        ({"volume": 0.7}, "wrong volume"),
        ({"outer_volume": 0.9}, "wrong volume"),
        ({"safe_volume": 1.2}, "wrong volume"),
        ({"stopped_by": "time_limit"}, "silent stop"),
        ({"inner": np.array([[[-0.6, 0.6]]])}, "verify disagrees"),
    ],
)
def test_a_planted_statement_is_caught(planted, kind):
    assert kind in kinds(SQUARING, replace(solved(SQUARING), **planted))


def kinds_of(check, text, result):
    trial = new_trial(text, result)
    trial.case = trial.case._replace(has_root_at_rest="sqrt" in text)
    with arithmetic.precision():
        check(trial, result)
    return {finding.kind for finding in trial.findings}


def test_the_two_ends_of_a_range_must_get_one_answer(monkeypatch):
    def upper_end_apart(model, rows):
        return tuple(np.where(rows == 1, rows, side) for side in modulo.read_modulo(model, rows))

    result = solved(ONE_END_SAFE)
    assert kinds_of(agreement.check_agreement, ONE_END_SAFE, result) == set()
    monkeypatch.setattr(results, "read_modulo", upper_end_apart)
    found = kinds_of(agreement.check_agreement, ONE_END_SAFE, result)
    assert found == {"two answers", "a turn apart", "simulate disagrees", "start disagrees"}


def test_a_state_of_the_set_at_a_root_of_0_must_get_an_input(monkeypatch):
    text = STEERED + "\nsafe sqrt(x^2) <= 3"
    result, real_filter = solved(text), results.Result.filter
    assert kinds_of(agreement.check_agreement, text, result) == set()
    monkeypatch.setattr(
        results.Result, "filter", lambda own, x, *rest, **more: real_filter(own, x + 9 * (x == 0), *rest, **more)
    )
    assert kinds_of(agreement.check_agreement, text, result) == {"two answers"}


def test_only_a_run_that_was_cut_short_may_give_the_volume_of_a_part():
    result = solved(SQUARING, "funnel")
    part = replace(result, volume=0.1, volume_error=1e-9, warnings=["The volume is that of its explicit part alone."])
    assert kinds_of(claims.check_volumes, SQUARING, result) == set()
    assert kinds_of(claims.check_volumes, SQUARING, part) == {"wrong volume"}
    assert kinds_of(claims.check_volumes, SQUARING, replace(part, stopped_by="interrupt")) == set()


def test_the_volume_of_a_small_set_is_sampled_close_to_it():
    text = LINE + "x' = 200*x^2"  # keeps [-0.005, 0.005]
    result = solved(text, "funnel")
    assert kinds_of(claims.check_volumes, text, result) == set()
    assert kinds_of(claims.check_volumes, text, replace(result, volume=0.003, volume_error=0.0)) == {"wrong volume"}


@pytest.mark.parametrize(
    ("case", "start"),
    [
        (case_of(LINE + "period 0.1\ncontrol u in [-1, 1]\nder(x) = 0.4*x + 0.1*u"), [0.26]),  # each step is dear
        (generate(40009), [-0.3465]),  # through a bottleneck
        (generate(10702), [-0.8994, 0.391]),  # to and fro
        (generate(10156), [0.6435]),  # past a pole
        (generate(10357), [-0.595]),  # by a disturbance within its range
        (generate(40361), [2.4025306e-8, 6.60816e-31]),  # by the right corners of a polytope, in turn
    ],
)
def test_an_escape_that_is_hard_to_find_leaves_no_doubt(case, start):
    with arithmetic.precision():
        trial = Trial(case, 0)
        assert states.long_escape(trial, np.array(start))
        states.check_lost(trial, "pave", "false outside", claims._nowhere, np.array([start]), trial.landmarks[:0])
    assert trial.findings == []


def test_a_state_that_a_control_can_hold_has_no_escape():
    with arithmetic.precision():
        assert states.long_escape(new_trial(STEERED), np.array([0.45])) is None


def test_runs_that_are_said_to_converge_must_slow_down():
    said = replace(solved(HALVING, "funnel"), converges=True)
    assert "no convergence" in kinds(LINE + "x' = -x", said)
    assert "no convergence" not in kinds(LINE + "x' = -0.9999*x", said)


def test_unstable_is_judged_by_exact_eigenvalues():
    said = replace(solved(HALVING), warnings=["The model is unstable, with an eigenvalue of size 1.00363."])
    assert "false unstable" in kinds(LINE + "x' = -x", said)
    assert "false unstable" not in kinds(LINE + "x' = (1 + 1e-20)*x", said)


def test_a_set_that_is_tiny_beside_its_box_is_not_empty():
    said = replace(solved(LINE + "x' = x + 1", "polytope"), notes=[], warnings=["The set is empty: almost all leave."])
    assert "false empty" in kinds(LINE + "x' = -0.999999*x + 1.999998", said)
    assert "false empty" not in kinds(LINE + "x' = -0.999999*x + 2", said)


def test_a_set_that_is_not_maximal_is_caught():
    said = replace(solved(SQUARING), notes=["This is the maximal set."])
    assert "false maximal" in kinds(HALVING, said, solved(HALVING, "polytope"))


def test_a_wrong_estimate_must_warn():
    estimate, proved = solved(HALVING, "vi"), solved(SQUARING)
    assert "silent estimate" in kinds(SQUARING, estimate, proved)
    assert "silent estimate" not in kinds(SQUARING, replace(estimate, warnings=["The estimate is too large."]), proved)


def test_advice_must_name_a_method_that_takes_the_model():
    trial = new_trial(SQUARING)
    run.check_advice(trial, "pave", ["Try a smaller `gap`, or --method sos."])
    assert trial.findings == []
    run.check_advice(trial, "pave", ["Try --method sos or polytope."])
    assert [finding.kind for finding in trial.findings] == ["bad advice"]


def test_a_wrong_export_is_caught(monkeypatch):
    def export(result, path):
        if path.suffix == ".c":
            path.write_text("double bound = inf;")
            return
        real_export(result, path)
        data = json.loads(path.read_text())
        path.write_text(json.dumps(data | {"b": [offset * (1 + 1e-15) for offset in data["b"]]}))

    real_export = dsps.export
    monkeypatch.setattr(dsps, "export", export)
    monkeypatch.setattr(run.files, "COMPILED_SHARE", 1)
    found = kinds(STEERED, solved(STEERED, "polytope"))
    assert found == ({"wrong export", "C does not compile"} if shutil.which("cc") else {"wrong export"})


def test_an_export_that_is_not_json_is_caught(monkeypatch):
    monkeypatch.setattr(dsps, "export", lambda _, path: path.write_text('{"gap": Infinity}'))
    assert kinds(SQUARING, solved(SQUARING)) == {"not JSON"}


def test_a_crash_is_a_finding(monkeypatch):
    monkeypatch.setattr(dsps, "solve", lambda *_, **__: np.linalg.inv([[0.0]]))
    assert [finding.kind for finding in run.hunt(0, case_of(HALVING), ["pave"]).findings] == ["crash"]


@pytest.mark.thorough
def test_the_script_resumes_from_its_log(tmp_path):
    earlier = {"seed": 1, "counts": {"models": 1}, "findings": [["planted", "pave", "here", False]], "seconds": 0}
    log = tmp_path / "hunt.log"
    log.write_text(json.dumps(earlier) + '\n{"seed": 2, "cou')
    script = Path(__file__).parents[2] / "benchmarks" / "hunt.py"
    outcome = subprocess.run(
        [sys.executable, script, "2", "--first", "1", "--log", log, "--timeout", str(run.PATIENCE)],
        capture_output=True,
        text=True,
        check=False,
    )
    assert outcome.returncode == 1, outcome.stderr
    assert "seed 1: FINDING, planted" in outcome.stdout
    assert "system seed_1" in outcome.stdout
    assert "2  models" in outcome.stdout
    assert [json.loads(line)["seed"] for line in log.read_text().splitlines()] == [1, 2]
