"""Public plants with no single equilibrium, with no flags; and the racer beside hj_reachability.

Each file in `safe_states` lists states that a plain strategy keeps safe in simulation.
"""

import math
import sys

import numpy as np
from common import ROOT, example, row, table, timed

import dsps

STATES = ROOT / "benchmarks" / "safe_states"
GRID, HORIZON = (41, 35, 21, 44), 3.0  # nodes; and seconds, in which the racer stops from any speed
SAMPLES = 20_000


def main(names):
    dsps.solve(example("racer"))
    dsps.solve(example("gym_cart_pole"))
    table("plant", "states", "method", "cores", "of the listed states", "s", "start set")
    for name in (name for name in names if name != "peer"):
        model, points = example(name), np.loadtxt(STATES / f"{name}.csv", delimiter=",", skiprows=1)
        found, seconds = timed(lambda model=model: dsps.solve(model))
        kinds = ", ".join(dict.fromkeys(core["kind"] for core in getattr(found, "cores", ())))
        verdict = dsps.verify(model).status if model.initial else ""
        row(
            name,
            len(model.states),
            found.method,
            kinds,
            f"{found.contains(points).mean():.1%}",
            f"{seconds:.1f}",
            verdict,
        )
    if "peer" in names:
        race()


def race():
    points = np.random.default_rng(0).uniform([-3, -1, 0, -math.pi], [3, 4, 4, math.pi], (SAMPLES, 4))
    points = points[np.hypot(points[:, 0], points[:, 1] - 1.5) >= 0.5]
    found, ours = timed(lambda: dsps.solve(example("racer")))
    estimate, theirs = grid_estimate(points)
    table("racer", "share of the safe set", "s")
    row("dsps, proved", f"{found.contains(points).mean():.1%}", ours)
    row(f"hj_reachability on {math.prod(GRID):,} nodes", f"{estimate.mean():.1%}", theirs)


def grid_estimate(points):
    """Which of the points it calls safe, and its seconds once it is compiled."""
    import hj_reachability as hj
    import jax
    import jax.numpy as jnp

    class Racer(hj.ControlAndDisturbanceAffineDynamics):
        """It steers by the angle's tangent, and stays put once it has stopped."""

        def open_loop_dynamics(self, state, _time):
            return jnp.array([state[2] * jnp.cos(state[3]), state[2] * jnp.sin(state[3]), 0, 0])

        def control_jacobian(self, state, _time):
            return jnp.array([[0, 0], [0, 0], [state[2] > 0, 0], [0, state[2] / 0.3]], float)

        def disturbance_jacobian(self, _state, _time):
            return jnp.zeros((4, 1))

    most, none = jnp.array([1.5, math.tan(math.pi / 18)]), jnp.zeros(1)
    racer = Racer("max", "min", hj.sets.Box(-most, most), hj.sets.Box(none, none))
    box = hj.sets.Box(np.array([-3.3, -1.3, 0, -math.pi]), np.array([3.3, 4.3, 4, math.pi]))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, GRID, periodic_dims=3)
    x, y = grid.states[..., 0], grid.states[..., 1]
    room = jnp.minimum(jnp.minimum(3 - abs(x), 2.5 - abs(y - 1.5)), jnp.hypot(x, y - 1.5) - 0.5)
    settings = hj.SolverSettings.with_accuracy("medium", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube)

    def values_after(horizon):
        return hj.step(settings, racer, grid, 0.0, room, -horizon, progress_bar=False).block_until_ready()

    values_after(1e-3)
    values, seconds = timed(lambda: values_after(HORIZON))
    return np.asarray(jax.vmap(lambda point: grid.interpolate(values, point))(points) > 0), seconds


if __name__ == "__main__":
    main(sys.argv[1:] or [*sorted(path.stem for path in STATES.glob("*.csv")), "peer"])
