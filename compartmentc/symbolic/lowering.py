"""Sort a model's assignments into stages, so that each is computed no more often than it must."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.model.trees import mentions_time
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic import balance
from compartmentc.symbolic import definitions as d
from compartmentc.symbolic import program as p
from compartmentc.symbolic.arrays import Arrays, Pace
from compartmentc.symbolic.corners import Corners, find_corners
from compartmentc.symbolic.equalities import Equalities
from compartmentc.symbolic.gathering import gather, source_of
from compartmentc.symbolic.look_ahead import look_ahead, near_thresholds
from compartmentc.symbolic.program import Assign, Probe, Program, prune
from compartmentc.symbolic.switches import Switches
from compartmentc.symbolic.transfers import Timetable

Stage = tuple[Assign, ...]


class Lowering:
    """Its program still calls `reached`, `override` and `lookup` as `derivation` describes."""

    def __init__(
        self, spec: Spec, outputs: bool, probes: Sequence[Probe], by_events: bool, by_leaps: bool
    ) -> None:
        self._by_leaps = by_leaps
        self._spec, self._probes, self._by_events = spec, probes, by_events
        self._arrays = Arrays()
        self._timetables = {t.name: Timetable(t, self._arrays) for t in spec.transfers}
        self._outputs = [output.name for output in spec.outputs if outputs]
        self._gathered = gather(spec, self._arrays, self._outputs, probes)
        self._states = tuple(self._gathered.initial)
        self._slopes = set(map(p.slope, self._states))
        self._moving = self._definitions_that_move()
        counts = [compartment.name for compartment in spec.compartments]
        corners = Corners()
        if not by_events:
            corners = find_corners(_lines(self._moving), self._states, counts)
        self._switches = Switches(self._arrays, by_events, corners)
        self._resets: list[Assign] = []

        for name in self._states:
            self._arrays.dimensions[p.slope(name)] = self._arrays.dimensions[name]
        for name in (p.START, p.NEXT_STOP, p.CROSSED, p.GAP, p.TIME_SHIFT):
            self._arrays.declare(name, (), Pace.HELD)
        for name in (p.STEP, p.UNRESOLVED, p.SWITCHES):
            self._arrays.declare(name, (), Pace.HELD)

    def program(self) -> Program:
        spec = self._spec
        reported = (*self._outputs, *self._probed("series"))
        stages = self._between_stops()
        stages["report"] = prune(_lines(self._moving), reported)
        stages["jump"] = self._jump()
        stages["setup"] = self._setup()

        later = p.names_read(*(lines for name, lines in stages.items() if name != "setup"))
        results = (*reported, *map(source_of, self._probes))
        used = prune(stages["setup"], {*later, *results, *self._states, p.START})
        parameters = [parameter.name for parameter in spec.parameters]
        return Program(
            dimensions=spec.dimensions,
            arrays=self._arrays.dimensions,
            stages={stage: stages[stage] for stage in p.STAGES} | stages,
            states=self._states,
            compartments=tuple(compartment.name for compartment in spec.compartments),
            tallies=self._gathered.widths,
            settable=(*parameters, *(state.name for state in spec.states)),
            needed=frozenset(line.target.name for line in used).intersection(parameters),
            reported=reported,
            watched=self._probed("peak"),
            captured=self._probed("value_at", "first_time"),
        )

    def _probed(self, *kinds: str) -> tuple[str, ...]:
        return tuple(probe.name for probe in self._probes if probe.kind in kinds)

    def _definitions_that_move(self) -> d.Definitions:
        spec, definitions = self._spec, self._gathered.definitions
        always = self._slopes | {each.name for each in spec.flows + spec.transfers + spec.series}
        changing = set(self._states)
        moving = {}
        for name in d.in_order(definitions):
            lines = definitions[name]
            reads_time = any(mentions_time(line.value) for line in lines)
            if name in always or reads_time or not changing.isdisjoint(d.reads(lines)):
                changing.add(name)
                moving[name] = lines
            else:
                self._arrays.paces[name] = Pace.CONSTANT
        return moving

    def _between_stops(self) -> dict[str, Stage]:
        spec, switches = self._spec, self._switches
        rates = [*self._slopes, *(flow.name for flow in spec.flows)]
        followed = [source_of(probe) for probe in self._probes if probe.kind != "series"]
        needed = d.reachable(self._moving, rates + followed)
        # What only a capture reads is needed at stops alone.
        lasting = d.reachable(self._moving, [*rates, *self._probed("peak")])
        equalities = Equalities(self._arrays, switches)
        for name, lines in self._moving.items():
            if name in needed:
                switches.define(lines if name in lasting else equalities.located(lines))
        captures = [line for probe in self._probes for line in self._capture(probe)]
        captures += equalities.updates
        self._resets += equalities.resets

        def is_smooth(line: Assign) -> bool:
            name = line.target.name
            return name in self._slopes or self._arrays.paces[name] > Pace.HELD

        smooth = list(filter(is_smooth, switches.statements))
        clear = [Assign(e.Ref(name), (), a.ZERO) for name in (p.CROSSED, p.GAP) if switches.guards]
        balances = [] if self._by_events else balance.slopes(spec)
        stages = {
            "rates": prune(smooth + balances, rates),
            "guards": prune(smooth + clear + switches.guards, (p.CROSSED, p.GAP)),
            "watch": prune(smooth, self._probed("peak")),
        }
        in_use = {line.target.name for lines in stages.values() for line in lines}
        stages |= self._before_a_step([line for line in smooth if line.target.name in in_use])

        stop = e.Ref(p.NEXT_STOP)
        stops = [Assign(stop, (), a.NEVER), *switches.stops]
        stops += [Assign(stop, (), d.next_knot(x), "min") for x in spec.series if x.name in needed]
        stops += [Assign(stop, x.loops, x.next_time, "min") for x in self._timetables.values()]
        held = {*p.names_read(*stages.values()), *rates, *followed}
        held -= {line.target.name for line in smooth}
        wanted = {*held, p.NEXT_STOP, *(line.target.name for line in captures)}
        stages["decide"] = prune(switches.statements + captures + stops, wanted)
        return stages

    def _before_a_step(self, smooth: list[Assign]) -> dict[str, Stage]:
        spec, arrays = self._spec, self._arrays
        variables = [x.name for x in spec.variables]
        # Where events are counted, an integral need not follow its slope.
        if not self._by_events:
            variables += [
                x for x in self._states[len(spec.states) :] if x not in self._gathered.widths
            ]
        clocks = [x for x in variables if arrays.paces[p.slope(x)] <= Pace.HELD]
        parts = arrays, smooth, self._switches.thresholds, self._states, clocks
        stages = {"look_ahead": look_ahead(*parts, variables)}
        if self._by_leaps:
            stages["near"] = near_thresholds(*parts, [x.name for x in spec.compartments])
        return stages

    def _capture(self, probe: Probe) -> list[Assign]:
        if probe.kind in ("series", "peak"):
            return []
        loops = probe.loops
        result = self._arrays.declare(probe.name, loops, Pace.HELD)
        source = replace(result, name=source_of(probe))
        self._resets.append(Assign(result, loops, a.UNDEFINED))
        if probe.time is None:
            is_first = a.both(a.is_undefined(result), self._switches.truth(source, loops))
            return [Assign(result, loops, e.If(is_first, e.Time(), result))]

        time = d.without_filters(probe.time)
        done = self._arrays.declare(f"{probe.name}'done", loops, Pace.HELD)
        self._resets.append(Assign(done, loops, a.ZERO))
        self._switches.schedule(time, loops)
        reached = a.call("reached", time)
        return [
            Assign(result, loops, e.If(a.both(reached, a.opposite(done)), source, result)),
            Assign(done, loops, reached),
        ]

    def _jump(self) -> Stage:
        def if_due(line: Assign) -> Assign:
            timetable = self._timetables.get(line.target.name)
            is_due = timetable.is_due if timetable else None
            return replace(line, value=a.choose(is_due, line.value))

        amounts = map(if_due, prune(_lines(self._moving), self._timetables))
        ticks = (timetable.tick() for timetable in self._timetables.values())
        movements = [] if self._by_events else balance.movements(self._spec.transfers)
        return (*amounts, *ticks, *movements)

    def _setup(self) -> Stage:
        everything = {**self._gathered.definitions, **self._gathered.initial}
        wanted = d.reachable(everything, everything.keys() - self._moving.keys())
        lines = _lines(everything, (name for name in d.in_order(everything) if name in wanted))

        clock = self._spec.clock
        start = d.without_filters(clock.start or e.Number(clock.begin, f"{clock.begin:g}"))
        lines.append(Assign(e.Ref(p.START), (), start))
        for timetable in self._timetables.values():
            lines += timetable.opening()
        return (*lines, *self._resets)


def _lines(definitions: d.Definitions, names: Iterable[str] | None = None) -> list[Assign]:
    return [line for name in names or definitions for line in definitions[name]]
