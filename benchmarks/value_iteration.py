"""Value iteration against a plain numpy and scipy version, and the paper's Example 3."""

from common import alone, example, row, solved, table, timed
from support.models import KNOWN
from support.oracles import plain_value_iteration

import dsps

if __name__ == "__main__":
    model, paper = example("switched_quadratic"), {"alpha": 0.01, "samples": 10, "domain": (-1, 1)}
    _, plain = timed(lambda: plain_value_iteration(1000, 10), repeats=2)
    _, ours = timed(lambda: dsps.solve(model, "vi", grid=1000, epsilon=1e-20, **paper), repeats=5)
    table("Example 2, 1000² nodes", "plain, s", "dsps, s", "ratio")
    row("with the volume and the cross-check", plain, ours, plain / ours)

    found, peak = alone(solved, "seven_state", "vi", {"grid": 10, "epsilon": 1e-10, **paper})
    table("Example 3, 10⁷ nodes", "s", "peak MB")
    row(f"{found['sweeps']} sweeps", found["seconds"], round(peak))

    table("default settings", "known volume", "estimate", "s")
    for name, (known, _) in KNOWN.items():
        found = solved(name, "vi", {})
        row(name, f"{known:.5g}", f"{found['volume']:.5g}", f"{found['seconds']:.1f}")
