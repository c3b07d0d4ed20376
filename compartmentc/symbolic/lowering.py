"""Lower a model to a program, with each assignment in the stage that runs it least often."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from compartmentc.model import expressions as e
from compartmentc.model.elements import loops_over
from compartmentc.model.expressions import map_children, mentions_time, names_in
from compartmentc.model.spec import Spec
from compartmentc.symbolic import algebra
from compartmentc.symbolic.autodiff import ChainRule, active_arrays, with_tangents
from compartmentc.symbolic.definitions import (
    Definitions,
    Integrals,
    TransferSchedule,
    as_rate,
    assignments,
    clause_assignments,
    desugar,
    in_order,
    needed_for,
    net_flows,
    next_knot,
    reads,
    transfer_updates,
)
from compartmentc.symbolic.events import Corners, EqualityEvents, EventLowering, find_corners
from compartmentc.symbolic.instants import has_reached, lookup_time
from compartmentc.symbolic.look_ahead import look_ahead, near_thresholds
from compartmentc.symbolic.program import (
    CONSTANT,
    CONTINUOUS,
    CROSSED,
    DISCRETE,
    GAP,
    NEXT_EVENT,
    STAGES,
    START,
    STEP,
    SWITCHES,
    TIME_SHIFT,
    UNRESOLVED,
    ArrayTable,
    Assign,
    Probe,
    Program,
    names_read,
    overrides_of,
    prune,
    rhs_of,
    tangent,
)

Stage = tuple[Assign, ...]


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
    program = _Lowering(spec, outputs, probes, stochastic, tau_leaping).program()
    arrays = program.arrays | {overrides_of(x): program.arrays[x] for x in program.settable}
    stages, rule = program.stages, None

    if varied is not None:
        varied = frozenset(varied)
        active = active_arrays(program, varied)
        arrays |= {tangent(name): arrays[name] for name in arrays if name in active}
        stages, rule = with_tangents(program, active), ChainRule(active)

    stages = {
        stage: tuple(replace(x, value=_expand_intrinsics(x.value, stage, rule)) for x in stmts)
        for stage, stmts in stages.items()
    }
    return replace(program, arrays=arrays, stages=stages, varied=varied)


def _source_of(probe: Probe) -> str:
    """The array that holds the probe's expression."""
    return probe.name if probe.kind in ("series", "peak") else f"{probe.name}'source"


def _collect(
    spec: Spec, arrays: ArrayTable, outputs: Iterable[str], probes: Sequence[Probe]
) -> tuple[Definitions, Definitions, dict[str, float]]:
    """The initial values, all other definitions, and the width of each incidence.

    Only what a run needs is collected: an unused integral costs a state.
    """
    defined = _all_definitions(spec, arrays, probes)
    rate_roots = [flow.name for flow in spec.flows + spec.transfers]
    rate_roots += [rhs_of(variable.name) for variable in spec.variables]
    times = [spec.clock.start, *(probe.time for probe in probes)]
    times += [time for transfer in spec.transfers for time in (transfer.at, transfer.period)]
    roots = [*rate_roots, *outputs, *map(_source_of, probes)]
    roots += [quantity.name for quantity in spec.parameters + spec.states]
    roots += [name for time in times if time is not None for name in names_in(time)]
    wanted = needed_for(roots, defined)

    initial = {state.name: defined.pop(state.name) for state in spec.states}
    integrals = Integrals(arrays)
    definitions = {
        name: [replace(stmt, value=integrals.extract(stmt.value, stmt.loops)) for stmt in stmts]
        for name, stmts in defined.items()
        if name in wanted
    }
    for name in sorted(integrals.integrands, key=lambda name: name in integrals.widths):
        stmt = integrals.integrands[name]
        initial[name] = [Assign(replace(stmt.target, name=name), stmt.loops, algebra.ZERO)]
        definitions[rhs_of(name)] = [stmt]
        rate_roots.append(rhs_of(name))

    parameters = {parameter.name for parameter in spec.parameters}
    formulas = {name: stmts for name, stmts in definitions.items() if name not in parameters}
    for name in needed_for(rate_roots, formulas) & formulas.keys():
        definitions[name] = _map_values(formulas[name], as_rate)
    return initial, definitions, integrals.widths


def _all_definitions(spec: Spec, arrays: ArrayTable, probes: Sequence[Probe]) -> Definitions:
    defined = {}
    for name, quantity in spec.quantities.items():
        arrays.declare(name, loops_over(quantity.dimensions), CONTINUOUS)
        defined[name] = assignments(spec, quantity)
    for variable in spec.variables:
        name, equation = rhs_of(variable.name), replace(variable, clauses=variable.derivatives)
        defined[name] = clause_assignments(spec, equation, name, algebra.ZERO)
    for probe in probes:
        target = arrays.declare(_source_of(probe), probe.loops, CONTINUOUS)
        defined[target.name] = [Assign(target, probe.loops, probe.expr)]
    return {name: _map_values(stmts, desugar) for name, stmts in defined.items()}


