"""Reproduces Table I and the figures of Xue and Zhan's paper. The pictures go to benchmarks/out."""

from common import ROOT, example, row, table, timed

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


def in_the_papers_form(name, degree, multipliers, alpha):
    settings = {"degree": degree, "multiplier_degree": multipliers, "safe_multiplier_degree": multipliers}
    return timed(lambda: dsps.solve(example(name), "sos", form="paper", alpha=alpha, solver="sampled", **settings))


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

    table("the program", "alpha", "the paper, s", "dsps, s", "guarantee", "volume")
    for alpha, programs in ((1, PROGRAMS), (0.5, PROGRAMS[:2])):
        for number, name, degree, multipliers, theirs in programs:
            result, seconds = in_the_papers_form(name, degree, multipliers, alpha)
            label = f"Example {number}, degree {degree}"
            row(label, alpha, theirs if alpha == 1 else "", f"{seconds:.2f}", result.guarantee, result.volume)
            drawn[number].setdefault(f"Algorithm 2, degree {degree}", result)

    drawn[2]["robust form, degree 8"] = dsps.solve(example("switched_quadratic"), "sos", degree=8)
    drawn[3]["polytope"] = dsps.solve(example("seven_state"), "polytope")
    for number, axes in ((1, ["x", "y"]), (2, ["x", "y"]), (3, ["x5", "x6"]), (3, ["x6", "x7"])):
        path = OUT / f"example{number}_{'_'.join(axes)}.png"
        dsps.plot(list(drawn[number].values()), path, axes=axes, labels=list(drawn[number]), simulated=True)
