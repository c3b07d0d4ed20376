"""Numba types for SIMD lanes, masks, raw arrays and packed structs, and the operations on them.

The last part defines the operations of stepper/lanes.py again, for vectors of `LANES` doubles.
"""

import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import alloca_once, for_range, get_or_insert_function
from numba.core.typing.templates import AttributeTemplate, signature
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    overload,
    register_model,
    type_callable,
)

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.engine.native.compiled_loop import Field, PackedWorkspace
from compartmentc.engine.stepper import lanes as numpy_lanes

OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_INTEGER = ir.IntType(64)
REALS = ir.VectorType(ir.DoubleType(), LANES)
_BOOLEANS = ir.VectorType(ir.IntType(1), LANES)
POINTER = ir.DoubleType().as_pointer()


def _new_type(name: str, representation: ir.Type) -> Any:
    kind = type(name, (types.Type,), {})
    register_model(kind)(lambda manager, t: models.PrimitiveModel(manager, t, representation))
    return kind(name)


LanesType = _new_type("Lanes", REALS)
MaskType = _new_type("Mask", _BOOLEANS)
VectorsType = _new_type("Vectors", POINTER)
KernelType = _new_type("Kernel", POINTER)
NumbersType = types.CPointer(types.float64)

_FIELD_TYPES = {
    "lanes": LanesType,
    "vectors": VectorsType,
    "kernel": KernelType,
    "numbers": NumbersType,
    "column_map": types.CPointer(types.int64),
    "bits": types.CPointer(types.uint64),
    "indices": types.CPointer(types.int32),
    "int": types.int64,
    "float": types.float64,
}
_REAL = (LanesType, types.float64)


def _define(function: Callable[..., Any], result: Any, *arguments: Any) -> Callable[[Any], Any]:
    """Give `function` one more signature, whose instructions the decorated function writes."""

    def register(write: Callable[..., Any]) -> Callable[..., Any]:
        @type_callable(function)
        def typing(context: Any) -> Any:
            def match(*actual: Any) -> Any:
                matches = tuple(map(_widened, actual)) == arguments
                return signature(result, *arguments) if matches else None

            return _with_arity(match, len(arguments))

        @lower_builtin(function, *arguments)
        def lowering(context: Any, builder: Any, _: Any, values: Any) -> Any:
            value = write(builder, *values)
            return context.get_dummy_value() if result is types.none else value

        return write

    return register


def _widened(kind: Any) -> Any:
    return types.int64 if isinstance(kind, types.Integer) else kind


def _with_arity(match: Callable[..., Any], count: int) -> Callable[..., Any]:
    """Numba reads a typer's parameters, and would pack `*actual` into one tuple."""
    typers: list[Callable[..., Any]] = [
        lambda a: match(a),
        lambda a, b: match(a, b),
        lambda a, b, c: match(a, b, c),
        lambda a, b, c, d: match(a, b, c, d),
        lambda a, b, c, d, e: match(a, b, c, d, e),
    ]
    return typers[count - 1]


def _splat(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, first, zeros)


def _vector_address(builder: Any, base: Any, position: Any, kind: ir.Type = REALS) -> Any:
    """The address of a vector, as a pointer to `kind`."""
    address = builder.gep(builder.bitcast(base, REALS.as_pointer()), [position])
    return builder.bitcast(address, kind.as_pointer())


def _define_pair(function: Any, result: Any, write: Callable[[Any, Any, Any], Any]) -> None:
    for pair in ((LanesType, LanesType), _REAL, _REAL[::-1]):
        _define(function, result, *pair)(lambda b, x, y: write(b, _splat(b, x), _splat(b, y)))


def _comparison(symbol: str) -> Callable[[Any, Any, Any], Any]:
    compare = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, x, y: compare(builder, symbol, x, y)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_pair(getattr(operator, _name), LanesType, getattr(ir.IRBuilder, _instruction))
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _define_pair(getattr(operator, _name), MaskType, _comparison(_symbol))

_define(operator.neg, LanesType, LanesType)(ir.IRBuilder.fneg)
_define(operator.and_, MaskType, MaskType, MaskType)(ir.IRBuilder.and_)
_define(operator.or_, MaskType, MaskType, MaskType)(ir.IRBuilder.or_)
_define(operator.invert, MaskType, MaskType)(ir.IRBuilder.not_)


