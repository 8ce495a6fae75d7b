"""All that leans on numba's private parts, for speed alone. If one is missing, plain numba compiles the kernels."""

import pkgutil
from importlib import import_module

import numba

# What is reached only while a kernel compiles. The imports of this folder's modules try the rest.
_PARTS = {
    "caching:Cache": "_cache_file",
    "caching:IndexDataCacheFile": "load save flush",
    "callconv:CPUCallConv": "call_function get_function_type return_status_propagate return_user_exc",
    "codegen:CPUCodegen": "_data_layout _tm",
    "codegen:JITCodeLibrary": """_codegen _ensure_finalized _final_module _get_module_for_linking _optimize_final_module
        _optimize_functions add_ir_module add_linking_library enable_object_caching""",
    "compiler:Compiler": "compile_extra define_pipelines state",
    "compiler:Flags": "no_compile",
    "cpu:CPUContext": "add_linking_libs call_internal codegen get_abi_sizeof pack_value unpack_value",
    "cpu:CPUTargetOptions": "_nrt forceinline no_cfunc_wrapper no_cpython_wrapper parse_as_flags",
    "cgutils": """alloca_once_value do_boundscheck gep_inbounds if_unlikely intp_t make_anonymous_struct pack_array
        unpack_tuple voidptr_t""",
    "dispatcher:Dispatcher": "_cache",
    "event": "Listener install_listener",
    "registry:cpu_target": "options target_context typing_context",
    "typing.context:Context": "resolve_function_type",
}


def _has(owner: object, name: str) -> bool:
    """Or gives it to each instance."""
    methods = [method for kind in getattr(owner, "__mro__", ()) for method in vars(kind).values()]
    setters = [method for method in methods if getattr(method, "__name__", "") in ("__init__", "_init")]
    return hasattr(owner, name) or any(name in each.__code__.co_names for each in setters if hasattr(each, "__code__"))


def _are_present() -> bool:
    try:
        for path, names in _PARTS.items():
            owner = pkgutil.resolve_name(f"numba.core.{path}")
            if not all(_has(owner, name) for name in names.split()):
                return False
        for module in ("kernel_cache", "pipeline", "references"):
            import_module(f"{__name__}.{module}")
    except (ImportError, AttributeError, TypeError):
        return False
    return True


HAS_INTERNALS = not numba.config.DISABLE_JIT and _are_present()
