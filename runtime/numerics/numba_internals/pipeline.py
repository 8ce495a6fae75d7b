"""Compiles a kernel and its helpers in a fraction of numba's usual time.

numba compiles a function anew for each set of options among its callers, and optimises and assembles it together with
all that it calls. Here a helper is compiled once for its argument types, and only a kernel is assembled.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags, compile_extra
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

# For closures, array expressions, inlining by numba and reference counts, of which a kernel has none.
_NEEDLESS_PASSES = {"InlineClosureLikes", "NopythonRewrites", "InlineOverloads", "IRLegalization", "AnnotateTypes"}
_MOST_INLINED_BLOCKS = 12  # of a plain helper; to merge larger ones with their only caller doubles the time to optimise


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """It holds one function, and only knows those that it calls, at any depth."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.callees: dict[Any, None] = {}

    def add_linking_library(self, library: Any) -> None:
        self.callees |= {library: None} | (library.callees if isinstance(library, _HelperLibrary) else {})

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if len(function.blocks) > _MOST_INLINED_BLOCKS and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _link_callees(self, module: Any) -> None:
        """LLVM drops what nothing calls yet, of numba's own functions, so they come last."""
        own = {function.name for function in module.functions if not function.is_declaration}
        for callee in sorted(self.callees, key=lambda callee: not isinstance(callee, _HelperLibrary)):
            is_helper = isinstance(callee, _HelperLibrary)
            module.link_in(callee._final_module if is_helper else callee._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = llvm.Linkage.internal


class _HelperLibrary(_Library):
    def _ensure_finalized(self) -> None:
        pass

    def _get_module_for_linking(self) -> Any:
        """For a caller that plain numba compiles."""
        module = self._final_module.clone()
        for function in module.functions:
            if not function.is_declaration:
                function.linkage = llvm.Linkage.linkonce_odr
        self._link_callees(module)
        return module


class _KernelLibrary(_Library):
    def __init__(self, name: str, effort: int) -> None:
        super().__init__(name)
        self._effort = effort
        self.enable_object_caching()

    def _optimize_final_module(self) -> None:
        self._link_callees(self._final_module)
        options = llvm.create_pipeline_tuning_options(speed_level=self._effort)
        options.loop_vectorization = options.loop_interleaving = self._effort > 1
        options.loop_unrolling, options.slp_vectorization = self._effort > 2, False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _LeanCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        pipeline, *_ = super().define_pipelines()
        pipeline.passes[:] = [entry for entry in pipeline.passes if entry[0].__name__ not in _NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]


def kernel_pipeline(effort: int) -> type:
    """The effort is LLVM's level. At 2 it makes vector loops too, and at 3 it unrolls them."""

    class Pipeline(_LeanCompiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = _KernelLibrary(function.__qualname__, effort)
            with _memoising():
                return super().compile_extra(function)

    return Pipeline


@contextmanager
def _memoising() -> Iterator[None]:
    """numba works out the type of each `+`, and the size of each variable, from scratch. It holds its lock here."""
    typing, target = cpu_target.typing_context, cpu_target.target_context
    resolve = typing.resolve_function_type
    resolve_once = cache(lambda function, arguments: resolve(function, arguments, {}))

    def resolve_function_type(function: Any, arguments: Any, keywords: Any) -> Any:
        is_plain = type(function) is types.Function and not keywords
        return resolve_once(function, tuple(arguments)) if is_plain else resolve(function, arguments, keywords)

    typing.resolve_function_type, target.get_abi_sizeof = resolve_function_type, cache(target.get_abi_sizeof)
    try:
        yield
    finally:
        vars(typing).pop("resolve_function_type", None)
        vars(target).pop("get_abi_sizeof", None)


def register_helper(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Lets compiled code call it, with positional arguments."""

    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags = Flags()
        cpu_target.options.parse_as_flags(flags, {**options, "nopython": True, "no_cpython_wrapper": True})
        flags.no_compile = True
        contexts, library = (cpu_target.typing_context, cpu_target.target_context), _HelperLibrary(function.__name__)
        try:
            return compile_extra(*contexts, function, arguments, None, flags, {}, library, _LeanCompiler)
        except NumbaError as error:  # kept too, since each caller on the way up tries twice
            return error

    def signature_for(arguments: tuple[Any, ...]) -> Any:
        if isinstance(result := compiled(arguments), NumbaError):
            raise result
        return result.signature

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    _register(function, signature_for, call)


def register_separate(function: Callable[..., None]) -> None:
    """Lets compiled code call it through its first argument, which holds what `entry_of` gives."""

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention, entry = context.call_conv, builder.extract_value(arguments[0], 0)
        address, mark = (builder.load(builder.gep(entry, [cgutils.intp_t(place)])) for place in range(2))
        with cgutils.if_unlikely(builder, builder.icmp_signed("!=", mark, mark.type(_mark(signature.args)))):
            convention.return_user_exc(builder, TypeError, (f"{function.__name__} is not linked for these types",))
        code = builder.inttoptr(address, convention.get_function_type(types.none, signature.args).as_pointer())
        status, _ = convention.call_function(builder, code, types.none, signature.args, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    _register(function, lambda arguments: types.none(*arguments), call)


def entry_of(kernel: Any, arguments: tuple[Any, ...]) -> tuple[int, int]:
    """The address of its code for arguments of those types, and a mark of the types."""
    kernel.compile(arguments)
    result = kernel.overloads[arguments]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name), _mark(arguments)


def _mark(arguments: tuple[Any, ...]) -> int:
    return zlib.crc32(str(arguments).encode()) + 1


def _register(function: Any, signature_for: Callable[[tuple[Any, ...]], Any], call: Callable[..., Any]) -> None:
    class Calls(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return None if keywords else signature_for(tuple(map(types.unliteral, arguments)))

    infer_global(function, types.Function(Calls))
    lower_builtin(function, types.VarArg(types.Any))(call)
