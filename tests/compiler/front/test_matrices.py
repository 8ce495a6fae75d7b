from fractions import Fraction

import numpy as np
import pytest
from support.models import PLANTS, plant

import dsps
from dsps.compiler import compile_kernels
from dsps.compiler.targets.listing import model_text

A = np.array([[1, -0.5, 0], [0.25, 2, -3], [0, 1, 4.0]])
X = np.array([0.3, -0.7, 0.9])
HEAD = "state x[3]\nparam A = [1, -0.5, 0; 0.25, 2, -3; 0, 1, 4]\n"


def following(text, point=X, **params):
    return np.array(compile_kernels(dsps.loads(text, params)).updates[0](*point)[1:], dtype=float)


@pytest.mark.parametrize(
    "pasted",
    [
        "[1 -0.5 0; 0.25 2 -3; 0 1 4]",
        "[1, -0.5, 0;\n 0.25, 2, -3;\n 0, 1, 4;\n]",
        "[ 1    -0.5  0  # a comment\n  0.25  2   -3\n  0     1    4 ]",
        "[1 -0.5 ...\n 0; 1/4 2 -3; 0 2 - 1 +4]",
        "[[1, -0.5, 0], [0.25, 2, -3], [0, 1, 4]]",
        "[[ 1.   -0.5   0.  ]\n [ 0.25  2.   -3.  ]\n [ 0.    1.    4.  ]]",
        "np.array([[1, -5e-1, 0],\n [.25, 2, -3],\n [0, 1, 4]])",
        "array([[ 1.  , -0.5 ,  0.  ],\n       [ 0.25,  2.  , -3.  ],\n       [ 0.  ,  1.  ,  4.  ]])",
        "[[1 -0.5; 0.25 2], [0; -3]; zeros(1, 1), [1, 4]]",
    ],
)
def test_however_it_was_pasted(pasted):
    assert dsps.loads(f"state x[3]\nparam A = {pasted}\nx' = A*x") == dsps.loads(HEAD + "x' = A*x")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("transpose(A)*x - 1", A.T @ X - 1),
        ("inv(A)*x + A^-1*x + A^3*x", 2 * np.linalg.solve(A, X) + A @ A @ A @ X),
        ("x.^2.*x ./ (2 + x) + 1./x + 2.^x", X**3 / (2 + X) + 1 / X + 2**X),
        ("transpose(x)*A*x*x/2", X @ A @ X * X / 2),
        ("x*transpose(x)*x", X * (X @ X)),
        ("transpose(transpose(x)*A)", X @ A),
        ("A*tanh(A*x + [1; 0; -1]) + atan(x)", A @ np.tanh(A @ X + [1, 0, -1]) + np.arctan(X)),
        ("clip(x, [-inf; -0.5; 0], 0.5) + max(x) + min(x, 0)", np.clip(X, [-9, -0.5, 0], 0.5) + 0.9 + np.minimum(X, 0)),
        ("diag(x)*diag(A) + diag(1, [2, 3])*x + diag(A[1:2, 1:2], 5)*x", [1.25, -4.125, 10.8]),
        ("[x[2:3]; A[2, :]*x] + eye(3)*ones(3, 1)", np.r_[X[1:], A[1] @ X] + 1),
        ("inv(A + diag(x)*pi)*x", np.linalg.solve(A + np.diag(X) * np.pi, X)),
        ("[0 1 0; -x[1] -x[2] sin (x[3]); 0 0 0]*x", [X[1], -(X[0] ** 2) - X[1] ** 2 + np.sin(X[2]) * X[2], 0]),
    ],
)
def test_against_numpy(text, expected):
    assert following(f"{HEAD}x' = {text}") == pytest.approx(np.array(expected), abs=1e-12)


def test_an_inverse_is_undefined_where_its_matrix_is_singular():
    kernel = compile_kernels(dsps.loads("state a, b\n[a; b]' = inv([a, 1; 1, b])*[1; 1]")).updates[0]
    assert kernel([2, 2], [0.5, 1])[0].tolist() == [False, True]


