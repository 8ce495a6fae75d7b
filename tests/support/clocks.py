"""Wall clocks for the budgets, which do not depend on how busy the machine is."""

import time
from types import SimpleNamespace

from dsps.compiler.intervals.work_clock import own_meter
from dsps.runtime.support import budget


def set_clock(patch, read):
    patch.setattr(budget, "time", SimpleNamespace(perf_counter=read))


def lenient():
    """So slow that counted work ends each search first."""
    return time.perf_counter() / 50


def slower_by(factor):
    """Of a machine on which all counted work takes so many times as long."""
    meter = own_meter()
    return lambda: factor * meter.seconds_since(0)
