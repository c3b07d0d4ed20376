"""Flows, and the transfers of `at` and `every`."""

import itertools
import math
from typing import Any

from compartmentc.language import limits
from compartmentc.language.context import Context, read_number
from compartmentc.language.declarations import ends_of
from compartmentc.language.resolver import finite, read_where, resolve
from compartmentc.language.source import Node
from compartmentc.language.subscripts import (
    Scope,
    bind_subscripts,
    check_variables_used,
    feasible_indices,
)
from compartmentc.model.elements import dimensions_of, in_range
from compartmentc.model.evaluation import fold_constant
from compartmentc.model.expressions import Index, Ref
from compartmentc.model.statements import Endpoint, Flow, Transfer


class FlowReader:
    def __init__(self, context: Context) -> None:
        self._context = context
        # Implicit parameters are not known yet, so every word of the file counts as taken.
        self._taken = {node.text for line in context.statements for node in line.walk()}
        self._numbers: dict[str, itertools.count[int]] = {}

    def flow(self, line: Node) -> Flow:
        return Flow(**self._parts(line, "flow"))

    def transfer(self, line: Node) -> Transfer:
        context, clock = self._context, self._context.clock
        duration = math.inf if clock.end is None else clock.end - clock.begin
        *written, flow = line.children
        *periods, at = (finite(context, resolve(context, Scope("time"), n), n) for n in written)
        for period in periods:
            value = fold_constant(period)
            if written[0].kind == "DATE" or (value is not None and value <= 0):
                raise context.error("E113", "the period has to be a positive number", written[0])
            if value is not None and limits.REPEATS * value < duration < math.inf:
                message = f"this period fits into the run more than {limits.REPEATS:,} times"
                raise context.error("E110", message, written[0], "Write a flow, not a transfer.")
        parts = self._parts(flow, "transfer")
        parts["place"] = context.place(line)
        return Transfer(**parts, at=at, period=periods[0] if periods else None)

    def _parts(self, line: Node, kind: str) -> dict[str, Any]:
        context = self._context
        name_node = line.find("NAME")
        left, right, rate = line.children[1:4] if name_node else line.children[:3]
        refs = ends_of(line)
        if not refs:
            hint = "An empty side is the outside world, and only one side can be empty."
            raise context.error("E206", "this arrow has no compartment at either end", rate, hint)
        for ref in refs:
            context.lookup(ref[0], "compartment")

        name = name_node.text if name_node else self._free_name(left, right)
        scope, subscripts = bind_subscripts(context, Scope(kind, name), refs, line.all("loop"))
        if len(scope.variables) < len(scope.loops):
            message = "a dimension that comes twice in one compartment needs 'for' variables"
            hint = "For example: S[i, j] -> I[i, j] : ... for i in patch for j in patch"
            raise context.error("E214", message, refs[0], hint)

        written = zip(left.all("end") + right.all("end"), subscripts, strict=True)
        ends = [Endpoint(Ref(end[-1].name, index), self._count(end)) for end, index in written]
        where = read_where(context, scope, line.find("where"))
        scope = self._guard_offsets(scope.guarded(where) if where else scope, ends, line)
        check_variables_used(context, line)
        return {
            "name": name,
            "named": name_node is not None,
            "dimensions": dimensions_of(scope.loops),
            "description": line.children[-1].text if line.children[-1].kind == "STRING" else "",
            "place": context.place(line),
            "sources": tuple(ends[: len(left.all("end"))]),
            "targets": tuple(ends[len(left.all("end")) :]),
            "rate": resolve(context, scope, rate),
            "loops": scope.loops,
            "where": where,
        }

    def _guard_offsets(self, scope: Scope, ends: list[Endpoint], line: Node) -> Scope:
        context = self._context
        for ref in (end.compartment for end in ends):
            dimensions = context.symbols[ref.name].dimensions
            for subscript, dimension in zip(ref.subscripts, dimensions, strict=True):
                if isinstance(subscript, Index) and subscript.offset:
                    scope = scope.guarded(in_range(subscript, context.dimensions[dimension]))
        if scope.guards and not feasible_indices(context, scope).any():
            hint = "Its filter or its offsets leave out every label."
            context.report("W308", "this line moves nobody", line, hint)
        return scope

    def _count(self, end: Node) -> float:
        written = end.find("NUMBER")
        count = read_number(self._context, written).value if written else 1.0
        if count == 0:
            raise self._context.error("E206", "an event cannot move 0 of a compartment", end)
        return count

    def _free_name(self, left: Node, right: Node) -> str:
        sources, targets = ("_".join(e[-1].name for e in side.all("end")) for side in (left, right))
        stem = "_".join(filter(None, (sources, "to" if targets else "out", targets)))
        name = stem
        while name in self._taken:
            name = f"{stem}_{next(self._numbers.setdefault(stem, itertools.count(2)))}"
        self._taken.add(name)
        return name
