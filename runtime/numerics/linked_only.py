"""A numba pipeline for functions that only kernels call.

numba optimises and assembles each function together with all that it calls, so the deepest are built once for every
caller above them. Here a helper stays as LLVM's IR, and the kernel builds it all once, in a fraction of the time.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# For closures and array expressions, of which a helper has none.
_NEEDLESS_PASSES = {"InlineClosureLikes", "NopythonRewrites"}


class _NoEngine:
    """Stands for the code generator, in which a helper has no address to be given its environment at."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, _name: str, _environment: Any) -> None:
        pass


class _Unbuilt(JITCodeLibrary):  # type: ignore[misc]
    """It holds one helper, and only knows those that it calls, at any depth."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.callees: dict[_Unbuilt, None] = {}

    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _Unbuilt):
            self.callees |= {library: None} | library.callees
        else:
            super().add_linking_library(library)

    def get_pointer_to_function(self, _name: str) -> int:
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        """With its callees, of which the kernel may get other copies."""
        module = self._final_module.clone()
        for callee in self.callees:
            module.link_in(callee._final_module, preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr
        return module

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class LinkedOnly(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unbuilt(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes[:] = [entry for entry in pipeline.passes if entry[0].__name__ not in _NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]