def _map_values(stmts: list[Assign], change: Callable[[e.Expr], e.Expr]) -> list[Assign]:
    return [replace(stmt, value=change(stmt.value)) for stmt in stmts]


class _Lowering:
    """Its program still has the calls that `_expand_intrinsics` replaces."""

    def __init__(
        self,
        spec: Spec,
        outputs: bool,
        probes: Sequence[Probe],
        stochastic: bool,
        tau_leaping: bool,
    ) -> None:
        self._spec, self._probes = spec, probes
        self._stochastic, self._tau_leaping = stochastic, tau_leaping
        self._arrays = ArrayTable()
        self._schedules = {t.name: TransferSchedule(t, self._arrays) for t in spec.transfers}
        self._outputs = [output.name for output in spec.outputs if outputs]
        collected = _collect(spec, self._arrays, self._outputs, probes)
        self._initial, self._definitions, self._widths = collected
        self._states = tuple(self._initial)
        self._rhs_names = set(map(rhs_of, self._states))
        self._varying = self._varying_definitions()
        counts = [compartment.name for compartment in spec.compartments]
        corners = Corners()
        if not stochastic:
            corners = find_corners(_flatten(self._varying), self._states, counts)
        self._events = EventLowering(self._arrays, stochastic, corners)
        self._resets: list[Assign] = []

        for name in self._states:
            self._arrays.dimensions[rhs_of(name)] = self._arrays.dimensions[name]
        for name in (START, NEXT_EVENT, CROSSED, GAP, TIME_SHIFT, STEP, UNRESOLVED, SWITCHES):
            self._arrays.declare(name, (), DISCRETE)

    def program(self) -> Program:
        spec = self._spec
        reported = (*self._outputs, *self._probed("series"))
        stages = self._integration_stages()
        stages["report"] = prune(_flatten(self._varying), reported)
        stages["jump"] = self._jump()
        stages["setup"] = self._setup()

        later = names_read(*(stmts for name, stmts in stages.items() if name != "setup"))
        results = (*reported, *map(_source_of, self._probes))
        used = prune(stages["setup"], {*later, *results, *self._states, START})
        parameters = [parameter.name for parameter in spec.parameters]
        return Program(
            dimensions=spec.dimensions,
            arrays=self._arrays.dimensions,
            stages={stage: stages[stage] for stage in STAGES} | stages,
            states=self._states,
            compartments=tuple(compartment.name for compartment in spec.compartments),
            incidence_accumulators=self._widths,
            settable=(*parameters, *(state.name for state in spec.states)),
            needed=frozenset(stmt.target.name for stmt in used).intersection(parameters),
            reported=reported,
            watched=self._probed("peak"),
            captured=self._probed("value_at", "first_time"),
        )

    def _probed(self, *kinds: str) -> tuple[str, ...]:
        return tuple(probe.name for probe in self._probes if probe.kind in kinds)

    def _varying_definitions(self) -> Definitions:
        spec, definitions = self._spec, self._definitions
        always = self._rhs_names | {x.name for x in spec.flows + spec.transfers + spec.series}
        changing = set(self._states)
        varying = {}
        for name in in_order(definitions):
            stmts = definitions[name]
            reads_time = any(mentions_time(stmt.value) for stmt in stmts)
            if name in always or reads_time or not changing.isdisjoint(reads(stmts)):
                changing.add(name)
                varying[name] = stmts
            else:
                self._arrays.variabilities[name] = CONSTANT
        return varying

    def _integration_stages(self) -> dict[str, Stage]:
        spec, events = self._spec, self._events
        rates = [*self._rhs_names, *(flow.name for flow in spec.flows)]
        probed = [_source_of(probe) for probe in self._probes if probe.kind != "series"]
        needed = needed_for(rates + probed, self._varying)
        # What only a capture reads is needed at events alone.
        continuous = needed_for([*rates, *self._probed("peak")], self._varying)
        equalities = EqualityEvents(self._arrays, events)
        for name, stmts in self._varying.items():
            if name in needed:
                events.define(stmts if name in continuous else equalities.lower(stmts))
        captures = [stmt for probe in self._probes for stmt in self._capture(probe)]
        captures += equalities.updates
        self._resets += equalities.resets

        def is_smooth(stmt: Assign) -> bool:
            name = stmt.target.name
            return name in self._rhs_names or self._arrays.variabilities[name] > DISCRETE

        smooth = list(filter(is_smooth, events.statements))
        clear = [Assign(e.Ref(name), (), algebra.ZERO) for name in (CROSSED, GAP) if events.guards]
        balances = [] if self._stochastic else net_flows(spec)
        stages = {
            "rates": prune(smooth + balances, rates),
            "guards": prune(smooth + clear + events.guards, (CROSSED, GAP)),
            "watch": prune(smooth, self._probed("peak")),
        }
        in_use = {stmt.target.name for stmts in stages.values() for stmt in stmts}
        stages |= self._look_ahead_stages([stmt for stmt in smooth if stmt.target.name in in_use])

        upcoming: list[e.ExprInLoops] = [
            (next_knot(x), ()) for x in spec.series if x.name in needed
        ]
        upcoming += [(x.next_time, x.loops) for x in self._schedules.values()]
        time_events = [Assign(e.Ref(NEXT_EVENT), (), algebra.INF), *events.time_events]
        time_events += [Assign(e.Ref(NEXT_EVENT), loops, time, "min") for time, loops in upcoming]
        held = {*names_read(*stages.values()), *rates, *probed}
        held -= {stmt.target.name for stmt in smooth}
        wanted = {*held, NEXT_EVENT, *(stmt.target.name for stmt in captures)}
        stages["decide"] = prune(events.statements + captures + time_events, wanted)
        return stages

    def _look_ahead_stages(self, smooth: list[Assign]) -> dict[str, Stage]:
        spec, arrays = self._spec, self._arrays
        variables = [x.name for x in spec.variables]
        # In a stochastic run an integral may count events, and then it does not follow its rhs.
        if not self._stochastic:
            variables += [x for x in self._states[len(spec.states) :] if x not in self._widths]
        # A clock is a state with constant dy/dt between events, such as age' = 1.
        clocks = [x for x in variables if arrays.variabilities[rhs_of(x)] <= DISCRETE]
        parts = arrays, smooth, self._events.crossings, self._states, clocks
        stages = {"look_ahead": look_ahead(*parts, variables)}
        if self._tau_leaping:
            stages["near"] = near_thresholds(*parts, [x.name for x in spec.compartments])
        return stages

    def _capture(self, probe: Probe) -> list[Assign]:
        """The statements that record a `value_at` or a `first_time` at its event."""
        if probe.kind in ("series", "peak"):
            return []
        loops = probe.loops
        result = self._arrays.declare(probe.name, loops, DISCRETE)
        source = replace(result, name=_source_of(probe))
        self._resets.append(Assign(result, loops, algebra.NAN))
        if probe.time is None:
            is_first = algebra.logical_and(algebra.isnan(result), self._events.truth(source, loops))
            return [Assign(result, loops, e.If(is_first, e.Time(), result))]

        time = desugar(probe.time)
        done = self._arrays.declare(f"{probe.name}'done", loops, DISCRETE)
        self._resets.append(Assign(done, loops, algebra.ZERO))
        self._events.schedule(time, loops)
        reached = algebra.call("reached", time)
        is_due = algebra.logical_and(reached, algebra.logical_not(done))
        return [Assign(result, loops, e.If(is_due, source, result)), Assign(done, loops, reached)]

    def _jump(self) -> Stage:
        def if_due(stmt: Assign) -> Assign:
            schedule = self._schedules.get(stmt.target.name)
            is_due = schedule.is_due if schedule else None
            return replace(stmt, value=algebra.if_else(is_due, stmt.value))

        amounts = map(if_due, prune(_flatten(self._varying), self._schedules))
        counts = (schedule.advance() for schedule in self._schedules.values())
        updates = [] if self._stochastic else transfer_updates(self._spec.transfers)
        return (*amounts, *counts, *updates)

    def _setup(self) -> Stage:
        everything = self._definitions | self._initial
        wanted = needed_for(everything.keys() - self._varying.keys(), everything)
        stmts = [x for name in in_order(everything) if name in wanted for x in everything[name]]

        clock = self._spec.clock
        start = desugar(clock.start or e.Number(clock.begin, f"{clock.begin:g}"))
        stmts.append(Assign(e.Ref(START), (), start))
        for schedule in self._schedules.values():
            stmts += schedule.setup()
        return (*stmts, *self._resets)


def _flatten(definitions: Definitions) -> list[Assign]:
    return [stmt for stmts in definitions.values() for stmt in stmts]


def _expand_intrinsics(expr: e.Expr, stage: str, rule: ChainRule | None) -> e.Expr:
    """Replace the three calls that lowering leaves, whose meaning depends on the tangent.

    override(x, formula) is x unless that is NaN, reached(time) is whether t has come to that time,
    and lookup(knots, table) is the table's entry for the interval that t is in.
    """
    match expr:
        case e.Call("override", (value, formula)):
            expr = e.If(algebra.isnan(value), formula, value)
        case e.Call("reached", (time,)):
            expr = has_reached(time, rule.of(time) if rule else None)
        case e.Call("lookup", (knots, table)):
            time = lookup_time(shifted=bool(rule) and stage != "report")
            return algebra.call("lookup", knots, table, time)
    return map_children(expr, lambda child: _expand_intrinsics(child, stage, rule))
