"""A model's program, rearranged for runs that go from event to event.

Each flow gets a counter of its events, as a state after all others, whose slope is the flow's
rate. A further stage, `count`, adds the counters to the integrals that count events, and clears
them. Compartments have no slopes: the solver moves people itself.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from compartmentc.diagnostics import refuse
from compartmentc.model.elements import each_of
from compartmentc.model.expressions import Ref
from compartmentc.model.spec import Spec
from compartmentc.model.trees import mentions_time, names_in
from compartmentc.stochastic.counting import NotLinear, Splitter, events_of
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.derivation import derive
from compartmentc.symbolic.program import Assign, Probe, Program, names_read, prune, slope

# What is worked out after every event.
BUSY_STAGES = ("rates", "guards", "watch")


@dataclass(frozen=True)
class EventProgram:
    program: Program
    counters: tuple[str, ...]
    # The states that change between events: variables, and integrals over time.
    drifting: tuple[str, ...]
    # Whether anything that is worked out changes between events, other than at a stop.
    is_smooth: bool
    # Whether each event has to be counted at once. Otherwise that waits until someone looks.
    counts_at_once: bool
    rates_follow_time: bool


def event_program(spec: Spec, probes: Sequence[Probe], by_leaps: bool = False) -> EventProgram:
    program = derive(spec, probes=probes, by_events=True, by_leaps=by_leaps)
    integrals = program.states[len(spec.states) :]
    splitter = Splitter((flow.name for flow in spec.flows), program.stages["rates"])
    slopes = {slope(name): name for name in integrals}
    plain = [line for line in program.stages["rates"] if line.target.name not in slopes]

    drifts, counts = [], []
    for line in (line for line in program.stages["rates"] if line.target.name in slopes):
        counted, rest = _split(spec, splitter, line)
        if not a.is_zero(rest.value):
            drifts.append(rest)
        if not a.is_zero(counted.value):
            target = replace(line.target, name=slopes[line.target.name])
            counts.append(replace(counted, target=target, mode="add"))

    arrays = program.arrays | {new: program.arrays[old] for new, old in splitter.origins.items()}
    rates, clearing = [], []
    for flow in spec.flows:
        counter, each = events_of(flow.name), each_of(flow.loops)
        arrays[counter] = arrays[slope(counter)] = flow.dimensions
        rates.append(Assign(Ref(slope(counter), each), flow.loops, Ref(flow.name, each)))
        clearing.append(Assign(Ref(counter, each), flow.loops, a.ZERO))

    lines = plain + splitter.new_lines
    drifting = (*(x.name for x in spec.variables), *(slopes[x.target.name] for x in drifts))
    wanted = [*map(slope, drifting), *(line.target.name for line in rates)]
    weights = (*prune(lines, names_read(counts)), *counts)
    stages = program.stages | {
        "rates": prune(lines + drifts + rates, wanted),
        "count": (*weights, *clearing) if counts else (),
    }

    busy = [line for stage in BUSY_STAGES for line in stages[stage]]
    is_smooth = bool(spec.variables) or _reads([*busy, *weights], drifting)
    is_counted = {line.target.name for line in counts}
    at_once = is_smooth or _reads(weights, program.states) or _reads(busy, is_counted)
    counters = tuple(events_of(flow.name) for flow in spec.flows)
    program = replace(program, arrays=arrays, stages=stages, states=program.states + counters)
    follows_time = _reads(prune(stages["rates"], map(slope, counters)), drifting)
    at_once = at_once and bool(counts)
    return EventProgram(program, counters, drifting, is_smooth, at_once, follows_time)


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
