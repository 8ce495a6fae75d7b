"""The compiler: text to an exact model, and the model to kernels and programs. No I/O and no solver."""

from dsps.compiler.front.driver import compile_model
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.kernels import compile_kernels
from dsps.dsl import ModelError

__all__ = ["Model", "ModelError", "compile_kernels", "compile_model"]
