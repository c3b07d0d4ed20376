"""Sort a model's assignments into stages, so that each is computed no more often than it must."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from compartmentc.model import expressions
from compartmentc.model.elements import loops_over
from compartmentc.model.expressions import Call, Expr, If, map_children, mentions_time, names_in
from compartmentc.model.spec import Spec
from compartmentc.symbolic import algebra
from compartmentc.symbolic import definitions as balance
from compartmentc.symbolic import definitions as d
from compartmentc.symbolic import program as p
from compartmentc.symbolic.autodiff import ChainRule, active_arrays, with_tangents
from compartmentc.symbolic.definitions import Integrals, Timetable
from compartmentc.symbolic.events import Corners, Equalities, Switches, find_corners
from compartmentc.symbolic.instants import has_reached, lookup_time
from compartmentc.symbolic.look_ahead import look_ahead, near_thresholds
from compartmentc.symbolic.program import (
    Arrays,
    Assign,
    Pace,
    Probe,
    Program,
    overrides_of,
    prune,
    rhs_of,
    tangent,
)

# MERGED
# Collect the assignments that a run needs, and no others: an unused integral costs a state.


@dataclass(frozen=True)
class Gathered:
    initial: d.Definitions
    # Parameters, lets, series, flows, transfers, outputs, probes, and slopes other than balances.
    definitions: d.Definitions
    # For each incidence, the width of its period.
    widths: dict[str, float]


def source_of(probe: Probe) -> str:
    """The array that holds the probe's expression."""
    return probe.name if probe.kind in ("series", "peak") else f"{probe.name}'source"


def gather(spec: Spec, arrays: Arrays, outputs: Iterable[str], probes: Sequence[Probe]) -> Gathered:
    written = _written(spec, arrays, probes)
    drivers = [flow.name for flow in spec.flows + spec.transfers]
    drivers += [rhs_of(variable.name) for variable in spec.variables]
    times = [spec.clock.start, *(probe.time for probe in probes)]
    times += [time for transfer in spec.transfers for time in (transfer.at, transfer.period)]
    roots = [*drivers, *outputs, *map(source_of, probes)]
    roots += [quantity.name for quantity in spec.parameters + spec.states]
    roots += [name for time in times if time is not None for name in names_in(time)]
    wanted = d.needed_for(roots, written)

    initial = {state.name: written.pop(state.name) for state in spec.states}
    integrals = Integrals(arrays)
    definitions = {
        name: [replace(line, value=integrals.extract(line.value, line.loops)) for line in lines]
        for name, lines in written.items()
        if name in wanted
    }
    for name in sorted(integrals.slopes, key=lambda name: name in integrals.widths):
        line = integrals.slopes[name]
        initial[name] = [Assign(replace(line.target, name=name), line.loops, algebra.ZERO)]
        definitions[rhs_of(name)] = [line]
        drivers.append(rhs_of(name))

    parameters = {parameter.name for parameter in spec.parameters}
    formulas = {name: lines for name, lines in definitions.items() if name not in parameters}
    for name in d.needed_for(drivers, formulas) & formulas.keys():
        definitions[name] = _changed(formulas[name], d.as_rate)
    return Gathered(initial, definitions, integrals.widths)


def _written(spec: Spec, arrays: Arrays, probes: Sequence[Probe]) -> d.Definitions:
    written = {}
    for name, quantity in spec.quantities.items():
        arrays.declare(name, loops_over(quantity.dimensions), Pace.FREE)
        written[name] = d.assignments(spec, quantity)
    for variable in spec.variables:
        slopes = replace(variable, clauses=variable.derivatives)
        written[rhs_of(variable.name)] = d.clause_lines(
            spec, slopes, rhs_of(variable.name), algebra.ZERO
        )
    for probe in probes:
        target = arrays.declare(source_of(probe), probe.loops, Pace.FREE)
        written[target.name] = [Assign(target, probe.loops, probe.expr)]
    return {name: _changed(lines, d.desugar) for name, lines in written.items()}


def _changed(lines: list[Assign], change: Callable[[Expr], Expr]) -> list[Assign]:
    return [replace(line, value=change(line.value)) for line in lines]


# MERGED

Stage = tuple[Assign, ...]


