import pickle
from dataclasses import replace

import pytest

import dsps
from dsps.compiler.targets.listing import model_data, model_text

CAR = "state x, v\ncontrol a in [-2, 2], s in {-1, 1}\nsafe x, v in [-1, 1]\nx' = x + v/10\nv' = v + a/10 + s/100\n"
VECTORS = "state x[2]\ncontrol u[2] in [-9, 9]\nparam K = [1, 2; 3, 4]\nsafe x in [-1, 1]\nx' = x + u\n"


def inputs_at(model, *state):
    point = dict(zip(model.safe.symbols, state, strict=True))
    return [[float(value.subs(point)) for value in backup.inputs] for backup in model.backups]


@pytest.mark.parametrize(
    "text",
    [
        "backup stop { a = -3*v; s = x }",
        "backup stop\n{\n  s = x  # first\n\n  a = -3*\n v\n}",
        "BACKUP{[a; s] = [-3*v; x]}",
        "param k = 3\nlet pull = k*v\nbackup backup { [s, a] = [x -pull] }",
    ],
)
def test_inputs_come_in_the_order_of_the_controls(text):
    model = dsps.loads(CAR + text)
    assert inputs_at(model, 5, 7) == [[-21, 5]]
    assert dsps.loads(model_text(model)) == model != dsps.loads(CAR)


def test_vectors_and_several_backups():
    model = dsps.loads(VECTORS + "backup pd { u = -K*x }\nbackup { u[2] = 1; u[1] = x[2] }\nbackup { u = [1; -2] }")
    assert inputs_at(model, 1, 10) == [[-21, -43], [10, 1], [1, -2]]
    assert [backup["name"] for backup in model_data(model)["backups"]] == ["pd", None, None]
    assert dsps.loads(model_text(model)) == model


def test_feedback_is_put_in():
    model = dsps.loads(VECTORS + "feedback u[1] = -x[1]\nbackup { u[2] = 2*u[1] }")
    assert inputs_at(model, 3, 0) == [[-6]]


def test_lqr_is_that_of_the_same_feedback():
    plant = CAR.replace("{-1, 1}", "[-1, 1]")
    closed = dsps.loads(plant + "feedback s = -x\nfeedback a = lqr(1, 1)")
    model = dsps.loads(plant + "backup { a = lqr(1, 1); s = -x }")
    assert model.backups[0].inputs == tuple(closed.plant.laws[control.symbol] for control in model.control_variables)
    assert pickle.loads(pickle.dumps(model)) == model


def test_a_backup_changes_nothing_else():
    model = dsps.loads(CAR + "let far = log(x)\nbackup { a = 100/v; s = far + sqrt(v) }")
    assert replace(model, backups=()) == dsps.loads(CAR)
    assert not model.warnings and not model.partial_conditions


@pytest.mark.parametrize(
    "text",
    [
        "state NAME\nsafe NAME in [0, 1]\nNAME' = NAME/2",
        "state NAME[2]\nsafe NAME in [0, 1]\nNAME[1]' = 0\nNAME[2]' = NAME[1]",
        "state x\nparam NAME = 1\nmode NAME when x <= NAME { x' = 0 }\nmode b otherwise { x' = NAME }",
        "state x\ncontrol NAME[2] in [0, 1]\nx' = NAME[1]\nbackup { NAME[1] = x; NAME[2] = 0 }",
        "state x\ncontrol NAME in {0, 1}\nx' = NAME\nbackup { NAME = x }",
    ],
)
@pytest.mark.parametrize("name", ["backup", "period"])
def test_the_word_is_not_reserved(text, name):
    named, plain = (model_text(dsps.loads(text.replace("NAME", word))) for word in (name, "other_name"))
    assert named == plain.replace("other_name", name)
