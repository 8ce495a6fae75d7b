"""Brackets that can be read in two ways, and the results that were saved for the other reading."""

import json
import re

import numpy as np
import pytest

import dsps
from dsps.dsl.syntax.parser import first_edition_spelled_out

SIGNED_ROW = "state x[2]\ndisturbance w in [-1, 1]\nparam E = [0.3\n  - 0.3]\nsafe -1 <= x <= 1\nx' = 0.9*x + E*w"
EVEN = np.random.default_rng(0).normal(size=(2, 12))


def times(pasted, shape):
    rows, columns = shape
    return dsps.loads(f"state x[{rows}], y[{columns}]\nparam A = {pasted}\nx' = A*y\ny' = y")


@pytest.mark.parametrize(
    ("pasted", "meant", "said", "before"),
    [
        ("[0.3\n - 0.3]", [[0.3], [-0.3]], "new row", [[0]]),
        ("[1 2 # first\n\n + 3 4\n − 5 6]", [[1, 2], [3, 4], [-5, 6]], "new row", [[1, 5, -1, 6]]),
        ("[1\n -2]", [[1], [-2]], None, None),
        ("[1 -\n 2]", [[-1]], None, None),
        ("[1 ...\n - 2]", [[-1]], None, None),
        ("[1\n - 2;\n 3]", [[-1], [3]], "going on", None),
        ("[1\n + 2, 4]", [[3, 4]], "going on", None),
        ("[\n 1.0e-03 *\n\n 1 2\n -3 4\n]", [[0.001, 0.002], [-0.003, 0.004]], None, [[0.001, 2], [-3, 4]]),
        ("[1.0e+02 * 1 2]", [[100, 2]], "only the entry", None),
        ("[5 *\n 1 2]", [[5, 2]], "only the entry", None),
        ("[5*1 2]", [[5, 2]], None, None),
        ("np.array([[1, 2,],\n [3, 4],\n])", [[1, 2], [3, 4]], None, None),
        ("array([[1., 2.]],\n dtype=float32)", [[1, 2]], None, None),
        ("[[1 2\n 3 4]\n [5 6\n 7 8]]", [[1, 2], [3, 4], [5, 6], [7, 8]], "new row", None),
        ("[[1 2]\n ...\n [7 8]]", [[1, 2], [7, 8]], "leaves out", None),
        (str(EVEN), EVEN.round(8).tolist(), "numpy wrapped", EVEN.round(8).reshape(4, 6).tolist()),
    ],
)
def test_which_reading_is_taken(pasted, meant, said, before):
    model = times(pasted, np.shape(meant))
    assert model == times(meant, np.shape(meant))
    assert [said in warning.message for warning in model.warnings] == [True] * bool(said)
    earlier = before or meant
    assert times(first_edition_spelled_out(pasted), np.shape(earlier)) == times(earlier, np.shape(earlier))


@pytest.mark.parametrize("shape", [(7, 7), (1, 9), (3, 20), (8, 8)])
@pytest.mark.parametrize("scales", [(1, 1), (1e-7, 1e3)])
def test_what_numpy_prints(shape, scales):
    matrix = np.random.default_rng(1).normal(size=shape) * np.resize(scales, shape)
    for printed in (str(matrix), repr(matrix)):
        entries = np.array(re.findall(r"-?\d[\d.e+-]*", printed), dtype=float).reshape(shape)
        assert times(printed, shape) == times(entries.tolist(), shape)


def test_a_factor_among_the_rows_is_refused():
    with pytest.raises(dsps.ModelError, match="which rows"):
        times(pasted := "[1 2\n 1.0e-03 *\n 3 4]", (2, 2))
    assert times(first_edition_spelled_out(pasted), (2, 2)) == times("[1 2; 0.003 4]", (2, 2))


def test_a_reading_is_told_with_the_error_that_it_causes_and_in_an_override():
    with pytest.raises(dsps.ModelError, match="read as a new row"):
        dsps.loads("state x\nx' = [x\n + 1]")
    (warning,) = dsps.loads("state x[2]\nparam E = 0\nx' = E", {"E": "[1\n - 1]"}).warnings
    assert warning.filename == "<param E>"


def test_a_name_that_is_declared_twice_is_only_that():
    with pytest.raises(dsps.ModelError, match="already a state"):
        dsps.loads("state w\ndisturbance w where w in [-0.1, 0.1]\nsafe w in [-1, 1]\nw' = 0.5*w")


def test_a_signed_row_counts():
    assert dsps.solve(dsps.loads(SIGNED_ROW)).volume == 0


@pytest.mark.parametrize(
    ("text", "params"),
    [
        (SIGNED_ROW, {}),
        (SIGNED_ROW.replace("[0.3\n  - 0.3]", "max([0, 0.3 -0.3])"), {}),
        (SIGNED_ROW.replace("[0.3\n  - 0.3]", "1"), {"E": "[0.3\n - 0.3]"}),
    ],
)
def test_an_earlier_result_stays_with_the_model_that_it_was_proved_for(text, params, tmp_path):
    proved = dsps.solve(dsps.loads(SIGNED_ROW.replace("[0.3\n  - 0.3]", "0")))
    proved.save(path := tmp_path / "r.npz")
    entries = dict(np.load(path))
    header = {**json.loads(entries["header"].item()), "params": params}
    del header["edition"]
    np.savez(path, **{**entries, "model_text": text, "header": json.dumps(header).encode()})
    with pytest.warns(UserWarning, match="may not be for the model that was meant"):
        loaded = dsps.load_result(path)
    assert loaded.model == proved.model and loaded.verify() and "earlier dsps" in loaded.warnings[0]
    loaded.save(path)
    again = dsps.load_result(path)
    assert again.model == proved.model and again.warnings == loaded.warnings
