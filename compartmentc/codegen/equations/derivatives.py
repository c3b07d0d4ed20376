"""Printed derivatives, by the engine's chain rule: partials by one name, and differentials."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple, TypeGuard

from compartmentc.codegen.equations.document import (
    Block,
    Equation,
    Matrix,
    Section,
    comma_separated,
    display,
    paragraph,
)
from compartmentc.codegen.equations.system import (
    Definitions,
    EquationSystem,
    names_read,
    needed_definitions,
)
from compartmentc.codegen.notation import marks
from compartmentc.codegen.notation.layout import is_date
from compartmentc.model import expressions as e
from compartmentc.symbolic import algebra
from compartmentc.symbolic.autodiff import ChainRule
from compartmentc.symbolic.program import tangent

# Larger integers stay factors, as the user wrote them.
_MAX_COEFFICIENT = 10_000
# Past this many, entry-by-entry lists are longer than anyone reads.
_MAX_STATES, _MAX_PARAMETERS = 30, 100
# The derivative of a let is written in place if it has at most this many parts.
_MAX_INLINED_NODES = 9
_SUFFIX = tangent("")


class _Monomial(NamedTuple):
    coefficient: Fraction
    powers: dict[e.Expr, int]


def collect_terms(expr: e.Expr) -> e.Expr:
    """Cancels, collects like terms and brings signs out, keeping the user's order.

    Nothing is expanded, so the result is never larger than the input. A factor that holds a
    differential goes last, after its coefficient.
    """
    return _to_expr(_terms(expr))


def _terms(expr: e.Expr) -> list[_Monomial]:
    match expr:
        case e.Number() if _is_small_integer(expr):
            return [_Monomial(Fraction(expr.value), {})] if expr.value else []
        case e.Negate():
            return _scaled(_terms(expr.operand), Fraction(-1))
        case e.Add():
            return _collect_like([term for x in expr.terms for term in _terms(x)])
        case e.Product():
            return _product([(x, 1) for x in expr.factors] + [(x, -1) for x in expr.divisors])
        case e.Power(base, e.Number() as n) if _is_small_integer(n) and 0 < abs(n.value) < 9:
            return _product([(base, int(n.value))])
        case e.Power():
            return _atom(e.map_children(expr, collect_terms))
        case e.Sum():
            return _around(expr.body, lambda body: replace(expr, body=body))
        case e.If() if not _terms(expr.otherwise):
            return _around(expr.then, lambda then: e.If(expr.condition, then, algebra.ZERO))
        case e.If(condition, then, otherwise):
            return _atom(e.If(condition, collect_terms(then), collect_terms(otherwise)))
    return _atom(expr)


def _around(inner: e.Expr, wrap: Callable[[e.Expr], e.Expr]) -> list[_Monomial]:
    """A linear operator of `inner` as one atom, with a common minus sign brought out."""
    sign, terms = _factor_sign(_terms(inner))
    return _scaled(_atom(wrap(_to_expr(terms))), sign) if terms else []


def _product(parts: Sequence[tuple[e.Expr, int]]) -> list[_Monomial]:
    coefficient, powers, sums = Fraction(1), dict[e.Expr, int](), {}
    for part, power in parts:
        # The chain rule divides by x^(1 - k) where people multiply by x^(k - 1).
        if power == -1 and (raised := _inverse_power(part)):
            part, power = raised, 1
        terms = _terms(part)
        if not terms and power > 0:
            return []
        if len(terms) != 1:
            sign, terms = _factor_sign(terms)
            sums[whole := _to_expr(terms)] = terms
            terms = [_Monomial(sign, {whole: 1})]
        coefficient *= terms[0].coefficient ** power
        for atom, exponent in terms[0].powers.items():
            powers[atom] = powers.get(atom, 0) + exponent * power

    powers = {atom: power for atom, power in powers.items() if power}
    if list(powers.values()) == [1] and (lone := sums.get(next(iter(powers)))):
        return _scaled(lone, coefficient)
    return [_Monomial(coefficient, powers)]


def _to_expr(terms: Sequence[_Monomial]) -> e.Expr:
    return algebra.add(*map(_monomial_expr, terms))


def _monomial_expr(term: _Monomial) -> e.Expr:
    size = abs(term.coefficient)
    numerator: list[e.Expr] = [e.Number(size.numerator)]
    denominator: list[e.Expr] = [e.Number(size.denominator)]
    differentials: list[e.Expr] = []
    for atom, power in sorted(term.powers.items(), key=lambda x: not isinstance(x[0], e.Number)):
        factor = atom if abs(power) == 1 else e.Power(atom, e.Number(abs(power)))
        goes_last = any(map(_is_differential, e.walk(atom)))
        (denominator if power < 0 else differentials if goes_last else numerator).append(factor)

    product = algebra.multiply(*numerator, over=tuple(denominator))
    if differentials:
        factors = (product, *differentials) if not algebra.is_one(product) else tuple(differentials)
        product = e.Product(factors, (), "derivative") if len(factors) > 1 else factors[0]
    return product if term.coefficient > 0 else e.Negate(product)


def _is_small_integer(number: e.Number) -> bool:
    is_small = abs(number.value) <= _MAX_COEFFICIENT
    return is_small and number.value == int(number.value) and not is_date(number)


def _inverse_power(expr: e.Expr) -> e.Expr | None:
    match expr:
        case e.Power(base, e.Add((one, e.Negate(e.Number(value))))) if algebra.is_one(one):
            return e.Power(base, e.Number(float(Fraction(repr(value)) - 1)))
        case e.Power(base, e.Add((one, e.Negate(exponent)))) if algebra.is_one(one):
            return e.Power(base, algebra.subtract(exponent, one))
    return None


def _atom(expr: e.Expr) -> list[_Monomial]:
    return [_Monomial(Fraction(1), {expr: 1})]


def _scaled(terms: Sequence[_Monomial], factor: Fraction) -> list[_Monomial]:
    return [_Monomial(term.coefficient * factor, term.powers) for term in terms]


def _factor_sign(terms: list[_Monomial]) -> tuple[Fraction, list[_Monomial]]:
    sign = Fraction(-1 if terms and all(term.coefficient < 0 for term in terms) else 1)
    return sign, _scaled(terms, sign)


def _collect_like(terms: Sequence[_Monomial]) -> list[_Monomial]:
    by_powers: dict[frozenset[tuple[e.Expr, int]], _Monomial] = {}
    for term in terms:
        if earlier := by_powers.get(key := frozenset(term.powers.items())):
            term = _Monomial(earlier.coefficient + term.coefficient, earlier.powers)
        by_powers[key] = term
    return [term for term in by_powers.values() if term.coefficient]


def has_explicit_entries(system: EquationSystem) -> bool:
    spec = system.spec
    is_small = len(spec.states) <= _MAX_STATES and len(spec.parameters) <= _MAX_PARAMETERS
    return is_small and not any(x.dimensions for x in spec.quantities.values())


def _is_differential(expr: e.Expr) -> TypeGuard[e.Call]:
    return isinstance(expr, e.Call) and expr.function in ("partial", "differential")


def _with_tangents(expr: e.Expr, meaning: Callable[[e.Ref], e.Expr]) -> e.Expr:
    if isinstance(expr, e.Ref) and expr.name.endswith(_SUFFIX):
        return meaning(replace(expr, name=expr.name.removesuffix(_SUFFIX)))
    return e.map_children(expr, lambda child: _with_tangents(child, meaning))


class Differentials:
    """Directional derivatives, in which the `varied` names have tangents. They stay indexed."""

    def __init__(
        self, definitions: Definitions, varied: Iterable[str], mark: Callable[[e.Expr], e.Expr]
    ) -> None:
        self._definitions, self.mark = definitions, mark
        self._active = set(varied)
        for name, lines in definitions.items():
            if name not in self._active and self._is_active(lines):
                self._active.add(name)

    def of(self, expr: e.Expr) -> e.Expr:
        return collect_terms(_with_tangents(ChainRule(self._active).of(expr), self.mark))

    def for_definitions(self, equations: Iterable[Equation]) -> list[Equation]:
        """The derivatives of the definitions whose derivatives these equations hold."""
        wanted, result = _differentiated(equations), list[Equation]()
        for name, lines in reversed(self._definitions.items()):
            if name in wanted and self._is_active(lines):
                derived = [replace(x.map_sides(self.mark, self.of), comment="") for x in lines]
                result[:0] = derived
                wanted |= _differentiated(derived)
        return result

    def _is_active(self, lines: Sequence[Equation]) -> bool:
        return any(not algebra.is_zero(ChainRule(self._active).of(line.right)) for line in lines)


def _differentiated(equations: Iterable[Equation]) -> set[str]:
    differentials = (x for line in equations for x in e.walk(line.right) if _is_differential(x))
    return {name for x in differentials for name in e.names_in(x.arguments[0])}


class Partials:
    """Derivatives by one name, in a model without strata. Long ones of lets are kept in `named`."""

    def __init__(self, definitions: Definitions, targets: Iterable[Equation], by: str) -> None:
        self._known: dict[str, e.Expr] = {by: algebra.ONE}
        self.named: list[Equation] = []
        for name, (line,) in needed_definitions(names_read(targets), definitions).items():
            if name == by or algebra.is_zero(derivative := self.of(line.right)):
                continue
            self._known[name] = derivative
            if len(list(e.walk(derivative))) > _MAX_INLINED_NODES:
                self._known[name] = marks.partial(e.Ref(name), e.Ref(by))
                self.named.append(Equation(self._known[name], derivative))

    def of(self, expr: e.Expr) -> e.Expr:
        derivative = _with_tangents(ChainRule(self._known).of(expr), lambda x: self._known[x.name])
        return collect_terms(derivative)


def jacobian_section(system: EquationSystem) -> Section:
    """Entry by entry without strata, and otherwise as a Jacobian-vector product."""
    blocks = _explicit(system) if has_explicit_entries(system) else _indexed(system)
    return Section("Jacobian", blocks)


def jacobian_entries(system: EquationSystem) -> tuple[list[list[e.Expr]], list[Equation]]:
    """The rows, and the derivatives of lets that they name."""
    columns = [Partials(system.definitions, system.dydt, x.name) for x in system.spec.states]
    rows = [[column.of(line.right) for column in columns] for line in system.dydt]
    return rows, [line for column in columns for line in column.named]


def _explicit(system: EquationSystem) -> list[Block]:
    name = system.fresh_name("J", "Jac")
    states = [e.Ref(state.name) for state in system.spec.states]
    rows, named = jacobian_entries(system)
    entries = (
        Equation(marks.entry(name, state_i, by), value)
        for state_i, row in zip(states, rows, strict=True)
        for by, value in zip(states, row, strict=True)
        if not algebra.is_zero(value)
    )
    listed = display(entries, "The entries that are not zero are")
    matrix = Matrix(name, rows, listed or [paragraph("Every entry is zero.")])
    lead_in = "Each row is the rate of change of a state, and each column the state that it is "
    lead_in += "differentiated by, in the order "
    order = comma_separated((state,) for state in states)
    return [paragraph(lead_in, *order, "."), matrix, *display(named, "where")]


def _indexed(system: EquationSystem) -> list[Block]:
    states = [state.name for state in system.spec.states]
    rule = Differentials(system.definitions, states, marks.differential)
    lines = [
        line.map_sides(lambda x: marks.differential(marks.time_derivative(x)), rule.of)
        for line in system.dydt
    ]
    x, dx = system.any_state, marks.differential(system.any_state)
    lead_in = (
        *("These are the changes in the rates that follow from a small change ", dx),
        *(" in each state ", x, ". The coefficients of the ", dx),
        " are the entries of the Jacobian.",
    )
    return display(lines, *lead_in) + display(rule.for_definitions(lines), "where")
