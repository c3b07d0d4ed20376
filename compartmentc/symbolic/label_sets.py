"""Say briefly, in terms that the language has, that an index stands at one of some labels."""

from collections.abc import Collection

from compartmentc.model import expressions as e
from compartmentc.model.statements import Dimension


def among(variable: str, dimension: Dimension, positions: Collection[int]) -> e.Expr:
    """`positions` holds some of the dimension's labels, but not all."""
    inside = sorted(positions)
    outside = sorted(set(range(len(dimension.labels))).difference(inside))
    if dimension.values is not None and min(len(inside), len(outside)) > 1:
        values = dimension.values
        low, high = min(values[k] for k in inside), max(values[k] for k in inside)
        if not any(low <= values[k] <= high for k in outside):
            value = e.LabelValue(e.Loop(variable, dimension.name))
            if low == min(values):
                return e.Compare((value, e.Number(high)), ("<=",))
            if high == max(values):
                return e.Compare((value, e.Number(low)), (">=",))
            return e.Compare((e.Number(low), value, e.Number(high)), ("<=", "<="))

    is_listed = len(inside) < len(outside)
    tests = tuple(
        e.LabelTest(
            "==" if is_listed else "!=",
            e.Each(variable),
            e.Label(k, dimension.labels[k]),
            dimension.name,
        )
        for k in (inside if is_listed else outside)
    )
    return tests[0] if len(tests) == 1 else e.Logic("or" if is_listed else "and", tests)
