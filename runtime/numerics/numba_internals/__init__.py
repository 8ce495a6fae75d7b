"""All that leans on numba's private parts, for speed alone. Where one is missing, plain numba stands in.

A large kernel then takes minutes to compile. The tables, and doing without reference counts, make it run quickly, so
each is kept for as long as its own parts are there.
"""

import pkgutil
from importlib import import_module

import numba

# What is reached only while a kernel compiles. The imports of this folder's modules try the rest.
_TABLE_PARTS = {
    "cgutils": "alloca_once_value do_boundscheck gep_inbounds make_anonymous_struct pack_array unpack_tuple voidptr_t",
    "cpu:CPUContext": "data_model_manager pack_value unpack_value",
}
_PARTS = {
    "caching:Cache": "_cache_file",
    "caching:IndexDataCacheFile": "load save flush",
    "callconv:CPUCallConv": "call_function get_function_type return_status_propagate return_user_exc",
    "cgutils": "if_unlikely intp_t",
    "codegen:CPUCodegen": "_data_layout _tm",
    "codegen:JITCodeLibrary": """_codegen _ensure_finalized _final_module _get_module_for_linking _optimize_final_module
        _optimize_functions add_ir_module add_linking_library enable_object_caching""",
    "compiler:Compiler": "compile_extra define_pipelines state",
    "compiler:Flags": "no_compile",
    "cpu:CPUContext": "add_linking_libs call_internal codegen get_abi_sizeof",
    "cpu:CPUTargetOptions": "forceinline no_cfunc_wrapper no_cpython_wrapper parse_as_flags",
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


def _are_present(parts: dict[str, str], *modules: str) -> bool:
    try:
        for path, names in parts.items():
            owner = pkgutil.resolve_name(f"numba.core.{path}")
            if not all(_has(owner, name) for name in names.split()):
                return False
        for module in modules:
            import_module(f"{__name__}.{module}")
    except (ImportError, AttributeError, TypeError):
        return False
    return not numba.config.DISABLE_JIT


HAS_TABLES = _are_present(_TABLE_PARTS, "references")
CAN_SKIP_COUNTS = _are_present({"cpu:CPUTargetOptions": "_nrt"})
HAS_INTERNALS = HAS_TABLES and CAN_SKIP_COUNTS and _are_present(_PARTS, "kernel_cache", "pipeline")
