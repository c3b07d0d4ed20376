"""Assemble the LLVM module: one function for each stage of a program."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.codegen.kernels.addresses import Addresses, SharedData
from compartmentc.codegen.kernels.contractions import tuned
from compartmentc.codegen.kernels.matrix_products import MatrixProduct
from compartmentc.codegen.kernels.memory import Memory, Slot
from compartmentc.codegen.kernels.values import Values
from compartmentc.codegen.kernels.writer import Writer
from compartmentc.symbolic.program import Assign, Program

_PARAMETERS = "ptr noalias %state, ptr noalias %slopes, ptr noalias %work, ptr noalias %data"
_MASKED = ("decide", "jump")
# These run once a run or once a stop, so compiling them well would not pay.
_SELDOM = ("setup", "decide", "jump")
# LLVM takes more than linear time over one long function.
_LINES_PER_FUNCTION = 64

_PRELUDE = """
!0 = distinct !{!0, !1}
!1 = !{!"llvm.loop.unroll.disable"}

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
    memory: Memory


def kernel_source(program: Program, lanes: int) -> KernelSource:
    memory = Memory(tuned(program), lanes)
    data = SharedData()
    declarations: dict[str, None] = {}
    functions = []
    for stage, lines in memory.program.stages.items():
        effort = "nounwind optsize minsize" if stage in _SELDOM else "nounwind"
        bodies = []
        for first in range(0, len(lines) or 1, _LINES_PER_FUNCTION):
            part = _Function(Writer(lanes, declarations), memory, data, stage in _MASKED)
            bodies.append(part.body(lines[first : first + _LINES_PER_FUNCTION]))
        if len(bodies) > 1:
            names = [f"@{stage}.{number}" for number in range(len(bodies))]
            functions += [
                f"define internal void {name}({_PARAMETERS}) noinline {effort} {{\n{body}\n}}"
                for name, body in zip(names, bodies, strict=True)
            ]
            bodies = ["".join(f"call void {name}({_PARAMETERS})\n" for name in names) + "ret void"]
        functions.append(f"define void @{stage}({_PARAMETERS}) {effort} {{\n{bodies[0]}\n}}")
    return KernelSource("\n".join([_PRELUDE, *declarations, *functions]), data.array(), memory)


class _Function:
    def __init__(self, write: Writer, memory: Memory, data: SharedData, masked: bool) -> None:
        self._write = write
        self._at = Addresses(write, memory, data)
        self._values = Values(write, self._at, memory.program.dimensions)
        self._masked = masked and memory.lanes > 1

    def body(self, lines: Sequence[Assign]) -> str:
        for line in lines:
            if self._write.width == 1 and (product := MatrixProduct.of(line)):
                product.write(self._write, self._at, self._values)
            else:
                self._assignment(line)
        return self._write.body()

    def _assignment(self, line: Assign) -> None:
        write, values = self._write, self._values
        with self._at.looping(line.loops):
            value = values.of(line.value)
            address = self._at.of(line.target)
            if line.mode == "add":
                value = write.binary("fadd", write.load(address), value)
            if line.mode == "min":
                old = write.load(address)
                value = write.select(values.test(value, "<", old), value, old)
            if self._masked:
                mask = write.load(self._at.of_slot(Slot.MASK))
                is_on = values.test(mask, "!=", write.constant(0))
                value = write.select(is_on, value, write.load(address))
            write.store(value, address)
