"""Subscripts as NumPy indexing.

An expression is written for a list of loops, its axes. Its value has one axis for each, of length 1
where it does not use that loop's variable; leading axes of length 1 are left to broadcasting.
"""

from collections.abc import Sequence

from compartmentc.codegen.modules.constants import Constants
from compartmentc.model.expressions import Each, Label, Loop, Subscript

Axes = tuple[Loop, ...]


def indexed(code: str, index: Sequence[str]) -> str:
    kept = list(index)
    while kept and kept[-1] == ":":
        kept.pop()
    return f"{code}[{', '.join(kept)}]" if kept else code


def spread(code: str, index: Sequence[str], variables: Sequence[str], axes: Axes) -> str:
    """Index an array, in which each ":" is one of the variables, and line it up with the axes."""
    names = [loop.variable for loop in axes]
    order = sorted(range(len(variables)), key=lambda k: names.index(variables[k]))
    if order != sorted(order):
        turn = ".T" if len(order) == 2 else f".transpose({', '.join(map(str, order))})"
        code, index = indexed(code, index) + turn, [":"] * len(order)

    first = min(map(names.index, variables), default=len(names))
    pending, parts = list(index), []
    for name in names[first:]:
        while pending and pending[0] != ":":
            parts.append(pending.pop(0))
        parts.append(pending.pop(0) if name in variables else "None")
    return indexed(code, parts + pending)


def is_sliceable(subscripts: Sequence[Subscript]) -> bool:
    each = [x for x in subscripts if isinstance(x, Each)]
    return len({x.variable for x in each}) == len(each) and not any(x.offset for x in each)


def variables_of(subscripts: Sequence[Subscript]) -> list[str]:
    return [x.variable for x in subscripts if isinstance(x, Each)]


class Indexer:
    def __init__(self, constants: Constants) -> None:
        self._constants = constants

    def pick(
        self, code: str, subscripts: Sequence[Subscript], dimensions: Sequence[str], axes: Axes
    ) -> str:
        if is_sliceable(subscripts):
            return spread(code, self.slices(subscripts, dimensions), variables_of(subscripts), axes)
        return indexed(code, self.grids(subscripts, dimensions, axes))

    def slices(self, subscripts: Sequence[Subscript], dimensions: Sequence[str]) -> list[str]:
        pairs = zip(subscripts, dimensions, strict=True)
        return [self.position(x, d, ()) if isinstance(x, Label) else ":" for x, d in pairs]

    def grids(
        self, subscripts: Sequence[Subscript], dimensions: Sequence[str], axes: Axes
    ) -> list[str]:
        """Arrays of positions, with offsets clamped."""
        grids = []
        for subscript, dimension in zip(subscripts, dimensions, strict=True):
            code = self.position(subscript, dimension, axes)
            if isinstance(subscript, Each) and subscript.offset:
                code = f"np.clip({code}, 0, {self._constants.size(dimension) - 1})"
            grids.append(code)
        return grids

    def position(self, subscript: Subscript, dimension: str, axes: Axes) -> str:
        if isinstance(subscript, Label):
            if not dimension:
                return str(subscript.position)
            return self._constants.label(dimension, subscript.position)
        loop = next(loop for loop in axes if loop.variable == subscript.variable)
        every = self._constants.every_position(loop.dimension)
        code = spread(every, [":"], [loop.variable], axes)
        sign = "+" if subscript.offset > 0 else "-"
        return f"{code} {sign} {abs(subscript.offset)}" if subscript.offset else code
