"""The sections that state the model itself."""

import math
from dataclasses import replace

from compartmentc.codegen.equations.document import Block, Equation, Phrase, Section, say, shown
from compartmentc.codegen.equations.numbers import rounded
from compartmentc.codegen.equations.system import System, Timing, clause_equations, names_read
from compartmentc.codegen.notation import marks
from compartmentc.diagnostics import listing
from compartmentc.model import expressions as e
from compartmentc.model.elements import each_of
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Series
from compartmentc.model.trees import names_in, walk
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.conservation import conserved_totals

_MOST_TOTALS = 12
_LARGEST_TOTAL = 300


def sections(system: System) -> list[Section]:
    spec = system.spec
    outputs = [line for x in spec.outputs for line in clause_equations(spec, x, x.clauses)]
    measures = [line for x in spec.measures for line in clause_equations(spec, x, x.clauses)]
    observed = [
        Equation(
            e.Ref(x.name, each_of(x.loops)), e.Call(x.family, x.arguments), x.loops, relation="~"
        )
        for x in spec.observations
    ]
    return [
        Section("Equations", _dynamics(system, outputs + measures + observed)),
        Section("Initial values", _initial_values(system)),
        Section("Transfers", _transfers(system)),
        Section("Conserved totals", _totals(spec)),
        Section("Outputs", shown(outputs)),
        Section("Measures", shown(measures)),
        Section("Observations", shown(observed)),
    ]


def equals_time(time: e.Expr) -> e.Expr:
    return marks.equality(e.Time(), time)


def when(timing: Timing) -> Phrase:
    first, period = timing
    repeats: Phrase = () if period is None else (" and then at intervals of ", period)
    return ("At ", equals_time(first), *repeats)


def _dynamics(system: System, results: list[Equation]) -> list[Block]:
    spec, definitions = system.spec, system.definitions
    others = [system.slopes, results, *system.initial.values(), *system.transfers.values()]
    read = {name for lines in [*others, *definitions.values()] for name in names_read(lines)}
    names = [x.name for x in spec.lets + spec.parameters if x.name in definitions]
    names += [flow.name for flow in spec.flows + spec.transfers if flow.name in read]

    blocks = shown(line.mapped(marks.rate_of) for line in system.slopes)
    blocks += shown((line for name in names for line in definitions[name]), "where")
    for let in spec.lets:
        if let.implicit:
            meaning = ", so it is taken as the sum of all compartments, the dead included."
            blocks.append(say("The model does not define ", e.Ref(let.name), meaning))
    return blocks + [say(*_input(series)) for series in spec.series] + _time_line(spec)


def _input(series: Series) -> Phrase:
    source = f"the column {series.column} of {series.file}" if series.column else series.file
    between = (
        "joined by straight lines"
        if series.interpolation == "linear"
        else "each held until the next"
    )
    knots = series.knots[series.given.any(axis=0)]
    first, last = (equals_time(rounded(knot)) for knot in knots[[0, -1]])
    counts = series.given.sum(axis=1)
    times = " to ".join(map(str, sorted({counts.min(), counts.max()})))
    times += " time" if times == "1" else " times"
    times += " for each label," if series.dimensions else ""
    values = f" is read from {source}: values at {times} from "
    ends = f", {between}. Outside them the nearest value holds."
    return ("The input ", e.Ref(series.name), values, first, " to ", last, ends)


def _time_line(spec: Spec) -> list[Block]:
    clock = spec.clock
    if clock.end is None:
        return []
    unit = f" is in {clock.unit}s" if clock.unit else ""
    since = f" since {clock.origin}" if clock.origin else ""
    span: Phrase = (" on",) if math.isinf(clock.end) else (" to ", rounded(clock.end))
    runs = f"{unit}{since}{' and' if unit else ''} runs from "
    return [say("Time ", e.Time(), runs, rounded(clock.begin), *span, ".")]


def _initial_values(system: System) -> list[Block]:
    if not any(state.clauses for state in system.spec.states):
        return []
    lines = [line for lines in system.initial.values() for line in lines]
    blocks = shown(line.mapped(system.at_start, system.at_start) for line in lines)
    if system.spec.clock.start is not None:
        blocks.append(say("Until ", equals_time(system.start), " the state keeps these values."))
    return blocks


def _transfers(system: System) -> list[Block]:
    blocks: list[Block] = []
    for timing, changes in system.transfers.items():
        lines = (replace(x, right=plus(x.left, x.right)).mapped(marks.after) for x in changes)
        blocks += shown(lines, *when(timing), ":")
    if blocks:
        blocks.append(
            say(
                "Each right-hand side is read just before the instant. "
                "Transfers that fall on one instant add up."
            )
        )
    return blocks


def plus(*parts: e.Expr | None) -> e.Expr:
    """One flat sum."""
    return a.add(*(t for x in parts if x for t in (x.terms if isinstance(x, e.Add) else (x,))))


def _totals(spec: Spec) -> list[Block]:
    families = conserved_totals(spec).families
    short = [x for x in families if sum(1 for _ in walk(x.expr)) <= _LARGEST_TOTAL][:_MOST_TOTALS]
    blocks = shown(Equation(x.expr, marks.CONSTANT, x.loops, x.where) for x in short)
    if rest := [total for total in families if total not in short]:
        names = listing(dict.fromkeys(name for total in rest for name in names_in(total.expr)))
        blocks.append(say(f"Too long or too many to list: {len(rest)} more, made of {names}."))
    return blocks