def test_vectors_in_sets():
    model = dsps.loads("""
        param n = 2, top = [1; inf], H = [0 1; 0 -1]
        state x[n]
        control u[n] in [[-1; -2], inf]
        disturbance w[2] where transpose(w)*w <= 4
        safe -top <= x <= top and H*x <= 3
        x' = x + u + w
    """)
    assert model.state_names == ("x[1]", "x[2]") and model.safe.box == ((-1, 1), (-3, 3))
    assert [region.limits for region in model.controls] == [((-1, np.inf),), ((-2, np.inf),)]
    assert model.disturbances[0].box == ((-2, 2), (-2, 2))
    assert dsps.loads(model_text(model)) == model


def test_arrays_as_params():
    text = "state x[3]\nparam A = eye(3), k = [0, 0, 0], b = zeros(3, 1)\nx' = A*x + b*(k*x)"
    expected = A @ X + np.array([1, 2, 3]) * (X @ [0.1, 0, 1])
    assert following(text, A=A, k=np.array([0.1, 0, 1]), b=[1, Fraction(2), "3"]) == pytest.approx(expected)
    assert following(text, A="[1 -0.5 0; 0.25 2 -3; 0 1 4]") == pytest.approx(A @ X)
    for wrong in (np.ones((2, 2, 2)), [1j], [[1, 2], [3]], [], np.ones((600, 1)), [np.nan]):
        with pytest.raises(dsps.ModelError, match="<param A>"):
            dsps.loads(text, {"A": wrong})


@pytest.mark.parametrize(
    "word",
    [
        "period",
        "der",
        "feedback",
        "window",
        "periodic",
        "initial",
        "inf",
        "by",
        "euler",
        "lqr",
        "eye",
        "diag",
        "clip",
        "tanh",
        "array",
    ],
)
def test_no_new_word_is_reserved(word):
    for text in (
        "state {0}\nsafe {0} in [-1, 1]\n{0}' = {0}/2",
        "state x\nparam {0} = 2\nsafe x in [-{0}, {0}]\nx' = x/{0}",
        "state x\ncontrol {0} in [0, 1]\nsafe x in [0, 1]\nmode {0} when {0} >= 0 {{ x' = {0} }}",
    ):
        named, plain = dsps.loads(text.format(word)), dsps.loads(text.format("z"))
        assert (named.safe.box, named.modes[0].updates) == (plain.safe.box, plain.modes[0].updates)
    assert dsps.loads("state der\nparam period = 1\nperiod period\nder(der) = 1").modes[0].updates[0].args[0] == 1


@pytest.mark.parametrize(
    ("old", "same"),
    [
        ("safe x, y in [1 -2, 3]", "safe x, y in [-1, 3]"),
        ("safe x, y in [-1\n, 3\n+1]", "safe x, y in [-1, 4]"),
        ("safe [x, y -1] in [0, 1]", "safe x in [0, 1] and y in [1, 2]"),
        ("safe max([x, y - 1]) <= 1", "safe x <= 1 and y <= 2"),
        ("safe 2.*x <= 2.^2 and 1./2*y <= 1", "safe x <= 2 and y <= 2"),
        ("settings vi { domain = [[0 -1, 1], [-2, 2]] }", "settings vi { domain = (-1, 1, -2, 2) }"),
    ],
)
def test_released_brackets_keep_their_meaning(old, same):
    first, second = (dsps.loads(f"state x, y\n{line}\nx' = x; y' = y") for line in (old, same))
    assert (first.safe.limits, first.settings) == (second.safe.limits, second.settings)


@pytest.mark.parametrize("name", PLANTS)
def test_each_plant_prints_as_itself(name):
    model = plant(name)
    assert model.warnings == () and dsps.loads(model_text(model)) == model
