"""Find the element of an array, or of the shared data, that subscripts point to."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from compartmentc.codegen.kernels.memory import Memory
from compartmentc.codegen.kernels.writer import Writer
from compartmentc.model.expressions import Each, Label, Loop, Ref, Subscript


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
    def __init__(self, writer: Writer, memory: Memory, data: SharedData) -> None:
        self._writer, self._memory, self._data = writer, memory, data
        self._width = writer.width
        self.turns: dict[str, str] = {}
        self._locals: dict[str, str] = {}

    def make_local(self, name: str) -> None:
        self._locals[name] = self._writer.zeros(self._memory.size(name))

    def length(self, loop: Loop) -> int:
        return len(self._memory.program.dimensions[loop.dimension].labels)

    @contextmanager
    def looping(self, loops: Sequence[Loop]) -> Iterator[None]:
        outer = dict(self.turns)
        with ExitStack() as nest:
            for loop in loops:
                turn = nest.enter_context(self._writer.repeat(self.length(loop)))
                self.turns[loop.variable] = turn
            yield
        self.turns = outer

    @contextmanager
    def looping_flat(self, loops: Sequence[Loop]) -> Iterator[None]:
        """One loop in place of a nest: the last variable counts on through the rows below."""
        outer = dict(self.turns)
        with self._writer.repeat(math.prod(map(self.length, loops))) as turn:
            self.turns.update({loop.variable: "0" for loop in loops} | {loops[-1].variable: turn})
            yield
        self.turns = outer

    def position(self, subscript: Subscript) -> str:
        if isinstance(subscript, Label):
            return str(subscript.position)
        turn = self.turns[subscript.variable]
        return self._writer.let(f"add i64 {turn}, {subscript.offset}") if subscript.offset else turn

    def of_slot(self, slot: int) -> str:
        return self._writer.at("%work", str(slot * self._memory.lanes))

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
            if isinstance(subscript, Each) and subscript.offset:
                limit, beyond = (shape[axis] - 1, "sgt") if subscript.offset > 0 else (0, "slt")
                is_beyond = write.let(f"icmp {beyond} i64 {position}, {limit}")
                position = write.let(f"select i1 {is_beyond}, i64 {limit}, i64 {position}")
            stride = unit * int(np.prod(shape[axis + 1 :]))
            address = write.at(address, write.let(f"mul nsw i64 {position}, {stride}"))
        return address
