"""Teach Numba the solver's types: vectors of lanes, their masks, raw arrays and the job."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, signature
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.engine.native.compiled_loop import Field, PackedWorkspace

REALS = ir.VectorType(ir.DoubleType(), LANES)
TRUTHS = ir.VectorType(ir.IntType(1), LANES)
POINTER = ir.DoubleType().as_pointer()


def _new_type(name: str, representation: ir.Type) -> Any:
    kind = type(name, (types.Type,), {})
    register_model(kind)(lambda manager, t: models.PrimitiveModel(manager, t, representation))
    return kind(name)


LanesType = _new_type("Lanes", REALS)
MaskType = _new_type("Mask", TRUTHS)
VectorsType = _new_type("Vectors", POINTER)
KernelType = _new_type("Kernel", POINTER)
NumbersType = types.CPointer(types.float64)

_FIELD_TYPES = {
    "lanes": LanesType,
    "vectors": VectorsType,
    "kernel": KernelType,
    "numbers": NumbersType,
    "links": types.CPointer(types.int64),
    "bits": types.CPointer(types.uint64),
    "indices": types.CPointer(types.int32),
    "int": types.int64,
    "float": types.float64,
}
_REAL = (LanesType, types.float64)


def define(function: Callable[..., Any], result: Any, *arguments: Any) -> Callable[[Any], Any]:
    """Give `function` one more signature, whose instructions the decorated function writes."""

    def register(write: Callable[..., Any]) -> Callable[..., Any]:
        @type_callable(function)
        def typing(context: Any) -> Any:
            def match(*given: Any) -> Any:
                fits = tuple(map(_widened, given)) == arguments
                return signature(result, *arguments) if fits else None

            return _with_arity(match, len(arguments))

        @lower_builtin(function, *arguments)
        def lowering(context: Any, builder: Any, _: Any, values: Any) -> Any:
            made = write(builder, *values)
            return context.get_dummy_value() if result is types.none else made

        return write

    return register


def _widened(kind: Any) -> Any:
    return types.int64 if isinstance(kind, types.Integer) else kind


def _with_arity(match: Callable[..., Any], count: int) -> Callable[..., Any]:
    """Numba reads a typer's parameters, and would pack `*given` into one tuple."""
    typers: list[Callable[..., Any]] = [
        lambda a: match(a),
        lambda a, b: match(a, b),
        lambda a, b, c: match(a, b, c),
        lambda a, b, c, d: match(a, b, c, d),
        lambda a, b, c, d, e: match(a, b, c, d, e),
    ]
    return typers[count - 1]


def spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, first, zeros)


def place(builder: Any, base: Any, position: Any, kind: ir.Type = REALS) -> Any:
    """The address of a vector, as a pointer to `kind`."""
    address = builder.gep(builder.bitcast(base, REALS.as_pointer()), [position])
    return builder.bitcast(address, kind.as_pointer())


def _define_pair(function: Any, result: Any, write: Callable[[Any, Any, Any], Any]) -> None:
    for pair in ((LanesType, LanesType), _REAL, _REAL[::-1]):
        define(function, result, *pair)(lambda b, x, y: write(b, spread(b, x), spread(b, y)))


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

define(operator.neg, LanesType, LanesType)(ir.IRBuilder.fneg)
define(operator.and_, MaskType, MaskType, MaskType)(ir.IRBuilder.and_)
define(operator.or_, MaskType, MaskType, MaskType)(ir.IRBuilder.or_)
define(operator.invert, MaskType, MaskType)(ir.IRBuilder.not_)


@define(operator.getitem, LanesType, VectorsType, types.int64)
def _load(builder: Any, vectors: Any, position: Any) -> Any:
    return builder.load(place(builder, vectors, position), align=8)


@define(operator.setitem, types.none, VectorsType, types.int64, LanesType)
def _store(builder: Any, vectors: Any, position: Any, value: Any) -> None:
    builder.store(value, place(builder, vectors, position), align=8)


def field_place(builder: Any, job: Any, field: Field, kind: ir.Type) -> Any:
    address = builder.gep(job, [ir.IntType(64)(field.position)])
    return builder.bitcast(address, kind.as_pointer())


def struct_type(type_name: str, fields: dict[str, Field]) -> Any:
    """The type of a packed job, whose fields read and write as attributes."""
    packed = _new_type(type_name, POINTER)

    @infer_getattr
    class Fields(AttributeTemplate):
        key = packed

        def generic_resolve(self, job: Any, name: str) -> Any:
            return _FIELD_TYPES[fields[name].kind]

    @lower_getattr_generic(packed)
    def get_field(context: Any, builder: Any, _: Any, job: Any, name: str) -> Any:
        kind = context.get_value_type(_FIELD_TYPES[fields[name].kind])
        return builder.load(field_place(builder, job, fields[name], kind), align=8)

    @lower_setattr_generic(packed)
    def set_field(context: Any, builder: Any, types_of: Any, values: Any, name: str) -> None:
        job, value = values
        value = context.cast(builder, value, types_of.args[1], _FIELD_TYPES[fields[name].kind])
        builder.store(value, field_place(builder, job, fields[name], value.type), align=8)

    return packed


JobType = struct_type("Job", PackedWorkspace.fields)