@_define(operator.getitem, LanesType, VectorsType, types.int64)
def _load(builder: Any, vectors: Any, position: Any) -> Any:
    return builder.load(_vector_address(builder, vectors, position), align=8)


@_define(operator.setitem, types.none, VectorsType, types.int64, LanesType)
def _store(builder: Any, vectors: Any, position: Any, value: Any) -> None:
    builder.store(value, _vector_address(builder, vectors, position), align=8)


def _field_address(builder: Any, ws: Any, field: Field, kind: ir.Type) -> Any:
    address = builder.gep(ws, [ir.IntType(64)(field.position)])
    return builder.bitcast(address, kind.as_pointer())


def struct_type(type_name: str, fields: dict[str, Field]) -> Any:
    """The type of a `PackedStruct`, whose fields read and write as attributes."""
    packed = _new_type(type_name, POINTER)

    @infer_getattr
    class Fields(AttributeTemplate):
        key = packed

        def generic_resolve(self, ws: Any, name: str) -> Any:
            return _FIELD_TYPES[fields[name].kind]

    @lower_getattr_generic(packed)
    def get_field(context: Any, builder: Any, _: Any, ws: Any, name: str) -> Any:
        kind = context.get_value_type(_FIELD_TYPES[fields[name].kind])
        return builder.load(_field_address(builder, ws, fields[name], kind), align=8)

    @lower_setattr_generic(packed)
    def set_field(context: Any, builder: Any, types_of: Any, values: Any, name: str) -> None:
        ws, value = values
        value = context.cast(builder, value, types_of.args[1], _FIELD_TYPES[fields[name].kind])
        builder.store(value, _field_address(builder, ws, fields[name], value.type), align=8)

    return packed


_WorkspaceType = struct_type("OdeWorkspace", PackedWorkspace.fields)


def _intrinsic(builder: Any, name: str, value: Any, result: ir.Type = REALS) -> Any:
    kind = ir.FunctionType(result, [REALS])
    function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [value])


def _is_single_run(builder: Any, ws: Any) -> Any:
    count = builder.load(
        _field_address(builder, ws, PackedWorkspace.fields["lane_count"], _INTEGER)
    )
    return builder.icmp_signed("==", count, _INTEGER(1))


def _addresses(builder: Any, numbers: Any, positions: Any) -> Any:
    positions = builder.fptosi(positions, ir.VectorType(_INTEGER, LANES))
    offsets = builder.mul(positions, _splat(builder, _INTEGER(8)))
    return builder.add(_splat(builder, builder.ptrtoint(numbers, _INTEGER)), offsets)


def _pointers(builder: Any, addresses: Any) -> Iterator[tuple[Any, Any]]:
    for lane in map(_INTEGER, range(LANES)):
        yield lane, builder.inttoptr(builder.extract_element(addresses, lane), POINTER)


_define(numpy_lanes.broadcast, LanesType, types.float64)(_splat)
_define(abs, LanesType, LanesType)(lambda builder, x: _intrinsic(builder, "fabs", x))
_define(numpy_lanes.sqrt, LanesType, LanesType)(lambda builder, x: _intrinsic(builder, "sqrt", x))
for _pair in itertools.product(_REAL, _REAL):
    _define(numpy_lanes.where, LanesType, MaskType, *_pair)(
        lambda builder, mask, x, y: builder.select(mask, _splat(builder, x), _splat(builder, y))
    )


