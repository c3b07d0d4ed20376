"""Warns of a rate that goes on when its source is empty, as in `I -> R : gamma`.

When in doubt it keeps quiet. Sets of compartments are bit masks, so that a total over thousands of
them costs nothing to pass around.
"""

from collections.abc import Iterable
from functools import reduce
from operator import and_, or_

from compartmentc.language.context import Context
from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow, Let
from compartmentc.model.trees import children

_ALL = -1
_ZERO_AT_ZERO = ("abs", "sqrt", "sin", "tanh", "floor", "ceil", "min", "mod")


def check_rates_vanish(context: Context, spec: Spec, order: list[str]) -> None:
    analysis = _Analysis(spec, order)
    listed = {each.name for each in spec.infections}
    infections = [flow for flow in spec.flows if flow.name in listed]
    for flow, line in zip(spec.flows, context.lines("flow"), strict=True):
        left, _, rate = line.children[1:4] if flow.named else line.children[:3]
        for end, written in zip(flow.sources, left.all("end"), strict=True):
            if not _drains(flow, end.compartment) or analysis.vanishes(flow, end.compartment):
                continue
            if flow.name in listed and analysis.diverts(flow, end.compartment, infections):
                continue
            source, text = context.text(written[-1]), context.text(rate)
            text = text if rate.kind in ("ref", "factors", "NUMBER", "call") else f"({text})"
            text = text if text.count("(") == text.count(")") and len(text) < 60 else "rate"
            message = f"this rate does not fall to 0 when {source} is empty"
            hint = (
                f"A rate is the total per unit time. If this one is per head, write "
                f"{text}*{source}; if not, '{text} if {source} > 0 else 0'."
            )
            context.report("W303", message, rate, hint)


def _drains(flow: Flow, source: e.Ref) -> bool:
    taken = sum(end.count for end in flow.sources if end.compartment == source)
    return taken > sum(end.count for end in flow.targets if end.compartment == source)


class _Analysis:
    def __init__(self, spec: Spec, order: list[str]) -> None:
        self._bits = {each.name: 1 << number for number, each in enumerate(spec.compartments)}
        self._zero_with = dict(self._bits)
        self._reads = dict(self._bits)
        self._source: e.Ref | None = None
        for name in order:
            quantity = spec.quantities.get(name)
            if isinstance(quantity, Let | Flow):
                values = [clause.value for clause in quantity.clauses]
                values += [quantity.rate] if isinstance(quantity, Flow) else []
                self._zero_with[name] = _union(map(self._zeroes, values))
                self._reads[name] = _union(map(self._read, values))

    def vanishes(self, flow: Flow, source: e.Ref) -> bool:
        # A filter can make two subscripts the same label.
        self._source = None if flow.where else source
        return bool(self._zeroes(flow.rate) & self._bits[source.name])

    def diverts(self, flow: Flow, source: e.Ref, inflows: list[Flow]) -> bool:
        """Whether it stops whenever a flow into its source does, as tracing of new cases does."""
        stops = self._zero_with[flow.name]
        return any(
            self._zero_with[inflow.name] & ~stops == 0
            for inflow in inflows
            if any(end.compartment.name == source.name for end in inflow.targets)
        )

    def _zeroes(self, expr: e.Expr) -> int:
        """The compartments whose emptiness may make this 0."""
        match expr:
            case e.Number():
                return _ALL if expr.value == 0 else 0
            case e.Ref():
                source = self._source
                if source and expr.name == source.name and expr != source:
                    return 0
                return self._zero_with.get(expr.name, 0)
            case e.Product():
                return _union(map(self._zeroes, expr.factors))
            case e.Negate(operand) | e.Sum(_, operand) | e.Power(operand, _):
                return self._zeroes(operand)
            case e.Add() if not any(isinstance(term, e.Negate) for term in expr.terms):
                return reduce(and_, map(self._zeroes, expr.terms))
            case e.If():
                both = self._zeroes(expr.then) & self._zeroes(expr.otherwise)
                return both | self._read(expr.condition)
            case e.Call("max"):
                return reduce(and_, map(self._zeroes, expr.arguments))
            case e.Call() if expr.function in _ZERO_AT_ZERO:
                return _union(map(self._zeroes, expr.arguments))
            case e.Call("exp"):
                return 0
        # Such as 1 - exp(-k*S), log(1 + S) and S > 0.
        return self._read(expr)

    def _read(self, expr: e.Expr) -> int:
        """The compartments that this reads, other than in a divisor."""
        if isinstance(expr, e.Ref):
            return self._reads.get(expr.name, 0)
        return _union(
            map(self._read, expr.factors if isinstance(expr, e.Product) else children(expr))
        )


def _union(masks: Iterable[int]) -> int:
    return reduce(or_, masks, 0)
