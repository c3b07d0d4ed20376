"""Split an integrand into the events that it counts, and the rest, which accrues with time.

In cumulative(cost*infection + I), each infection adds `cost` at once, and I is integrated.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from compartmentc.model import expressions as e
from compartmentc.model.trees import names_in
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.program import Assign


class NotLinear(Exception):
    """Its argument is the name of a flow, or of a let of flows, that cannot be counted."""


def events_of(name: str) -> str:
    """A flow's events since they were last counted, or what they add to a let of flows."""
    return f"{name}'events"


def _rest_of(name: str) -> str:
    return f"{name}'rest"


class Splitter:
    """`lines` define what the integrands read. Split lets are added to `new_lines`."""

    def __init__(self, flows: Iterable[str], lines: Sequence[Assign]) -> None:
        self._flows = set(flows)
        self._lets: dict[str, list[Assign]] = {}
        self._has_rest: dict[str, bool] = {}
        self.new_lines: list[Assign] = []
        # For each new array, the let whose shape it has.
        self.origins: dict[str, str] = {}

        self._carriers = set(self._flows)
        for line in lines:
            if line.target.name not in self._flows:
                self._lets.setdefault(line.target.name, []).append(line)
                if self._carried(line.value):
                    self._carriers.add(line.target.name)

    def split(self, expr: e.Expr) -> tuple[e.Expr, e.Expr]:
        if not self._carried(expr):
            return a.ZERO, expr
        match expr:
            case e.Ref():
                return self._split_name(expr)
            case e.Negate():
                counted, rest = self.split(expr.operand)
                return a.negate(counted), a.negate(rest)
            case e.Add():
                counts, rests = zip(*map(self.split, expr.terms), strict=True)
                return a.add(*counts), a.add(*rests)
            case e.Sum():
                counted, rest = self.split(expr.body)
                summed = rest if a.is_zero(rest) else replace(expr, body=rest)
                return replace(expr, body=counted), summed
            case e.If() if not self._carried(expr.condition):
                then, otherwise = self.split(expr.then), self.split(expr.otherwise)
                return (
                    a.choose(expr.condition, then[0], otherwise[0]),
                    a.choose(expr.condition, then[1], otherwise[1]),
                )
            case e.Product() if not any(map(self._carried, expr.divisors)):
                carrier, *more = filter(self._carried, expr.factors)
                if not more:
                    others = [factor for factor in expr.factors if factor is not carrier]
                    counted, rest = (
                        a.multiply(*others, part, over=expr.divisors, division=expr.division)
                        for part in self.split(carrier)
                    )
                    return counted, rest
        raise NotLinear(self._carried(expr)[0])

    def _carried(self, expr: e.Expr) -> list[str]:
        return [name for name in names_in(expr) if name in self._carriers]

    def _split_name(self, ref: e.Ref) -> tuple[e.Expr, e.Expr]:
        name = ref.name
        if name not in self._flows and name not in self._has_rest:
            lines = self._lets[name]
            counts, rests = zip(*(self.split(line.value) for line in lines), strict=True)
            self._has_rest[name] = not all(map(a.is_zero, rests))
            for new, values in ((events_of(name), counts), (_rest_of(name), rests)):
                self.origins[new] = name
                self.new_lines += [
                    replace(line, target=replace(line.target, name=new), value=value)
                    for line, value in zip(lines, values, strict=True)
                ]
        rest = replace(ref, name=_rest_of(name)) if self._has_rest.get(name) else a.ZERO
        return replace(ref, name=events_of(name)), rest
