"""Let neighbouring statements share one loop, so that values pass between them in registers."""

from collections.abc import Iterator, Sequence

from compartmentc.codegen.kernels.matrix_products import MatrixProduct
from compartmentc.model import expressions as e
from compartmentc.model.elements import each_of
from compartmentc.model.trees import subscripts_of, walk
from compartmentc.symbolic.program import Assign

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
    every = each_of(group[0].loops)
    for node in (node for line in group for node in (line.target, *walk(line.value))):
        subscripts = subscripts_of(node)
        running = [each for each in subscripts if isinstance(each, e.Each)]
        is_array = isinstance(node, e.Ref | e.Values)
        is_in_order = is_array and len(running) == len(every) and subscripts[-len(every) :] == every
        if isinstance(node, e.Sum) or (running and not is_in_order):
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
    every = each_of(line.loops)
    for node in (line.target, *walk(line.value)):
        if isinstance(node, e.Sum):
            yield from ((ref.name, None) for ref in walk(node) if isinstance(ref, e.Ref))
        elif isinstance(node, e.Ref):
            is_own = all(each in node.subscripts for each in every)
            yield node.name, tuple(map(node.subscripts.index, every)) if is_own else None
