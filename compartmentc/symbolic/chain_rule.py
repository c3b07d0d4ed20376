"""The derivative of one expression along one direction, with terms kept in the user's order."""

from collections.abc import Container
from dataclasses import dataclass, replace

from compartmentc.diagnostics import refuse
from compartmentc.model import expressions as e
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.program import TIME_SHIFT, tangent


@dataclass(frozen=True)
class ChainRule:
    """`active` holds the arrays that have a tangent. t has one only at a stop."""

    active: Container[str]
    time_moves: bool = False

    def of(self, expr: e.Expr) -> e.Expr:
        match expr:
            case e.Ref() if expr.name in self.active:
                return replace(expr, name=tangent(expr.name))
            case e.Time() if self.time_moves:
                return e.Ref(TIME_SHIFT)
            case e.Add():
                return a.add(*map(self.of, expr.terms))
            case e.Negate():
                return a.negate(self.of(expr.operand))
            case e.Sum():
                body = self.of(expr.body)
                return a.ZERO if a.is_zero(body) else replace(expr, body=body)
            case e.If():
                return a.choose(expr.condition, self.of(expr.then), self.of(expr.otherwise))
            case e.Product():
                return self._product(expr)
            case e.Power():
                return self._power(expr)
            case e.Call():
                return self._call(expr)
        return a.ZERO

    def _product(self, expr: e.Product) -> e.Expr:
        factors, divisors = expr.factors, expr.divisors
        # An empty group has no slope either. Outside rates, the value itself shows as undefined.
        division: e.Division = "plain" if expr.division == "plain" else "slope"
        terms = [
            a.multiply(
                *factors[:k], self.of(x), *factors[k + 1 :], over=divisors, division=division
            )
            for k, x in enumerate(factors)
        ]
        # Dividing twice, not by a square, keeps tiny divisors from underflowing.
        terms += [
            a.negate(a.multiply(expr, self.of(x), over=(x,), division=division)) for x in divisors
        ]
        return a.add(*terms)

    def _power(self, expr: e.Power) -> e.Expr:
        base, exponent = expr.base, expr.exponent
        if isinstance(exponent, e.Number) and exponent.value >= 1:
            lower = {1: a.ONE, 2: base}.get(exponent.value)  # type: ignore[call-overload]
            lower = lower or e.Power(base, e.Number(exponent.value - 1))
            return a.multiply(exponent, lower, self.of(base))

        # As a quotient, the infinite slope of a root at 0 counts as 0.
        below = e.Power(base, a.subtract(a.ONE, exponent))
        by_base = a.multiply(exponent, self.of(base), over=(below,), division="slope")
        by_exponent = a.multiply(expr, a.call("log", base), self.of(exponent))
        return a.add(by_base, a.choose(a.compare(base, ">", a.ZERO), by_exponent))

    def _call(self, expr: e.Call) -> e.Expr:
        if expr.function in ("floor", "ceil", "lookup", "reached"):
            return a.ZERO
        x, *others = expr.arguments
        dx, *d_others = changes = [self.of(argument) for argument in expr.arguments]
        if all(map(a.is_zero, changes)):
            return a.ZERO

        match expr.function:
            case "override":
                return a.add(dx, a.choose(a.is_undefined(x), d_others[0]))
            case "abs":
                return e.If(a.compare(x, "<", a.ZERO), a.negate(dx), dx)
            case "mod":
                turns = a.call("floor", a.multiply(x, over=(others[0],)))
                return a.subtract(dx, a.multiply(turns, d_others[0]))
            case "min" | "max":
                rest = others[0] if len(others) == 1 else a.call(expr.function, *others)
                wins = a.compare(x, "<=" if expr.function == "min" else ">=", rest)
                return a.choose(wins, dx, self.of(rest))
            case "factorial":
                hint = "Use factorial only on labels, and on parameters that are held fixed."
                raise refuse("E610", "factorial has no derivative", hint=hint)
        return _by_sympy(expr.function, x, dx)


def _by_sympy(function: str, x: e.Expr, dx: e.Expr) -> e.Expr:
    # Plain runs never come here, and so never wait for SymPy to load.
    import sympy

    from compartmentc.symbolic.from_sympy import FUNCTIONS, from_sympy

    argument, change = sympy.symbols("argument change")
    derivative = FUNCTIONS[function](argument).diff(argument) * change
    return from_sympy(derivative, {argument: x, change: dx}, "slope")
