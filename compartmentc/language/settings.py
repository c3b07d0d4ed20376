"""Lines that point at other names: `fit`, `scenario`, `infected`, `infections`, `disease_free`."""

from collections.abc import Mapping

from compartmentc.language.clauses import read_clauses
from compartmentc.language.context import Context
from compartmentc.language.definitions import group_by_name
from compartmentc.language.parameters import check_bounds, check_no_dates
from compartmentc.language.scope import Scope, bind_left
from compartmentc.language.syntax import Node
from compartmentc.model.expressions import Each
from compartmentc.model.statements import Parameter, Scenario, Selection, Setting


def read_selections(context: Context, statement: str, *kinds: str) -> tuple[Selection, ...]:
    selections: dict[Selection, None] = {}
    for ref in (ref for line in context.lines(statement) for ref in line.children):
        with context.findings.attempt():
            if statement == "fit":
                _refuse_a_state(context, ref[0])
            selection = _selection(context, ref, kinds)
            if selection in selections:
                raise context.error("E202", f"'{context.text(ref)}' is listed twice", ref)
            selections[selection] = None
    return tuple(selections)


def read_disease_free(context: Context) -> tuple[Setting, ...]:
    lines = (setting for line in context.lines("disease_free") for setting in line.children)
    settings: list[Setting] = []
    for name, group in group_by_name(context, lines, "compartment", "variable").items():
        with context.findings.attempt():
            clauses = read_clauses(context, Scope("disease_free", name), group)
            settings += [Setting(name, clause) for clause in clauses]
    return tuple(settings)


def read_scenario(context: Context, line: Node, parameters: Mapping[str, Parameter]) -> Scenario:
    lines = [_over_all_labels(context, setting) for setting in line.all("setting")]
    settings: list[Setting] = []
    for name, group in group_by_name(
        context, lines, "parameter", "compartment", "variable"
    ).items():
        role = "parameter" if context.symbols[name].kind == "parameter" else "init"
        clauses = read_clauses(context, Scope(role, name, line.name), group)
        if parameter := parameters.get(name):
            check_bounds(parameter, clauses)
            if parameter.scale != 1:
                check_no_dates(context, group)
        settings += [Setting(name, clause) for clause in clauses]
    return Scenario(line.name, tuple(settings), line.description)


def check_scenario_names(context: Context) -> None:
    seen = set()
    for line in context.lines("scenario"):
        if line.name in seen:
            hint = "Put all its settings on one line, with commas between them."
            context.report("E202", f"the scenario '{line.name}' is already defined", line[0], hint)
        seen.add(line.name)


def _refuse_a_state(context: Context, name: Node) -> None:
    symbol = context.symbols.get(name.text)
    if symbol and symbol.kind in ("compartment", "variable"):
        hint = "To estimate its initial value, give that a parameter: init I = I0, and fit I0."
        raise context.error("E203", f"{symbol.called} is not a parameter", name, hint)


def _selection(context: Context, ref: Node, kinds: tuple[str, ...]) -> Selection:
    symbol = context.lookup(ref[0], *kinds)
    if not ref.rest:
        return Selection(symbol.name, (), context.place(ref))
    _, (subscripts,) = bind_left(context, Scope("selection"), [ref], [])
    if any(isinstance(each, Each) and each.offset for each in subscripts):
        raise context.error("E216", "an offset cannot stand here", ref, "List the labels.")
    return Selection(symbol.name, subscripts, context.place(ref))


def _over_all_labels(context: Context, setting: Node) -> Node:
    """As with --set, a bare stratified name on the left means all its labels."""
    ref = setting[0]
    symbol = context.symbols.get(ref.name)
    if ref.rest or symbol is None:
        return setting

    def node(kind: str, *children: Node, text: str = "") -> Node:
        return Node(kind, ref.start, ref.end, text, children)

    subscripts = (node("ref", node("NAME", text=name)) for name in symbol.dimensions)
    return node("setting", node("ref", ref[0], *subscripts), *setting.rest)
