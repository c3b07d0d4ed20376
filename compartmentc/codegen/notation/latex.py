"""Expressions in LaTeX, needing amsmath alone. What is too wide takes a form that can break."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from compartmentc.codegen.notation import layout
from compartmentc.codegen.notation.characters import text_width
from compartmentc.codegen.notation.layout import (
    Piece,
    Precedence,
    Row,
    is_date,
    precedence_of,
    sign_and_size,
    spelling,
)
from compartmentc.codegen.notation.marks import MARKS
from compartmentc.codegen.notation.symbols import (
    SCRIPT_SCALE,
    LatexSymbol,
    LatexSymbols,
    label,
    label_set,
)
from compartmentc.model import expressions
from compartmentc.model.expressions import Number
from compartmentc.model.functions import FUNCTIONS
from compartmentc.model.priors import PRIOR_FAMILIES
from compartmentc.model.spec import Spec
from compartmentc.standalone.likelihoods import FAMILIES
from compartmentc.symbolic.algebra import is_zero

# MERGED
# LaTeX's two-dimensional constructions, with their widths in ems.

QUAD = 1.0
_MOST_CASE_LINES = 24
_CASES_WIDTH = 2.4


class Fence(NamedTuple):
    left: str
    right: str


ROUND, SQUARE = Fence("(", ")"), Fence("[", "]")


def operator(command: str, cost: float = math.inf) -> Piece:
    return Piece(f" {command} ", 1.35, cost)


def words(text: str, cost: float = math.inf) -> Piece:
    return Piece(rf"\text{{{text}}}", text_width(text) + 0.35 * text.count(" "), cost)


def number(value: Number) -> Piece:
    text = spelling(value)
    if is_date(value):
        return words(text)
    if text.endswith("inf") or text == "pi":
        return Piece(text.replace("inf", r"\infty").replace("pi", r"\pi"), 0.6 * len(text))
    digits, _, exponent = text.lower().partition("e")
    digits = ("0" + digits if digits.startswith(".") else digits).rstrip(".")
    if not exponent:
        return Piece(digits, 0.5 * len(digits) + 0.3 * digits.startswith("-"))
    power = f"10^{{{int(exponent)}}}"
    if digits == "1":
        return Piece(power, 1.2 + 0.5 * len(exponent))
    return Piece(rf"{digits} \times {power}", 2.5 + 0.5 * len(digits + exponent))


def is_tall(row: Row) -> bool:
    return any(mark in piece.text for piece in row for mark in (r"\frac", r"\sum", r"\int"))


def fenced(row: Row, fence: Fence = ROUND) -> Row:
    """Delimiters of a fixed size, unlike \\left and \\right, may stand on different lines."""
    text = layout.flat(row)
    if r"\begin" in text:
        strut = r"\Bigg"
    elif is_tall(row):
        strut = r"\Bigg" if r"\bigg" in text or r"\substack" in text else r"\bigg"
    else:
        strut = r"\big" if fence.left in text else ""
    width = {"": 0.45, r"\big": 0.55}.get(strut, 0.85)
    left, right = (f"{strut}l{fence.left}", f"{strut}r{fence.right}") if strut else fence
    return [Piece(left, width), *layout.nested(row), Piece(right, width)]


def fraction(above: Row, below: Row) -> Piece:
    width = max(layout.width_of(above), layout.width_of(below)) + 0.25
    return Piece(rf"\frac{{{layout.flat(above)}}}{{{layout.flat(below)}}}", width)


def raised(row: Row) -> Piece:
    return Piece(f"^{{{layout.flat(row)}}}", SCRIPT_SCALE * layout.width_of(row))


def summation(limits: Sequence[Row]) -> Piece:
    lines = list(map(layout.flat, limits))
    below = lines[0] if len(lines) == 1 else r"\substack{" + r" \\ ".join(lines) + "}"
    width = max(1.45, *(SCRIPT_SCALE * layout.width_of(limit) for limit in limits))
    return Piece(rf"\sum_{{{below}}} ", width + 0.35)


def cases(branches: Sequence[tuple[Row, Row]], room: float) -> Piece | None:
    """Values beside their conditions, or above them if need be. None if it is still too large."""
    room -= _CASES_WIDTH
    width = sum(max(map(layout.width_of, column)) for column in zip(*branches, strict=True))
    if width <= room:
        lines = [[*value, Piece(" & ", 0), *condition] for value, condition in branches]
    else:
        lines = []
        for value, condition in branches:
            row = [
                *layout.nested(value),
                Piece(r"\quad ", QUAD, layout.AT_CLAUSE, ""),
                *layout.nested(condition),
            ]
            first, *rest = layout.break_lines(row, room, 2 * QUAD)
            lines += [first, *([Piece(r"\quad {}", QUAD), *line] for line in rest)]
        width = max(map(layout.width_of, lines))
    if width > room or len(lines) > _MOST_CASE_LINES:
        return None

    tall = any(map(is_tall, lines))
    style, gap = (r"\displaystyle ", r" \\[2ex] ") if tall else ("", r" \\ ")
    body = gap.join(style + layout.flat(line) for line in lines)
    return Piece(rf"\begin{{cases}} {body} \end{{cases}}", width + _CASES_WIDTH)


def enclosed(piece: Piece) -> Piece:
    return Piece(rf"\left({piece.text}\right)", piece.width + 2.2)


def matrix(rows: Sequence[Sequence[Row]]) -> Piece:
    tall = any(is_tall(cell) for row in rows for cell in row)
    style, gap = (r"\displaystyle ", " \\\\[2.5ex]\n  ") if tall else ("", " \\\\\n  ")
    body = gap.join(" & ".join(style + layout.flat(cell) for cell in row) for row in rows)
    width = sum(max(map(layout.width_of, column)) + QUAD for column in zip(*rows, strict=True))
    return Piece(f"\\begin{{pmatrix}}\n  {body}\n\\end{{pmatrix}}", width + 1)


# MERGED
# Functions, integrals and derivatives in LaTeX.

_DISTRIBUTIONS = {name: family.latex for name, family in PRIOR_FAMILIES.items()} | {
    name: family.latex for name, family in FAMILIES.items()
}
_FENCES = {name: Fence(*f.latex) for name, f in FUNCTIONS.items() if isinstance(f.latex, tuple)}
_OPERATORS = {name: f.latex for name, f in FUNCTIONS.items() if isinstance(f.latex, str)}
_D, _PARTIAL, _THIN = Piece(r"\mathrm{d}", 0.56), Piece(r"\partial ", 0.6), Piece(r"\,", 0.17)
_DT = [_D, Piece("t", 0.4)]


def call(latex: "LatexPrinter", expr: expressions.Call) -> Row:
    name = expr.function
    if name == "R0":
        return [Piece(r"\mathcal{R}_0", 1.3)]
    if name in MARKS:
        return _wording(latex, expr) or _mark(latex, expr)
    if name in expressions.INTEGRALS:
        return _integral(latex, expr)
    if name == "factorial":
        return [*latex.row(expr.arguments[0], Precedence.ATOM), Piece("!", 0.3)]

    arguments = [latex.row(argument) for argument in expr.arguments]
    if name in _FENCES:
        return fenced(arguments[0], _FENCES[name])
    if name == "sqrt":
        if (width := layout.width_of(arguments[0]) + 1.1) <= latex.room:
            return [Piece(rf"\sqrt{{{layout.flat(arguments[0])}}}", width)]
        return [*fenced(arguments[0]), Piece("^{1/2}", 1.3)]
    spaced = _DISTRIBUTIONS.get(name) or name.replace("_", r"\_")
    command = _OPERATORS.get(name) or rf"\operatorname{{{spaced}}}"
    listed = layout.joined(
        ([*x, Piece(",", 0.45)] for x in arguments), Piece(" ", 0, layout.AT_TERM)
    )
    return [Piece(command, label(name).width + 0.35), *fenced(listed[:-1])]


def _integral(latex: "LatexPrinter", expr: expressions.Call) -> Row:
    integrand, *width = expr.arguments
    clock = latex.spec.clock
    since = (
        expressions.Add((expressions.Time(), expressions.Negate(width[0])))
        if width
        else clock.start or expressions.Number(clock.begin)
    )
    limit = latex.lowered().row(since)
    sign = Piece(
        rf"\int_{{{layout.flat(limit)}}}^{{{latex.time}}} ",
        1.2 + SCRIPT_SCALE * layout.width_of(limit),
    )
    inside = replace(latex, time=latex.time + "'")
    return [
        sign,
        *inside.row(integrand, Precedence.PRODUCT),
        _THIN,
        _D,
        *inside.row(expressions.Time()),
    ]


def _wording(latex: "LatexPrinter", expr: expressions.Call) -> Row | None:
    match expr:
        case expressions.Call("constant"):
            return [words("constant")]
        case expressions.Call("general", (expressions.Sum(loops, body),)):
            return latex.within(loops).row(body)
        case expressions.Call("index", (expressions.LabelValue(loop),)):
            return latex.membership(loop)
        case expressions.Call("entry", (matrix, *indices)):
            (head,), (row,), (column,) = map(latex.row, (matrix, *indices))
            return [LatexSymbol(head._replace(text=f"{{{head.text}}}")).piece(row, column)]
        case expressions.Call("equality", (left, right)):
            return [*latex.row(left), operator("=", layout.AT_TERM), *latex.row(right)]
    return None


def _mark(latex: "LatexPrinter", expr: expressions.Call) -> Row:
    subject, *rest = expr.arguments
    row = latex.row(subject, Precedence.ATOM)
    is_derived = isinstance(subject, expressions.Call) and subject.function != "at"
    is_symbol = isinstance(subject, expressions.Ref)
    if expr.function != "d/dt" and (dotted := _dotted(latex, subject)):
        row, is_derived, is_symbol = [dotted], False, True

    match expr.function:
        case "differential":
            return [_D, *(fenced(row) if latex.is_word(subject) or is_derived else row)]
        case "before" | "after":
            side = Piece("^{-}" if expr.function == "before" else "^{+}", 0.7)
            return [*(row if is_symbol else fenced(latex.row(subject))), side]
        case "at":
            return [*row, *fenced(latex.lowered().row(rest[0]))]
        case "partial":
            sign, below = _PARTIAL, [_PARTIAL, *latex.row(rest[0])]
        case _:
            sign, below = _D, _DT
    if is_symbol or isinstance(subject, expressions.Call) and not is_derived:
        return [fraction([sign, *([_THIN] if latex.is_word(subject) else []), *row], below)]
    return [fraction([sign], below), *row]


def _dotted(latex: "LatexPrinter", expr: expressions.Expr) -> Piece | None:
    """Newton's dot for a rate that takes a further mark, if the name is one letter."""
    match expr:
        case expressions.Call("d/dt", (expressions.Ref() as state,)) if not latex.is_word(state):
            symbol = latex.symbols.of(state.name)
            head = symbol.head._replace(text=rf"\dot{{{symbol.head.text}}}")
            return replace(symbol, head=head).piece(*map(latex.subscript, state.subscripts))
    return None


