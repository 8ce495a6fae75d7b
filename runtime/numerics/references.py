"""Lets a kernel hand a named tuple of arrays to its helpers as one pointer.

numba passes such a tuple as hundreds of separate words, which doubles the time that a kernel takes.
"""

import hashlib
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from dsps.runtime.numerics.tables import Table, table_at


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any, has_tables: bool) -> None:
        self.target, self.has_tables = target, has_tables
        # The name is part of each helper's, and is written at every call.
        digest = hashlib.sha256(f"{target.instance_class.__module__} {target} {has_tables}".encode()).hexdigest()
        super().__init__(f"reference{digest[:24]}")

    def field(self, name: str) -> Any:
        found = self.target[self.target.fields.index(name)]
        if self.has_tables and isinstance(found, types.BaseNamedTuple):
            return _Reference(found, True)
        return Table.of(found) if self.has_tables and isinstance(found, types.Array) else found


register_model(_Reference)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, owner: _Reference, name: str) -> Any:
        return owner.field(name)


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _load_field(context: Any, builder: Any, owner: _Reference, pointer: Any, name: str) -> Any:
    place = owner.target.fields.index(name)
    typed = builder.bitcast(pointer, context.get_value_type(owner.target).as_pointer())
    address = cgutils.gep_inbounds(builder, typed, 0, place)
    if isinstance(owner.field(name), Table):
        return table_at(context, builder, owner.target[place], address)
    if isinstance(owner.field(name), _Reference):
        return builder.bitcast(address, cgutils.voidptr_t)
    return builder.load(address)


def _address(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)


@intrinsic  # type: ignore[untyped-decorator]
def reference(_context: Any, fields: Any) -> Any:
    """Has the tuple's fields. It lives on the caller's stack, so it must not be returned."""
    return _Reference(fields, False)(fields), _address


@intrinsic  # type: ignore[untyped-decorator]
def tables_of(_context: Any, fields: Any) -> Any:
    """A `reference` whose arrays are read as tables, which compile sooner. A named tuple in it is again one."""
    return _Reference(fields, True)(fields), _address
