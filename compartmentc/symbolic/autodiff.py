"""The derivative of one expression along one direction, with terms kept in the user's order."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace

from compartmentc.diagnostics import refuse
from compartmentc.model import expressions
from compartmentc.model.expressions import Expr, Ref
from compartmentc.model.functions import FUNCTIONS, STEPS
from compartmentc.symbolic import algebra
from compartmentc.symbolic import program as p
from compartmentc.symbolic.instants import just_after
from compartmentc.symbolic.program import TIME_SHIFT, Assign, Program, tangent


@dataclass(frozen=True)
class ChainRule:
    """`active` holds the arrays that have a tangent. t has one only at a stop."""

    active: Container[str]
    time_moves: bool = False

    def of(self, expr: expressions.Expr) -> expressions.Expr:
        match expr:
            case expressions.Ref() if expr.name in self.active:
                return replace(expr, name=tangent(expr.name))
            case expressions.Time() if self.time_moves:
                return expressions.Ref(TIME_SHIFT)
            case expressions.Add():
                return algebra.add(*map(self.of, expr.terms))
            case expressions.Negate():
                return algebra.negate(self.of(expr.operand))
            case expressions.Sum():
                body = self.of(expr.body)
                return algebra.ZERO if algebra.is_zero(body) else replace(expr, body=body)
            case expressions.If():
                return algebra.if_else(expr.condition, self.of(expr.then), self.of(expr.otherwise))
            case expressions.Product():
                return self._product(expr)
            case expressions.Power():
                return self._power(expr)
            case expressions.Call():
                return self._call(expr)
        return algebra.ZERO

    def _product(self, expr: expressions.Product) -> expressions.Expr:
        factors, divisors = expr.factors, expr.divisors
        # An empty group has no slope either. Outside rates, the value itself shows as undefined.
        division: expressions.Division = "plain" if expr.division == "plain" else "derivative"
        terms = [
            algebra.multiply(
                *factors[:k], self.of(x), *factors[k + 1 :], over=divisors, division=division
            )
            for k, x in enumerate(factors)
        ]
        # Dividing twice, not by a square, keeps tiny divisors from underflowing.
        terms += [
            algebra.negate(algebra.multiply(expr, self.of(x), over=(x,), division=division))
            for x in divisors
        ]
        return algebra.add(*terms)

    def _power(self, expr: expressions.Power) -> expressions.Expr:
        base, exponent = expr.base, expr.exponent
        if isinstance(exponent, expressions.Number) and exponent.value >= 1:
            lower = {1: algebra.ONE, 2: base}.get(exponent.value)  # type: ignore[call-overload]
            lower = lower or expressions.Power(base, expressions.Number(exponent.value - 1))
            return algebra.multiply(exponent, lower, self.of(base))

        # As a quotient, the infinite slope of a root at 0 counts as 0.
        below = expressions.Power(base, algebra.subtract(algebra.ONE, exponent))
        by_base = algebra.multiply(exponent, self.of(base), over=(below,), division="derivative")
        by_exponent = algebra.multiply(expr, algebra.call("log", base), self.of(exponent))
        return algebra.add(
            by_base, algebra.if_else(algebra.compare(base, ">", algebra.ZERO), by_exponent)
        )

    def _call(self, expr: expressions.Call) -> expressions.Expr:
        if expr.function in (*STEPS, "lookup", "reached"):
            return algebra.ZERO
        x, *others = expr.arguments
        dx, *d_others = changes = [self.of(argument) for argument in expr.arguments]
        if all(map(algebra.is_zero, changes)):
            return algebra.ZERO

        match expr.function:
            case "override":
                return algebra.add(dx, algebra.if_else(algebra.isnan(x), d_others[0]))
            case "abs":
                return expressions.If(algebra.compare(x, "<", algebra.ZERO), algebra.negate(dx), dx)
            case "mod":
                turns = algebra.call("floor", algebra.multiply(x, over=(others[0],)))
                return algebra.subtract(dx, algebra.multiply(turns, d_others[0]))
            case "min" | "max":
                rest = others[0] if len(others) == 1 else algebra.call(expr.function, *others)
                wins = algebra.compare(x, "<=" if expr.function == "min" else ">=", rest)
                return algebra.if_else(wins, dx, self.of(rest))
        if (derivative := FUNCTIONS[expr.function].derivative) is None:
            hint = f"Use {expr.function} only on labels, and on parameters that are held fixed."
            raise refuse("E610", f"{expr.function} has no derivative", hint=hint)
        return _chain(derivative(x), dx)


def _chain(derivative: Expr, dx: Expr) -> Expr:
    """dx f'(x) as one quotient, which is 0 where f' has a pole."""
    match derivative:
        case expressions.Negate(operand):
            return expressions.Negate(_chain(operand, dx))
        case expressions.Product(factors, divisors):
            return algebra.multiply(dx, *factors, over=divisors, division="derivative")
    return algebra.multiply(dx, derivative)


# MERGED
# Forward derivatives of a whole program: a Jacobian-vector product beside every assignment.
#
# Each let and each flow family is differentiated once. Jacobians, sensitivity equations and the
# numeric next-generation matrix all come from running the result with a suitable direction.

_AT_A_STOP = ("jump", "guards")
# The length of a step has no derivative.
_PLAIN = "look_ahead"


def active_arrays(program: Program, varied: frozenset[str]) -> set[str]:
    """The arrays that can change when the varied names, or the state, do."""
    active = {*map(p.overrides_of, varied), *program.states, *map(p.rhs_of, program.states)}
    active |= {*program.reported, p.START, p.NEXT_EVENT, p.GAP}
    count = 0
    while count < len(active):
        count = len(active)
        for stage, lines in program.stages.items():
            rule = ChainRule(active, stage in _AT_A_STOP)
            for line in () if stage == _PLAIN else lines:
                if line.target.name not in active and not algebra.is_zero(rule.of(line.value)):
                    active.add(line.target.name)
    return active


def with_tangents(program: Program, active: set[str]) -> dict[str, tuple[Assign, ...]]:
    return {
        stage: tuple(_stage(lines, ChainRule(active, stage in _AT_A_STOP)))
        for stage, lines in program.stages.items()
    } | {_PLAIN: program.stages[_PLAIN]}


def _stage(lines: Sequence[Assign], rule: ChainRule) -> Iterator[Assign]:
    for line in lines:
        yield line
        if line.target.name in rule.active and line.target.name != p.NEXT_EVENT:
            change = rule.of(line.value)
            if line.mode == "set" or not algebra.is_zero(change):
                target = replace(line.target, name=tangent(line.target.name))
                yield Assign(target, line.loops, change, line.mode)

    # Of the stops that share the next instant, the one that a small change moves least is first.
    stops = [line for line in lines if line.target.name == p.NEXT_EVENT]
    for line in stops:
        shift: Expr = algebra.INF
        if line.mode == "min":
            is_next = algebra.compare(line.value, "<=", just_after(line.target))
            shift = algebra.if_else(is_next, rule.of(line.value), algebra.INF)
        yield Assign(Ref(tangent(p.NEXT_EVENT)), line.loops, shift, line.mode)
