"""Timing and memory for the benchmarks. Each figure is warm: the kernels are compiled before the clock starts."""

import multiprocessing
import resource
import sys
import time
from pathlib import Path

import dsps

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))  # the plain versions are the tests' oracles


def example(name):
    """Of the examples, or else of the tests' plants."""
    shipped = ROOT / "examples" / f"{name}.dsps"
    return dsps.load(shipped if shipped.exists() else ROOT / "tests" / "plants" / shipped.name)


def timed(function, repeats=1):
    """The last value, and the least seconds."""
    least = float("inf")
    for _ in range(repeats):
        started = time.perf_counter()
        value = function()
        least = min(least, time.perf_counter() - started)
    return value, least


def _with_peak(function, arguments):
    value = function(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # `ru_maxrss` starts from the parent's peak on Linux
        return value, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000
    return value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def alone(function, *arguments, patience=None):
    """The value, and the peak megabytes, of a call in a fresh process. Raises multiprocessing.TimeoutError."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(_with_peak, (function, arguments)).get(patience)


def solved(name, method, settings):
    """A result's summary, with the seconds of the whole call."""
    model = example(name)
    if method in ("vi", "pave"):
        dsps.solve(model, method, **({"grid": 3, "alpha": 0.01} if method == "vi" else {"gap": 1}))
    result, seconds = timed(lambda: dsps.solve(model, method, **settings))
    return {**result.to_dict(), "seconds": seconds}


def table(*header):
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))


def row(*cells):
    print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)
