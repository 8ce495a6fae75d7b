"""The compiler: text to an exact model, and the model to kernels and programs. No I/O and no solver."""

from dsps.compiler.driver import compile_model
from dsps.compiler.kernels import compile_kernels
from dsps.compiler.model import Model
from dsps.dsl import ModelError

__all__ = ["Model", "ModelError", "compile_kernels", "compile_model"]
