"""Paving against codac (the extra `benchmarks`), its gaps on the examples, and how it grows."""

import time
from importlib.util import find_spec

from common import alone, example, row, solved, table, timed

import dsps

PENDULUM = """state angle, speed
control torque in [-4, 4]
disturbance wind in [-0.3, 0.3]
period {}
safe angle in [-0.5, 0.5] and speed in [-2, 2]
der(angle) = speed
der(speed) = 9.81*sin(angle) + torque + wind
"""


def codac_paving(with_centered_form):
    """The states that stay in the disc for three steps, which bounds the maximal set only from outside."""
    import codac

    state = codac.VectorVar(2)
    x, y, levels = state[0], state[1], []
    for _ in range(4):
        levels.append(codac.sqr(x) + codac.sqr(y))
        x, y = 0.5 * x - x * y, -0.5 * y + x * y
    function = codac.AnalyticFunction([state], codac.vec(*levels))
    separator = codac.SepInverse(function, codac.IntervalVector([[0, 1]] * 4), with_centered_form)
    return codac.pave(codac.IntervalVector([[-1, 1]] * 2), separator, 2.0**-10)


def pendulum_seconds(sampling):
    """CPU seconds to the default gap."""
    model = dsps.loads(PENDULUM.format(sampling))
    dsps.solve(model, "pave", gap=1)
    started = time.process_time()
    assert dsps.solve(model, "pave", time_limit=3600).stopped_by is None
    return time.process_time() - started


def show(name, **settings):
    found, peak = alone(solved, name, "pave", settings)
    boxes = found["inner_boxes"] + found["outer_boxes"]
    volumes = (f"{found[key]:.5g}" for key in ("volume", "outer_volume"))
    row(name, *volumes, f"{found['gap']:.3%}", f"{boxes:,}", f"{found['seconds']:.2f}", round(peak))


if __name__ == "__main__":
    model = example("predator_prey")
    result, ours = timed(lambda: dsps.solve(model, "pave", gap=0.0017 / 3.1416), repeats=5)
    table("predator_prey", "bracket's width", "dsps, s", "codac, s", "ratio")
    theirs = float("nan")
    if find_spec("codac"):  # the quicker of its two forms
        theirs = min(timed(lambda centred=centred: codac_paving(centred))[1] for centred in (True, False))
    row("", result.outer_volume - result.volume, ours, theirs, theirs / ours)

    table("pendulum", "exact flow, CPU s", "Euler, CPU s", "ratio")
    exact, euler = pendulum_seconds("0.05"), pendulum_seconds("0.05 by euler")
    row("", exact, euler, exact / euler)

    header = ("inner", "outer", "gap", "boxes", "s", "peak MB")
    table("growth", *header)
    for gap in (2e-4, 2e-5):
        show("predator_prey", gap=gap)

    table("model", *header)
    for name in ("predator_prey", "switched_quadratic", "noisy_predator_prey", "sign_flip", "tube_mpc"):
        show(name, gap=1e-3)
    for name in ("slow_drift", "slow_spiral", "basilica"):
        show(name, gap=5e-3)
    for name in ("unstable_plant", "boost_converter", "cart_pole", "food_chain", "two_patches"):
        show(name)
