"""Paving against codac (the extra `benchmarks`) and the first release, on examples and plants, and first runs.

With the argument `first`, only those.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path

from common import ROOT, alone, example, row, table, timed

import dsps

FIRST_RELEASE, SECOND_RELEASE = "2a3690d", "9d60971"
NOISE = "state x, y\ndisturbance v, w {}\nsafe x^2 + y^2 <= 1\nx' = 0.5*x - x*y + v\ny' = -0.5*y + x*y + w"
# Run by either version: the least seconds of some solves, and the memory that they add to the libraries'.
GROWTH = """
import json, sys, time, dsps
def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1000
model, seconds = dsps.load(sys.argv[1]), []
dsps.solve(model, "pave", gap=0.1)
before = peak()
for _ in range(int(sys.argv[3])):
    result, started = None, time.perf_counter()
    result = dsps.solve(model, "pave", gap=float(sys.argv[2]))
    seconds.append(time.perf_counter() - started)
boxes = result.inner_boxes + result.outer_boxes
print(json.dumps([result.volume, boxes, min(seconds), round((peak() - before) / boxes)]))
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


def against_codac():
    model = example("predator_prey")
    result, ours = timed(lambda: dsps.solve(model, "pave", gap=0.0017 / 3.1416), repeats=5)
    table("predator_prey", "bracket's width", "dsps, s", "codac, s", "ratio")
    theirs = float("nan")
    if find_spec("codac"):  # the quicker of its two forms
        theirs = min(timed(lambda centred=centred: codac_paving(centred))[1] for centred in (True, False))
    row("", result.outer_volume - result.volume, ours, theirs, theirs / ours)


def unpack_release(folder, commit=FIRST_RELEASE):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder / "tree", filter="data")
    package = (folder / "tree" / "api").rename(folder / "dsps")
    for name in ("dsl", "compiler", "runtime", "examples"):
        (folder / "tree" / name).rename(package / name)


def against_release():
    table("predator_prey", "gap", "inner", "boxes", "s", "bytes a box")
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(Path(folder))
        for version, path in (("now", {}), (FIRST_RELEASE, {"PYTHONPATH": folder})):
            for gap, repeats in ((2e-4, 5), (2e-5, 2)):
                command = [sys.executable, "-P", "-c", GROWTH, ROOT / "examples/predator_prey.dsps", gap, repeats]
                run = subprocess.run(list(map(str, command)), env=os.environ | path, capture_output=True, check=True)
                volume, *rest = json.loads(run.stdout)
                row(version, gap, f"{volume:.5f}", *rest)


def first_and_later_run(arguments, path):
    """Seconds, with an empty kernel cache and then with a full one."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", "-m", "dsps", "run", *arguments.split()]
        options = {"env": os.environ | path | {"NUMBA_CACHE_DIR": folder}, "capture_output": True}
        return [timed(lambda: subprocess.run(command, check=True, **options), count)[1] for count in (1, 2)]


def first_runs():
    table("dsps run", "first, s", "later, s", f"{SECOND_RELEASE}: first", "later", "ratio of firsts", "of compiling")
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(Path(folder), SECOND_RELEASE)
        for arguments in ("switched_quadratic", "pendulum --gap 0.01", "pendulum --method funnel"):
            now, before = (first_and_later_run(arguments, path) for path in ({}, {"PYTHONPATH": folder}))
            row(arguments, *now, *before, now[0] / before[0], (now[0] - now[1]) / (before[0] - before[1]))


def solved_and_verified(text, settings):
    model = dsps.loads(text)
    dsps.solve(model, "pave", gap=1)
    result, seconds = timed(lambda: dsps.solve(model, "pave", **settings))
    verdict, checking = timed(result.verify)
    assert verdict
    return result.to_dict(), seconds, checking


def show(name, text=None):
    (found, seconds, checking), peak = alone(solved_and_verified, text or example(name).source.text, {})
    volumes = (f"{found[key]:.5g}" for key in ("volume", "outer_volume"))
    undecided, boxes = 1 - found["volume"] / found["outer_volume"], found["inner_boxes"] + found["outer_boxes"]
    row(name, *volumes, f"{undecided:.2%}", f"{boxes:,}", f"{seconds:.2f}", f"{checking:.2f}", round(peak))


if __name__ == "__main__":
    first_runs()
    if "first" in sys.argv[1:]:
        sys.exit()
    against_codac()
    against_release()
    table("model", "inner", "outer", "undecided", "boxes", "s", "verify, s", "peak MB")
    for name in ("predator_prey", "switched_quadratic", "tube_mpc", "slow_spiral", "unstable_plant", "boost_converter"):
        show(name)
    show("noise in a box", NOISE.format("in [-0.1, 0.1]"))
    show("noise in a disc", NOISE.format("where v^2 + w^2 <= 0.01"))
    for name in ("balance", "jet_engine", "food_chain", "unicycle", "car", "switched_chain", "two_patches"):
        show(name)
