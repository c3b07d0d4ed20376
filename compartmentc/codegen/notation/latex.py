"""Expressions in LaTeX, needing amsmath alone. What is too wide takes a form that can break."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from compartmentc.codegen.notation import boxes as b
from compartmentc.codegen.notation import pieces as p
from compartmentc.codegen.notation.binding import Level, level_of, sign_and_size
from compartmentc.codegen.notation.latex_calls import call
from compartmentc.codegen.notation.pieces import Piece, Row
from compartmentc.codegen.notation.symbols import Symbol, Symbols, label, label_set
from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.symbolic.algebra import is_zero

_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "<": "<", ">": ">"}
_CONDITIONS = (e.Compare, e.LabelTest, e.Logic)
_BESIDE = Piece(r"\,", 0.17, p.AT_FACTOR, r"\times ")
_DOT = Piece(r" \cdot ", 0.75, p.AT_FACTOR, r"\times ")
INDICATOR = r"\mathbf{1}"


def latex_text(expr: e.Expr, spec: Spec) -> str:
    return p.flat(Latex(spec, Symbols(spec)).row(expr))


@dataclass(frozen=True)
class Latex:
    """No piece is wider than `room`, names apart. A `low` formula has no stacked fractions."""

    spec: Spec
    symbols: Symbols
    room: float = math.inf
    low: bool = False
    time: str = "t"
    variables: Mapping[str, str] = field(default_factory=dict)

    def within(self, loops: Sequence[e.Loop]) -> "Latex":
        variables = dict(self.variables)
        for loop in loops:
            letter = self.symbols.index(loop.variable, loop.dimension)
            while letter in variables.values():
                letter += "'"
            variables[loop.variable] = letter
        return replace(self, variables=variables)

    def lowered(self) -> "Latex":
        return replace(self, low=True)

    def row(self, expr: e.Expr, least: Level = Level.CHOICE) -> Row:
        """As a number, in brackets if it binds less tightly than `least`."""
        if isinstance(expr, _CONDITIONS):
            return [Piece(INDICATOR, 0.6), *b.fenced(self.lowered().condition(expr), b.SQUARE)]
        if isinstance(expr, e.If) and is_zero(expr.otherwise):
            sign, size = sign_and_size(expr.then)
            gated = e.Product((_as_condition(expr.condition), size))
            return self.row(gated if sign == "+" else e.Negate(gated), least)
        row = self._bare(expr)
        if self._level(expr) >= least:
            return row
        return [b.enclosed(row[0])] if isinstance(expr, e.If) and len(row) == 1 else b.fenced(row)

    def condition(self, expr: e.Expr, least: Level = Level.CHOICE) -> Row:
        match expr := _as_condition(expr):
            case e.LabelTest():
                relation = b.operator(_RELATIONS[expr.operator])
                row = [self.subscript(expr.left), relation, self.subscript(expr.right)]
            case e.Compare():
                row = self.row(expr.operands[0], Level.SUM)
                for name, operand in zip(expr.operators, expr.operands[1:], strict=True):
                    row += [
                        b.operator(_RELATIONS[name], p.AT_FACTOR),
                        *self.row(operand, Level.SUM),
                    ]
            case e.Logic("not"):
                row = [b.words("not "), *self.condition(expr.operands[0], Level.ATOM)]
            case e.Logic():
                operands = (self.condition(x, Level.NOT) for x in expr.operands)
                row = p.joined(operands, b.words(f" {expr.operator} ", p.AT_TERM))
        return b.fenced(row) if level_of(expr) < least else row

    def membership(self, loop: e.Loop) -> Row:
        labels = label_set(loop.dimension)
        return [self.subscript(e.Each(loop.variable)), Piece(r" \in ", 1.25), labels]

    def subscript(self, subscript: e.Subscript) -> Piece:
        if isinstance(subscript, e.Label):
            return label(subscript.text)
        name = subscript.variable
        letter = self.variables.get(name) or self.symbols.index(name, name)
        offset = f"{subscript.offset:+}" if subscript.offset else ""
        return Piece(letter + offset, 0.35 + 0.3 * len(letter) + 0.85 * len(offset))

    def is_word(self, expr: e.Expr) -> bool:
        """Whether it is a name of several letters, which must not run into its neighbours."""
        return isinstance(expr, e.Ref) and self.symbols.of(expr.name).is_word

    def _level(self, expr: e.Expr) -> Level:
        if isinstance(expr, e.Sum) or isinstance(expr, e.Number) and "^" in b.number(expr).text:
            return min(Level.PRODUCT, level_of(expr))
        return level_of(expr)

    def _bare(self, expr: e.Expr) -> Row:
        match expr:
            case e.Number(_, "pi") if {"pi", "π"} & self.spec.quantities.keys():
                return [label("pi")]
            case e.Number():
                return [b.number(expr)]
            case e.Ref():
                return [self.symbols.of(expr.name).piece(*map(self.subscript, expr.subscripts))]
            case e.Values():
                source = Symbol(label(expr.file or "list"))
                return [source.piece(*map(self.subscript, expr.subscripts))]
            case e.LabelValue():
                return [self.subscript(e.Each(expr.loop.variable))]
            case e.Sum():
                return self._sum(expr)
            case e.Add():
                return self._add(expr)
            case e.Negate():
                return [Piece("-", 0.8), *self.row(expr.operand, Level.PRODUCT)]
            case e.Product():
                return self._product(expr)
            case e.Power():
                return self._power(expr)
            case e.Call():
                return call(self, expr)
            case e.If():
                return self._cases(expr)
        return [Piece(self.time, 0.4 * len(self.time))]

    def _add(self, expr: e.Add) -> Row:
        row: Row = []
        for sign, size in map(sign_and_size, expr.terms):
            if row or sign == "-":
                row.append(Piece(f" {sign} ", 1.23, p.AT_TERM) if row else Piece("-", 0.8))
            row += self.row(size, Level.PRODUCT)
        return row

    def _product(self, expr: e.Product) -> Row:
        sign, size = sign_and_size(expr)
        if sign == "-":
            return self._bare(e.Negate(size))
        if not expr.divisors:
            return self._factors(expr.factors)

        # Cases are too tall for a fraction, so they follow it.
        tall = tuple(x for x in expr.factors if isinstance(x, e.If))
        if tall and not self.low:
            rest = tuple(x for x in expr.factors if not isinstance(x, e.If)) or (e.Number(1),)
            return self._factors((e.Product(rest, expr.divisors), *tall))
        if not self.low:
            above, below = (self.lowered()._storey(x) for x in (expr.factors, expr.divisors))
            if (stacked := b.fraction(above, below)).width <= self.room:
                return [stacked]
        divisor = expr.divisors[0] if len(expr.divisors) == 1 else e.Product(expr.divisors)
        above = self._factors(expr.factors, is_followed=True)
        return [*above, Piece("/", 0.5, p.AT_FACTOR), *self.row(divisor, Level.POWER)]

    def _storey(self, factors: Sequence[e.Expr]) -> Row:
        return self.row(factors[0]) if len(factors) == 1 else self._factors(factors)

    def _factors(self, factors: Sequence[e.Expr], is_followed: bool = False) -> Row:
        row: Row = []
        for place, factor in enumerate(factors, 1):
            part = self.row(factor, Level.PRODUCT)
            # A sum sign or a slash would seem to take in the factors after it.
            reaches_on = any(
                piece.text == "/" and piece.cost == p.AT_FACTOR for piece in part
            ) or _ends_in_sum(factor)
            if reaches_on and (is_followed or place < len(factors)):
                part = b.fenced(part)
            if row:
                has_word = any(map(self.is_word, factors[place - 2 : place]))
                row.append(_DOT if has_word or _starts_with_digit(factor) else _BESIDE)
            row += part
        return row

    def _power(self, expr: e.Power) -> Row:
        base = self.row(expr.base, Level.ATOM)
        if isinstance(expr.base, e.Call) and expr.base.function not in ("abs", "floor", "ceil"):
            base = b.fenced(base)
        exponent = self.lowered().row(expr.exponent)
        if (above := b.raised(exponent)).width <= self.room / 2:
            return [*base, above]
        return [*base, Piece(r" \mathbin{\hat{}} ", 1, p.AT_FACTOR), *b.fenced(exponent)]

    def _sum(self, expr: e.Sum) -> Row:
        inside = self.within(expr.loops)
        limits = [[inside.membership(loop)] for loop in expr.loops]
        body = expr.body
        if expr.where is not None:
            test = inside.lowered().condition(expr.where)
            if p.width_of(test) <= min(12, self.room / 2):
                limits[-1].append(test)
            else:
                body = e.Product((_as_condition(expr.where), body))
        signs = [b.summation(limit)._replace(cost=p.AT_FACTOR + p.NESTED) for limit in limits]
        return [signs[0]._replace(cost=math.inf), *signs[1:], *inside.row(body, Level.PRODUCT)]

    def _cases(self, expr: e.Expr) -> Row:
        inside = replace(self, room=self.room - 7)
        branches = []
        while isinstance(expr, e.If):
            test = [b.words("if "), *inside.lowered().condition(expr.condition)]
            branches.append((inside.row(expr.then, Level.OR), test))
            expr = expr.otherwise
        branches.append((inside.row(expr), [b.words("otherwise")]))
        if braced := b.cases(branches, self.room - 2.2):
            return [braced]
        rows = ([*value, Piece(r"\ ", 0.35, p.AT_TERM), *test] for value, test in branches)
        return p.joined(
            ([*row, Piece(";", 0.45)] for row in rows), Piece(r"\ ", 0.35, p.AT_CLAUSE)
        )[:-1]


def _as_condition(expr: e.Expr) -> e.Compare | e.LabelTest | e.Logic:
    return expr if isinstance(expr, _CONDITIONS) else e.Compare((expr, e.Number(0)), ("!=",))


def _ends_in_sum(expr: e.Expr) -> bool:
    if isinstance(expr, e.Product):
        return not expr.divisors and _ends_in_sum(expr.factors[-1])
    if isinstance(expr, e.If):
        return is_zero(expr.otherwise) and _ends_in_sum(expr.then)
    return isinstance(expr, e.Sum)


def _starts_with_digit(expr: e.Expr) -> bool:
    match expr:
        case e.Product():
            return _starts_with_digit(expr.factors[0])
        case e.Power():
            return _starts_with_digit(expr.base)
    return isinstance(expr, e.Number) and expr.text != "pi"
