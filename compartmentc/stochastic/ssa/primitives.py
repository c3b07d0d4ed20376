"""Intrinsics of the stochastic loop, in LLVM IR: casts, kernel calls and the random generator."""

import math
import struct
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.engine.native.numba_lanes import (
    REALS,
    KernelType,
    LanesType,
    MaskType,
    NumbersType,
    VectorsType,
    call_kernel,
    primitive,
    struct_type,
)
from compartmentc.model.functions import LIBM_SYMBOLS
from compartmentc.stochastic.ssa.workspace import PackedSsaWorkspace

_WorkspaceType = struct_type("SsaWorkspace", PackedSsaWorkspace.fields)
_BitsType = types.CPointer(types.uint64)
_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, LANES)
_FRACTION_BITS = 52


@primitive(_WorkspaceType, NumbersType)
def as_workspace(builder: Any, pointer: Any) -> Any:
    return pointer


@primitive(VectorsType, NumbersType)
def in_lanes(builder: Any, numbers: Any) -> Any:
    return numbers


@primitive(types.int64, MaskType)
def mask_bits(builder: Any, mask: Any) -> Any:
    """A bit for each lane."""
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), _WORD)


@primitive(types.float64, types.int64, types.float64)
def call_libm(builder: Any, number: Any, x: Any) -> Any:
    """LIBM_SYMBOLS[number](x), by a switch."""
    done = builder.append_basic_block()
    switch, start = builder.switch(number, done), builder.block
    builder.position_at_end(done)
    result = builder.phi(x.type)
    result.add_incoming(x, start)
    for case, symbol in enumerate(LIBM_SYMBOLS):
        function = get_or_insert_function(builder.module, ir.FunctionType(x.type, [x.type]), symbol)
        switch.add_case(case, block := builder.append_basic_block())
        with builder.goto_block(block):
            result.add_incoming(builder.call(function, [x]), block)
            builder.branch(done)
    return result


@primitive(types.none, KernelType, NumbersType, NumbersType, NumbersType, NumbersType)
def call(builder: Any, kernel: Any, *areas: Any) -> None:
    call_kernel(builder, kernel, *areas)


@primitive(types.float64, _BitsType, types.int64)
def next_uniform(builder: Any, rng_state: Any, lane: Any) -> Any:
    return _xoshiro256pp(builder, builder.gep(rng_state, [lane]), _WORD, None)


@primitive(LanesType, _BitsType, MaskType)
def next_uniforms(builder: Any, rng_state: Any, mask: Any) -> Any:
    """The generators of the lanes outside the mask do not advance."""
    return _xoshiro256pp(builder, rng_state, _WORDS, mask)


@primitive(types.float64, types.float64)
@primitive(LanesType, LanesType)
def mantissa(builder: Any, x: Any) -> Any:
    """The m of x = m * 2^e, with sqrt(1/2) <= m < sqrt(2)."""
    shifted = _from_lowest_mantissa(builder, x)
    fraction = builder.and_(shifted, _constant_like(shifted, 2**_FRACTION_BITS - 1))
    return builder.bitcast(
        builder.add(fraction, _constant_like(shifted, _bits(math.sqrt(0.5)))), x.type
    )


@primitive(types.float64, types.float64)
@primitive(LanesType, LanesType)
def binary_exponent(builder: Any, x: Any) -> Any:
    """The e of `mantissa`. It is read as the last digits of 2^52, which needs no conversion."""
    shifted = _from_lowest_mantissa(builder, x)
    biased = builder.lshr(shifted, _constant_like(shifted, _FRACTION_BITS))
    large = builder.bitcast(builder.or_(biased, _constant_like(biased, _bits(2.0**52))), x.type)
    return builder.fsub(large, _constant_like(large, 2.0**52 + 1023))


def _from_lowest_mantissa(builder: Any, x: Any) -> Any:
    bits = builder.bitcast(x, _WORDS if x.type == REALS else _WORD)
    return builder.add(bits, _constant_like(bits, _bits(1.0) - _bits(math.sqrt(0.5))))


def _xoshiro256pp(builder: Any, rng_state: Any, kind: ir.Type, mask: Any) -> Any:
    def rotate_left(bits: Any, count: int) -> Any:
        left, right = _constant_like(bits, count), _constant_like(bits, 64 - count)
        return builder.or_(builder.shl(bits, left), builder.lshr(bits, right))

    starts = (builder.gep(rng_state, [_WORD(word * LANES)]) for word in range(4))
    addresses = [builder.bitcast(start, kind.as_pointer()) for start in starts]
    first, second, third, fourth = before = [builder.load(place, align=8) for place in addresses]
    bits = builder.add(rotate_left(builder.add(first, fourth), 23), first)

    third, fourth = builder.xor(third, first), builder.xor(fourth, second)
    after = [builder.xor(first, fourth), builder.xor(second, third)]
    after += [
        builder.xor(third, builder.shl(second, _constant_like(second, 17))),
        rotate_left(fourth, 45),
    ]
    for place, old, new in zip(addresses, before, after, strict=True):
        builder.store(new if mask is None else builder.select(mask, new, old), place, align=8)

    # The top bits become a number from 1 to 2, which is then moved to the middle of its interval.
    fraction = builder.lshr(bits, _constant_like(bits, 64 - _FRACTION_BITS))
    real = builder.or_(fraction, _constant_like(bits, _bits(1.0)))
    uniform = builder.bitcast(real, ir.DoubleType() if mask is None else REALS)
    return builder.fsub(uniform, _constant_like(uniform, 1 - 2.0**-53))


def _constant_like(value: Any, number: float) -> Any:
    is_vector = isinstance(value.type, ir.VectorType)
    return ir.Constant(value.type, [number] * LANES if is_vector else number)


def _bits(number: float) -> int:
    return struct.unpack("<q", struct.pack("<d", number))[0]
