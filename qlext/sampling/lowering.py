"""Numba's translation to LLVM, made shorter for the three things that kernels are full of: elements, views and ranges.

The time to compile goes with the number of instructions, and Numba's own translation of each of these has 40 to 150.
These mean the same, with a dozen or two and no branch. Anything else is left to Numba.
"""

from typing import Any

from numba.core import cgutils, ir_utils, lowering, types

_NUMBERS = types.Float, types.Integer


class Lower(lowering.Lower):
    """For functions that count no references."""

    def delvar(self, name: str) -> None:
        """There is nothing to release."""

    def lower_getitem(self, result_type: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if not self._is_plain(array, index):
            return super().lower_getitem(result_type, expression, array, index, signature)
        address, shape = self._locate(array, index)
        value = self._view(signature.return_type, address, shape) if shape else self.builder.load(address)
        return self.context.cast(self.builder, value, signature.return_type, result_type)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if self._is_plain(array, index) and isinstance(self.typeof(value.name), _NUMBERS):
            address, shape = self._locate(array, index)
            if not shape:
                return self.builder.store(self._cast_var(value, self.typeof(array.name).dtype), address)
        return super().lower_setitem(array, index, value, signature)

    def lower_expr(self, result_type: Any, expression: Any) -> Any:
        builder = self.builder
        if expression.op == "getiter" and self._counts_up(expression.value):
            start, stop, step = cgutils.unpack_tuple(builder, self.loadvar(expression.value.name), 3)
            count = builder.select(builder.icmp_signed(">", stop, start), builder.sub(stop, start), stop.type(0))
            cells = [cgutils.alloca_once_value(builder, each) for each in (start, count)]
            return self._make(result_type, iter=cells[0], stop=stop, step=step, count=cells[1])
        if expression.op == "iternext" and isinstance(
            kind := self.typeof(expression.value.name), types.RangeIteratorType
        ):
            cell, step, count_cell = self._fields(kind, expression.value, "iter", "step", "count")
            value, count = builder.load(cell), builder.load(count_cell)
            builder.store(builder.add(value, step), cell)
            builder.store(builder.sub(count, count.type(1)), count_cell)
            return self._make(result_type, first=value, second=builder.icmp_signed(">", count, count.type(0)))
        return super().lower_expr(result_type, expression)

    def _counts_up(self, variable: Any) -> bool:
        """Whether a variable is ``range(stop)`` or ``range(start, stop)``."""
        call = ir_utils.guard(ir_utils.get_definition, self.func_ir, variable)
        if self.typeof(variable.name) != types.range_state64_type or getattr(call, "op", None) != "call":
            return False
        return getattr(self.typeof(call.func.name), "typing_key", None) is range and len(call.args) in (1, 2)

    def _is_plain(self, array: Any, index: Any) -> bool:
        """Whether this is a contiguous array of numbers, indexed by integers and perhaps by ``start:stop`` last."""
        kind, (*leading, last) = self.typeof(array.name), self._index_types(index)
        return (
            isinstance(kind, types.Array)
            and isinstance(kind.dtype, _NUMBERS)
            and (kind.layout, kind.aligned) == ("C", True)
            and all(isinstance(each, types.Integer) for each in leading)
            and (isinstance(last, types.Integer) or (last == types.slice2_type and kind.ndim == len(leading) + 1))
        )

    def _index_types(self, index: Any) -> list[Any]:
        kind = self.typeof(index.name)
        return list(kind) if isinstance(kind, types.BaseTuple) and len(kind) else [kind]

    def _locate(self, array: Any, index: Any) -> tuple[Any, list[Any]]:
        """The address of the first element of ``array[index]``, and its shape."""
        builder, kind, index_types = self.builder, self.typeof(array.name), self._index_types(index)
        data, shape = self._fields(kind, array, "data", "shape")
        lengths, indices = cgutils.unpack_tuple(builder, shape), [self.loadvar(index.name)]
        if isinstance(self.typeof(index.name), types.BaseTuple):
            indices = cgutils.unpack_tuple(builder, indices[0], len(index_types))
        offset = None
        kept: list[Any] = []
        for axis, length in enumerate(lengths):
            if axis >= len(indices):
                position, kept = length.type(0), [*kept, length]
            elif index_types[axis] == types.slice2_type:
                start, stop = (self._from_end(builder.extract_value(indices[axis], k), length) for k in (0, 1))
                position = self._clamped(start, length.type(0), length)
                kept = [builder.sub(self._clamped(stop, position, length), position)]
            elif index_types[axis].signed:
                position = self._from_end(
                    self.context.cast(builder, indices[axis], index_types[axis], types.intp), length
                )
            else:
                position = self.context.cast(builder, indices[axis], index_types[axis], types.uintp)
            offset = position if offset is None else builder.add(builder.mul(offset, length), position)
        return builder.gep(data, [offset]), kept

    def _from_end(self, index: Any, length: Any) -> Any:
        """A negative index counts from the end."""
        negative = self.builder.icmp_signed("<", index, index.type(0))
        return self.builder.select(negative, self.builder.add(index, length), index)

    def _clamped(self, value: Any, low: Any, high: Any) -> Any:
        value = self.builder.select(self.builder.icmp_signed("<", value, low), low, value)
        return self.builder.select(self.builder.icmp_signed(">", value, high), high, value)

    def _view(self, kind: Any, data: Any, shape: list[Any]) -> Any:
        builder, counts, size = self.builder, [shape[-1].type(1)], cgutils.intp_t(kind.dtype.bitwidth // 8)
        for length in reversed(shape):
            counts.insert(0, builder.mul(counts[0], length))
        strides = cgutils.pack_array(builder, [builder.mul(count, size) for count in counts[1:]])
        lengths = cgutils.pack_array(builder, shape)
        return self._make(kind, data=data, nitems=counts[0], itemsize=size, shape=lengths, strides=strides)

    def _fields(self, kind: Any, variable: Any, *names: str) -> list[Any]:
        model, value = self.context.data_model_manager[kind], self.loadvar(variable.name)
        return [self.builder.extract_value(value, model.get_field_position(name)) for name in names]

    def _make(self, kind: Any, **fields: Any) -> Any:
        return structure(self.context, self.builder, kind, **fields)


def structure(context: Any, builder: Any, kind: Any, **fields: Any) -> Any:
    """A value of one of Numba's compound types. The fields that are not given are zero."""
    model = context.data_model_manager[kind]
    result = model.get_value_type()(None)
    for name, value in fields.items():
        result = builder.insert_value(result, value, model.get_field_position(name))
    return result