class Lowering:
    """Its program still calls `reached`, `override` and `lookup` as `derivation` describes."""

    def __init__(
        self,
        spec: Spec,
        outputs: bool,
        probes: Sequence[Probe],
        stochastic: bool,
        tau_leaping: bool,
    ) -> None:
        self._by_leaps = tau_leaping
        self._spec, self._probes, self._by_events = spec, probes, stochastic
        self._arrays = Arrays()
        self._timetables = {t.name: Timetable(t, self._arrays) for t in spec.transfers}
        self._outputs = [output.name for output in spec.outputs if outputs]
        self._gathered = gather(spec, self._arrays, self._outputs, probes)
        self._states = tuple(self._gathered.initial)
        self._slopes = set(map(p.rhs_of, self._states))
        self._moving = self._definitions_that_move()
        counts = [compartment.name for compartment in spec.compartments]
        corners = Corners()
        if not stochastic:
            corners = find_corners(_lines(self._moving), self._states, counts)
        self._switches = Switches(self._arrays, stochastic, corners)
        self._resets: list[Assign] = []

        for name in self._states:
            self._arrays.dimensions[p.rhs_of(name)] = self._arrays.dimensions[name]
        for name in (p.START, p.NEXT_EVENT, p.CROSSED, p.GAP, p.TIME_SHIFT):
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
            incidence_accumulators=self._gathered.widths,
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
        needed = d.needed_for(rates + followed, self._moving)
        # What only a capture reads is needed at stops alone.
        lasting = d.needed_for([*rates, *self._probed("peak")], self._moving)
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
        clear = [
            Assign(expressions.Ref(name), (), algebra.ZERO)
            for name in (p.CROSSED, p.GAP)
            if switches.guards
        ]
        balances = [] if self._by_events else balance.slopes(spec)
        stages = {
            "rates": prune(smooth + balances, rates),
            "guards": prune(smooth + clear + switches.guards, (p.CROSSED, p.GAP)),
            "watch": prune(smooth, self._probed("peak")),
        }
        in_use = {line.target.name for lines in stages.values() for line in lines}
        stages |= self._before_a_step([line for line in smooth if line.target.name in in_use])

        stop = expressions.Ref(p.NEXT_EVENT)
        stops = [Assign(stop, (), algebra.INF), *switches.stops]
        stops += [Assign(stop, (), d.next_knot(x), "min") for x in spec.series if x.name in needed]
        stops += [Assign(stop, x.loops, x.next_time, "min") for x in self._timetables.values()]
        held = {*p.names_read(*stages.values()), *rates, *followed}
        held -= {line.target.name for line in smooth}
        wanted = {*held, p.NEXT_EVENT, *(line.target.name for line in captures)}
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
        clocks = [x for x in variables if arrays.paces[p.rhs_of(x)] <= Pace.HELD]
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
        self._resets.append(Assign(result, loops, algebra.NAN))
        if probe.time is None:
            is_first = algebra.logical_and(
                algebra.isnan(result), self._switches.truth(source, loops)
            )
            return [Assign(result, loops, expressions.If(is_first, expressions.Time(), result))]

        time = d.desugar(probe.time)
        done = self._arrays.declare(f"{probe.name}'done", loops, Pace.HELD)
        self._resets.append(Assign(done, loops, algebra.ZERO))
        self._switches.schedule(time, loops)
        reached = algebra.call("reached", time)
        return [
            Assign(
                result,
                loops,
                expressions.If(
                    algebra.logical_and(reached, algebra.logical_not(done)), source, result
                ),
            ),
            Assign(done, loops, reached),
        ]

    def _jump(self) -> Stage:
        def if_due(line: Assign) -> Assign:
            timetable = self._timetables.get(line.target.name)
            is_due = timetable.is_due if timetable else None
            return replace(line, value=algebra.if_else(is_due, line.value))

        amounts = map(if_due, prune(_lines(self._moving), self._timetables))
        ticks = (timetable.tick() for timetable in self._timetables.values())
        movements = [] if self._by_events else balance.movements(self._spec.transfers)
        return (*amounts, *ticks, *movements)

    def _setup(self) -> Stage:
        everything = {**self._gathered.definitions, **self._gathered.initial}
        wanted = d.needed_for(everything.keys() - self._moving.keys(), everything)
        lines = _lines(everything, (name for name in d.in_order(everything) if name in wanted))

        clock = self._spec.clock
        start = d.desugar(clock.start or expressions.Number(clock.begin, f"{clock.begin:g}"))
        lines.append(Assign(expressions.Ref(p.START), (), start))
        for timetable in self._timetables.values():
            lines += timetable.opening()
        return (*lines, *self._resets)


def _lines(definitions: d.Definitions, names: Iterable[str] | None = None) -> list[Assign]:
    return [line for name in names or definitions for line in definitions[name]]


# MERGED
# From a model to its program.


def lower_model(
    spec: Spec,
    *,
    outputs: bool = True,
    probes: Sequence[Probe] = (),
    varied: Iterable[str] | None = None,
    stochastic: bool = False,
    tau_leaping: bool = False,
) -> Program:
    """The program of a model, reporting its outputs (unless told not to) and the probes.

    With `varied`, the names of parameters and of states whose initial values may move, it also
    carries a tangent. An empty `varied` is enough for the Jacobian. With `stochastic` it gives
    the flows and the transfers' amounts, but leaves it to the solver to move people.
    `tau_leaping` adds the stage `near`, which says whether a leap could change a condition.
    """
    program = Lowering(spec, outputs, probes, stochastic, tau_leaping).program()
    arrays = program.arrays | {
        overrides_of(name): program.arrays[name] for name in program.settable
    }
    stages, rule = program.stages, None

    if varied is not None:
        varied = frozenset(varied)
        active = active_arrays(program, varied)
        arrays |= {tangent(name): arrays[name] for name in arrays if name in active}
        stages, rule = with_tangents(program, active), ChainRule(active)

    stages = {
        stage: tuple(replace(line, value=_spelled_out(line.value, stage, rule)) for line in lines)
        for stage, lines in stages.items()
    }
    return replace(program, arrays=arrays, stages=stages, varied=varied)


def _spelled_out(expr: Expr, stage: str, rule: ChainRule | None) -> Expr:
    """Replace the three calls that lowering leaves, whose meaning depends on the tangent."""
    match expr:
        case Call("override", (value, formula)):
            expr = If(algebra.isnan(value), formula, value)
        case Call("reached", (time,)):
            expr = has_reached(time, rule.of(time) if rule else None)
        case Call("lookup", (knots, table)):
            return algebra.call(
                "lookup", knots, table, lookup_time(bool(rule) and stage != "report")
            )
    return map_children(expr, lambda child: _spelled_out(child, stage, rule))
