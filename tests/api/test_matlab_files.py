"""`.mat` files as MATLAB users save them, and what a run says of one."""

import io
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support.models import ROOT

import dsps

TEXT = "state x[2]\nparam A = eye(2), wmax = 0.01\ndisturbance w[2] in [-wmax, wmax]\nsafe -1 <= x <= 1\nx' = A*x + w"
A = np.array([[0.5, 0.1], [0, 0.25]])


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def an_object(name):
    """Of the class `ss`: an array of the opaque class, with no dimensions, around a handle."""
    scipy.io.savemat(handle := io.BytesIO(), {"h": np.array([[0xDD000000], [2], [1], [1], [1], [1]], "u4")})
    texts = b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"ss"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + handle.getvalue()[128:])


def as_v7(path, variables, objects=("sys", "title")):
    scipy.io.savemat(stream := io.BytesIO(), variables, do_compression=True)
    path.write_bytes(stream.getvalue()[:128] + b"".join(map(an_object, objects)) + stream.getvalue()[128:])


def as_v73(path, variables, objects=("sys", "title")):
    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, part in value.items():
                write(node, field, part)
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.update({"data": value.data, "ir": value.indices.astype("u8"), "jc": value.indptr.astype("u8")})
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        else:
            kind = "char" if isinstance(value, str) else "double"
            node = group.create_dataset(name, data=np.atleast_2d(list(value.encode()) if kind == "char" else value).T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in {**variables, "#refs#": {"wmax": 9.0}}.items():
            write(file, name, value)
        for name in objects:
            file.create_dataset(name, data=np.ones((1, 6), "u4")).attrs.update(
                {"MATLAB_class": np.bytes_("ss"), "MATLAB_object_decode": 3}
            )
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[as_v7, as_v73])
def loaded(request, tmp_path):
    def load(variables, params=None, **options):
        request.param(tmp_path / "d.mat", variables, **options)
        return dsps.loads(TEXT, params, data=tmp_path / "d.mat")

    return load


@pytest.mark.parametrize(
    ("variables", "said"),
    [
        ({"A": A, "wmax": 0.6, "log": np.zeros((600, 3))}, "`A`, `wmax`"),
        ({"A": scipy.sparse.csc_array(A), "p": {"name": "cart", "noise": {"wmax": 0.6}}}, "`A`, `p.noise.wmax`"),
        ({"p": {"A": A, "wmax": 0.6}, "q": {"A": A, "wmax": "text"}}, "`p.A`, `p.wmax`"),
    ],
)
def test_arrays_beside_objects_and_in_structs(loaded, variables, said):
    model = loaded(variables)
    assert model == dsps.loads(TEXT, {"A": A, "wmax": 0.6}) and not model.warnings
    assert model.notes[0].endswith(f"d.mat sets {said}.")


@pytest.mark.parametrize(
    ("others", "wmax", "said"),
    [
        ({"wMax": 0.6}, 0.01, "does not set `wmax`; it has `wMax`"),
        ({"p": {"w_max": 0.6}}, 0.01, "it has `p.w_max`"),
        ({"wMax": 0.6, "p": {"wmax": 0.5}}, 0.5, "sets `A`, `p.wmax`; it has `wMax`"),
        ({"wmax": 0.6, "p": {"wmax": 0.5}}, 0.6, "differ, and `wmax` is taken"),
        ({"p": {"wmax": 0.6}, "q": {"wmax": 0.5}}, 0.01, "differ, and none is taken"),
        ({"p": {"wmax": "text"}}, 0.01, "`p.wmax` is no real matrix"),
    ],
)
def test_a_doubt_is_named(loaded, others, wmax, said):
    with pytest.warns(UserWarning, match=said):
        model = loaded({"A": A, **others})
    assert model == dsps.loads(TEXT, {"A": A, "wmax": wmax}) and said in model.warnings[0].sentence
    assert not loaded({"A": A, **others}, {"wmax": 1}).warnings


def test_an_object_is_no_matrix(loaded):
    with pytest.raises(dsps.InputError, match=r"it has sys, title, .*ssdata"):
        loaded({})
    with pytest.raises(dsps.InputError, match="`A` is not a number"):
        loaded({"wmax": 1.0}, objects=["A"])


def test_each_command_says_what_the_file_set(cli):
    Path("m.dsps").write_text(TEXT)
    as_v7(Path("some.mat"), {"A": A})
    as_v7(Path("all.mat"), {"A": A, "wmax": 0.1})
    for command in (["check"], ["run"], ["verify", "--candidate", "-1 <= x <= 1"]):
        assert cli(*command, "m.dsps", "--data", "some.mat").stderr.count("sets `A`, and does not set `wmax`") == 1
        assert "note: all.mat sets `A`, `wmax`." in cli(*command, "m.dsps", "--data", "all.mat").stderr


@pytest.mark.parametrize("name", ["v2_sos", "v1_pave_controller", "v1_polytope_switched"])
def test_every_exported_number_is_a_double(name, tmp_path):
    dsps.export(dsps.load_result(ROOT / "tests" / "saved" / f"{name}.npz"), tmp_path / "r.mat")
    assert (
        {"double"}
        <= {kind for *_, kind in scipy.io.whosmat(tmp_path / "r.mat")}
        <= {"double", "logical", "char", "cell"}
    )
