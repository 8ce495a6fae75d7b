"""What is written out of habit from MATLAB or numpy is read as it is meant, or refused by its cause."""

import itertools
import re

import numpy as np
import pytest
import scipy.sparse

import dsps
from dsps.compiler import compile_kernels

VECTOR = "state x[2]\nparam A = [1 2; 3 4]\n"
CART = "state p, v\ncontrol u in [-1, 1]\nperiod 0.1\nder(p) = v\nder(v) = u\n"
WHEEL = "state a, x\nperiodic a in [-pi, pi]\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("diag(ones(3, 1), 1)", np.diag(np.ones(3), 1)),
        ("diag(ones(1, 1), 1)", np.diag([1], 1)),
        ("diag([2 3], -2)", np.diag([2, 3], -2)),
        ("diag([2; 3], 0)", np.diag([2, 3])),
        ("diag(2, 1)", np.diag([2, 1])),
    ],
)
def test_a_vector_off_the_diagonal(text, expected):
    model = dsps.loads(f"state x[{len(expected)}]\nx' = {text}*x")
    assert dsps.loads(f"state x[{len(expected)}]\nx' = {expected.tolist()}*x") == model


def test_a_vector_is_one_whole_member_of_a_set():
    modes = "mode one when s in {[0; 1], [1; 0]} { x' = x }\nmode other otherwise { x' = 0 }"
    guards = compile_kernels(dsps.loads(f"state x\ncontrol s[2] in {{0, 1}}\nsafe x in [-1, 1]\n{modes}")).guards
    for first, second in itertools.product((0.0, 1.0), repeat=2):
        assert bool(guards(0.0, first, second)[1]) == (first != second)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (VECTOR + "x' = diag([1], 0.5)*x", "k must be whole"),
        (VECTOR + "x' = diag([1 2], 1e9)*x", "too large"),
        (VECTOR + "x' = A'*x", "transpose(...)"),
        (VECTOR + "x' = A.'*x", "transpose(...)"),
        (VECTOR + "x' = A.T*x", "transpose(...)"),
        (VECTOR + "x' = np.eye(2)*x", "no `np.`"),
        (VECTOR + "x' = A\\x", "inv(A)*b"),
        (VECTOR + "x' = A(:, 1)", "A[:, 1]"),
        (VECTOR + "x' = x[1:]", "two ends"),
        (VECTOR + "x' = x[1:1:2]", "no step"),
        (VECTOR + "x' = x[1:end]", "last index"),
        (VECTOR + "x' = x*A[1][2]", "A[row, column]"),
        (CART + "safe not (p, v in [[0; 0], [1; 2]])", "[p; v] in"),
        (CART + "initial p, v in [-[1; 2], [1; 2]]", "[p; v] in"),
        (CART + "feedback u = lqr([0 1; 0 0],[0; 1],1,1)", "no A and B"),
        ("state x\nperiod 0.1\nder x = -x", "der(x) = ..."),
        ("state x\nperiod 0.1\nder(x)' = -x", "der(x) = ..."),
        ("state x\nperiod = 0.1\nder(x) = -x", "with no `=`"),
    ],
)
def test_refused_by_its_cause(text, cause):
    with pytest.raises(dsps.ModelError, match=re.escape(cause)):
        dsps.loads(text)


@pytest.mark.parametrize(
    ("text", "is_doubted"),
    [
        (CART + "feedback u = clip(-lqr(1, 1), -1, 1)", True),
        ("state x\ncontrol u in [-1, 1]\nx' = x + u\nfeedback u = lqr(1, 1)*x", True),
        (CART + "feedback u = 0.5*lqr(1, 1) - 0.1*v", False),
    ],
)
def test_lqr_taken_for_the_gain(text, is_doubted):
    assert any("not the gain" in warning.message for warning in dsps.loads(text).warnings) == is_doubted


@pytest.mark.parametrize(
    ("condition", "is_doubted"),
    [
        ("a in [3, 3.5]", True),
        ("abs(a - pi) <= 0.5", True),
        ("not (a in [3, 3.5] and x >= 0)", True),
        ("not (a in [4, 5])", True),
        ("a in [-4, 4]", False),
        ("a in [0, 3.1416]", False),
        ("a >= 3 or a <= -3", False),
    ],
)
def test_an_arc_across_the_seam(condition, is_doubted):
    as_safe = f"safe {condition}\na' = a + x\nx' = x"
    as_guard = f"mode m when {condition} {{ a' = a; x' = x }}\nmode n otherwise {{ a' = a; x' = 0 }}"
    for text in (as_safe, as_guard):
        warnings = dsps.loads(f"{WHEEL}safe x in [-1, 1]\n{text}").warnings
        assert any("not wrapped" in warning.message for warning in warnings) == is_doubted


def test_bounds_of_one_by_one_are_not_taken_for_a_half_line():
    with pytest.raises(dsps.InputError, match="could be"):
        dsps.from_matrices([[2]], [[1]], safe=(-5, 5), control=(-np.ones((1, 1)), np.ones((1, 1))))


@pytest.mark.parametrize("call", ["max([x, x/2 -1])", "max(([x, x/2 -1]))", "MAX((\n[x, x/2 -1]))"])
def test_a_sign_that_matlab_and_numpy_read_apart_is_refused_in_an_extreme(call):
    with pytest.raises(dsps.ModelError, match="MATLAB starts a new value"):
        dsps.loads(f"state x\nx' = {call}")
    for spelling, meant in (("- 1", "x/2 - 1"), (", -1", "x/2, -1")):
        assert dsps.loads(f"state x\nx' = {call.replace('-1', spelling)}") == dsps.loads(
            f"state x\nx' = max(x, {meant})"
        )


def test_sparse_and_boolean_params():
    given = {"A": scipy.sparse.csr_matrix([[0, 1], [2.5, 0]]), "on": np.True_}
    expected = dsps.loads("state x[2]\nx' = [0 1; 2.5 0]*x")
    assert dsps.loads(VECTOR + "param on = 0\nx' = on*A*x", given) == expected


def test_data_in_a_format_that_is_not_read(tmp_path):
    np.save(tmp_path / "bare.npy", np.eye(2))
    (tmp_path / "text.mat").write_text("# Created by Octave 8.4.0\n# name: A\n# type: scalar\n2\n")
    np.savez(tmp_path / "packed.npz", A=np.eye(2))
    content = bytearray((tmp_path / "packed.npz").read_bytes())
    content[content.index(b"PK\x01\x02") + 10] = 99  # the method of compression
    (tmp_path / "packed.npz").write_bytes(content)
    for name, cause in {"bare.npy": "np.savez", "text.mat": "save -v7", "packed.npz": "damaged"}.items():
        with pytest.raises(dsps.InputError, match=cause):
            dsps.loads(VECTOR + "x' = A*x", data=tmp_path / name)


def test_a_periodic_state_that_is_reset_is_still_periodic():
    with pytest.raises(dsps.ModelError, match="takes no periodic states"):
        dsps.solve(dsps.loads(WHEEL + "safe x in [-1, 1]\na' = 0\nx' = x/2"), "sos")
