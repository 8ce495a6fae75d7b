"""A reference is one pointer to a named tuple on a kernel's stack. Its arrays are read as tables.

numba passes such a tuple as hundreds of separate words, which doubles the time that a kernel takes.
"""

import hashlib
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from dsps.runtime.numerics.numba_internals.tables import TableType, table_at


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        # The name is part of each helper's, and is written at every call.
        digest = hashlib.sha256(f"{target.instance_class.__module__} {target}".encode()).hexdigest()
        super().__init__(f"reference{digest[:24]}")


def seen_as(kind: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        return _Reference(kind)
    return TableType.of(kind) if isinstance(kind, types.Array) else kind


def _value_at(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        return builder.bitcast(address, cgutils.voidptr_t)
    return table_at(context, builder, kind, address) if isinstance(kind, types.Array) else builder.load(address)


register_model(_Reference)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, owner: _Reference, name: str) -> Any:
        return seen_as(owner.target[owner.target.fields.index(name)]) if name in owner.target.fields else None


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _load_field(context: Any, builder: Any, owner: _Reference, pointer: Any, name: str) -> Any:
    place = owner.target.fields.index(name)
    typed = builder.bitcast(pointer, context.get_value_type(owner.target).as_pointer())
    return _value_at(context, builder, owner.target[place], cgutils.gep_inbounds(builder, typed, 0, place))


@intrinsic  # type: ignore[untyped-decorator]
def tables_of(_context: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _value_at(context, builder, kind, cgutils.alloca_once_value(builder, arguments[0]))

    return seen_as(kind)(kind), generate
