"""A SIMD number for Numba: WIDTH doubles, one per parameter vector, that act as one.

The kernels are written as scalar code over this type. LLVM maps it to whatever vector
registers the CPU has, so vectorisation never depends on the optimiser's heuristics. Lanes
never mix, which makes a solve independent of the others in its batch, to the last bit.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from bayesfilm.arrays import Floats

WIDTH = 16

# Inside a kernel these are the Numba types below; Python never holds one.
Lanes = Any
Mask = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_MANTISSA_BITS = 52


class _Vector(types.Type):
    def __init__(self, name: str, machine_type: ir.VectorType) -> None:
        self.machine_type = machine_type
        super().__init__(name)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Vector) -> None:
        super().__init__(manager, numba_type, numba_type.machine_type)


_lanes = _Vector("bayesfilm.Lanes", _DOUBLES)
# A mask is held as full-width integers, since vectors of single bits have no stable layout.
_mask = _Vector("bayesfilm.Mask", _INTEGERS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, cached on disk wherever there is a writable place."""
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:
        return numba.njit(nogil=True, error_model="numpy")(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, error_model="numpy", **options)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a large part of a kernel, which allocates nothing and so counts no references."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", **options)(function)


@register_jitable
def aligned_rows(count: int) -> Floats:
    """Rows of zeros, none of which lies across more cache lines than it must."""
    padded = np.zeros(count * WIDTH + 8)
    skipped = (8 - np.int64(padded.ctypes.data) // 8 % 8) % 8
    return padded[skipped : skipped + count * WIDTH].reshape(count, WIDTH)


def aligned_zeros(*shape: int) -> Floats:
    return aligned_rows(math.prod(shape)).reshape(*shape, WIDTH)


def _widen(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    scalar = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_DOUBLES(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(symbols: tuple[Any, ...], result: _Vector, emit: Callable[..., Any]) -> None:
    """Define a binary operator between lanes, or between lanes and a number."""

    def typing(context: Any) -> Any:
        return lambda left, right: result if _lanes in (left, right) else None

    def lowering(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    for symbol in symbols:
        type_callable(symbol)(typing)
        for operands in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(symbol, *operands)(lowering)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, x, y: getattr(builder, instruction)(x, y, flags=("contract",))


def _comparison(relation: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.sext(builder.fcmp_ordered(relation, x, y), _INTEGERS)


def _define_logic(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda x, y: _mask if x == y == _mask else None)
    lower_builtin(symbol, _Vector, _Vector)(
        lambda context, builder, signature, masks: getattr(builder, instruction)(*masks)
    )


def _define_unary(symbol: Any, operand: _Vector, emit: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda _: lambda x: operand if x == operand else None)
    lower_builtin(symbol, _Vector)(lambda context, builder, signature, x: emit(builder, x[0]))


def _absolute(builder: Any, x: Any) -> Any:
    signature = ir.FunctionType(_DOUBLES, [_DOUBLES])
    name = f"llvm.fabs.v{WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [x])


_define((operator.add, operator.iadd), _lanes, _arithmetic("fadd"))
_define((operator.sub, operator.isub), _lanes, _arithmetic("fsub"))
_define((operator.mul,), _lanes, _arithmetic("fmul"))
_define((operator.truediv,), _lanes, _arithmetic("fdiv"))
_define((operator.lt,), _mask, _comparison("<"))
_define((operator.le,), _mask, _comparison("<="))
_define((operator.gt,), _mask, _comparison(">"))
_define((operator.ge,), _mask, _comparison(">="))
_define_logic(operator.and_, "and_")
_define_logic(operator.or_, "or_")
_define_unary(operator.invert, _mask, lambda builder, x: builder.xor(x, _INTEGERS([-1] * WIDTH)))
_define_unary(abs, _lanes, _absolute)


def _row_pointer(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    first = builder.gep(data, [builder.mul(row, row.type(WIDTH))])
    return builder.bitcast(first, _DOUBLES.as_pointer())


def _as_bits(builder: Any, mask: Any) -> Any:
    return builder.icmp_signed("<", mask, _INTEGERS(None))


def _instruction(definition: Callable[..., Any]) -> Any:
    """Numba's `intrinsic`, whose first argument is hidden from callers."""
    return intrinsic(definition)


@_instruction
def load(typing: Any, array: Any, row: Any) -> Any:
    """One row of a C-contiguous array of shape (rows, WIDTH)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _row_pointer(context, builder, array, *arguments)
        return builder.load(pointer, align=8)

    return _lanes(array, types.intp), emit


@_instruction
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _row_pointer(context, builder, array, *arguments[:2])
        builder.store(_widen(context, builder, arguments[2], value), pointer, align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, value), emit


@_instruction
def align_stack(typing: Any) -> Any:
    """Keep spilled registers from lying across cache lines, which costs up to a tenth."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            slot = builder.alloca(ir.DoubleType())
        slot.align = 64
        # An empty instruction that uses the slot, or it would be optimised away.
        builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], side_effect=True)
        return context.get_dummy_value()

    return types.void(), emit


@_instruction
def spread(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _lanes(number), lambda context, builder, _, x: _widen(context, builder, x[0], number)


@_instruction
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(
            _as_bits(builder, arguments[0]),
            _widen(context, builder, arguments[1], chosen),
            _widen(context, builder, arguments[2], otherwise),
        )

    return _lanes(mask, chosen, otherwise), emit


@_instruction
def any_lane(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        packed = builder.bitcast(_as_bits(builder, arguments[0]), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", packed, packed.type(0))

    return types.boolean(mask), emit


def _shift(instruction: str) -> Any:
    def definition(typing: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            bits = builder.bitcast(arguments[0], _INTEGERS)
            moved = getattr(builder, instruction)(bits, _INTEGERS([_MANTISSA_BITS] * WIDTH))
            return builder.bitcast(moved, _DOUBLES)

        return _lanes(x), emit

    return _instruction(definition)


exponent_to_low_bits = _shift("lshr")
low_bits_to_exponent = _shift("shl")


@_instruction
def merge_bits(typing: Any, x: Any, y: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = (builder.bitcast(value, _INTEGERS) for value in arguments)
        return builder.bitcast(builder.or_(first, second), _DOUBLES)

    return _lanes(x, y), emit
