"""A table is a C-ordered array as compiled code sees it at its barest: a pointer and a shape.

It takes whole indices that are not negative, and no slices, and every whole number is read as an int64. An index is
then a few instructions, where an array's is about fifty, all of which numba must write and LLVM take away again.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils, config
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, make_attribute_wrapper, models, register_model


class TableType(types.Type):  # type: ignore[misc]
    def __init__(self, stored: Any, ndim: int) -> None:
        self.stored, self.ndim = stored, ndim
        self.entry = types.int64 if isinstance(stored, types.Integer) else stored
        super().__init__(f"table({stored}, {ndim})")

    @classmethod
    def of(cls, array: Any) -> "TableType":
        if array.layout != "C":
            raise TypeError(f"{array} is not in C order")
        return cls(array.dtype, array.ndim)

    def item(self, index: Any) -> Any:
        """The type of `table[index]`."""
        left = self.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
        return TableType(self.stored, left) if left else self.entry


@register_model(TableType)
class _TableModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, table: TableType) -> None:
        members = [("data", types.CPointer(table.stored)), ("shape", types.UniTuple(types.intp, table.ndim))]
        super().__init__(manager, table, members)


make_attribute_wrapper(TableType, "shape", "shape")


def table_at(context: Any, builder: Any, array: Any, address: Any) -> Any:
    """From the address of numba's description of an array."""
    places = map(context.data_model_manager[array].get_field_position, ("data", "shape"))
    return cgutils.make_anonymous_struct(
        builder, [builder.load(cgutils.gep_inbounds(builder, address, 0, place)) for place in places]
    )


def _is_index(table: Any, index: Any) -> bool:
    parts = tuple(index) if isinstance(index, types.BaseTuple) else (index,)
    return isinstance(table, TableType) and all(isinstance(part, types.Integer) for part in parts)


@infer_global(operator.getitem)
class _Get(AbstractTemplate):  # type: ignore[misc]
    def generic(self, arguments: Any, _keywords: Any) -> Any:
        table, index = arguments
        return table.item(index)(table, index) if _is_index(table, index) else None


@infer_global(operator.setitem)
class _Set(AbstractTemplate):  # type: ignore[misc]
    def generic(self, arguments: Any, _keywords: Any) -> Any:
        table, index, _ = arguments
        return types.none(table, index, table.entry) if _is_index(table, index) else None


@infer_global(len)
class _Length(AbstractTemplate):  # type: ignore[misc]
    def generic(self, arguments: Any, _keywords: Any) -> Any:
        return types.intp(*arguments) if isinstance(arguments[0], TableType) else None


@lower_builtin(len, TableType)  # type: ignore[untyped-decorator]
def _length(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], [1, 0])


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, list[Any]]:
    """The address of the item, and its shape."""
    (table, index), value = signature.args[:2], arguments[0]
    is_tuple = isinstance(index, types.BaseTuple)
    parts = (
        zip(cgutils.unpack_tuple(builder, arguments[1]), index, strict=True) if is_tuple else [(arguments[1], index)]
    )
    offset, *indices = (context.cast(builder, part, kind, types.intp) for part, kind in parts)
    if config.BOUNDSCHECK:
        for axis, place in enumerate((offset, *indices)):
            cgutils.do_boundscheck(context, builder, place, builder.extract_value(value, [1, axis]), axis)
    lengths = [builder.extract_value(value, [1, axis]) for axis in range(1, table.ndim)]
    for axis, length in enumerate(lengths):
        offset = builder.mul(offset, length)
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
    return builder.gep(builder.extract_value(value, 0), [offset]), lengths[len(indices) :]


@lower_builtin(operator.getitem, TableType, types.Any)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, shape = _locate(context, builder, signature, arguments)
    if shape:
        return cgutils.make_anonymous_struct(builder, [address, cgutils.pack_array(builder, shape)])
    stored = signature.args[0].stored
    return context.cast(builder, context.unpack_value(builder, stored, address), stored, signature.return_type)


@lower_builtin(operator.setitem, TableType, types.Any, types.Any)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    table = signature.args[0]
    address, _ = _locate(context, builder, signature, arguments)
    context.pack_value(builder, table.stored, context.cast(builder, arguments[2], table.entry, table.stored), address)
    return context.get_dummy_value()
