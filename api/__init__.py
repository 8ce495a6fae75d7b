"""From which states does a discrete-time switched system stay safe forever?

model = dsps.load("model.dsps")
result = dsps.solve(model)
result.contains(points)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from dsps._matrices import from_matrices, from_statespace
    from dsps._minimal import minimal
    from dsps._models import load, loads
    from dsps._solving import compare, export, load_result, plot, simulate, solve, verify
    from dsps._sweep import sweep
    from dsps.compiler.model.definition import Model
    from dsps.dsl.diagnostics import ModelError
    from dsps.runtime.results.result import Result
    from dsps.runtime.support.errors import InputError, OutsideSetError, SolveError

__all__ = [
    "InputError",
    "Model",
    "ModelError",
    "OutsideSetError",
    "Result",
    "SolveError",
    "compare",
    "export",
    "from_matrices",
    "from_statespace",
    "load",
    "load_result",
    "loads",
    "minimal",
    "plot",
    "simulate",
    "solve",
    "sweep",
    "verify",
]

# Each name is imported when first used, so that `dsps.compiler` and `dsps check` load nothing heavy.
_HOMES = {
    "Model": "compiler.model.definition",
    "ModelError": "dsl.diagnostics",
    "minimal": "_minimal",
    "sweep": "_sweep",
    "Result": "runtime.results.result",
    **dict.fromkeys(("from_matrices", "from_statespace"), "_matrices"),
    **dict.fromkeys(("InputError", "OutsideSetError", "SolveError"), "runtime.support.errors"),
    **dict.fromkeys(("load", "loads"), "_models"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'dsps' has no attribute {name!r}")
        return getattr(import_module(f"dsps.{_HOMES.get(name, '_solving')}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
