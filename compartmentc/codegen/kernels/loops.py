"""Loop transformations: register tiling of matrix products, fusion, and flattening of nests.

Each sum still takes its terms in order, so the results are those of the plain loops.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from compartmentc.codegen.kernels.memory import Addresses
from compartmentc.codegen.kernels.values import ExpressionWriter
from compartmentc.codegen.kernels.writer import Writer
from compartmentc.model import expressions as e
from compartmentc.model.elements import indices_of
from compartmentc.model.expressions import free_variables, subscripts_of, walk
from compartmentc.symbolic.program import Assign

# A larger tile would not fit the 16 vector registers of AVX2, and is then half as fast.
_TILE_HEIGHT, _TILE_WIDTH = 4, 8
_SINGLE_ROW_WIDTH = 32

# For each loop, the axis of an array that it runs along. None if iterations may overlap.
Access = tuple[int, ...] | None


@dataclass(frozen=True)
class MatrixProduct:
    """target[..., j] = sum(weight * row[..., j] for over), where the weight has no j.

    For a single run. A tile of neighbouring sums is accumulated in registers at once.
    """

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
                is_row = row.subscripts[-1:] == (e.Index(last.variable),)
                others = free_variables(weight) | free_variables(e.Ref("", row.subscripts[:-1]))
                is_plain = line.mode == "set" and target.subscripts == indices_of(line.loops)
                if is_row and is_plain and last.variable not in others:
                    return cls(line, over, weight, row)
        return None

    def write(self, write: Writer, at: Addresses, values: ExpressionWriter) -> None:
        *outer, along = self.line.loops
        # Rows of the result that read the same `row` share each load.
        down = next(
            (x for x in reversed(outer) if x.variable not in free_variables(self.row)), None
        )
        widest = _TILE_WIDTH if down else _SINGLE_ROW_WIDTH
        with (
            at.looping([loop for loop in outer if loop != down]),
            _tiles(write, at.length(along), widest) as (left, width),
            _tiles(write, at.length(down) if down else 1, _TILE_HEIGHT) as (top, height),
        ):
            at.indices[along.variable] = left
            indices = [write.let(f"add i64 {top}, {line}") for line in range(height)]
            lines = [{down.variable: index} if down else {} for index in indices]
            with write.widened(width):
                self._tile(write, at, values, lines)

    def _tile(
        self, write: Writer, at: Addresses, values: ExpressionWriter, lines: list[dict[str, str]]
    ) -> None:
        totals = [write.variable(write.constant(0)) for _ in lines]
        with at.looping([self.over]):
            row = write.load(at.of(self.row))
            for line, total in zip(lines, totals, strict=True):
                at.indices.update(line)
                with write.widened(1):
                    weight = values.of(self.weight)
                write.multiply_add(total, write.splat(weight), row)
        for line, total in zip(lines, totals, strict=True):
            at.indices.update(line)
            write.store(write.load(total), at.of(self.line.target))


@contextmanager
def _tiles(write: Writer, length: int, longest: int) -> Iterator[tuple[str, int]]:
    """Loop over tiles, as their start and size.

    The last one overlaps its neighbour. Computing a few sums twice costs less than compiling
    a second, narrower tile.
    """
    size = min(length, longest)
    with write.repeat(math.ceil(length / size)) as index:
        start = write.let(f"mul i64 {index}, {size}")
        fits = write.let(f"icmp ult i64 {start}, {length - size}")
        yield write.let(f"select i1 {fits}, i64 {start}, i64 {length - size}"), size


def fuse_loops(lines: Sequence[Assign]) -> list[list[Assign]]:
    """Groups in which each iteration touches only its own part of what is written."""
    groups: list[list[Assign]] = []
    for line in lines:
        if groups and _can_fuse([*groups[-1], line]):
            groups[-1].append(line)
        else:
            groups.append([line])
    return groups


def is_flat(group: Sequence[Assign]) -> bool:
    """Whether the loops run through every array in storage order, and so can be a single loop."""
    indices = indices_of(group[0].loops)
    for node in (node for line in group for node in (line.target, *walk(line.value))):
        subscripts = subscripts_of(node)
        running = [subscript for subscript in subscripts if isinstance(subscript, e.Index)]
        is_array = isinstance(node, e.Ref | e.ArrayLiteral)
        is_in_order = (
            is_array and len(running) == len(indices) and subscripts[-len(indices) :] == indices
        )
        if isinstance(node, e.Sum) or (running and not is_in_order):
            return False
    return len(indices) > 1


def _can_fuse(lines: Sequence[Assign]) -> bool:
    first, last = lines[0], lines[-1]
    if first.loops != last.loops or not last.loops or any(map(MatrixProduct.of, (first, last))):
        return False
    accesses: dict[str, set[Access]] = {line.target.name: set() for line in lines}
    for line in lines:
        for name, access in _accesses(line):
            accesses.get(name, set()).add(access)
    return all(len(kinds) == 1 and None not in kinds for kinds in accesses.values())


def _accesses(line: Assign) -> Iterator[tuple[str, Access]]:
    indices = indices_of(line.loops)
    for node in (line.target, *walk(line.value)):
        if isinstance(node, e.Sum):
            yield from ((ref.name, None) for ref in walk(node) if isinstance(ref, e.Ref))
        elif isinstance(node, e.Ref):
            is_own = all(subscript in node.subscripts for subscript in indices)
            yield node.name, tuple(map(node.subscripts.index, indices)) if is_own else None
