"""What the compiled loops share: how Numba compiles them, and a value that holds one float32 for each of WIDTH shots.

A Numba value that holds one float32 for each of WIDTH shots.

Numba's own vectoriser keeps the sums of short inner loops in memory. With an explicit vector type the
kernels read like code for one shot and run in SIMD registers, on any CPU that LLVM supports.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

# For the parts of a kernel's inner loop. LLVM inlines them: Numba's own inliner takes ten times as long.
inlined = njit(forceinline=True)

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
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    indices = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    indices += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(indices))
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _is_lane_array(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """WIDTH neighbours along the last axis, from the index tuple on. Missing indices are 0; none is checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4, typ=_VECTOR)

    return (_LANES(array, index), emit) if _is_lane_array(array) else None


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.void(array, index, _LANES), emit) if _is_lane_array(array) else None


@intrinsic
def zeros(typing_context: Any) -> Any:
    return _LANES(), lambda context, builder, signature, args: ir.Constant(_VECTOR, None)


@intrinsic
def sqrt(typing_context: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f32"), args)

    return _LANES(_LANES), emit


@intrinsic
def maximum(typing_context: Any, old: Any, new: Any) -> Any:
    """The larger of each pair. A NaN in `new` wins, so that a diverged shot shows."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return _LANES(_LANES, _LANES), emit


@intrinsic
def all_at_most(typing_context: Any, values: Any, limit: Any) -> Any:
    """False if any is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        within = builder.fcmp_ordered("<=", args[0], _broadcast(context, builder, args[1], signature.args[1]))
        bits = ir.IntType(WIDTH)
        return builder.icmp_signed("==", builder.bitcast(within, bits), bits(-1))

    return types.boolean(_LANES, limit), emit


def _register(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing_context: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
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
