"""The memory layout of a program's arrays, and the addressing of their elements in LLVM IR.

A kernel takes four pointers: the state, dy/dt, the run's work area, and data that all runs share.
Positions count elements, each of which is one number, or one vector of lanes.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from enum import IntEnum

import numpy as np

from compartmentc.codegen.kernels.writer import Writer
from compartmentc.model.expressions import Index, Label, Loop, Ref, Subscript
from compartmentc.symbolic import program as p
from compartmentc.symbolic.program import Program, tangent

LANES = 16


class Register(IntEnum):
    """The first elements of the work area, through which the loop and the kernels communicate."""

    TIME = 0
    # Where it is 0, `decide` and `jump` leave a lane as it is.
    MASK = 1
    # The derivative of the current event's time.
    TIME_SHIFT = 2
    START = 3
    START_TANGENT = 4
    NEXT_EVENT = 5
    NEXT_EVENT_TANGENT = 6
    CROSSED = 7
    GUARD = 8
    GUARD_TANGENT = 9
    STATUS = 10
    STEPS = 11
    # `rates` may skip the lanes from this one on, which hold no run.
    FIRST_SPARE = 12
    # The step size that `look_ahead` tests, and its two answers.
    STEP = 13
    UNRESOLVED = 14
    SWITCHES = 15
    # Of the deepest trough from which a state has grown again: see stepper/troughs.py.
    TROUGH_KIND = 16
    TROUGH_DEPTH = 17
    TROUGH_TIME = 18
    TROUGH_STATE = 19


_REGISTERS = {
    p.TIME_SHIFT: Register.TIME_SHIFT,
    p.START: Register.START,
    tangent(p.START): Register.START_TANGENT,
    p.NEXT_EVENT: Register.NEXT_EVENT,
    tangent(p.NEXT_EVENT): Register.NEXT_EVENT_TANGENT,
    p.CROSSED: Register.CROSSED,
    p.GAP: Register.GUARD,
    tangent(p.GAP): Register.GUARD_TANGENT,
    p.STEP: Register.STEP,
    p.UNRESOLVED: Register.UNRESOLVED,
    p.SWITCHES: Register.SWITCHES,
}


def pad_to_lanes(count: int) -> int:
    return -(-count // LANES) * LANES


def aligned_zeros(count: int) -> np.ndarray:
    """Vectors that straddle two cache lines load at half the speed."""
    spare = np.zeros(count + LANES)
    skipped = -(spare.ctypes.data // spare.itemsize) % LANES
    return spare[skipped : skipped + count]


class MemoryLayout:
    """`places` gives the area and position of each array.

    The state and dy/dt are `block_count` blocks, `tangent_offset` apart: values, then tangents.
    """

    def __init__(self, program: Program, lanes: int) -> None:
        self.program, self.lanes = program, lanes
        self.places = {name: ("work", int(register)) for name, register in _REGISTERS.items()}
        self.block_count = 1 if program.varied is None else 2

        # A single run's states are stepped a vector at a time, so each block fills whole vectors.
        self.state_count = self.size(*program.states)
        self.tangent_offset = (
            self.state_count if lanes > 1 else pad_to_lanes(max(1, self.state_count))
        )
        derivatives = list(map(p.rhs_of, program.states))
        for area, names in (("state", program.states), ("dydt", derivatives)):
            self._place(area, names, 0)
            self._place(
                area, filter(program.arrays.__contains__, map(tangent, names)), self.tangent_offset
            )

        self.work_size = len(Register)
        overrides = list(map(p.overrides_of, program.settable))
        self.overrides = self._reserve(overrides)
        self.direction = self._reserve(overrides if program.varied else [], tangents=True)
        self.reported = self._reserve(program.reported)
        self.reported_tangents = self._reserve(
            program.reported * (self.block_count - 1), tangents=True
        )
        self.watched = self._reserve(program.watched)
        self.captured = self._reserve(program.captured)
        self.peaks = self._extend(len(self.watched))
        self.peak_times = self._extend(len(self.watched))
        self._scratch_start = self.work_size
        for name in program.arrays:
            if name not in self.places:
                if lanes == 1 and self.size(name) >= LANES:
                    self.work_size = pad_to_lanes(self.work_size)
                self._reserve([name])

    def size(self, *names: str) -> int:
        return sum(math.prod(self.program.shape(name)) for name in names)

    def is_scratch(self, name: str) -> bool:
        """Whether only the kernels use this array."""
        area, start = self.places[name]
        return area == "work" and start >= self._scratch_start

    def span(self, name: str) -> slice:
        start = self.places[name][1]
        return slice(start, start + self.size(name))

    def _place(self, area: str, names: Iterable[str], start: int) -> None:
        for name in names:
            self.places[name] = (area, start)
            start += self.size(name)

    def _extend(self, count: int) -> range:
        self.work_size += count
        return range(self.work_size - count, self.work_size)

    def _reserve(self, names: Iterable[str], tangents: bool = False) -> range:
        start = self.work_size
        for name in names:
            self.places[tangent(name) if tangents else name] = ("work", self.work_size)
            self.work_size += self.size(name)
        return range(start, self.work_size)


class SharedData:
    """Users' numbers and tables. They stay out of the code, so changing one needs no compiling."""

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._starts: dict[int, int] = {}
        self._size = 0

    def add(self, numbers: np.ndarray) -> int:
        if id(numbers) not in self._starts:
            self._starts[id(numbers)] = self._size
            self._parts.append(numbers)
            self._size += numbers.size
        return self._starts[id(numbers)]

    def array(self) -> np.ndarray:
        return np.concatenate([*(part.ravel() for part in self._parts), [0.0]], dtype=float)


