"""A plant whose volume is known for every value of its params, and work for a pool's processes."""

import os
import time
from pathlib import Path

import psutil

PLANT = """param gain = 0.5, noise = 0.1, K = [1 2]
let spare = 1/(noise - 0.7)
state x, y
disturbance w in [-noise, noise]
safe x in [-1, 1] and y in [-1, 1]
x' = gain*y + w
y' = 0.5*y
"""


def volume(gain, noise=0.1):
    """x' is within 1 for every w just if |y| <= (1 - noise)/gain, and y only shrinks."""
    return 4 * min(1, (1 - noise) / gain)


def workers_of(pid=None):
    """The processes apart that descend from a process."""
    children = psutil.Process(pid).children(recursive=True)
    return [c for c in children if c.status() != psutil.STATUS_ZOMBIE and "serve()" in " ".join(c.cmdline())]


def misbehave(log, how):
    with open(log, "a") as stream:
        stream.write(f"{how}\n")
    if how == "die":
        os._exit(9)
    time.sleep(600)


def call_a_kernel(folder, _):
    """Whether this process compiled it, and its threads. Both callers miss the cache at the same moment."""
    import numba
    from threadpoolctl import threadpool_info

    from dsps.runtime.support.thread_pool import core_count

    numba.config.CACHE_DIR = folder
    kernel = numba.njit(cache=True)(_twice)
    Path(folder, f"{os.getpid()}.ready").touch()
    while len(list(Path(folder).glob("*.ready"))) < 2:
        time.sleep(0.005)
    assert kernel(21) == 42
    return sum(kernel.stats.cache_misses.values()), {core_count(), *(pool["num_threads"] for pool in threadpool_info())}


def _twice(value):
    return 2 * value
