"""A row of ``LANES`` numbers as one value in a kernel, which stays in the processor's vector registers.

BLAS repacks its operands at every call, which for the Lanczos runs' small products costs as much as the sums.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

# The values in a block: a multiple of every processor's vector length.
LANES = 32


class _Row(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes of {dtype}")


@register_model(_Row)
class _Vector(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        vector = ir.VectorType(manager.lookup(row.dtype).get_value_type(), LANES)
        super().__init__(manager, row, vector)  # type: ignore[no-untyped-call]


def _address(context: Any, builder: Any, array: Any, value: Any, index: Any) -> Any:
    vector = context.get_value_type(_Row(array.dtype))
    first = builder.gep(
        context.make_array(array)(context, builder, value).data, [builder.mul(index, index.type(LANES))]
    )
    return builder.bitcast(first, vector.as_pointer())


@intrinsic
def row(_: Any, array: Any, index: Any) -> Any:
    """Of a contiguous array (row, lane)."""

    def load(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return _Row(array.dtype)(array, types.intp), load


@intrinsic
def set_row(_: Any, array: Any, index: Any, values: Any) -> Any:
    def store(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)

    return types.void(array, types.intp, values), store


@intrinsic
def zeros_like(_: Any, array: Any) -> Any:
    return _Row(array.dtype)(array), lambda context, *_: context.get_constant_null(_Row(array.dtype))


@intrinsic
def product(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, _, arguments: builder.fmul(*arguments)


@intrinsic
def plus_multiple(_: Any, total: Any, factor: Any, values: Any) -> Any:
    """``total + factor * values``, for one number as the factor."""

    def fused(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        vector, indices = arguments[0].type, ir.VectorType(ir.IntType(32), LANES)
        first = builder.insert_element(vector(None), arguments[1], ir.IntType(32)(0))
        repeated = builder.shuffle_vector(first, first, indices(None))
        name = f"llvm.fmuladd.v{LANES}f{total.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * 3), name)
        return builder.call(function, [repeated, arguments[2], arguments[0]])

    return total(total, total.dtype, values), fused
