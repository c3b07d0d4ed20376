"""Arrange a derived formula as the model's author would write it."""

from dataclasses import replace

from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.model.trees import map_children, names_in
from compartmentc.symbolic import algebra as a


def arranged(expr: e.Expr, spec: Spec) -> e.Expr:
    """Names in the order in which the rates bring them in, and decimals as decimals."""
    order = _order_of_names(spec)

    def place(part: e.Expr) -> int:
        return min((order.get(name, len(order)) for name in names_in(part)), default=-1)

    def ordered(factors: tuple[e.Expr, ...]) -> tuple[e.Expr, ...]:
        return tuple(sorted(factors, key=lambda x: (isinstance(x, e.Add | e.Call), place(x))))

    def term_order(term: e.Expr) -> tuple[bool, int, bool]:
        return isinstance(term, e.Negate), place(term), not isinstance(term, e.Power)

    def arrange(part: e.Expr) -> e.Expr:
        part = map_children(part, arrange)
        match part:
            case e.Add(terms):
                return e.Add(tuple(sorted(terms, key=term_order)))
            case e.Product(factors, divisors):
                return _with_decimal(e.Product(ordered(factors), ordered(divisors)))
            case e.Call("max" | "min", arguments):
                return replace(part, arguments=tuple(sorted(arguments, key=place)))
        return part

    return arrange(expr)


def _order_of_names(spec: Spec) -> dict[str, int]:
    """Flows between compartments come first, so that a death rate ends a sum."""
    flows = sorted(spec.flows, key=lambda flow: not (flow.sources and flow.targets))
    pending = [name for flow in flows for name in names_in(flow.rate)][::-1]
    order: dict[str, int] = {}
    while pending:
        if (name := pending.pop()) not in order:
            order[name] = len(order)
            clauses = spec.quantities[name].clauses
            pending += [other for clause in clauses for other in names_in(clause.value)][::-1]
    return order


def _with_decimal(product: e.Product) -> e.Expr:
    """0.13*x rather than 13*x/100. A size, as in x/(1000*y), stays below the line."""
    if not product.divisors or not isinstance(below := product.divisors[0], e.Number):
        return product
    factors, divisors, above = product.factors, product.divisors[1:], 1.0
    if isinstance(factors[0], e.Number):
        above, factors = factors[0].value, factors[1:]
    is_decimal = below.value.is_integer() and 10**30 % int(below.value) == 0
    if not is_decimal or (above == 1 and factors and (divisors or below.value == 2)):
        return product
    return a.multiply(e.Number(above / below.value), *factors, over=divisors)
