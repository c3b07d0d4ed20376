"""The operations of stepper/lanes.py again, for Numba, where a value is a vector of lanes."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import alloca_once, for_range, get_or_insert_function
from numba.extending import overload

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.engine.native.compiled_loop import PackedWorkspace
from compartmentc.engine.native.numba_lanes import (
    POINTER,
    REALS,
    JobType,
    KernelType,
    LanesType,
    MaskType,
    NumbersType,
    VectorsType,
    define,
    field_place,
    spread,
)
from compartmentc.engine.stepper import lanes as plain

OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_INTEGER = ir.IntType(64)
_REAL = (LanesType, types.float64)


def _intrinsic(builder: Any, name: str, value: Any, result: ir.Type = REALS) -> Any:
    kind = ir.FunctionType(result, [REALS])
    function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [value])


def _is_alone(builder: Any, job: Any) -> Any:
    count = builder.load(field_place(builder, job, PackedWorkspace.fields["lane_count"], _INTEGER))
    return builder.icmp_signed("==", count, _INTEGER(1))


def _addresses(builder: Any, numbers: Any, positions: Any) -> Any:
    positions = builder.fptosi(positions, ir.VectorType(_INTEGER, LANES))
    offsets = builder.mul(positions, spread(builder, _INTEGER(8)))
    return builder.add(spread(builder, builder.ptrtoint(numbers, _INTEGER)), offsets)


def _pointers(builder: Any, addresses: Any) -> Iterator[tuple[Any, Any]]:
    for lane in map(_INTEGER, range(LANES)):
        yield lane, builder.inttoptr(builder.extract_element(addresses, lane), POINTER)


define(plain.broadcast, LanesType, types.float64)(spread)
define(abs, LanesType, LanesType)(lambda builder, x: _intrinsic(builder, "fabs", x))
define(plain.root, LanesType, LanesType)(lambda builder, x: _intrinsic(builder, "sqrt", x))
for _pair in itertools.product(_REAL, _REAL):
    define(plain.where, LanesType, MaskType, *_pair)(
        lambda builder, mask, x, y: builder.select(mask, spread(builder, x), spread(builder, y))
    )


@define(plain.any_lane, types.boolean, MaskType)
def _some(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


@define(plain.lane_numbers, LanesType, JobType)
def _lane_numbers(builder: Any, job: Any) -> Any:
    numbers = ir.Constant(REALS, [float(lane) for lane in range(LANES)])
    return builder.select(_is_alone(builder, job), ir.Constant(REALS, None), numbers)


@define(plain.gather, LanesType, NumbersType, LanesType)
def _gather(builder: Any, numbers: Any, positions: Any) -> Any:
    gathered = ir.Constant(REALS, None)
    for lane, address in _pointers(builder, _addresses(builder, numbers, positions)):
        gathered = builder.insert_element(gathered, builder.load(address), lane)
    return gathered


@define(plain.call, types.none, JobType, KernelType, VectorsType, VectorsType)
def _call(builder: Any, job: Any, kernel: Any, state: Any, slopes: Any) -> None:
    fields = (PackedWorkspace.fields[name] for name in ("work", "data"))
    shared = [builder.load(field_place(builder, job, field, POINTER)) for field in fields]
    call_kernel(builder, kernel, state, slopes, *shared)


def call_kernel(builder: Any, kernel: Any, *areas: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [POINTER] * 4)
    builder.call(builder.bitcast(kernel, kind.as_pointer()), areas)


def primitive(result: Any, *arguments: Any) -> Callable[[Any], Any]:
    """Make the decorated function callable from compiled code, with itself as the writer."""
    return lambda write: define(write, result, *arguments)(write)


@primitive(types.float64, LanesType)
def _highest(builder: Any, values: Any) -> Any:
    return _intrinsic(builder, "vector.reduce.fmax", values, ir.DoubleType())


@primitive(types.float64, LanesType)
def _first(builder: Any, values: Any) -> Any:
    return builder.extract_element(values, _INTEGER(0))


@primitive(NumbersType, NumbersType, types.int64)
def _moved(builder: Any, numbers: Any, count: Any) -> Any:
    return builder.gep(numbers, [count])


@primitive(types.none, NumbersType, NumbersType, types.int64)
def _copy(builder: Any, to: Any, source: Any, count: Any) -> None:
    with for_range(builder, count) as loop:
        builder.store(
            builder.load(builder.gep(source, [loop.index])), builder.gep(to, [loop.index])
        )


@primitive(types.none, NumbersType, LanesType, LanesType, MaskType)
def _scatter(builder: Any, numbers: Any, positions: Any, values: Any, mask: Any) -> None:
    """Lanes that are masked out write to a scrap, since a branch for each would be mispredicted."""
    scrap = alloca_once(builder, ir.DoubleType())
    scraps = spread(builder, builder.ptrtoint(scrap, _INTEGER))
    addresses = builder.select(mask, _addresses(builder, numbers, positions), scraps)
    for lane, address in _pointers(builder, addresses):
        builder.store(builder.extract_element(values, lane), address)


@primitive(NumbersType, VectorsType)
def _flat(builder: Any, vectors: Any) -> Any:
    return vectors


@primitive(JobType, NumbersType)
def as_job(builder: Any, pointer: Any) -> Any:
    return pointer


def _instead_of(function: Callable[..., Any]) -> Callable[[Any], Any]:
    options = {**OPTIONS, "forceinline": True}
    return lambda body: overload(function, jit_options=options, strict=False)(lambda *_: body)


@_instead_of(plain.largest)
def _largest(job: Any, values: Any) -> Any:
    return plain.broadcast(_highest(values)) if job.lane_count == 1 else values


@_instead_of(plain.element)
def _element(job: Any, vectors: Any, position: int) -> Any:
    return plain.broadcast(_flat(vectors)[position]) if job.lane_count == 1 else vectors[position]


@_instead_of(plain.set_element)
def _set_element(job: Any, vectors: Any, position: int, value: Any) -> None:
    if job.lane_count == 1:
        _flat(vectors)[position] = _first(value)
    else:
        vectors[position] = value


@_instead_of(plain.export)
def _export(job: Any, vectors: Any, links: Any, to: Any, at: Any, mask: Any) -> None:
    for link in range(links[0]):
        first, column, length = links[3 * link + 1], links[3 * link + 2], links[3 * link + 3]
        if job.lane_count > 1:
            for k in range(length):
                _scatter(_moved(to, column + k), at, vectors[first + k], mask)
        elif plain.any_lane(mask):
            _copy(_moved(to, int(_first(at)) + column), _moved(_flat(vectors), first), length)


@_instead_of(plain.fetch)
def _fetch(job: Any, vectors: Any, links: Any, source: Any, at: Any) -> None:
    for link in range(links[0]):
        first, column, length = links[3 * link + 1], links[3 * link + 2], links[3 * link + 3]
        if job.lane_count > 1:
            for k in range(length):
                vectors[first + k] = plain.gather(_moved(source, column + k), at)
        else:
            _copy(_moved(_flat(vectors), first), _moved(source, int(_first(at)) + column), length)
