"""Check what each kind of line may depend on, and that definitions have no cycle."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from graphlib import CycleError

from compartmentc.diagnostics import InputError
from compartmentc.language.context import Context, Use
from compartmentc.model.expressions import INTEGRALS, SUMMARIES
from compartmentc.model.graphs import topological_order

# For each thing that a value can depend on (a state, time, incidence), a name that brings it in.
Traits = dict[str, str]

_DEFINING = ("parameter", "let", "init", "flow", "output", "measure")
_CONSTANT = {"parameter": "a parameter", "start": "'start'", "time": "the time of a transfer"}
_AT_THE_START = {"init": "an initial value", "disease_free": "a disease-free value"}
_REPORTING = ("output", "measure", "observation")
_RUN_SUMMARIES = set(SUMMARIES) - {"baseline"}
_TRAIT_OF_KIND = {"compartment": "state", "variable": "state", "input": "time", "flow": "time"}
_BUILT_IN_TRAITS = {"t": "time", "cumulative()": "time", "incidence()": "incidence"}


def check_dependencies(context: Context) -> list[str]:
    """Every name, each after those that it reads."""
    # A name that cannot be read at all is a clearer error than the cycle that it closes.
    defining = [
        use
        for use in context.uses
        if use.role in _DEFINING and not _problem(context, use, _direct_traits(context, use.name))
    ]
    base = [use for use in defining if not use.scenario]
    order = _order(context, base)

    traits = _traits(context, order, base)
    for use in context.uses:
        if problem := _problem(context, use, traits.get(use.name, {})):
            context.report("E231", problem[0], use.node, problem[1])
    context.collector.stop_on_errors()

    _check_scenarios(context, base, [use for use in defining if use.scenario])
    return order


def _order(context: Context, uses: Iterable[Use]) -> list[str]:
    reads: dict[str, dict[str, Use]] = defaultdict(dict)
    for use in uses:
        reads[use.owner].setdefault(use.name, use)
    try:
        return topological_order({**dict.fromkeys(context.symbols, ()), **reads}, by_level=True)
    except CycleError as error:
        names = error.args[1][::-1]
        steps = [reads[owner][name] for owner, name in zip(names, names[1:], strict=False)]
        raise _cycle_error(context, steps) from None


def _cycle_error(context: Context, steps: list[Use]) -> InputError:
    def is_implicit(use: Use) -> bool:
        return use.role == "let" and not context.symbols[use.owner].lines

    first = min(steps, key=lambda use: (not use.scenario, is_implicit(use), use.node.start))
    steps = steps[steps.index(first) :] + steps[: steps.index(first)]
    names = [f"init {use.owner}" if use.role == "init" else use.owner for use in [*steps, first]]
    path = " -> ".join(names if len(names) < 12 else [*names[:6], "...", *names[-3:]])

    if any(map(is_implicit, steps)):
        hint = "N is the sum of all compartments here. Give the population as 'param N = ...'."
    elif any(set(use.within) & set(INTEGRALS) for use in steps):
        hint = "Keep the running total in a variable: variable total, and total' = ..."
    elif len(steps) == 1 and (first.scenario or first.node.rest):
        hint = "Give the value that it starts from a name of its own."
    else:
        hint = "Define one of them without the others."
    return context.error("E232", f"'{first.owner}' depends on itself: {path}", first.node, hint)


def _check_scenarios(context: Context, base: list[Use], in_scenarios: list[Use]) -> None:
    constant = [use for use in base if use.role in ("parameter", "let", "init")]
    for line in context.lines("scenario"):
        if uses := [use for use in in_scenarios if use.scenario == line.name]:
            # A setting with subscripts leaves the other labels' lines in force.
            replaced = {x[0].name for x in line.all("setting") if not x[0].rest}
            _order(context, [use for use in constant if use.owner not in replaced] + uses)


def _traits(context: Context, order: list[str], uses: list[Use]) -> Mapping[str, Traits]:
    reads = defaultdict(list)
    for use in uses:
        if use.role in ("let", "output"):
            reads[use.owner].append(use.name)

    traits: dict[str, Traits] = {}
    for name in (*_BUILT_IN_TRAITS, *order):
        traits[name] = _direct_traits(context, name)
        for read in reads[name]:
            traits[name] = traits[read] | traits[name]
    return traits


def _direct_traits(context: Context, name: str) -> Traits:
    symbol = context.symbols.get(name)
    trait = _TRAIT_OF_KIND.get(symbol.kind) if symbol else _BUILT_IN_TRAITS.get(name)
    return {trait: name} if trait else {}


def _problem(context: Context, use: Use, traits: Traits) -> tuple[str, str] | None:
    """Why this name cannot be read here, and what to do."""
    symbol = context.symbols.get(use.name)
    subject = symbol.phrase if symbol else use.name.replace("()", "")
    kind = symbol.kind if symbol else "summary" if subject in SUMMARIES else "built-in"
    in_a_summary = next((x for x in use.within if x in _RUN_SUMMARIES), None)

    def through(*wanted: str) -> str:
        cause = next(traits[trait] for trait in wanted if trait in traits)
        return subject if cause == use.name else f"{subject}, which depends on {cause.strip('()')}"

    if kind == "transfer":
        hint = "To count what it moves, add a compartment to its arrow, as in S -> V + Doses, and "
        hint += "define N without that compartment."
        return f"{subject} happens in an instant, so it has no rate to read", hint
    if kind in ("measure", "summary"):
        if use.role != "measure":
            return f"{subject} is one number per run, so only a measure can read it", ""
        if in_a_summary:
            return f"{subject} cannot be used inside {in_a_summary}(...)", ""
    if kind == "output" and use.role not in _REPORTING:
        hint = f"Define it with 'let' instead, and report it as another name: output x = {use.name}"
        return f"{subject} can be read only by outputs, measures and observations", hint

    if use.role in _CONSTANT and traits:
        hint = "Use 'let' for what changes over time." if use.role == "parameter" else ""
        return f"{_CONSTANT[use.role]} is constant, so it cannot read {through(*traits)}", hint
    if use.role in _AT_THE_START and traits.keys() - {"state"}:
        hint = "It can read parameters, and the initial values of other states."
        return f"{_AT_THE_START[use.role]} cannot read {through('time', 'incidence')}", hint
    if use.role == "measure" and traits and not in_a_summary:
        hint = "Say which value is meant, with final(...), peak(...) or value_at(..., T)."
        return f"a measure is one number, so it cannot be {through(*traits)}", hint

    if "incidence" in traits:
        if integral := next((x for x in use.within if x in INTEGRALS), None):
            hint = f"Apply {integral} to the flow itself."
            return f"{integral} cannot be taken of {through('incidence')}", hint
        if use.role not in (*_REPORTING, "let"):
            hint = "A flow's name is its rate at this moment, and cumulative(...) its total."
            return f"only outputs, measures and observations can read {through('incidence')}", hint
    return None
