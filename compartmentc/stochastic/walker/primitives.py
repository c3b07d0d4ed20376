"""What the walker cannot say in Python. Each is defined as machine instructions."""

from typing import Any

from llvmlite import ir
from numba import types

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.engine.native.numba_lanes import (
    KernelType,
    MaskType,
    NumbersType,
    VectorsType,
    job_type,
)
from compartmentc.engine.native.numba_operations import call_kernel, primitive
from compartmentc.stochastic.packing import PackedWalk

_JobType = job_type("Walk", PackedWalk.fields)


@primitive(_JobType, NumbersType)
def as_job(builder: Any, pointer: Any) -> Any:
    return pointer


@primitive(VectorsType, NumbersType)
def in_lanes(builder: Any, numbers: Any) -> Any:
    return numbers


@primitive(types.int64, MaskType)
def lanes_in(builder: Any, mask: Any) -> Any:
    """A bit for each lane."""
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


@primitive(types.none, KernelType, NumbersType, NumbersType, NumbersType, NumbersType)
def call(builder: Any, kernel: Any, *areas: Any) -> None:
    call_kernel(builder, kernel, *areas)
