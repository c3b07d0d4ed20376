"""Name resolution: from the syntax tree of an expression to an `Expr`."""

import math
from collections.abc import Iterable
from dataclasses import replace

from compartmentc.diagnostics import listing, suggest
from compartmentc.language.context import Context, Symbol, Use, read_date, read_number
from compartmentc.language.data import read_table_values
from compartmentc.language.declarations import declare, infer_dimensions
from compartmentc.language.source import Node
from compartmentc.language.subscripts import (
    Scope,
    check_offset,
    check_subscript_count,
    check_variables_used,
    label_comparison,
    open_sum,
    read_subscript,
    unbound_dimension,
)
from compartmentc.model import expressions as e
from compartmentc.model.elements import dimensions_of, indices_of
from compartmentc.model.evaluation import fold_constant
from compartmentc.model.expressions import INTEGRALS, SUMMARIES
from compartmentc.model.functions import FUNCTIONS

_CALLABLE = (*FUNCTIONS, *INTEGRALS, *(x for x in SUMMARIES if x != "R0"), "sum", "table")
_ARITIES = {name: f.arity for name, f in FUNCTIONS.items()}
_ARITIES |= {"value_at": (2, 2), "incidence": (1, 2)}
_OTHER_SPELLINGS = {alias: name for name, f in FUNCTIONS.items() for alias in f.aliases}
_OTHER_SPELLINGS["cumsum"] = "cumulative"
_COMPARISONS = {"≤": "<=", "≥": ">=", "≠": "!="}
_MISPLACED = {
    "list": "a list can only be the whole value of a stratified name",
    "STRING": "text in quotes is not a number",
    "option": "this function takes no named arguments",
    "generator": "'for' belongs in sum(...), or at the end of the line",
}


def resolve(context: Context, scope: Scope, node: Node) -> e.Expr:
    def inner(child: Node) -> e.Expr:
        return resolve(context, scope, child)

    match node.kind:
        case "ref":
            # An unknown name does not hide the next one in the same line.
            with context.collector.recover():
                return _read_name(context, scope, node)
            return e.Call("unknown")
        case "NUMBER":
            return read_number(context, node)
        case "DATE":
            return read_date(context, node)
        case "factors":
            signs = ["*", *(sign.text for sign in node.children[1::2])]
            parts = list(zip(signs, map(inner, node.children[::2]), strict=True))
            factors = tuple(part for sign, part in parts if sign == "*")
            return e.Product(factors, tuple(part for sign, part in parts if sign == "/"))
        case "terms":
            signs = ["+", *(sign.text for sign in node.children[1::2])]
            parts = list(zip(signs, map(inner, node.children[::2]), strict=True))
            return e.Add(tuple(part if sign == "+" else e.Negate(part) for sign, part in parts))
        case "signed":
            return e.Negate(inner(node[1])) if node[0].text == "-" else inner(node[1])
        case "power":
            return _not_overflowing(context, e.Power(inner(node[0]), inner(node[1])), node)
        case "comparison":
            operands = node.children[::2]
            operators = tuple(_COMPARISONS.get(op.text, op.text) for op in node.children[1::2])
            labels = label_comparison(context, scope, operands, operators)
            return labels or e.Compare(tuple(map(inner, operands)), operators)
        case "disjunction":
            return e.Logic("or", tuple(map(inner, node.children)))
        case "conjunction":
            return e.Logic("and", tuple(map(inner, node.children)))
        case "not":
            return e.Logic("not", (inner(node[1]),))
        case "conditional":
            condition = inner(node[1])
            then = resolve(context, scope.guarded(condition), node[0])
            otherwise = resolve(context, scope.guarded(e.Logic("not", (condition,))), node[2])
            return e.If(condition, then, otherwise)
        case "call":
            return _call(context, scope, node)
    raise context.error("E221", _MISPLACED[node.kind], node)


def constant(context: Context, node: Node) -> float:
    """The value of arithmetic on numbers and dates."""
    value = fold_constant(finite(context, resolve(context, Scope("constant"), node), node))
    if value is None:
        raise context.abandon()
    return value


def limit(context: Context, node: Node) -> float:
    """A constant, `inf` or `-inf`."""
    if node.kind == "signed" and node[1].word == "inf":
        return -math.inf if node[0].text == "-" else math.inf
    return math.inf if node.word == "inf" else constant(context, node)


def finite(context: Context, expr: e.Expr, node: Node) -> e.Expr:
    """The expression, unless it is a constant that is infinite or NaN."""
    value = fold_constant(expr)
    if value is not None and not math.isfinite(value):
        hint = "It divides by zero, is undefined, or is larger than 1e308."
        raise context.error("E111", f"'{context.text(node)}' is not a finite number", node, hint)
    return expr


def _not_overflowing(context: Context, expr: e.Expr, node: Node) -> e.Expr:
    """Exact arithmetic in a later stage would never finish 9^9^9^9."""
    return finite(context, expr, node) if fold_constant(expr) in (math.inf, -math.inf) else expr


def read_where(context: Context, scope: Scope, node: Node | None) -> e.Expr | None:
    return resolve(context, replace(scope, role="where"), node[0]) if node else None