class Addresses:
    """Write loops and addresses. `indices` holds the LLVM value of each open loop's variable."""

    def __init__(self, writer: Writer, memory: MemoryLayout, data: SharedData) -> None:
        self._writer, self._memory, self._data = writer, memory, data
        self._width = writer.width
        self.indices: dict[str, str] = {}
        self._locals: dict[str, str] = {}

    def make_local(self, name: str) -> None:
        self._locals[name] = self._writer.zeros(self._memory.size(name))

    def length(self, loop: Loop) -> int:
        return len(self._memory.program.dimensions[loop.dimension].labels)

    @contextmanager
    def looping(self, loops: Sequence[Loop]) -> Iterator[None]:
        outer = dict(self.indices)
        with ExitStack() as nest:
            for loop in loops:
                index = nest.enter_context(self._writer.repeat(self.length(loop)))
                self.indices[loop.variable] = index
            yield
        self.indices = outer

    @contextmanager
    def looping_flat(self, loops: Sequence[Loop]) -> Iterator[None]:
        """One loop in place of a nest: the last variable counts on through the rows below."""
        outer = dict(self.indices)
        with self._writer.repeat(math.prod(map(self.length, loops))) as index:
            self.indices.update(
                {loop.variable: "0" for loop in loops} | {loops[-1].variable: index}
            )
            yield
        self.indices = outer

    def position(self, subscript: Subscript) -> str:
        if isinstance(subscript, Label):
            return str(subscript.position)
        index = self.indices[subscript.variable]
        return (
            self._writer.let(f"add i64 {index}, {subscript.offset}") if subscript.offset else index
        )

    def of_register(self, register: int) -> str:
        return self._writer.at("%work", str(register * self._memory.lanes))

    def of(self, ref: Ref) -> str:
        shape = self._memory.program.shape(ref.name)
        if ref.name in self._locals:
            return self._element(self._locals[ref.name], 0, shape, ref.subscripts, self._width)
        area, start = self._memory.places[ref.name]
        return self._element(f"%{area}", start, shape, ref.subscripts, self._memory.lanes)

    def of_data(self, numbers: np.ndarray, subscripts: Sequence[Subscript] = ()) -> str:
        return self._element("%data", self._data.add(numbers), numbers.shape, subscripts, 1)

    def _element(
        self,
        base: str,
        start: int,
        shape: Sequence[int],
        subscripts: Sequence[Subscript],
        unit: int,
    ) -> str:
        write = self._writer
        address = write.at(base, str(start * unit))
        for axis, subscript in enumerate(subscripts):
            position = self.position(subscript)
            if isinstance(subscript, Index) and subscript.offset:
                limit, beyond = (shape[axis] - 1, "sgt") if subscript.offset > 0 else (0, "slt")
                is_beyond = write.let(f"icmp {beyond} i64 {position}, {limit}")
                position = write.let(f"select i1 {is_beyond}, i64 {limit}, i64 {position}")
            stride = unit * int(np.prod(shape[axis + 1 :]))
            address = write.at(address, write.let(f"mul nsw i64 {position}, {stride}"))
        return address
