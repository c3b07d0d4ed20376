"""Let neighbouring statements share one loop, so that values pass between them in registers."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from compartmentc.codegen.kernels.memory import Addresses
from compartmentc.codegen.kernels.values import Values
from compartmentc.codegen.kernels.writer import Writer
from compartmentc.model import expressions
from compartmentc.model.elements import indices_of
from compartmentc.model.expressions import free_variables, subscripts_of, walk
from compartmentc.symbolic.program import Assign

# MERGED
# A matrix product for a run alone: a tile of neighbouring sums is added up in registers at once.
#
# Each sum still takes its terms in order, so the result is that of the plain loops.

# A larger tile would not fit the 16 vector registers of AVX2, and is then half as fast.
_TILE_HEIGHT, _TILE_WIDTH = 4, 8
_LONE_LINE_WIDTH = 32


@dataclass(frozen=True)
class MatrixProduct:
    """target[..., j] = sum(weight * row[..., j] for over), where the weight has no j."""

    line: Assign
    over: expressions.Loop
    weight: expressions.Expr
    row: expressions.Ref

    @classmethod
    def of(cls, line: Assign) -> "MatrixProduct | None":
        match line:
            case Assign(
                target,
                (*_, last),
                expressions.Sum(
                    (over,), expressions.Product((weight, expressions.Ref() as row), ())
                ),
            ):
                is_row = row.subscripts[-1:] == (expressions.Index(last.variable),)
                others = free_variables(weight) | free_variables(
                    expressions.Ref("", row.subscripts[:-1])
                )
                is_plain = line.mode == "set" and target.subscripts == indices_of(line.loops)
                if is_row and is_plain and last.variable not in others:
                    return cls(line, over, weight, row)
        return None

    def write(self, write: Writer, at: Addresses, values: Values) -> None:
        *outer, along = self.line.loops
        # Lines of the result that read the same rows share each load.
        down = next(
            (x for x in reversed(outer) if x.variable not in free_variables(self.row)), None
        )
        widest = _TILE_WIDTH if down else _LONE_LINE_WIDTH
        with (
            at.looping([loop for loop in outer if loop != down]),
            _stretches(write, at.length(along), widest) as (left, width),
            _stretches(write, at.length(down) if down else 1, _TILE_HEIGHT) as (top, height),
        ):
            at.turns[along.variable] = left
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


@contextmanager
def _stretches(write: Writer, length: int, longest: int) -> Iterator[tuple[str, int]]:
    """Loop over stretches, as their start and size.

    The last one overlaps its neighbour. Working a few sums out twice costs less than compiling
    a second, narrower tile.
    """
    size = min(length, longest)
    with write.repeat(math.ceil(length / size)) as turn:
        start = write.let(f"mul i64 {turn}, {size}")
        fits = write.let(f"icmp ult i64 {start}, {length - size}")
        yield write.let(f"select i1 {fits}, i64 {start}, i64 {length - size}"), size


# MERGED

# For each loop, the axis of an array that it runs along. None if one turn may touch another's part.
Access = tuple[int, ...] | None


def fused(lines: Sequence[Assign]) -> list[list[Assign]]:
    """Groups in which each turn of the loops touches only its own part of what is written."""
    groups: list[list[Assign]] = []
    for line in lines:
        if groups and _can_share_loops([*groups[-1], line]):
            groups[-1].append(line)
        else:
            groups.append([line])
    return groups


def is_flat(group: Sequence[Assign]) -> bool:
    """Whether the loops run through every array in storage order, and so can be a single loop."""
    every = indices_of(group[0].loops)
    for node in (node for line in group for node in (line.target, *walk(line.value))):
        subscripts = subscripts_of(node)
        running = [each for each in subscripts if isinstance(each, expressions.Index)]
        is_array = isinstance(node, expressions.Ref | expressions.Values)
        is_in_order = is_array and len(running) == len(every) and subscripts[-len(every) :] == every
        if isinstance(node, expressions.Sum) or (running and not is_in_order):
            return False
    return len(every) > 1


def _can_share_loops(lines: Sequence[Assign]) -> bool:
    first, last = lines[0], lines[-1]
    if first.loops != last.loops or not last.loops or any(map(MatrixProduct.of, (first, last))):
        return False
    accesses: dict[str, set[Access]] = {line.target.name: set() for line in lines}
    for line in lines:
        for name, access in _accesses(line):
            accesses.get(name, set()).add(access)
    return all(len(found) == 1 and None not in found for found in accesses.values())


def _accesses(line: Assign) -> Iterator[tuple[str, Access]]:
    every = indices_of(line.loops)
    for node in (line.target, *walk(line.value)):
        if isinstance(node, expressions.Sum):
            yield from ((ref.name, None) for ref in walk(node) if isinstance(ref, expressions.Ref))
        elif isinstance(node, expressions.Ref):
            is_own = all(each in node.subscripts for each in every)
            yield node.name, tuple(map(node.subscripts.index, every)) if is_own else None
