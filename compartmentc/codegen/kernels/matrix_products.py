"""A matrix product for a run alone: a tile of neighbouring sums is added up in registers at once.

Each sum still takes its terms in order, so the result is that of the plain loops.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from compartmentc.codegen.kernels.addresses import Addresses
from compartmentc.codegen.kernels.values import Values
from compartmentc.codegen.kernels.writer import Writer
from compartmentc.model import expressions as e
from compartmentc.model.elements import each_of
from compartmentc.model.trees import free_variables
from compartmentc.symbolic.program import Assign

_TILE_HEIGHT, _TILE_WIDTH = 4, 16


@dataclass(frozen=True)
class MatrixProduct:
    """target[..., j] = sum(weight * row[..., j] for over), where the weight has no j."""

    line: Assign
    over: e.Loop
    weight: e.Expr
    row: e.Ref

    @classmethod
    def of(cls, line: Assign) -> "MatrixProduct | None":
        match line:
            case Assign(
                target, (*_, last), e.Sum((over,), e.Product((weight, e.Ref() as row), ()))
            ):
                is_row = row.subscripts[-1:] == (e.Each(last.variable),)
                others = free_variables(weight) | free_variables(e.Ref("", row.subscripts[:-1]))
                is_plain = line.mode == "set" and target.subscripts == each_of(line.loops)
                if is_row and is_plain and last.variable not in others:
                    return cls(line, over, weight, row)
        return None

    def write(self, write: Writer, at: Addresses, values: Values) -> None:
        *outer, along = self.line.loops
        # Lines of the result that read the same rows share each load.
        down = next(
            (x for x in reversed(outer) if x.variable not in free_variables(self.row)), None
        )
        with at.looping([loop for loop in outer if loop != down]):
            for left, width in _stretches(
                write, at.length(along), _TILE_WIDTH * (1 if down else 2)
            ):
                at.turns[along.variable] = left
                for top, height in _stretches(write, at.length(down) if down else 1, _TILE_HEIGHT):
                    turns = [write.let(f"add i64 {top}, {line}") for line in range(height)]
                    lines = [{down.variable: turn} if down else {} for turn in turns]
                    with write.widened(width):
                        self._tile(write, at, values, lines)

    def _tile(
        self, write: Writer, at: Addresses, values: Values, lines: list[dict[str, str]]
    ) -> None:
        totals = [write.variable(write.constant(0)) for _ in lines]
        with at.looping([self.over]):
            row = write.load(at.of(self.row))
            for line, total in zip(lines, totals, strict=True):
                at.turns.update(line)
                with write.widened(1):
                    weight = values.of(self.weight)
                write.add_product(total, write.spread(weight), row)
        for line, total in zip(lines, totals, strict=True):
            at.turns.update(line)
            write.store(write.load(total), at.of(self.line.target))


def _stretches(write: Writer, length: int, size: int) -> Iterator[tuple[str, int]]:
    """Where a stretch starts and how long it is: a loop over the whole ones, then what is left."""
    whole, rest = divmod(length, size)
    if whole:
        with write.repeat(whole) as turn:
            yield write.let(f"mul i64 {turn}, {size}"), size
    if rest:
        yield str(whole * size), rest