@_define(numpy_lanes.any_lane, types.boolean, MaskType)
def _any_lane(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


@_define(numpy_lanes.lane_indices, LanesType, _WorkspaceType)
def _lane_indices(builder: Any, ws: Any) -> Any:
    numbers = ir.Constant(REALS, [float(lane) for lane in range(LANES)])
    return builder.select(_is_single_run(builder, ws), ir.Constant(REALS, None), numbers)


@_define(numpy_lanes.gather, LanesType, NumbersType, LanesType)
def _gather(builder: Any, numbers: Any, positions: Any) -> Any:
    gathered = ir.Constant(REALS, None)
    for lane, address in _pointers(builder, _addresses(builder, numbers, positions)):
        gathered = builder.insert_element(gathered, builder.load(address), lane)
    return gathered


@_define(numpy_lanes.call, types.none, _WorkspaceType, KernelType, VectorsType, VectorsType)
def _call(builder: Any, ws: Any, kernel: Any, state: Any, dydt: Any) -> None:
    fields = (PackedWorkspace.fields[name] for name in ("work", "data"))
    shared = [builder.load(_field_address(builder, ws, field, POINTER)) for field in fields]
    call_kernel(builder, kernel, state, dydt, *shared)


def call_kernel(builder: Any, kernel: Any, *areas: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [POINTER] * 4)
    builder.call(builder.bitcast(kernel, kind.as_pointer()), areas)


def primitive(result: Any, *arguments: Any) -> Callable[[Any], Any]:
    """Make the decorated function callable from compiled code, with itself as the writer."""
    return lambda write: _define(write, result, *arguments)(write)


@primitive(types.float64, LanesType)
def _reduce_max(builder: Any, values: Any) -> Any:
    return _intrinsic(builder, "vector.reduce.fmax", values, ir.DoubleType())


@primitive(types.float64, LanesType)
def _first(builder: Any, values: Any) -> Any:
    return builder.extract_element(values, _INTEGER(0))


@primitive(NumbersType, NumbersType, types.int64)
def _offset(builder: Any, numbers: Any, count: Any) -> Any:
    return builder.gep(numbers, [count])


@primitive(types.none, NumbersType, NumbersType, types.int64)
def _copy(builder: Any, to: Any, source: Any, count: Any) -> None:
    with for_range(builder, count) as loop:
        builder.store(
            builder.load(builder.gep(source, [loop.index])), builder.gep(to, [loop.index])
        )


@primitive(types.none, NumbersType, LanesType, LanesType, MaskType)
def _scatter(builder: Any, numbers: Any, positions: Any, values: Any, mask: Any) -> None:
    """Lanes that are masked out write to a dummy, as a branch for each would be mispredicted."""
    dummy = alloca_once(builder, ir.DoubleType())
    dummies = _splat(builder, builder.ptrtoint(dummy, _INTEGER))
    addresses = builder.select(mask, _addresses(builder, numbers, positions), dummies)
    for lane, address in _pointers(builder, addresses):
        builder.store(builder.extract_element(values, lane), address)


@primitive(NumbersType, VectorsType)
def _flat(builder: Any, vectors: Any) -> Any:
    return vectors


@primitive(_WorkspaceType, NumbersType)
def as_workspace(builder: Any, pointer: Any) -> Any:
    return pointer


def _overload(function: Callable[..., Any]) -> Callable[[Any], Any]:
    options = {**OPTIONS, "forceinline": True}
    return lambda body: overload(function, jit_options=options, strict=False)(lambda *_: body)


@_overload(numpy_lanes.run_max)
def _run_max(ws: Any, values: Any) -> Any:
    return numpy_lanes.broadcast(_reduce_max(values)) if ws.lane_count == 1 else values


@_overload(numpy_lanes.get_element)
def _get_element(ws: Any, vectors: Any, position: int) -> Any:
    return (
        numpy_lanes.broadcast(_flat(vectors)[position]) if ws.lane_count == 1 else vectors[position]
    )


@_overload(numpy_lanes.set_element)
def _set_element(ws: Any, vectors: Any, position: int, value: Any) -> None:
    if ws.lane_count == 1:
        _flat(vectors)[position] = _first(value)
    else:
        vectors[position] = value


@_overload(numpy_lanes.store_columns)
def _store_columns(ws: Any, vectors: Any, columns: Any, to: Any, at: Any, mask: Any) -> None:
    for j in range(columns[0]):
        first, column, length = columns[3 * j + 1], columns[3 * j + 2], columns[3 * j + 3]
        if ws.lane_count > 1:
            for k in range(length):
                _scatter(_offset(to, column + k), at, vectors[first + k], mask)
        elif numpy_lanes.any_lane(mask):
            _copy(_offset(to, int(_first(at)) + column), _offset(_flat(vectors), first), length)


@_overload(numpy_lanes.load_columns)
def _load_columns(ws: Any, vectors: Any, columns: Any, source: Any, at: Any) -> None:
    for j in range(columns[0]):
        first, column, length = columns[3 * j + 1], columns[3 * j + 2], columns[3 * j + 3]
        if ws.lane_count > 1:
            for k in range(length):
                vectors[first + k] = numpy_lanes.gather(_offset(source, column + k), at)
        else:
            _copy(_offset(_flat(vectors), first), _offset(source, int(_first(at)) + column), length)
