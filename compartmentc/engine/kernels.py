"""A compiled program: its stages as C functions, and a way to call them from Python."""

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
    """The stages for one run at a time, or for `lanes` runs at once."""

    def __init__(self, program: Program, lanes: int) -> None:
        source = kernel_source(program, lanes)
        self.program, self.lanes = program, lanes
        self.memory, self.data = source.memory, source.data
        self._library = library_of(source.text)
        self.stages = {stage: Stage(self._library.address(stage)) for stage in program.stages}

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses mean nothing in another process, so a copy loads the code anew.
        return Kernels, (self.program, self.lanes)


class KernelRunner:
    """Memory for one run, in which stages are called one at a time. `setup` has been run."""

    def __init__(self, kernels: Kernels, overrides: np.ndarray) -> None:
        self.memory = memory = kernels.memory
        self._kernels, self._overrides = kernels, np.array(overrides)
        self.state = aligned_zeros(memory.tangent_offset * memory.block_count)
        self.dydt = aligned_zeros(memory.tangent_offset * memory.block_count)
        self.work = aligned_zeros(memory.work_size)
        self._pointers = [x.ctypes.data for x in (self.state, self.dydt, self.work, kernels.data)]

        self.work[memory.overrides.start : memory.overrides.stop] = overrides
        self.run("setup")
        self.initial = self.state[: memory.state_count].copy()
        self.start = float(self.work[Register.START])

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy needs arrays of its own to point to.
        return KernelRunner, (self._kernels, self._overrides), (self.state, self.dydt, self.work)

    def __setstate__(self, arrays: tuple[np.ndarray, ...]) -> None:
        self.state[:], self.dydt[:], self.work[:] = arrays

    def run(self, stage: str) -> None:
        self._kernels.stages[stage].call(*self._pointers)

    def array(self, name: str) -> np.ndarray:
        area = getattr(self, self.memory.places[name][0])
        return area[self.memory.span(name)].reshape(self.memory.program.shape(name)).copy()

    def evaluate_at(self, t: float, y: np.ndarray) -> None:
        """Decide the conditions and compute the rates. Integrals that `y` leaves out are 0."""
        self.state[:] = 0
        self.state[: len(y)] = y
        self.work[Register.TIME] = t
        self.run("decide")
        self.run("rates")

    def jacobian(self, area: np.ndarray, rows: np.ndarray, states: Iterable[int]) -> "csc_array":
        """The derivatives by `states` at the point last evaluated, one forward-mode pass for each.

        `area[rows]` are the tangents of the quantities to differentiate.
        """
        from scipy.sparse import csc_array

        direction = self.state[self.memory.tangent_offset :]
        data, indices, indptr = [np.empty(0)], [np.empty(0, dtype=int)], [0]
        for state in states:
            direction[state] = 1
            self.run("rates")
            direction[state] = 0
            column = area[rows]
            indices.append(np.flatnonzero(column))
            data.append(column[indices[-1]])
            indptr.append(indptr[-1] + len(indices[-1]))
        entries = np.concatenate(data), np.concatenate(indices), indptr
        return csc_array(entries, shape=(len(rows), len(indptr) - 1))
