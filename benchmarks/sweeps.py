"""A sweep of single-threaded cases on one worker and on two. The times hold the workers' start."""

import os
import sys

from common import example, row, table, timed

import dsps

CASES, GAP = 24, 2e-5


def main(cases):
    os.environ["DSPS_CORES"] = "1"  # else a lone worker's case would use every core
    model, seconds = example("predator_prey"), {}
    dsps.solve(model, "pave", gap=1)
    table("workers", "cases", "s", "s in solvers", "times as quick")
    for workers in (1, 2):
        rows, seconds[workers] = timed(
            lambda workers=workers: dsps.sweep(
                model, {"a": f"0.4:0.6:{cases}"}, workers=workers, method="pave", gap=GAP
            )
        )
        assert all(case["status"] == "done" for case in rows)
        row(workers, cases, seconds[workers], sum(case["seconds"] for case in rows), seconds[1] / seconds[workers])


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else CASES)
