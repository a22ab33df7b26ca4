"""Eight numbers that a compiled loop adds, subtracts and multiplies as one.

The compiler finds this by itself only in long, simple loops. Importing this module imports numba.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

# One AVX2 register of float32. Other processors split or join them.
LANES = 8

# Callers leave out the first argument.
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES)
        super().__init__(manager, lanes, vector)  # type: ignore[no-untyped-call]


def _address(context: Any, builder: Any, signature: Any, values: Any, of: Any) -> Any:
    first = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(first, [index]), context.get_value_type(of).as_pointer())


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array[index : index + LANES], of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, signature.return_type), align=1)

    return Lanes(array.dtype)(array, index), emit


@_intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, lanes), align=1)

    return types.none(array, index, lanes), emit


@_intrinsic
def spread(typing: Any, array: Any, index: Any) -> Any:
    """array[index] in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_address(context, builder, signature, values, array.dtype))
        empty = ir.Constant(context.get_value_type(signature.return_type), None)
        first = builder.insert_element(empty, value, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))

    return Lanes(array.dtype)(array, index), emit


@_intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes, added in pairs."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums, count = values[0], LANES
        while count := count // 2:
            halves = (range(first, first + count) for first in (0, count))
            picks = (ir.Constant(ir.VectorType(ir.IntType(32), count), list(half)) for half in halves)
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, pick) for pick in picks))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return lanes.dtype(lanes), emit


def _define(operation: Any, instruction: str) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            return args[0](*args) if isinstance(args[0], Lanes) and args == (args[0], args[0]) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=("contract",))  # It may fuse a product and a sum.

    lower_builtin(operation, Lanes, Lanes)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
