"""Find the arrays that the rates need only in passing, which can then live in registers."""

from collections.abc import Sequence

from compartmentc.codegen.kernels.memory import Memory
from compartmentc.model.trees import names_in
from compartmentc.symbolic.program import Assign


def local_arrays(memory: Memory) -> list[str]:
    """Those that every other stage either leaves alone, or works out afresh for itself."""
    stages = memory.program.stages
    own = _writers(stages["rates"])
    names = [name for name in own if memory.is_scratch(name)]
    for lines in stages.values():
        written = _writers(lines)
        touched = {*written, *(name for line in lines for name in names_in(line.value))}
        names = [name for name in names if name not in touched or written.get(name) == own[name]]
    return names


def _writers(lines: Sequence[Assign]) -> dict[str, list[object]]:
    writers: dict[str, list[object]] = {}
    for line in lines:
        writers.setdefault(line.target.name, []).append((line.target, line.loops, line.mode))
    return writers
