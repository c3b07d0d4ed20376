"""A program compiled: its stages as C functions, with the memory they expect."""

import ctypes
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.codegen.kernels.memory import Register, aligned_zeros
from compartmentc.codegen.kernels.module import kernel_source
from compartmentc.engine.native.jit import library_of
from compartmentc.symbolic.program import Program

if TYPE_CHECKING:
    from scipy.sparse import csc_array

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


# MERGED
# Run a program's stages by hand, at one point at a time.


class KernelRunner:
    def __init__(self, kernels: Kernels, given: np.ndarray) -> None:
        self.memory = memory = kernels.memory
        self._kernels, self._given = kernels, np.array(given)
        self.state = aligned_zeros(memory.tangent_offset * memory.block_count)
        self.dydt = aligned_zeros(memory.tangent_offset * memory.block_count)
        self.work = aligned_zeros(memory.work_size)
        self._pointers = [x.ctypes.data for x in (self.state, self.dydt, self.work, kernels.data)]

        self.work[memory.overrides.start : memory.overrides.stop] = given
        self.run("setup")
        self.initial = self.state[: memory.state_count].copy()
        self.start = float(self.work[Register.START])

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy needs arrays of its own to point to.
        return KernelRunner, (self._kernels, self._given), (self.state, self.dydt, self.work)

    def __setstate__(self, arrays: tuple[np.ndarray, ...]) -> None:
        self.state[:], self.dydt[:], self.work[:] = arrays

    def run(self, stage: str) -> None:
        self._kernels.stages[stage].call(*self._pointers)

    def array(self, name: str) -> np.ndarray:
        area = getattr(self, self.memory.places[name][0].replace("slopes", "dydt"))
        return area[self.memory.span(name)].reshape(self.memory.program.shape(name)).copy()

    def evaluate_at(self, time: float, state: np.ndarray) -> None:
        """Work out the rates here. Integrals that `state` leaves out are 0."""
        self.state[:] = 0
        self.state[: len(state)] = state
        self.work[Register.TIME] = time
        self.run("decide")
        self.run("rates")

    def derivatives(self, of: np.ndarray, rows: np.ndarray, columns: Iterable[int]) -> "csc_array":
        """How the tangents `of[rows]` answer to each of these states, where we have moved to."""
        from scipy.sparse import csc_array

        direction = self.state[self.memory.tangent_offset :]
        values, places, ends = [np.empty(0)], [np.empty(0, dtype=int)], [0]
        for column in columns:
            direction[column] = 1
            self.run("rates")
            direction[column] = 0
            changes = of[rows]
            places.append(np.flatnonzero(changes))
            values.append(changes[places[-1]])
            ends.append(ends[-1] + len(places[-1]))
        entries = np.concatenate(values), np.concatenate(places), ends
        return csc_array(entries, shape=(len(rows), len(ends) - 1))