def _call(context: Context, scope: Scope, node: Node) -> e.Expr:
    function = node.name
    _check_function(context, scope, node)
    if function == "table":
        return read_table_values(context, scope, node, constant)

    min_arity, max_arity = _ARITIES.get(function, (1, 1))
    if not min_arity <= len(node.rest) <= max_arity:
        wanted = {1: "1 argument", 2: "2 arguments", math.inf: "2 or more arguments"}[max_arity]
        wanted = "1 or 2 arguments" if function == "incidence" else wanted
        hint = "For the highest value in a run, use peak(...)." if function == "max" else ""
        raise context.error("E221", f"{function} takes {wanted}, not {len(node.rest)}", node, hint)

    if function == "sum":
        return _sum(context, scope, node)
    if function in FUNCTIONS:
        arguments = tuple(resolve(context, scope, argument) for argument in node.rest)
        call = e.Call(function, arguments)
        return _not_overflowing(context, call, node) if function == "factorial" else call

    _record_use(context, scope, f"{function}()", node[0])
    # These are computed for every label, also where an `if` around them would not look.
    inside = replace(scope, within=(*scope.within, function), guards=())
    subject = resolve(context, inside, node[1])
    if function == "incidence":
        return e.Call(function, (subject, _width(context, node)))
    return e.Call(function, (subject, *(resolve(context, scope, time) for time in node.rest[1:])))


def _check_function(context: Context, scope: Scope, node: Node) -> None:
    function = node.name
    if function not in _CALLABLE:
        if function == "series":
            hint = 'It has a line of its own: input x = series("file.csv", "column", linear)'
        elif symbol := context.symbols.get(function):
            hint = f"To multiply, write {function}*(...)."
            hint = "Subscripts go in square brackets." if symbol.dimensions else hint
        else:
            known = f"The functions are {listing((*FUNCTIONS, 'sum'), most=50)}."
            hint = suggest(_OTHER_SPELLINGS.get(function, function), sorted(_CALLABLE), known)
        raise context.error("E220", f"'{function}' is not a function", node[0], hint)
    if function not in FUNCTIONS and scope.role in ("constant", "where"):
        code = "E218" if scope.role == "where" else "E230"
        raise context.error(code, f"{function}(...) cannot be used here", node[0], "Use numbers.")


def _sum(context: Context, scope: Scope, node: Node) -> e.Sum:
    inside, body = open_sum(context, scope, node)
    where = read_where(context, inside, node[1].find("where"))
    value = resolve(context, inside.guarded(where) if where else inside, body)
    if body.kind != "NUMBER":
        check_variables_used(context, node[1])
    return e.Sum(inside.loops[len(scope.loops) :], value, where)


def _width(context: Context, node: Node) -> e.Number:
    if len(node.rest) == 1:
        return e.Number(context.clock.step)
    written = node[2][1] if node[2].kind == "option" and node[2].name == "width" else node[2]
    width = constant(context, written)
    if width <= 0 or written.kind == "DATE":
        raise context.error("E221", "the width of incidence has to be a positive number", written)
    return e.Number(width, written.text or f"{width:.15g}")


def _read_name(context: Context, scope: Scope, node: Node) -> e.Expr:
    """The user's own meaning of a name, else a built-in, else an implicit declaration."""
    name = node.name
    if name in scope.variables:
        return _label_value(context, scope, node)
    if name in context.dimensions:
        raise unbound_dimension(context, scope, node, name)

    if name == "pi" and name not in context.symbols and not node.rest:
        return e.Number(math.pi, "pi")
    if scope.role == "constant":
        hint = "Write a number, a date or arithmetic on them."
        raise context.error("E230", f"'{name}' cannot stand where a number is needed", node, hint)
    if scope.role == "where":
        message = f"'where' can use labels and numbers only, and '{name}' is neither"
        hint = "To depend on a value, write 'rate if condition else 0'."
        raise context.error("E218", message, node, hint)

    if name == "t":
        check_subscript_count(context, node, ())
        _record_use(context, scope, "t", node)
        return e.Time()
    if name == "R0" and name not in context.symbols and scope.role == "measure":
        check_subscript_count(context, node, ())
        _record_use(context, scope, "R0()", node)
        return e.Call("R0")

    symbol = context.symbols.get(name) or _implicit(context, scope, node)
    _record_use(context, scope, name, node)
    return _reference(context, scope, node, symbol)


def _record_use(context: Context, scope: Scope, name: str, node: Node) -> None:
    context.uses.append(Use(scope.owner, scope.role, name, node, scope.within, scope.scenario))


def _label_value(context: Context, scope: Scope, node: Node) -> e.Expr:
    name = node.name
    loop = scope.variables[name]
    if (symbol := context.symbols.get(name)) and symbol.lines:
        message = f"'{name}' could be the 'for' variable or {symbol.phrase}"
        raise context.error("E215", message, node, "Give the 'for' variable another name.")
    check_subscript_count(context, node, ())
    if context.dimensions[loop.dimension].values is None:
        message = f"'{name}' is a label of {loop.dimension}, not a number"
        hint = "Use it as a subscript, or compare it with == or !=."
        raise context.error("E217", message, node, hint)
    return e.LabelValue(loop)


def _reference(context: Context, scope: Scope, node: Node, symbol: Symbol) -> e.Ref:
    if symbol.dimensions and not node.rest and scope.pooled:
        # Bare names may list the same dimensions in another order.
        free = list(scope.pooled)
        loops = [free.pop(dimensions_of(free).index(name)) for name in symbol.dimensions]
        return e.Ref(symbol.name, indices_of(loops))

    check_subscript_count(context, node, symbol.dimensions)
    subscripts = []
    for written, dimension in zip(node.rest, symbol.dimensions, strict=True):
        subscript = read_subscript(context, scope, written, dimension)
        if isinstance(subscript, e.Index) and subscript.offset:
            check_offset(context, scope, written, subscript, dimension)
        subscripts.append(subscript)
    return e.Ref(symbol.name, tuple(subscripts))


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
