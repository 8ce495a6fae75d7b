import os
import subprocess
import sys

import pytest

from dsps.runtime.support.thread_pool import core_count

KERNELS = """
from dsps.runtime.numerics.jit import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def square(x):
    return x * x
"""
SCRIPT = """
from kernels import double, square
from dsps.runtime.numerics.parallel_compile import KernelCall, compile_in_parallel
from dsps.runtime.support.budget import Budget

compile_in_parallel(KernelCall(double, (1,)), [KernelCall(square, (1.0,))], Budget())
print(double(3), square(3.0), len(square.stats.cache_hits), len(square.stats.cache_misses))
"""


@pytest.mark.skipif(core_count() < 2, reason="one core compiles every kernel itself")
@pytest.mark.thorough
def test_the_second_kernel_comes_from_the_other_process(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    run = subprocess.run([sys.executable, tmp_path / "script.py"], env=environment, capture_output=True, check=True)
    assert run.stdout.split() == [b"6", b"9.0", b"1", b"0"]
