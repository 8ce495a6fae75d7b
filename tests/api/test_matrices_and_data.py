import json
import pickle
import shutil
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse

import dsps
from dsps.compiler import compile_kernels
from dsps.compiler.reductions import lqr

A, B = np.array([[0, 1], [-2, -0.3]]), np.array([[0], [1.5]])
TEXT = """state x[2]
control u in [-1, 1]
param A = eye(2), B = [0; 0], r = 1
safe x in [-1, 1]
x' = A*x + B*u
feedback u = lqr(1, r)
"""
STEP = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def step_of(model):
    return np.array(compile_kernels(model).updates[0](*np.eye(len(model.variables)))[1:])


@pytest.mark.parametrize("kind", [control.ss, scipy.signal.StateSpace])
def test_from_statespace(kind):
    sampled = control.c2d(control.ss(A, B, np.eye(2), 0), 0.2)
    continuous = kind(A, B, np.eye(2), 0 * B)
    discrete = kind(sampled.A, sampled.B, np.eye(2), 0 * B, dt=0.2)
    for system, period in ((continuous, 0.2), (discrete, None), (discrete, 0.2)):
        model = dsps.from_statespace(system, period=period, control=(-1, 1), safe=(-1, 1))
        assert step_of(model) == pytest.approx(np.c_[sampled.A, sampled.B], abs=1e-14)
    for system, period, cause in (
        (continuous, None, "needs `period`"),
        (discrete, 0.1, "sampled already"),
        (A, 1, "StateSpace"),
    ):
        with pytest.raises(dsps.InputError, match=cause):
            dsps.from_statespace(system, period=period, control=(-1, 1))


def test_a_systems_own_names_are_kept():
    system = control.ss(A, B, np.eye(2), 0, states=["p", "v"])
    assert dsps.from_statespace(system, period=1, feedback=[-1, -1]).state_names == ("p", "v")


def test_from_matrices_with_feedback_and_open_sets():
    gain, sampled = np.array([[-0.5, -1]]), control.c2d(control.ss(A, B, np.eye(2), 0), 0.2)
    model = dsps.from_matrices(A, B, period=0.2, feedback=gain, safe=([-1, -np.inf], [np.inf, np.inf]))
    assert step_of(model) == pytest.approx(sampled.A + sampled.B @ gain, abs=1e-14)
    assert model.safe.limits == ((-1, np.inf), (-np.inf, np.inf)) and not model.controls
    assert len(dsps.from_matrices(A, B, feedback=gain, control=(-1, 1)).safe.constraints) == 2
    assert len(dsps.from_matrices(A, safe=(np.eye(2), [1, np.inf])).safe.constraints) == 1
    with pytest.raises(dsps.ModelError, match="no safe set"):
        dsps.solve(dsps.from_matrices(A))
    for wrong in ({"feedback": gain}, {"B": B, "feedback": [1, 2, 3]}, {"period": 0}, {"period": "1\nsafe"}):
        with pytest.raises(dsps.InputError):
            dsps.from_matrices(A, **wrong)


WRITERS = {
    "plain.npz": lambda path, **arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, A, B: np.savez_compressed(path, A=np.asfortranarray(A), B=B.ravel(), other=[print]),
    "v5.mat": lambda path, **arrays: scipy.io.savemat(path, {**arrays, "title": "a text", "log": np.zeros(10**5)}),
    "v4.mat": lambda path, **arrays: scipy.io.savemat(path, arrays, format="4"),
    "sparse.MAT": lambda path, A, B: scipy.io.savemat(
        path, {"A": scipy.sparse.csc_array(A), "B": B}, False, do_compression=True
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_data_however_it_was_saved(name, tmp_path):
    WRITERS[name](tmp_path / name, A=STEP[0], B=STEP[1])
    typed = dsps.loads(TEXT, {"A": "[1 0.1; 0 1]", "B": "[0.005; 0.1]", "r": 2})
    assert dsps.loads(TEXT, {"r": 2}, data=tmp_path / name) == typed


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("a data file was unpickled",)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: np.savez(path, A=np.array([Bomb()], dtype=object)), "`A` is not a number"),
        (lambda path: path.write_bytes(pickle.dumps(Bomb()) * 9), "not a .mat or .npz"),
        (lambda path: path.write_bytes(b""), "not a .mat or .npz"),
        (lambda path: path.write_bytes(b"PK\x03\x04 cut short"), "damaged"),
        (lambda path: path.write_bytes(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM"), "damaged"),
        (lambda path: np.savez_compressed(path, A=np.zeros((2000, 2000), "i1")), "2000 by 2000, and the limits"),
        (lambda path: np.savez(path, A=np.eye(2) * 1j), "real numbers"),
        (lambda path: np.savez(path, A=[[np.nan]]), "real numbers"),
        (lambda path: np.savez(path, A=np.zeros((2, 2, 2))), "not a number, a vector or a matrix"),
        (lambda path: np.savez(path, a=1), "it has a, and the params are A, B, r"),
        (lambda path: scipy.io.savemat(path, {"A": {"field": 1}}, False), "`A` is not a number"),
    ],
)
def test_bad_data_names_the_cause(write, cause, tmp_path):
    write(path := tmp_path / "data.npz")
    with pytest.raises(dsps.InputError, match=cause):
        dsps.loads(TEXT, data=path)


def test_a_result_holds_its_data_and_its_gain(cli, monkeypatch):
    Path("m.dsps").write_text(TEXT)
    np.savez("data.npz", A=STEP[0], B=STEP[1])
    assert "would be lost" in cli("run", "m.dsps", "--data", "data.npz", "--out", "data.npz", status=2).stderr
    words = ("--data", "data.npz", "--set", "B=[0.005; 0.2]", "--out", "r.npz", "--json")
    printed = json.loads(cli("run", "m.dsps", *words, "--plot", "p.png", "--axes", "x[2],x[1]").stdout)
    assert printed["states"] == ["x[1]", "x[2]"] and printed["maximal"]
    Path("elsewhere").mkdir()
    shutil.move("r.npz", "elsewhere")
    monkeypatch.chdir("elsewhere")
    monkeypatch.delattr(lqr, "design")
    result = dsps.load_result("r.npz")
    assert result.verify() and result.to_dict() == printed
    assert pickle.loads(pickle.dumps(result.model)) == result.model
    assert "cannot change a saved result" in cli("verify", "r.npz", "--data", "../data.npz", status=2).stderr
