"""What the compiled loops share: how Numba compiles them, and a value that holds one float32 for each of WIDTH shots.

Numba's own vectoriser keeps the sums of short inner loops in memory. With an explicit vector type the
kernels read like code for one shot and run in SIMD registers, on any CPU that LLVM supports.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model

# For the parts of a kernel's inner loop. LLVM inlines them: Numba's own inliner takes ten times as long.
inlined = njit(forceinline=True)

Values = tuple[ir.Value, ...]
# What an intrinsic returns: its signature and what emits its code, or None for types that it does not take.
Typed = tuple[Signature, Callable[..., ir.Value]] | None

WIDTH = 32
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL. The code is kept on disk wherever some folder is writable."""
    try:
        return njit(nogil=True, cache=True)(function)
    except RuntimeError:
        return njit(nogil=True)(function)


def whole_tiles(count: int) -> int:
    """The count, rounded up to a multiple of WIDTH."""
    return count + -count % WIDTH


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    indices = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    indices += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(indices))
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _broadcast(context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type) -> ir.Value:
    if kind == _LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _is_lane_array(array: types.Array) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


@intrinsic
def load(typing_context: Context, array: types.Type, index: types.Type) -> Typed:
    """WIDTH neighbours along the last axis, from the index tuple on. Missing indices are 0; none is checked."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return builder.load(_address(context, builder, signature, args), align=4, typ=_VECTOR)

    return (_LANES(array, index), emit) if _is_lane_array(array) else None


@intrinsic
def store(typing_context: Context, array: types.Type, index: types.Type, value: types.Type) -> Typed:
    """The inverse of `load`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.void(array, index, _LANES), emit) if _is_lane_array(array) else None


@intrinsic
def zeros(typing_context: Context) -> Typed:
    return _LANES(), lambda context, builder, signature, args: ir.Constant(_VECTOR, None)


@intrinsic
def sqrt(typing_context: Context, value: types.Type) -> Typed:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f32"), args)

    return _LANES(_LANES), emit


@intrinsic
def maximum(typing_context: Context, old: types.Type, new: types.Type) -> Typed:
    """The larger of each pair. A NaN in `new` wins, so that a diverged shot shows."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return _LANES(_LANES, _LANES), emit


@intrinsic
def all_at_most(typing_context: Context, values: types.Type, limit: types.Type) -> Typed:
    """False if any is NaN."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        within = builder.fcmp_ordered("<=", args[0], _broadcast(context, builder, args[1], signature.args[1]))
        bits = ir.IntType(WIDTH)
        return builder.icmp_signed("==", builder.bitcast(within, bits), bits(-1))

    return types.boolean(_LANES, limit), emit


def _register(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing_context: Context, left: types.Type, right: types.Type) -> Typed:
        def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
            operands = [_broadcast(context, builder, *pair) for pair in zip(args, signature.args, strict=True)]
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return _LANES(left, right), emit

    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba compares this signature, annotations included, with the lambda's.
        return (lambda left, right: apply(left, right)) if _LANES in (left, right) else None

    for operation in operators:
        overload(operation)(choose)


_register("fadd", operator.add, operator.iadd)


_register("fsub", operator.sub, operator.isub)


_register("fmul", operator.mul)


_register("fdiv", operator.truediv)
