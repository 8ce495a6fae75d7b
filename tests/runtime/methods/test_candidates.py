import pytest
from support.models import example, solved

import dsps

ROTATION = "state x, y\nsafe x^2 + y^2 <= 1\nx' = 0.6*x - 0.8*y\ny' = 0.8*x + 0.6*y"
SIX = (
    "state a, b, c, d, e, f\nsafe a, b, c, d, e, f in [-1, 1]\na' = 0.9*b\nb' = 0.9*c\nc' = 0.9*d\nd' = 0.9*e\n"
    "e' = 0.9*f\nf' = 0.8*a + 0.1*a*b"
)


def model_of(name):
    return dsps.loads(name) if "\n" in name else example(name)


@pytest.mark.parametrize(
    ("name", "candidate"),
    [
        ("predator_prey", "x^2 + y^2 <= 0.25"),
        ("predator_prey", "abs(x) < a/2 and abs(y) < 0.25"),
        ("noisy_predator_prey", "x^2 + y^2 <= 0.25"),
        ("sign_flip", "x in [-0.375, 0.3]"),
        ("slow_spiral", "x^2 + y^2 <= 1"),
        (ROTATION, "x^2 + y^2 <= 0.5"),
        (SIX, "a^2 + b^2 + c^2 + d^2 + e^2 + f^2 <= 0.9"),
        ("unstable_plant", "x1 in [-1, 1] and x2 in [-0.5, 0.5]"),
    ],
)
def test_proved(name, candidate):
    verdict = dsps.verify(model_of(name), candidate)
    assert verdict, verdict.reason


@pytest.mark.thorough
def test_a_polynomial_from_sos_is_proved_by_squares():
    result = solved("predator_prey", "sos", degree=6, alpha=0.9)
    assert "sums of squares" in dsps.verify(result.model, result.inequality).reason


def test_refuted_with_a_step_that_replays():
    path = dsps.verify(example("noisy_predator_prey"), "x^2 + y^2 <= 0.001").counterexample
    (x, y), (step,) = path["start"], path["steps"]
    assert x * x + y * y <= 0.001 < sum(value**2 for value in step["state"])
    assert abs(step["disturbance"]["w"]) <= 0.05
    assert step["state"] == pytest.approx([0.5 * x - x * y + step["disturbance"]["w"], -0.5 * y + x * y])


@pytest.mark.parametrize(
    ("name", "candidate", "cause"),
    [
        ("predator_prey", "x^2 + y^2 <= 1", "leaves it"),
        ("predator_prey", "x^2 + y^2 <= 1.0001", "not safe"),
        ("predator_prey", "x <= 0", "not safe"),
        ("sign_flip", "x in [-0.3750000000000000001, 0.3]", "leaves it"),
        ("state x\nsafe x in [-1, 1]\nx' = 0*sqrt(x)", "x^2 <= 0.25", "undefined"),
        ("unstable_plant", "x1, x2 in [-5, 5]", "no input"),
    ],
)
def test_refuted(name, candidate, cause):
    verdict = dsps.verify(model_of(name), candidate)
    assert verdict.status == "refuted" and cause in verdict.reason


def test_what_it_cannot_tell():
    # True, but it touches its image at 0 in a way that no rounding survives.
    verdict = dsps.verify(
        dsps.loads("state x\nsafe x in [-1, 2]\nx' = x - sin(x)^2*exp(x)/9 + 1e-30*(sin(x)^2 + cos(x)^2 - 1)"),
        "x in [0, 1]",
    )
    assert verdict.status == "unknown" and "could not tell" in verdict.reason


@pytest.mark.parametrize(
    ("candidate", "cause"),
    [
        ("z <= 1", "unknown name"),
        ("w^2 <= 1", "disturbance"),
        ("x^2 <= 1 or y^2 <= 1", "cannot stand in a candidate"),
        ("", "nothing"),
        ("x^2 + y^2 <= -1", "empty"),
    ],
)
def test_a_bad_candidate(candidate, cause):
    with pytest.raises(ValueError, match=cause):
        dsps.verify(example("noisy_predator_prey"), candidate)
