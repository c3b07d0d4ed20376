"""What a model has in store for later, so that an endless run is not ended before it."""

from collections.abc import Iterable

from compartmentc.model import expressions as e
from compartmentc.model.reach import Looped, nodes_reached
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Let, Parameter, Series
from compartmentc.model.trees import subscripts_of, walk


class Timetable:
    """`readings` are what the measures read off the run."""

    def __init__(self, spec: Spec, readings: Iterable[Looped]) -> None:
        self._spec = spec
        rates = [(flow.rate, flow.loops) for flow in (*spec.flows, *spec.transfers)]
        rates += [(each.value, each.loops) for x in spec.variables for each in x.slopes]
        # A rate that reads t can stir a state that has come to rest.
        self.is_forced = any(isinstance(x, e.Time) for x, _ in nodes_reached(spec, rates))
        self._nodes = list(nodes_reached(spec, [*rates, *readings]))
        self.recurs = any(transfer.period for transfer in spec.transfers) or any(
            isinstance(node, e.Call) and node.function in ("floor", "ceil", "mod")
            for node, _ in self._nodes
        )

    def hidden_times(self) -> list[Looped]:
        """The solver tells only its next stop, so these hide behind stops that recur."""
        if not self.recurs:
            return []
        times = [(transfer.at, transfer.loops) for transfer in self._spec.transfers]
        for node, loops in self._nodes:
            match node:
                case e.Compare() if any(isinstance(x, e.Time) for x in node.operands):
                    times += [(operand, loops) for operand in node.operands]
                case e.Call("value_at", (_, when)):
                    times.append((when, loops))
                case e.Ref() if isinstance(series := self._spec.quantities.get(node.name), Series):
                    times.append((e.Number(float(series.knots[-1])), ()))
        return [(time, loops) for time, loops in times if self._is_fixed(time)]

    def _is_fixed(self, time: e.Expr) -> bool:
        # At the last label, age+1 has no value.
        if any(isinstance(x, e.Each) and x.offset for y in walk(time) for x in subscripts_of(y)):
            return False
        return not any(self._varies(node) for node, _ in nodes_reached(self._spec, [(time, ())]))

    def _varies(self, node: e.Expr) -> bool:
        if isinstance(node, e.Ref):
            return not isinstance(self._spec.quantities.get(node.name), Parameter | Let)
        return isinstance(node, e.Time) or (
            isinstance(node, e.Call) and node.function in e.INTEGRALS
        )
