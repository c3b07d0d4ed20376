"""Reachability and topological order in a graph of names. Nothing here recurses."""

from collections.abc import Callable, Iterable, Mapping
from graphlib import TopologicalSorter


def reachable(roots: Iterable[str], successors: Callable[[str], Iterable[str]]) -> list[str]:
    """The roots and all that they lead to, breadth first."""
    seen = dict.fromkeys(roots)
    names = list(seen)
    for name in names:
        for successor in successors(name):
            if successor not in seen:
                seen[successor] = None
                names.append(successor)
    return names


def topological_order(reads: Mapping[str, Iterable[str]], *, by_level: bool = False) -> list[str]:
    """The keys, each after the keys that it reads.

    The order is depth first: a name comes as early as `reads` has it, which keeps code close to the
    file. The graph must then have no cycle. With `by_level` (Kahn's algorithm) all that read
    nothing come first, and a cycle raises graphlib.CycleError.
    """
    if by_level:
        return [name for name in TopologicalSorter(reads).static_order() if name in reads]

    needs = {name: [x for x in others if x in reads] for name, others in reads.items()}
    ordered: dict[str, None] = {}
    stack = list(reads)[::-1]
    while stack:
        if missing := [x for x in needs[stack[-1]] if x not in ordered]:
            stack.extend(reversed(missing))
        else:
            ordered[stack.pop()] = None
    return list(ordered)
