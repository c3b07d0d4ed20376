"""The engine's chain rule, applied to equations in the two forms that people read."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from compartmentc.codegen.equations.document import (
    Block,
    Equation,
    Matrix,
    Section,
    comma_separated,
    paragraph,
    shown,
)
from compartmentc.codegen.equations.system import (
    Definitions,
    EquationSystem,
    names_read,
    needed_for,
)
from compartmentc.codegen.notation import marks
from compartmentc.codegen.notation.layout import is_date
from compartmentc.model import expressions
from compartmentc.model.expressions import map_children, names_in, walk
from compartmentc.symbolic import algebra
from compartmentc.symbolic.autodiff import ChainRule
from compartmentc.symbolic.program import tangent

# MERGED
# Tidy a derivative: cancel, collect like terms and bring signs out, keeping the user's order.
#
# Nothing is multiplied out, so the result is never larger than what went in.

_LARGEST_COEFFICIENT = 10_000


class Term(NamedTuple):
    coefficient: Fraction
    powers: dict[expressions.Expr, int]


class Tidier:
    """Factors in which `is_change` finds a differential go last, after their coefficient."""

    def __init__(self, is_change: Callable[[expressions.Expr], bool] = lambda _: False) -> None:
        self._is_change = is_change

    def tidy(self, expr: expressions.Expr) -> expressions.Expr:
        return self._written(self._terms(expr))

    def _terms(self, expr: expressions.Expr) -> list[Term]:
        match expr:
            case expressions.Number() if _is_whole(expr):
                return [Term(Fraction(expr.value), {})] if expr.value else []
            case expressions.Negate():
                return _scaled(self._terms(expr.operand), Fraction(-1))
            case expressions.Add():
                return _collected([term for x in expr.terms for term in self._terms(x)])
            case expressions.Product():
                return self._product(
                    [(x, 1) for x in expr.factors] + [(x, -1) for x in expr.divisors]
                )
            case expressions.Power(base, expressions.Number() as power) if (
                _is_whole(power) and 0 < abs(power.value) < 9
            ):
                return self._product([(base, int(power.value))])
            case expressions.Power():
                return _atom(map_children(expr, self.tidy))
            case expressions.Sum():
                return self._around(expr.body, lambda body: replace(expr, body=body))
            case expressions.If() if not self._terms(expr.otherwise):
                return self._around(
                    expr.then, lambda then: expressions.If(expr.condition, then, algebra.ZERO)
                )
            case expressions.If():
                return _atom(
                    expressions.If(expr.condition, self.tidy(expr.then), self.tidy(expr.otherwise))
                )
        return _atom(expr)

    def _around(
        self, inner: expressions.Expr, wrap: Callable[[expressions.Expr], expressions.Expr]
    ) -> list[Term]:
        sign, terms = _signed(self._terms(inner))
        return _scaled(_atom(wrap(self._written(terms))), sign) if terms else []

    def _product(self, parts: Sequence[tuple[expressions.Expr, int]]) -> list[Term]:
        coefficient, powers, sums = Fraction(1), dict[expressions.Expr, int](), {}
        for part, power in parts:
            # The chain rule divides by x^(1 - k) where people multiply by x^(k - 1).
            if power == -1 and (raised := _inverse_power(part)):
                part, power = raised, 1
            terms = self._terms(part)
            if not terms and power > 0:
                return []
            if len(terms) != 1:
                sign, terms = _signed(terms)
                sums[whole := self._written(terms)] = terms
                terms = [Term(sign, {whole: 1})]
            coefficient *= terms[0].coefficient ** power
            for atom, own in terms[0].powers.items():
                powers[atom] = powers.get(atom, 0) + own * power

        powers = {atom: power for atom, power in powers.items() if power}
        if list(powers.values()) == [1] and (lone := sums.get(next(iter(powers)))):
            return _scaled(lone, coefficient)
        return [Term(coefficient, powers)]

    def _written(self, terms: Sequence[Term]) -> expressions.Expr:
        return algebra.add(*map(self._term, terms))

    def _term(self, term: Term) -> expressions.Expr:
        size = abs(term.coefficient)
        above: list[expressions.Expr] = [expressions.Number(size.numerator)]
        below: list[expressions.Expr] = [expressions.Number(size.denominator)]
        changes: list[expressions.Expr] = []
        for atom, power in sorted(
            term.powers.items(), key=lambda x: not isinstance(x[0], expressions.Number)
        ):
            factor = (
                atom if abs(power) == 1 else expressions.Power(atom, expressions.Number(abs(power)))
            )
            is_change = any(map(self._is_change, walk(atom)))
            (below if power < 0 else changes if is_change else above).append(factor)

        product = algebra.multiply(*above, over=tuple(below))
        if changes:
            factors = (product, *changes) if not algebra.is_one(product) else tuple(changes)
            product = (
                expressions.Product(factors, (), "derivative") if len(factors) > 1 else factors[0]
            )
        return product if term.coefficient > 0 else expressions.Negate(product)


def _is_whole(number: expressions.Number) -> bool:
    is_small = abs(number.value) <= _LARGEST_COEFFICIENT
    return is_small and number.value == int(number.value) and not is_date(number)


def _inverse_power(expr: expressions.Expr) -> expressions.Expr | None:
    match expr:
        case expressions.Power(
            base, expressions.Add((one, expressions.Negate(expressions.Number(value))))
        ) if algebra.is_one(one):
            return expressions.Power(base, expressions.Number(float(Fraction(repr(value)) - 1)))
        case expressions.Power(base, expressions.Add((one, expressions.Negate(exponent)))) if (
            algebra.is_one(one)
        ):
            return expressions.Power(base, algebra.subtract(exponent, one))
    return None


def _atom(expr: expressions.Expr) -> list[Term]:
    return [Term(Fraction(1), {expr: 1})]


def _scaled(terms: Sequence[Term], factor: Fraction) -> list[Term]:
    return [Term(term.coefficient * factor, term.powers) for term in terms]


def _signed(terms: list[Term]) -> tuple[Fraction, list[Term]]:
    sign = Fraction(-1 if terms and all(term.coefficient < 0 for term in terms) else 1)
    return sign, _scaled(terms, sign)


def _collected(terms: Sequence[Term]) -> list[Term]:
    alike: dict[frozenset[tuple[expressions.Expr, int]], Term] = {}
    for term in terms:
        if earlier := alike.get(key := frozenset(term.powers.items())):
            term = Term(earlier.coefficient + term.coefficient, earlier.powers)
        alike[key] = term
    return [term for term in alike.values() if term.coefficient]


# MERGED

# Past this many, entry-by-entry lists are longer than anyone reads.
_MOST_STATES, _MOST_PARAMETERS = 30, 100
# The derivative of a let is written in place if it has at most this many parts.
_SHORT = 9
_SUFFIX = tangent("")


def has_explicit_entries(system: EquationSystem) -> bool:
    spec = system.spec
    is_small = len(spec.states) <= _MOST_STATES and len(spec.parameters) <= _MOST_PARAMETERS
    return is_small and not any(x.dimensions for x in spec.quantities.values())


def is_change(expr: expressions.Expr) -> bool:
    return isinstance(expr, expressions.Call) and expr.function in ("partial", "differential")


def _with_tangents(
    expr: expressions.Expr, meaning: Callable[[expressions.Ref], expressions.Expr]
) -> expressions.Expr:
    if isinstance(expr, expressions.Ref) and expr.name.endswith(_SUFFIX):
        return meaning(replace(expr, name=expr.name.removesuffix(_SUFFIX)))
    return map_children(expr, lambda child: _with_tangents(child, meaning))


class Differentials:
    """Derivatives along any one direction, in which the `varied` names move. They stay indexed."""

    def __init__(
        self,
        definitions: Definitions,
        varied: Iterable[str],
        mark: Callable[[expressions.Expr], expressions.Expr],
    ) -> None:
        self._definitions, self.mark = definitions, mark
        self._active = set(varied)
        for name, lines in definitions.items():
            if name not in self._active and self._has_change(lines):
                self._active.add(name)

    def of(self, expr: expressions.Expr) -> expressions.Expr:
        return Tidier(is_change).tidy(_with_tangents(ChainRule(self._active).of(expr), self.mark))

    def equation(self, line: Equation) -> Equation:
        return replace(line.mapped(self.mark, self.of), remark="")

    def behind(self, equations: Iterable[Equation]) -> list[Equation]:
        """The derivatives of the definitions whose derivatives these equations hold."""
        wanted, found = _differentiated(equations), list[Equation]()
        for name, lines in reversed(self._definitions.items()):
            if name in wanted and self._has_change(lines):
                found[:0] = derived = list(map(self.equation, lines))
                wanted |= _differentiated(derived)
        return found

    def _has_change(self, lines: Sequence[Equation]) -> bool:
        return any(not algebra.is_zero(ChainRule(self._active).of(line.right)) for line in lines)


def _differentiated(equations: Iterable[Equation]) -> set[str]:
    changes = (
        x
        for line in equations
        for x in walk(line.right)
        if isinstance(x, expressions.Call) and is_change(x)
    )
    return {name for change in changes for name in names_in(change.arguments[0])}


class Partials:
    """Derivatives by one name, in a model without strata. Long ones of lets are kept in `named`."""

    def __init__(self, definitions: Definitions, targets: Iterable[Equation], by: str) -> None:
        self._known: dict[str, expressions.Expr] = {by: algebra.ONE}
        self.named: list[Equation] = []
        for name, (line,) in needed_for(names_read(targets), definitions).items():
            if name == by or algebra.is_zero(derivative := self.of(line.right)):
                continue
            self._known[name] = derivative
            if sum(1 for _ in walk(derivative)) > _SHORT:
                self._known[name] = marks.partial(expressions.Ref(name), expressions.Ref(by))
                self.named.append(Equation(self._known[name], derivative))

    def of(self, expr: expressions.Expr) -> expressions.Expr:
        derivative = _with_tangents(ChainRule(self._known).of(expr), lambda x: self._known[x.name])
        return Tidier(is_change).tidy(derivative)


# MERGED
# The Jacobian: entry by entry without strata, and otherwise as its product with a vector.


def jacobian_section(system: EquationSystem) -> Section:
    return Section(
        "Jacobian", _explicit(system) if has_explicit_entries(system) else _indexed(system)
    )


def jacobian_entries(system: EquationSystem) -> tuple[list[list[expressions.Expr]], list[Equation]]:
    """The rows, and the derivatives of lets that they name."""
    columns = [Partials(system.definitions, system.slopes, x.name) for x in system.spec.states]
    rows = [[column.of(line.right) for column in columns] for line in system.slopes]
    return rows, [line for column in columns for line in column.named]


def _explicit(system: EquationSystem) -> list[Block]:
    name = system.free_name("J", "Jac")
    states = [expressions.Ref(state.name) for state in system.spec.states]
    rows, named = jacobian_entries(system)
    entries = (
        Equation(marks.entry(name, changing, by), value)
        for changing, row in zip(states, rows, strict=True)
        for by, value in zip(states, row, strict=True)
        if not algebra.is_zero(value)
    )
    listed = shown(entries, "The entries that are not zero are") or [
        paragraph("Every entry is zero.")
    ]
    order = comma_separated((state,) for state in states)
    lead_in = paragraph(
        "Each row is the rate of change of a state, and each column the state that it is "
        "differentiated by, in the order ",
        *order,
        ".",
    )
    return [lead_in, Matrix(name, rows, listed), *shown(named, "where")]


def _indexed(system: EquationSystem) -> list[Block]:
    states = [state.name for state in system.spec.states]
    rule = Differentials(system.definitions, states, marks.differential)
    lines = [
        line.mapped(lambda x: marks.differential(marks.rate_of(x)), rule.of)
        for line in system.slopes
    ]
    x = system.free_name("x", "y", "z")
    lead_in = (
        "These are the changes in the rates that follow from a small change ",
        marks.differential(x),
        " in each state ",
        x,
        ". The coefficients of the ",
        marks.differential(x),
        " are the entries of the Jacobian.",
    )
    return shown(lines, *lead_in) + shown(rule.behind(lines), "where")
