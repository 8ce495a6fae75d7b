"""Reproduces Table I and the figures of Xue and Zhan's paper. The pictures go to benchmarks/out."""

from common import ROOT, example, row, table, timed
from sum_of_squares import by_sos

import dsps

OUT = ROOT / "benchmarks" / "out"
# The example's number and name, its grid, domain and epsilon, and the paper's seconds.
VALUE_ITERATION = [
    (1, "predator_prey", 100, 1.1, 1e-20, "81.50"),
    (2, "switched_quadratic", 100, 1.0, 1e-20, "307.32"),
    (3, "seven_state", 10, 1.0, 1e-10, "out of memory"),
]
# Its number and name, d_u, d_s = d_s', and the paper's seconds.
PROGRAMS = [
    (1, "predator_prey", 10, 10, 1.06),
    (2, "switched_quadratic", 8, 10, 4.55),
    (2, "switched_quadratic", 12, 18, 161.43),
    (3, "seven_state", 4, 4, 242.86),
]
PLANES = {1: [["x", "y"]], 2: [["x", "y"]], 3: [["x5", "x6"], ["x6", "x7"]]}


def by_program(form, name, degree, multipliers, alpha):
    settings = {"degree": degree, "multiplier_degree": multipliers, "safe_multiplier_degree": multipliers}
    return by_sos(example(name), form=form, alpha=alpha, **settings)


def beside_the_plain_form(number, name, degree, multipliers, papers):
    """The program of Xue et al. (2018), rebuilt from the paper's account: u >= h in place of (1 + h^2) u >= h."""
    plain, seconds = by_program("plain", name, degree, multipliers, 1)
    row(f"Example {number}, degree {degree}", papers.volume, plain.volume, plain.guarantee, f"{seconds:.1f}")
    for axes in PLANES[number]:
        path = OUT / f"example{number}_degree{degree}_plain_{'_'.join(axes)}.png"
        dsps.plot([papers, plain], path, axes=axes, labels=["Algorithm 2", "plain form"], simulated=True)


if __name__ == "__main__":
    OUT.mkdir(exist_ok=True)
    dsps.solve(example("predator_prey"), "pave", gap=1)
    drawn = {1: {}, 2: {}, 3: {}}
    table("value iteration", "the paper, s", "dsps, s", "volume")
    for number, name, grid, reach, epsilon, theirs in VALUE_ITERATION:
        model, settings = example(name), {"grid": grid, "domain": (-reach, reach), "epsilon": epsilon}
        result, seconds = timed(lambda m=model, s=settings: dsps.solve(m, "vi", alpha=0.01, samples=10, **s), 2)
        row(f"Example {number}", theirs, f"{seconds:.2f}", result.volume)
        drawn[number]["Algorithm 1"] = result
        if number < 3:
            dsps.plot(result, OUT / f"example{number}_levels.png", levels=True)

    table("the program", "alpha", "the paper, s", "dsps, CPU s", "guarantee", "volume")
    for alpha, programs in ((1, PROGRAMS), (0.5, PROGRAMS[:2])):
        for number, name, degree, multipliers, theirs in programs:
            result, seconds = by_program("paper", name, degree, multipliers, alpha)
            label = f"Example {number}, degree {degree}"
            row(label, alpha, theirs if alpha == 1 else "", f"{seconds:.2f}", result.guarantee, result.volume)
            drawn[number].setdefault(f"Algorithm 2, degree {degree}", result)

    table("the program", "volume", "in the plain form", "its guarantee", "its CPU s")
    for number, name, degree, multipliers, _ in PROGRAMS:
        beside_the_plain_form(number, name, degree, multipliers, drawn[number][f"Algorithm 2, degree {degree}"])

    drawn[2]["robust form, degree 8"] = dsps.solve(example("switched_quadratic"), "sos", degree=8)
    drawn[3]["polytope"] = dsps.solve(example("seven_state"), "polytope")
    for number, planes in PLANES.items():
        for axes in planes:
            path = OUT / f"example{number}_{'_'.join(axes)}.png"
            dsps.plot(list(drawn[number].values()), path, axes=axes, labels=list(drawn[number]), simulated=True)
