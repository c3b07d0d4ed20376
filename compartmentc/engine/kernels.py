"""A program compiled: its stages as C functions, with the memory they expect."""

import ctypes
from typing import Any

import numpy as np

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.codegen.kernels.module import kernel_source
from compartmentc.engine.native.jit import library_of
from compartmentc.symbolic.program import Program

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)


class Stage:
    def __init__(self, address: int) -> None:
        self.address = address
        self.call = _SIGNATURE(address)


class Kernels:
    def __init__(self, program: Program, lanes: int) -> None:
        source = kernel_source(program, lanes)
        self.program, self.lanes = program, lanes
        self.memory, self.data = source.memory, source.data
        self._library = library_of(source.text)
        self.stages = {stage: Stage(self._library.address(stage)) for stage in program.stages}

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses mean nothing in another process, so a copy loads the code anew.
        return Kernels, (self.program, self.lanes)


def aligned_zeros(count: int) -> np.ndarray:
    """Vectors that straddle two cache lines load at half the speed."""
    spare = np.zeros(count + LANES)
    skipped = -(spare.ctypes.data // spare.itemsize) % LANES
    return spare[skipped : skipped + count]
