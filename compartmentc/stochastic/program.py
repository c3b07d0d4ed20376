"""A model's program, rearranged for runs that go from event to event.

Each flow gets a counter of its events, as a state after all others, whose slope is the flow's
rate. A further stage, `count`, adds the counters to the integrals that count events, and clears
them. Compartments have no slopes: the solver moves people itself.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from compartmentc.diagnostics import Place, refuse
from compartmentc.model import expressions
from compartmentc.model.elements import describe_stratum, expand_flow, indices_of
from compartmentc.model.expressions import Ref, mentions_time, names_in
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow
from compartmentc.symbolic import algebra
from compartmentc.symbolic.lowering import lower_model
from compartmentc.symbolic.program import Assign, Probe, Program, names_read, prune, rhs_of

# MERGED
# Split an integrand into the events that it counts, and the rest, which accrues with time.
#
# In cumulative(cost*infection + I), each infection adds `cost` at once, and I is integrated.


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

    def split(self, expr: expressions.Expr) -> tuple[expressions.Expr, expressions.Expr]:
        if not self._carried(expr):
            return algebra.ZERO, expr
        match expr:
            case expressions.Ref():
                return self._split_name(expr)
            case expressions.Negate():
                counted, rest = self.split(expr.operand)
                return algebra.negate(counted), algebra.negate(rest)
            case expressions.Add():
                counts, rests = zip(*map(self.split, expr.terms), strict=True)
                return algebra.add(*counts), algebra.add(*rests)
            case expressions.Sum():
                counted, rest = self.split(expr.body)
                summed = rest if algebra.is_zero(rest) else replace(expr, body=rest)
                return replace(expr, body=counted), summed
            case expressions.If() if not self._carried(expr.condition):
                then, otherwise = self.split(expr.then), self.split(expr.otherwise)
                return (
                    algebra.if_else(expr.condition, then[0], otherwise[0]),
                    algebra.if_else(expr.condition, then[1], otherwise[1]),
                )
            case expressions.Product() if not any(map(self._carried, expr.divisors)):
                carrier, *more = filter(self._carried, expr.factors)
                if not more:
                    others = [factor for factor in expr.factors if factor is not carrier]
                    counted, rest = (
                        algebra.multiply(*others, part, over=expr.divisors, division=expr.division)
                        for part in self.split(carrier)
                    )
                    return counted, rest
        raise NotLinear(self._carried(expr)[0])

    def _carried(self, expr: expressions.Expr) -> list[str]:
        return [name for name in names_in(expr) if name in self._carriers]

    def _split_name(self, ref: expressions.Ref) -> tuple[expressions.Expr, expressions.Expr]:
        name = ref.name
        if name not in self._flows and name not in self._has_rest:
            lines = self._lets[name]
            counts, rests = zip(*(self.split(line.value) for line in lines), strict=True)
            self._has_rest[name] = not all(map(algebra.is_zero, rests))
            for new, values in ((events_of(name), counts), (_rest_of(name), rests)):
                self.origins[new] = name
                self.new_lines += [
                    replace(line, target=replace(line.target, name=new), value=value)
                    for line, value in zip(lines, values, strict=True)
                ]
        rest = replace(ref, name=_rest_of(name)) if self._has_rest.get(name) else algebra.ZERO
        return replace(ref, name=events_of(name)), rest


# MERGED

# What is worked out after every event.
PER_EVENT_STAGES = ("rates", "guards", "watch")


@dataclass(frozen=True)
class EventProgram:
    program: Program
    counters: tuple[str, ...]
    # The states that change between events: variables, and integrals over time.
    continuous_states: tuple[str, ...]
    # Whether anything that is worked out changes between events, other than at a stop.
    is_time_varying: bool
    # Whether each event has to be counted at once. Otherwise that waits until someone looks.
    counts_each_event: bool
    has_varying_propensities: bool


def event_program(spec: Spec, probes: Sequence[Probe], tau_leaping: bool = False) -> EventProgram:
    program = lower_model(spec, probes=probes, stochastic=True, tau_leaping=tau_leaping)
    integrals = program.states[len(spec.states) :]
    splitter = Splitter((flow.name for flow in spec.flows), program.stages["rates"])
    slopes = {rhs_of(name): name for name in integrals}
    plain = [line for line in program.stages["rates"] if line.target.name not in slopes]

    drifts, counts = [], []
    for line in (line for line in program.stages["rates"] if line.target.name in slopes):
        counted, rest = _split(spec, splitter, line)
        if not algebra.is_zero(rest.value):
            drifts.append(rest)
        if not algebra.is_zero(counted.value):
            target = replace(line.target, name=slopes[line.target.name])
            counts.append(replace(counted, target=target, mode="add"))

    arrays = program.arrays | {new: program.arrays[old] for new, old in splitter.origins.items()}
    rates, clearing = [], []
    for flow in spec.flows:
        counter, each = events_of(flow.name), indices_of(flow.loops)
        arrays[counter] = arrays[rhs_of(counter)] = flow.dimensions
        rates.append(Assign(Ref(rhs_of(counter), each), flow.loops, Ref(flow.name, each)))
        clearing.append(Assign(Ref(counter, each), flow.loops, algebra.ZERO))

    lines = plain + splitter.new_lines
    continuous_states = (
        *(x.name for x in spec.variables),
        *(slopes[x.target.name] for x in drifts),
    )
    wanted = [*map(rhs_of, continuous_states), *(line.target.name for line in rates)]
    weights = (*prune(lines, names_read(counts)), *counts)
    stages = program.stages | {
        "rates": prune(lines + drifts + rates, wanted),
        "count": (*weights, *clearing) if counts else (),
    }

    busy = [line for stage in PER_EVENT_STAGES for line in stages[stage]]
    is_time_varying = bool(spec.variables) or _reads([*busy, *weights], continuous_states)
    is_counted = {line.target.name for line in counts}
    at_once = is_time_varying or _reads(weights, program.states) or _reads(busy, is_counted)
    counters = tuple(events_of(flow.name) for flow in spec.flows)
    program = replace(program, arrays=arrays, stages=stages, states=program.states + counters)
    follows_time = _reads(prune(stages["rates"], map(rhs_of, counters)), continuous_states)
    at_once = at_once and bool(counts)
    return EventProgram(
        program, counters, continuous_states, is_time_varying, at_once, follows_time
    )


def _reads(lines: Sequence[Assign], states: Iterable[str]) -> bool:
    """Whether they read t or one of these states."""
    names = set(states)
    return any(mentions_time(x.value) or not names.isdisjoint(names_in(x.value)) for x in lines)


def _split(spec: Spec, splitter: Splitter, line: Assign) -> tuple[Assign, Assign]:
    try:
        counted, rest = splitter.split(line.value)
    except NotLinear as problem:
        name = problem.args[0]
        message = f"a cumulative or an incidence cannot count the events of {name} in this form"
        hint = "Flows may be added up and weighted there. Do other arithmetic on the result."
        place = spec.quantities[name].place if name in spec.quantities else None
        raise refuse("E652", message, place, hint) from None
    return replace(line, value=counted), replace(line, value=rest)


# MERGED
# Flows and transfers written out, one channel for each turn, as tables of whom they move.


@dataclass(frozen=True)
class Channels:
    spec: Spec
    flows: Sequence[Flow]
    # For each channel, its flow's number, its turn, and where in memory its rate or amount is.
    family: np.ndarray
    turn: np.ndarray
    place: np.ndarray
    # By channel and compartment: what one event adds.
    stoichiometry: csr_array

    def __len__(self) -> int:
        return len(self.turn)

    def only(self, channels: np.ndarray) -> "Channels":
        parts = self.family, self.turn, self.place, self.stoichiometry
        return Channels(self.spec, self.flows, *(part[channels] for part in parts))

    def describe(self, channel: int) -> tuple[str, Place | None]:
        flow = self.flows[self.family[channel]]
        return describe_stratum(self.spec, flow, int(self.turn[channel])), flow.place

    def sole_sources(self) -> np.ndarray:
        """The compartment from which a channel takes one person and nobody else, or else -1."""
        taken = -self.stoichiometry.minimum(0)
        sources = taken @ np.arange(taken.shape[1])
        return np.where(taken.sum(axis=1) == 1, sources, -1).astype(np.int64)


def channels_of(spec: Spec, flows: Sequence[Flow], starts: Sequence[int]) -> Channels:
    """`starts` says where in memory each family begins."""
    nothing = np.empty(0, dtype=np.int64)
    families, turns, places = [nothing], [nothing], [nothing]
    rows, columns, counts = [nothing], [nothing], [np.empty(0)]
    first = 0
    for family, (flow, start) in enumerate(zip(flows, starts, strict=True)):
        written = expand_flow(spec, flow)
        existing = np.flatnonzero(written.exists)
        for sign, side in ((-1, written.sources), (1, written.targets)):
            for count, compartments in side:
                _check_whole(flow, count)
                rows.append(first + np.arange(len(existing)))
                columns.append(compartments[existing])
                counts.append(np.full(len(existing), sign * count, dtype=float))
        families.append(np.full(len(existing), family))
        turns.append(existing)
        places.append(start + existing)
        first += len(existing)

    people = sum(spec.size(compartment.dimensions) for compartment in spec.compartments)
    entries = np.concatenate(counts), (np.concatenate(rows), np.concatenate(columns))
    changes = coo_array(entries, shape=(first, people)).tocsr()
    changes.eliminate_zeros()
    family_of, turn_of, place_of = map(np.concatenate, (families, turns, places))
    return Channels(spec, flows, family_of, turn_of, place_of, changes)


def _check_whole(flow: Flow, count: float) -> None:
    if count % 1:
        message = f"an event of a stochastic run cannot move {count:g} of a person"
        hint = "Split the flow into flows of whole people, each with its share of the rate."
        raise refuse("E651", message, flow.place, hint)
