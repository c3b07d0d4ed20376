"""A model as a Markov jump process: the program of its propensities, and its reaction channels.

Each flow gets a counter of its events, as a state after all others, whose derivative is the flow's
propensity. A further stage, `count`, adds the counters to the integrals that count events, and
clears them. Compartments have no derivatives: the solver applies the state-change vectors itself.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from compartmentc.diagnostics import Place, refuse
from compartmentc.model import expressions as e
from compartmentc.model.elements import describe_stratum, expand_flow, indices_of
from compartmentc.model.expressions import mentions_time, names_in
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow
from compartmentc.symbolic import algebra
from compartmentc.symbolic.lowering import lower_model
from compartmentc.symbolic.program import Assign, Probe, Program, names_read, prune, rhs_of

# The stages that are evaluated after every event.
PER_EVENT_STAGES = ("rates", "guards", "watch")
_WHOLE_PEOPLE_HINT = "Split the flow into flows of whole people, each with its share of the rate."


@dataclass(frozen=True)
class EventProgram:
    program: Program
    counters: tuple[str, ...]
    # The states that change between events: variables, and integrals over time.
    continuous_states: tuple[str, ...]
    # Whether anything that is evaluated changes between events, other than at a tstop.
    is_time_varying: bool
    # Whether each event has to be counted at once. Otherwise that waits until the count is read.
    counts_each_event: bool
    # Whether a propensity reads t or a continuous state.
    has_varying_propensities: bool


def event_program(spec: Spec, probes: Sequence[Probe], tau_leaping: bool = False) -> EventProgram:
    program = lower_model(spec, probes=probes, stochastic=True, tau_leaping=tau_leaping)
    rate_lines = program.stages["rates"]
    splitter = _IntegrandSplitter((flow.name for flow in spec.flows), rate_lines)
    integrals = {rhs_of(name): name for name in program.states[len(spec.states) :]}

    integrands, counts = [], []
    for line in (line for line in rate_lines if line.target.name in integrals):
        counted, rest = _split_integral(spec, splitter, line)
        if not algebra.is_zero(rest.value):
            integrands.append(rest)
        if not algebra.is_zero(counted.value):
            target = replace(line.target, name=integrals[line.target.name])
            counts.append(replace(counted, target=target, mode="add"))

    arrays = program.arrays | {new: program.arrays[old] for new, old in splitter.origins.items()}
    counters = tuple(_counter_of(flow.name) for flow in spec.flows)
    propensities, resets = [], []
    for flow, counter in zip(spec.flows, counters, strict=True):
        index = indices_of(flow.loops)
        arrays[counter] = arrays[rhs_of(counter)] = flow.dimensions
        dydt = e.Ref(rhs_of(counter), index)
        propensities.append(Assign(dydt, flow.loops, e.Ref(flow.name, index)))
        resets.append(Assign(e.Ref(counter, index), flow.loops, algebra.ZERO))

    lines = [line for line in rate_lines if line.target.name not in integrals] + splitter.new_lines
    continuous = [variable.name for variable in spec.variables]
    continuous += [integrals[line.target.name] for line in integrands]
    weights = (*prune(lines, names_read(counts)), *counts)
    stages = program.stages | {
        "rates": prune(lines + integrands + propensities, map(rhs_of, [*continuous, *counters])),
        "count": (*weights, *resets) if counts else (),
    }

    per_event = [line for stage in PER_EVENT_STAGES for line in stages[stage]]
    is_time_varying = bool(spec.variables) or _reads([*per_event, *weights], continuous)
    counts_each_event = bool(counts) and (
        is_time_varying
        or _reads(weights, program.states)
        or _reads(per_event, (line.target.name for line in counts))
    )
    return EventProgram(
        replace(program, arrays=arrays, stages=stages, states=program.states + counters),
        counters,
        tuple(continuous),
        is_time_varying,
        counts_each_event,
        has_varying_propensities=_reads(prune(stages["rates"], map(rhs_of, counters)), continuous),
    )


def _reads(lines: Sequence[Assign], states: Iterable[str]) -> bool:
    """Whether they read t or one of these states."""
    names = set(states)
    return any(mentions_time(x.value) or not names.isdisjoint(names_in(x.value)) for x in lines)


class _NotLinear(Exception):
    """Its argument is the name of a flow, or of a let of flows, that cannot be counted."""


def _counter_of(name: str) -> str:
    """A flow's events since they were last counted, or what they add to a let of flows."""
    return f"{name}'events"


def _rest_of(name: str) -> str:
    return f"{name}'rest"


