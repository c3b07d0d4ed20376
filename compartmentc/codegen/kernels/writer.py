"""Write the IR of one LLVM function. No text from a model gets here: only positions."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager

_MAX_UNROLLED_LOOP = 9


def literal(value: float) -> str:
    return f"0x{struct.unpack('<Q', struct.pack('<d', value))[0]:016X}"


class Writer:
    """Values are `width` doubles wide; `declarations` is shared by the functions of a module."""

    def __init__(self, width: int, declarations: dict[str, None], unrolls: bool) -> None:
        self.width = width
        self._max_unrolled = _MAX_UNROLLED_LOOP if unrolls else 0
        self._declarations = declarations
        self._variables: list[str] = []
        self._lines: list[str] = []

    @property
    def real(self) -> str:
        return self.wide("double")

    @property
    def truth(self) -> str:
        return self.wide("i1")

    def wide(self, kind: str) -> str:
        return kind if self.width == 1 else f"<{self.width} x {kind}>"

    @contextmanager
    def widened(self, width: int) -> Iterator[None]:
        before, self.width = self.width, width
        yield
        self.width = before

    def body(self) -> str:
        return "\n".join(["entry:", *self._variables, *self._lines, "ret void"])

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def constant(self, value: float) -> str:
        return literal(value) if self.width == 1 else f"splat (double {literal(value)})"

    def splat(self, scalar: str, kind: str = "double") -> str:
        if self.width == 1:
            return scalar
        vector = self.wide(kind)
        first = self.let(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        zeros = f"{self.wide('i32')} zeroinitializer"
        return self.let(f"shufflevector {vector} {first}, {vector} poison, {zeros}")

    def binary(self, operation: str, left: str, right: str) -> str:
        return self.let(f"{operation} {self.real} {left}, {right}")

    def logic(self, operation: str, left: str, right: str) -> str:
        return self.let(f"{operation} {self.truth} {left}, {right}")

    def logical_not(self, condition: str) -> str:
        return self.logic("xor", condition, "true" if self.width == 1 else "splat (i1 true)")

    def select(self, condition: str, then: str, otherwise: str) -> str:
        real = self.real
        return self.let(f"select {self.truth} {condition}, {real} {then}, {real} {otherwise}")

    def load(self, address: str) -> str:
        return self.let(f"load {self.real}, ptr {address}, align 8")

    def store(self, value: str, address: str) -> None:
        self.do(f"store {self.real} {value}, ptr {address}, align 8")

    def variable(self, value: str) -> str:
        name = f"%m{len(self._variables)}"
        self._variables.append(f"{name} = alloca {self.real}")
        self.store(value, name)
        return name

    def zeros(self, count: int) -> str:
        name = f"%m{len(self._variables)}"
        self._variables.append(f"{name} = alloca [{count} x {self.real}]")
        self.do(f"store [{count} x {self.real}] zeroinitializer, ptr {name}")
        return name

    def intrinsic(self, name: str, *values: str) -> str:
        name = f"@llvm.{name}.{'' if self.width == 1 else f'v{self.width}'}f64"
        kinds = ", ".join(self.real for _ in values)
        self._declarations[f"declare {self.real} {name}({kinds})"] = None
        arguments = ", ".join(f"{self.real} {value}" for value in values)
        return self.let(f"call {self.real} {name}({arguments})")

    def multiply_add(self, variable: str, left: str, right: str) -> None:
        """variable += left * right, by FMA if the processor has it, and then in every width."""
        self.store(self.intrinsic("fmuladd", left, right, self.load(variable)), variable)

    def library(self, name: str, *values: str) -> str:
        """A function of the C library. As `nobuiltin`, it is not rewritten in one width alone."""
        kinds = ", ".join("double" for _ in values)
        self._declarations[f"declare double @{name}({kinds}) nobuiltin nounwind memory(none)"] = (
            None
        )
        result = self.variable(self.constant(0))
        arguments = [self.variable(value) for value in values]
        with self.each_lane() as lane:
            scalars = ", ".join(f"double {self.load(self.at(x, lane))}" for x in arguments)
            self.store(self.let(f"call double @{name}({scalars})"), self.at(result, lane))
        return self.load(result)

    def at(self, pointer: str, position: str) -> str:
        return self.let(f"getelementptr inbounds double, ptr {pointer}, i64 {position}")

    @contextmanager
    def each_lane(self) -> Iterator[str]:
        with self.repeat(self.width) as lane, self.widened(1):
            yield lane

    @contextmanager
    def repeat(self, count: int) -> Iterator[str]:
        if count == 1:
            yield "0"
            return
        name = f"loop{len(self._lines)}"
        self.do(f"br label %{name}.in\n{name}.in:\nbr label %{name}\n{name}:")
        index = self.let(f"phi i64 [0, %{name}.in], [%{name}.next, %{name}.again]")
        yield index
        self.do(f"br label %{name}.again\n{name}.again:\n%{name}.next = add nuw nsw i64 {index}, 1")
        more = self.let(f"icmp ult i64 %{name}.next, {count}")
        hint = "!2" if count <= self._max_unrolled else "!0"
        self.do(f"br i1 {more}, label %{name}, label %{name}.out, !llvm.loop {hint}\n{name}.out:")

    @contextmanager
    def if_any(self, condition: str) -> Iterator[None]:
        if self.width > 1:
            bits = self.let(f"bitcast {self.truth} {condition} to i{self.width}")
            condition = self.let(f"icmp ne i{self.width} {bits}, 0")
        name = f"if{len(self._lines)}"
        self.do(f"br i1 {condition}, label %{name}, label %{name}.out\n{name}:")
        yield
        self.do(f"br label %{name}.out\n{name}.out:")
