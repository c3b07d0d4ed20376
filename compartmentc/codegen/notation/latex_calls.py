"""Functions, integrals and derivatives in LaTeX."""

from dataclasses import replace
from typing import TYPE_CHECKING

from compartmentc.codegen.notation import boxes as b
from compartmentc.codegen.notation import pieces as p
from compartmentc.codegen.notation.binding import Level
from compartmentc.codegen.notation.marks import MARKS
from compartmentc.codegen.notation.pieces import Piece, Row
from compartmentc.codegen.notation.symbols import SCRIPT_SCALE, Symbol, label
from compartmentc.model import expressions as e

if TYPE_CHECKING:
    from compartmentc.codegen.notation.latex import Latex

_FENCES = {
    "abs": b.Fence(r"\lvert ", r"\rvert "),
    "floor": b.Fence(r"\lfloor ", r"\rfloor "),
    "ceil": b.Fence(r"\lceil ", r"\rceil "),
}
_DISTRIBUTIONS = {"negbin": "NegBin", "lognormal": "LogNormal"} | {
    name: name.capitalize()
    for name in ("normal", "poisson", "binomial", "uniform", "gamma", "beta", "exponential")
}
_BUILT_IN = ("exp", "log", "sin", "cos", "tanh", "min", "max")
_D, _PARTIAL, _THIN = Piece(r"\mathrm{d}", 0.56), Piece(r"\partial ", 0.6), Piece(r"\,", 0.17)
_DT = [_D, Piece("t", 0.4)]


def call(latex: "Latex", expr: e.Call) -> Row:
    name = expr.function
    if name == "R0":
        return [Piece(r"\mathcal{R}_0", 1.3)]
    if name in MARKS:
        return _wording(latex, expr) or _mark(latex, expr)
    if name in e.INTEGRALS:
        return _integral(latex, expr)
    if name == "factorial":
        return [*latex.row(expr.arguments[0], Level.ATOM), Piece("!", 0.3)]

    arguments = [latex.row(argument) for argument in expr.arguments]
    if name in _FENCES:
        return b.fenced(arguments[0], _FENCES[name])
    if name == "sqrt":
        if (width := p.width_of(arguments[0]) + 1.1) <= latex.room:
            return [Piece(rf"\sqrt{{{p.flat(arguments[0])}}}", width)]
        return [*b.fenced(arguments[0]), Piece("^{1/2}", 1.3)]
    spaced = _DISTRIBUTIONS.get(name) or name.replace("_", r"\_")
    command = f"\\{name}" if name in _BUILT_IN else rf"\operatorname{{{spaced}}}"
    listed = p.joined(([*x, Piece(",", 0.45)] for x in arguments), Piece(" ", 0, p.AT_TERM))
    return [Piece(command, label(name).width + 0.35), *b.fenced(listed[:-1])]


def _integral(latex: "Latex", expr: e.Call) -> Row:
    integrand, *width = expr.arguments
    clock = latex.spec.clock
    since = e.Add((e.Time(), e.Negate(width[0]))) if width else clock.start or e.Number(clock.begin)
    limit = latex.lowered().row(since)
    sign = Piece(
        rf"\int_{{{p.flat(limit)}}}^{{{latex.time}}} ", 1.2 + SCRIPT_SCALE * p.width_of(limit)
    )
    inside = replace(latex, time=latex.time + "'")
    return [sign, *inside.row(integrand, Level.PRODUCT), _THIN, _D, *inside.row(e.Time())]


def _wording(latex: "Latex", expr: e.Call) -> Row | None:
    match expr:
        case e.Call("constant"):
            return [b.words("constant")]
        case e.Call("general", (e.Sum(loops, body),)):
            return latex.within(loops).row(body)
        case e.Call("index", (e.LabelValue(loop),)):
            return latex.membership(loop)
        case e.Call("entry", (matrix, *indices)):
            (head,), (row,), (column,) = map(latex.row, (matrix, *indices))
            return [Symbol(head._replace(text=f"{{{head.text}}}")).piece(row, column)]
        case e.Call("equality", (left, right)):
            return [*latex.row(left), b.operator("=", p.AT_TERM), *latex.row(right)]
    return None


def _mark(latex: "Latex", expr: e.Call) -> Row:
    subject, *rest = expr.arguments
    row = latex.row(subject, Level.ATOM)
    is_derived = isinstance(subject, e.Call) and subject.function != "at"
    is_symbol = isinstance(subject, e.Ref)
    if expr.function != "d/dt" and (dotted := _dotted(latex, subject)):
        row, is_derived, is_symbol = [dotted], False, True

    match expr.function:
        case "differential":
            return [_D, *(b.fenced(row) if latex.is_word(subject) or is_derived else row)]
        case "before" | "after":
            side = Piece("^{-}" if expr.function == "before" else "^{+}", 0.7)
            return [*(row if is_symbol else b.fenced(latex.row(subject))), side]
        case "at":
            return [*row, *b.fenced(latex.lowered().row(rest[0]))]
        case "partial":
            sign, below = _PARTIAL, [_PARTIAL, *latex.row(rest[0])]
        case _:
            sign, below = _D, _DT
    if is_symbol or isinstance(subject, e.Call) and not is_derived:
        return [b.fraction([sign, *([_THIN] if latex.is_word(subject) else []), *row], below)]
    return [b.fraction([sign], below), *row]


def _dotted(latex: "Latex", expr: e.Expr) -> Piece | None:
    """Newton's dot for a rate that takes a further mark, if the name is one letter."""
    match expr:
        case e.Call("d/dt", (e.Ref() as state,)) if not latex.is_word(state):
            symbol = latex.symbols.of(state.name)
            head = symbol.head._replace(text=rf"\dot{{{symbol.head.text}}}")
            return replace(symbol, head=head).piece(*map(latex.subscript, state.subscripts))
    return None
