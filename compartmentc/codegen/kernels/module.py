"""Assemble the LLVM module: one function for each stage of a program."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.codegen.kernels.loops import MatrixProduct, fuse_loops, is_flat
from compartmentc.codegen.kernels.memory import Addresses, MemoryLayout, Register, SharedData
from compartmentc.codegen.kernels.optimise import local_arrays, optimise_program
from compartmentc.codegen.kernels.values import ExpressionWriter
from compartmentc.codegen.kernels.writer import Writer
from compartmentc.symbolic.program import Assign, Program

_PARAMETERS = "ptr noalias %state, ptr noalias %dydt, ptr noalias %work, ptr noalias %data"
_MASKED_STAGES = ("decide", "jump", "count")
# These run once a run or once an event, so they are optimised for size.
_COLD_STAGES = ("setup", "decide", "jump")
# LLVM takes more than linear time over one long function.
_LINES_PER_FUNCTION = 64
# In lanes, a small model's rates are unrolled, and their intermediate arrays stay out of the work
# area. Python reads those arrays only from the kernels for a single run.
_MAX_UNROLLED_LINES, _MAX_UNROLLED_WORK = 128, 600
# Unrolled rates take this many lanes at a time, so each value needs one register and few spill.
_SLICE_WIDTH = 4

_PRELUDE = """
!0 = distinct !{!0, !1}
!1 = !{!"llvm.loop.unroll.disable"}
!2 = distinct !{!2, !3}
!3 = !{!"llvm.loop.unroll.full"}

define internal i64 @count_knots(ptr %knots, i64 %count, double %time) noinline {
entry:
  br label %search
search:
  %low = phi i64 [0, %entry], [%new.low, %halve]
  %high = phi i64 [%count, %entry], [%new.high, %halve]
  %open = icmp ult i64 %low, %high
  br i1 %open, label %halve, label %found
halve:
  %both = add i64 %low, %high
  %middle = lshr i64 %both, 1
  %place = getelementptr double, ptr %knots, i64 %middle
  %knot = load double, ptr %place
  %passed = fcmp ole double %knot, %time
  %after = add i64 %middle, 1
  %new.low = select i1 %passed, i64 %after, i64 %low
  %new.high = select i1 %passed, i64 %high, i64 %middle
  br label %search
found:
  ret i64 %low
}
"""


@dataclass(frozen=True)
class KernelSource:
    text: str
    data: np.ndarray
    memory: MemoryLayout


def kernel_source(program: Program, lanes: int) -> KernelSource:
    memory = MemoryLayout(optimise_program(program), lanes)
    data = SharedData()
    declarations: dict[str, None] = {}
    functions = []
    for stage, lines in memory.program.stages.items():
        attributes = "nounwind optsize minsize" if stage in _COLD_STAGES else "nounwind"
        is_unrolled = stage == "rates" and lanes > 1 and _is_small(memory)
        size = _MAX_UNROLLED_LINES if is_unrolled else _LINES_PER_FUNCTION
        width, local = (_SLICE_WIDTH, local_arrays(memory)) if is_unrolled else (lanes, ())
        bodies = []
        for first in range(0, len(lines) or 1, size):
            part = _FunctionWriter(
                Writer(width, declarations, is_unrolled), memory, data, stage in _MASKED_STAGES
            )
            bodies.append(part.body(lines[first : first + size], local))
        if is_unrolled:
            functions.append(f"define internal void @slice({_PARAMETERS}) {{\n{bodies[0]}\n}}")
            bodies = [_slice_by_slice(lanes)]
        if len(bodies) > 1:
            names = [f"@{stage}.{number}" for number in range(len(bodies))]
            functions += [
                f"define internal void {name}({_PARAMETERS}) noinline {attributes} {{\n{body}\n}}"
                for name, body in zip(names, bodies, strict=True)
            ]
            bodies = ["".join(f"call void {name}({_PARAMETERS})\n" for name in names) + "ret void"]
        functions.append(f"define void @{stage}({_PARAMETERS}) {attributes} {{\n{bodies[0]}\n}}")
    return KernelSource("\n".join([_PRELUDE, *declarations, *functions]), data.array(), memory)


def _slice_by_slice(lanes: int) -> str:
    write = Writer(1, {}, unrolls=False)
    first_spare = write.load(write.at("%work", str(Register.FIRST_SPARE * lanes)))
    used = write.let(f"fptosi double {first_spare} to i64")
    with write.repeat(lanes // _SLICE_WIDTH) as index:
        first = write.let(f"mul i64 {index}, {_SLICE_WIDTH}")
        with write.if_any(write.let(f"icmp slt i64 {first}, {used}")):
            moved = (f"ptr {write.at(area, first)}" for area in ("%state", "%dydt", "%work"))
            write.do(f"call void @slice({', '.join(moved)}, ptr %data)")
    return write.body()


def _is_small(memory: MemoryLayout) -> bool:
    lines = len(memory.program.stages["rates"])
    return lines <= _MAX_UNROLLED_LINES and memory.work_size <= _MAX_UNROLLED_WORK


class _FunctionWriter:
    def __init__(self, write: Writer, memory: MemoryLayout, data: SharedData, masked: bool) -> None:
        self._write = write
        self._at = Addresses(write, memory, data)
        self._values = ExpressionWriter(write, self._at, memory.program.dimensions)
        self._masked = masked and memory.lanes > 1

    def body(self, lines: Sequence[Assign], local: Sequence[str]) -> str:
        for name in local:
            self._at.make_local(name)
        for group in fuse_loops(lines):
            if self._write.width == 1 and (product := MatrixProduct.of(group[0])):
                product.write(self._write, self._at, self._values)
                continue
            looping = self._at.looping_flat if is_flat(group) else self._at.looping
            with looping(group[0].loops):
                for line in group:
                    self._assignment(line)
        return self._write.body()

    def _assignment(self, line: Assign) -> None:
        write, values = self._write, self._values
        value = values.of(line.value)
        address = self._at.of(line.target)
        if line.mode == "add":
            value = write.binary("fadd", write.load(address), value)
        if line.mode == "min":
            old = write.load(address)
            value = write.select(values.compare(value, "<", old), value, old)
        if self._masked:
            mask = write.load(self._at.of_register(Register.MASK))
            is_on = values.compare(mask, "!=", write.constant(0))
            value = write.select(is_on, value, write.load(address))
        write.store(value, address)
