"""What is said of a minimal set, and of an ellipsoid."""

from dsps.runtime.methods.messages.common import at_most

GAP_TOO_FINE = "floating point cannot prove this model's minimal set to within the gap; try a wider one"
LEAVES_SAFE_SET = (
    "The set is not safe: the minimal set itself leaves the safe set, so every state can be driven out of it."
)
MAY_LEAVE_SAFE_SET = "The set is not shown to be safe, though the minimal set may be. A smaller gap may decide it."
HULL_OF_FINITE = "A disturbance takes separate values, so the gap is to the minimal set's convex hull."
TURNS = "the model is linear and turns without shrinking, which suits an ellipsoid"
ELLIPSOID_FOR_TURNS = (
    "A step turns without shrinking, so the set is an ellipsoid. It is not shown to be the maximal set."
)
ELLIPSOID_INSTEAD = "No polytope could be proved, so the set is an ellipsoid. It is not shown to be the maximal set."


def not_stable(radius: float) -> str:
    return f"`minimal` needs a stable model, and this one has an eigenvalue of size about {radius:.6g}"


def too_slow(radius: float, most_terms: int) -> str:
    return (
        f"with an eigenvalue of size 1 - {1 - radius:.2g}, the minimal set needs more than the {most_terms:,} images "
        "of the noise that fit; sample the plant more slowly, or widen the gap"
    )


def flat_minimal_set(excess: float) -> str:
    return (
        "The minimal set is flat, or floating point cannot resolve the gap, so this set may pass it by a further "
        f"{at_most(excess, 2)} in any direction."
    )
