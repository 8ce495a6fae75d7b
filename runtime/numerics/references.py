"""Lets a kernel hand a named tuple of arrays to its helpers as one pointer.

numba passes such a tuple as hundreds of separate words, which doubles the time that a kernel takes.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference({target})")


register_model(_Reference)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, owner: _Reference, name: str) -> Any:
        return owner.target[owner.target.fields.index(name)]


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _load_field(context: Any, builder: Any, owner: _Reference, pointer: Any, name: str) -> Any:
    typed = builder.bitcast(pointer, context.get_value_type(owner.target).as_pointer())
    return builder.load(cgutils.gep_inbounds(builder, typed, 0, owner.target.fields.index(name)))


@intrinsic  # type: ignore[untyped-decorator]
def reference(_context: Any, fields: Any) -> Any:
    """Has the tuple's fields. It lives on the caller's stack, so it must not be returned."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return _Reference(fields)(fields), generate
