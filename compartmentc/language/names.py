"""What a name in an expression means: the user's own, else a built-in, else an implicit one."""

import math
from collections.abc import Iterable

from compartmentc.language.context import Context, Symbol, Use
from compartmentc.language.declarations import declare, infer_dimensions
from compartmentc.language.labels import check_offset
from compartmentc.language.scope import Scope, check_count, read_subscript, unbound_dimension
from compartmentc.language.syntax import Node
from compartmentc.model.expressions import Call, Each, Expr, LabelValue, Number, Ref, Time


def read_name(context: Context, scope: Scope, node: Node) -> Expr:
    name = node.name
    if name in scope.variables:
        return _label_value(context, scope, node)
    if name in context.dimensions:
        raise unbound_dimension(context, scope, node, name)

    if name == "pi" and name not in context.symbols and not node.rest:
        return Number(math.pi, "pi")
    if scope.role == "constant":
        hint = "Write a number, a date or arithmetic on them."
        raise context.error("E230", f"'{name}' cannot stand where a number is needed", node, hint)
    if scope.role == "where":
        message = f"'where' can use labels and numbers only, and '{name}' is neither"
        hint = "To depend on a value, write 'rate if condition else 0'."
        raise context.error("E218", message, node, hint)

    if name == "t":
        check_count(context, node, ())
        note_use(context, scope, "t", node)
        return Time()
    if name == "R0" and name not in context.symbols and scope.role == "measure":
        check_count(context, node, ())
        note_use(context, scope, "R0()", node)
        return Call("R0")

    symbol = context.symbols.get(name) or _implicit(context, scope, node)
    note_use(context, scope, name, node)
    return _reference(context, scope, node, symbol)


def note_use(context: Context, scope: Scope, name: str, node: Node) -> None:
    context.uses.append(Use(scope.owner, scope.role, name, node, scope.within, scope.scenario))


def _label_value(context: Context, scope: Scope, node: Node) -> Expr:
    name = node.name
    loop = scope.variables[name]
    if (symbol := context.symbols.get(name)) and symbol.lines:
        message = f"'{name}' could be the 'for' variable or {symbol.called}"
        raise context.error("E215", message, node, "Give the 'for' variable another name.")
    check_count(context, node, ())
    if context.dimensions[loop.dimension].values is None:
        message = f"'{name}' is a label of {loop.dimension}, not a number"
        hint = "Use it as a subscript, or compare it with == or !=."
        raise context.error("E217", message, node, hint)
    return LabelValue(loop)


def _reference(context: Context, scope: Scope, node: Node, symbol: Symbol) -> Ref:
    if symbol.dimensions and not node.rest and scope.pooled:
        # Bare names may list the same dimensions in another order.
        free = list(scope.pooled)
        loops = [
            free.pop([loop.dimension for loop in free].index(dimension))
            for dimension in symbol.dimensions
        ]
        return Ref(symbol.name, tuple(Each(loop.variable) for loop in loops))

    check_count(context, node, symbol.dimensions)
    subscripts = []
    for written, dimension in zip(node.rest, symbol.dimensions, strict=True):
        subscript = read_subscript(context, scope, written, dimension)
        if isinstance(subscript, Each) and subscript.offset:
            check_offset(context, scope, written, subscript, dimension)
        subscripts.append(subscript)
    return Ref(symbol.name, tuple(subscripts))


def _implicit(context: Context, scope: Scope, node: Node) -> Symbol:
    name = node.name
    if name == "N":
        compartments = context.of_kind("compartment")
        if compartments and not any(symbol.dimensions for symbol in compartments):
            return declare(context, node[0], "let")

    if context.declares_parameters:
        hint = f"Declare it, as in 'param {name} = ...' or 'let {name} = ...'."
        known: Iterable[str] = context.symbols
        if name == "N":
            known = []
            hint = "With strata, N has to be defined, as in 'let N[age] = S[age] + I[age]'."
        elif owners := [d for d in context.dimensions if context.position(d, name) is not None]:
            known, hint = [], f"It is a label of {owners[0]}, so it belongs in a subscript."
        elif name == "R0":
            known, hint = [], "The model's own R0 can be read in a 'measure' only."
        elif name == "e":
            known, hint = [], "For the exponential function, write exp(x)."
        elif name == "time":
            known, hint = [], "Time is called t."
        raise context.unknown(node[0], "name", known, hint)

    if name == "N" and context.dimensions:
        message = "N is taken as a parameter: with strata it is not the sum of the compartments"
        context.report("N302", message, node, "To make it a total, define it with 'let'.")
    bound = {variable: loop.dimension for variable, loop in scope.variables.items()}
    return declare(context, node[0], "parameter", infer_dimensions(context, [(node, bound)]))
