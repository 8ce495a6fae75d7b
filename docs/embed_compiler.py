"""Uses dsps's compiler from another tool. It loads no cvxpy, numba, matplotlib or rich."""

import numpy as np

from dsps.compiler import compile_kernels, compile_model

model = compile_model("""
    state x, y
    disturbance d in [-0.1, 0.1]
    safe x^2 + y^2 <= 1
    x' = 0.5*x - x*y + d
    y' = -0.5*y + x*y
""")
print(model.state_names, model.safe.box)  # exact: the bounds are Fractions
print(model.modes[0].updates)  # sympy, over generated symbols

step = compile_kernels(model).updates[0]
defined, x, y = step(np.array([0.2, 0.4]), np.array([0.1, -0.3]), 0.05)
print(x, y)