class _IntegrandSplitter:
    """Splits an integrand into the events that it counts, and the rest, which accrues with time.

    In cumulative(cost*infection + I), each infection adds `cost` at once, and I is integrated.
    `lines` define what the integrands read. Split lets are added to `new_lines`.
    """

    def __init__(self, flows: Iterable[str], lines: Sequence[Assign]) -> None:
        self._flows = set(flows)
        self._lets: dict[str, list[Assign]] = {}
        self._has_rest: dict[str, bool] = {}
        self.new_lines: list[Assign] = []
        # For each new array, the let whose shape it has.
        self.origins: dict[str, str] = {}

        self._flow_dependent = set(self._flows)
        for line in lines:
            if line.target.name not in self._flows:
                self._lets.setdefault(line.target.name, []).append(line)
                if self._flows_in(line.value):
                    self._flow_dependent.add(line.target.name)

    def split(self, expr: e.Expr) -> tuple[e.Expr, e.Expr]:
        if not self._flows_in(expr):
            return algebra.ZERO, expr
        match expr:
            case e.Ref():
                return self._split_name(expr)
            case e.Negate():
                counted, rest = self.split(expr.operand)
                return algebra.negate(counted), algebra.negate(rest)
            case e.Add():
                counts, rests = zip(*map(self.split, expr.terms), strict=True)
                return algebra.add(*counts), algebra.add(*rests)
            case e.Sum():
                counted, rest = self.split(expr.body)
                summed = rest if algebra.is_zero(rest) else replace(expr, body=rest)
                return replace(expr, body=counted), summed
            case e.If() if not self._flows_in(expr.condition):
                then, otherwise = self.split(expr.then), self.split(expr.otherwise)
                return (
                    algebra.if_else(expr.condition, then[0], otherwise[0]),
                    algebra.if_else(expr.condition, then[1], otherwise[1]),
                )
            case e.Product() if not any(map(self._flows_in, expr.divisors)):
                linear_factor, *more = filter(self._flows_in, expr.factors)
                if not more:
                    others = [factor for factor in expr.factors if factor is not linear_factor]
                    counted, rest = (
                        algebra.multiply(*others, part, over=expr.divisors, division=expr.division)
                        for part in self.split(linear_factor)
                    )
                    return counted, rest
        raise _NotLinear(self._flows_in(expr)[0])

    def _flows_in(self, expr: e.Expr) -> list[str]:
        return [name for name in names_in(expr) if name in self._flow_dependent]

    def _split_name(self, ref: e.Ref) -> tuple[e.Expr, e.Expr]:
        name = ref.name
        if name not in self._flows and name not in self._has_rest:
            lines = self._lets[name]
            counts, rests = zip(*(self.split(line.value) for line in lines), strict=True)
            self._has_rest[name] = not all(map(algebra.is_zero, rests))
            for new, values in ((_counter_of(name), counts), (_rest_of(name), rests)):
                self.origins[new] = name
                self.new_lines += [
                    replace(line, target=replace(line.target, name=new), value=value)
                    for line, value in zip(lines, values, strict=True)
                ]
        rest = replace(ref, name=_rest_of(name)) if self._has_rest.get(name) else algebra.ZERO
        return replace(ref, name=_counter_of(name)), rest


def _split_integral(
    spec: Spec, splitter: _IntegrandSplitter, line: Assign
) -> tuple[Assign, Assign]:
    try:
        counted, rest = splitter.split(line.value)
    except _NotLinear as problem:
        name = problem.args[0]
        message = f"a cumulative or an incidence cannot count the events of {name} in this form"
        hint = "Flows may be added up and weighted there. Do other arithmetic on the result."
        place = spec.quantities[name].place if name in spec.quantities else None
        raise refuse("E652", message, place, hint) from None
    return replace(line, value=counted), replace(line, value=rest)


@dataclass(frozen=True)
class Channels:
    """Reaction channels: one for each stratum of each of these flows or transfers."""

    spec: Spec
    flows: Sequence[Flow]
    # For each channel: its flow, its stratum, and where in memory its propensity or amount is.
    flow_indices: np.ndarray
    strata: np.ndarray
    offsets: np.ndarray
    # The state-change vectors, by channel and compartment.
    stoichiometry: csr_array

    def __len__(self) -> int:
        return len(self.strata)

    def subset(self, channels: np.ndarray) -> "Channels":
        parts = self.flow_indices, self.strata, self.offsets, self.stoichiometry
        return Channels(self.spec, self.flows, *(part[channels] for part in parts))

    def describe(self, channel: int) -> tuple[str, Place | None]:
        flow = self.flows[self.flow_indices[channel]]
        return describe_stratum(self.spec, flow, int(self.strata[channel])), flow.place

    def sole_sources(self) -> np.ndarray:
        """The compartment from which a channel takes one person and nobody else, or else -1."""
        taken = -self.stoichiometry.minimum(0)
        sources = taken @ np.arange(taken.shape[1])
        return np.where(taken.sum(axis=1) == 1, sources, -1).astype(np.int64)


def channels_of(spec: Spec, flows: Sequence[Flow], starts: Sequence[int]) -> Channels:
    """`starts` says where in memory each flow's array begins."""
    empty = np.empty(0, dtype=np.int64)
    flow_indices, strata, offsets = [empty], [empty], [empty]
    rows, columns, counts = [empty], [empty], [np.empty(0)]
    channel_count = 0
    for index, (flow, start) in enumerate(zip(flows, starts, strict=True)):
        expanded = expand_flow(spec, flow)
        existing = np.flatnonzero(expanded.exists)
        for sign, side in ((-1, expanded.sources), (1, expanded.targets)):
            for count, compartments in side:
                if count % 1:
                    message = f"an event of a stochastic run cannot move {count:g} of a person"
                    raise refuse("E651", message, flow.place, _WHOLE_PEOPLE_HINT)
                rows.append(channel_count + np.arange(len(existing)))
                columns.append(compartments[existing])
                counts.append(np.full(len(existing), sign * count, dtype=float))
        flow_indices.append(np.full(len(existing), index))
        strata.append(existing)
        offsets.append(start + existing)
        channel_count += len(existing)

    shape = channel_count, sum(spec.size(x.dimensions) for x in spec.compartments)
    entries = np.concatenate(counts), (np.concatenate(rows), np.concatenate(columns))
    stoichiometry = coo_array(entries, shape=shape).tocsr()
    stoichiometry.eliminate_zeros()
    by_channel = (np.concatenate(flow_indices), np.concatenate(strata), np.concatenate(offsets))
    return Channels(spec, flows, *by_channel, stoichiometry)