# MERGED

_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "<": "<", ">": ">"}
_CONDITIONS = (expressions.Compare, expressions.LabelTest, expressions.Logic)
_BESIDE = Piece(r"\,", 0.17, layout.AT_FACTOR, r"\times ")
_DOT = Piece(r" \cdot ", 0.75, layout.AT_FACTOR, r"\times ")
INDICATOR = r"\mathbf{1}"


def latex_text(expr: expressions.Expr, spec: Spec) -> str:
    return layout.flat(LatexPrinter(spec, LatexSymbols(spec)).row(expr))


@dataclass(frozen=True)
class LatexPrinter:
    """No piece is wider than `room`, names apart. A `low` formula has no stacked fractions."""

    spec: Spec
    symbols: LatexSymbols
    room: float = math.inf
    low: bool = False
    time: str = "t"
    variables: Mapping[str, str] = field(default_factory=dict)

    def within(self, loops: Sequence[expressions.Loop]) -> "LatexPrinter":
        variables = dict(self.variables)
        for loop in loops:
            letter = self.symbols.index(loop.variable, loop.dimension)
            while letter in variables.values():
                letter += "'"
            variables[loop.variable] = letter
        return replace(self, variables=variables)

    def lowered(self) -> "LatexPrinter":
        return replace(self, low=True)

    def row(self, expr: expressions.Expr, least: Precedence = Precedence.CHOICE) -> Row:
        """As a number, in brackets if it binds less tightly than `least`."""
        if isinstance(expr, _CONDITIONS):
            return [Piece(INDICATOR, 0.6), *fenced(self.lowered().condition(expr), SQUARE)]
        if isinstance(expr, expressions.If) and is_zero(expr.otherwise):
            sign, size = sign_and_size(expr.then)
            gated = expressions.Product((_as_condition(expr.condition), size))
            return self.row(gated if sign == "+" else expressions.Negate(gated), least)
        row = self._bare(expr)
        if self._level(expr) >= least:
            return row
        return (
            [enclosed(row[0])]
            if isinstance(expr, expressions.If) and len(row) == 1
            else fenced(row)
        )

    def condition(self, expr: expressions.Expr, least: Precedence = Precedence.CHOICE) -> Row:
        match expr := _as_condition(expr):
            case expressions.LabelTest():
                relation = operator(_RELATIONS[expr.operator])
                row = [self.subscript(expr.left), relation, self.subscript(expr.right)]
            case expressions.Compare():
                row = self.row(expr.operands[0], Precedence.SUM)
                for name, operand in zip(expr.operators, expr.operands[1:], strict=True):
                    row += [
                        operator(_RELATIONS[name], layout.AT_FACTOR),
                        *self.row(operand, Precedence.SUM),
                    ]
            case expressions.Logic("not"):
                row = [words("not "), *self.condition(expr.operands[0], Precedence.ATOM)]
            case expressions.Logic():
                operands = (self.condition(x, Precedence.NOT) for x in expr.operands)
                row = layout.joined(operands, words(f" {expr.operator} ", layout.AT_TERM))
        return fenced(row) if precedence_of(expr) < least else row

    def membership(self, loop: expressions.Loop) -> Row:
        labels = label_set(loop.dimension)
        return [self.subscript(expressions.Index(loop.variable)), Piece(r" \in ", 1.25), labels]

    def subscript(self, subscript: expressions.Subscript) -> Piece:
        if isinstance(subscript, expressions.Label):
            return label(subscript.text)
        name = subscript.variable
        letter = self.variables.get(name) or self.symbols.index(name, name)
        offset = f"{subscript.offset:+}" if subscript.offset else ""
        return Piece(letter + offset, 0.35 + 0.3 * len(letter) + 0.85 * len(offset))

    def is_word(self, expr: expressions.Expr) -> bool:
        """Whether it is a name of several letters, which must not run into its neighbours."""
        return isinstance(expr, expressions.Ref) and self.symbols.of(expr.name).is_word

    def _level(self, expr: expressions.Expr) -> Precedence:
        if (
            isinstance(expr, expressions.Sum)
            or isinstance(expr, expressions.Number)
            and "^" in number(expr).text
        ):
            return min(Precedence.PRODUCT, precedence_of(expr))
        return precedence_of(expr)

    def _bare(self, expr: expressions.Expr) -> Row:
        match expr:
            case expressions.Number(_, "pi") if {"pi", "π"} & self.spec.quantities.keys():
                return [label("pi")]
            case expressions.Number():
                return [number(expr)]
            case expressions.Ref():
                return [self.symbols.of(expr.name).piece(*map(self.subscript, expr.subscripts))]
            case expressions.Values():
                source = LatexSymbol(label(expr.file or "list"))
                return [source.piece(*map(self.subscript, expr.subscripts))]
            case expressions.LabelValue():
                return [self.subscript(expressions.Index(expr.loop.variable))]
            case expressions.Sum():
                return self._sum(expr)
            case expressions.Add():
                return self._add(expr)
            case expressions.Negate():
                return [Piece("-", 0.8), *self.row(expr.operand, Precedence.PRODUCT)]
            case expressions.Product():
                return self._product(expr)
            case expressions.Power():
                return self._power(expr)
            case expressions.Call():
                return call(self, expr)
            case expressions.If():
                return self._cases(expr)
        return [Piece(self.time, 0.4 * len(self.time))]

    def _add(self, expr: expressions.Add) -> Row:
        row: Row = []
        for sign, size in map(sign_and_size, expr.terms):
            if row or sign == "-":
                row.append(Piece(f" {sign} ", 1.23, layout.AT_TERM) if row else Piece("-", 0.8))
            row += self.row(size, Precedence.PRODUCT)
        return row

    def _product(self, expr: expressions.Product) -> Row:
        sign, size = sign_and_size(expr)
        if sign == "-":
            return self._bare(expressions.Negate(size))
        if not expr.divisors:
            return self._factors(expr.factors)

        # Cases are too tall for a fraction, so they follow it.
        tall = tuple(x for x in expr.factors if isinstance(x, expressions.If))
        if tall and not self.low:
            rest = tuple(x for x in expr.factors if not isinstance(x, expressions.If)) or (
                expressions.Number(1),
            )
            return self._factors((expressions.Product(rest, expr.divisors), *tall))
        if not self.low:
            above, below = (self.lowered()._storey(x) for x in (expr.factors, expr.divisors))
            if (stacked := fraction(above, below)).width <= self.room:
                return [stacked]
        divisor = (
            expr.divisors[0] if len(expr.divisors) == 1 else expressions.Product(expr.divisors)
        )
        above = self._factors(expr.factors, is_followed=True)
        return [*above, Piece("/", 0.5, layout.AT_FACTOR), *self.row(divisor, Precedence.POWER)]

    def _storey(self, factors: Sequence[expressions.Expr]) -> Row:
        return self.row(factors[0]) if len(factors) == 1 else self._factors(factors)

    def _factors(self, factors: Sequence[expressions.Expr], is_followed: bool = False) -> Row:
        row: Row = []
        for place, factor in enumerate(factors, 1):
            part = self.row(factor, Precedence.PRODUCT)
            # A sum sign or a slash would seem to take in the factors after it.
            reaches_on = any(
                piece.text == "/" and piece.cost == layout.AT_FACTOR for piece in part
            ) or _ends_in_sum(factor)
            if reaches_on and (is_followed or place < len(factors)):
                part = fenced(part)
            if row:
                has_word = any(map(self.is_word, factors[place - 2 : place]))
                row.append(_DOT if has_word or _starts_with_digit(factor) else _BESIDE)
            row += part
        return row

    def _power(self, expr: expressions.Power) -> Row:
        base = self.row(expr.base, Precedence.ATOM)
        if isinstance(expr.base, expressions.Call) and expr.base.function not in _FENCES:
            base = fenced(base)
        exponent = self.lowered().row(expr.exponent)
        if (above := raised(exponent)).width <= self.room / 2:
            return [*base, above]
        return [*base, Piece(r" \mathbin{\hat{}} ", 1, layout.AT_FACTOR), *fenced(exponent)]

    def _sum(self, expr: expressions.Sum) -> Row:
        inside = self.within(expr.loops)
        limits = [[inside.membership(loop)] for loop in expr.loops]
        body = expr.body
        if expr.where is not None:
            test = inside.lowered().condition(expr.where)
            if layout.width_of(test) <= min(12, self.room / 2):
                limits[-1].append(test)
            else:
                body = expressions.Product((_as_condition(expr.where), body))
        signs = [
            summation(limit)._replace(cost=layout.AT_FACTOR + layout.NESTED) for limit in limits
        ]
        return [signs[0]._replace(cost=math.inf), *signs[1:], *inside.row(body, Precedence.PRODUCT)]

    def _cases(self, expr: expressions.Expr) -> Row:
        inside = replace(self, room=self.room - 7)
        branches = []
        while isinstance(expr, expressions.If):
            test = [words("if "), *inside.lowered().condition(expr.condition)]
            branches.append((inside.row(expr.then, Precedence.OR), test))
            expr = expr.otherwise
        branches.append((inside.row(expr), [words("otherwise")]))
        if braced := cases(branches, self.room - 2.2):
            return [braced]
        rows = ([*value, Piece(r"\ ", 0.35, layout.AT_TERM), *test] for value, test in branches)
        return layout.joined(
            ([*row, Piece(";", 0.45)] for row in rows), Piece(r"\ ", 0.35, layout.AT_CLAUSE)
        )[:-1]


def _as_condition(
    expr: expressions.Expr,
) -> expressions.Compare | expressions.LabelTest | expressions.Logic:
    return (
        expr
        if isinstance(expr, _CONDITIONS)
        else expressions.Compare((expr, expressions.Number(0)), ("!=",))
    )


def _ends_in_sum(expr: expressions.Expr) -> bool:
    if isinstance(expr, expressions.Product):
        return not expr.divisors and _ends_in_sum(expr.factors[-1])
    if isinstance(expr, expressions.If):
        return is_zero(expr.otherwise) and _ends_in_sum(expr.then)
    return isinstance(expr, expressions.Sum)


def _starts_with_digit(expr: expressions.Expr) -> bool:
    match expr:
        case expressions.Product():
            return _starts_with_digit(expr.factors[0])
        case expressions.Power():
            return _starts_with_digit(expr.base)
    return isinstance(expr, expressions.Number) and expr.text != "pi"
