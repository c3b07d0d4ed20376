"""Split a net rate into its two directions, so that `A -> B : a*A - b*B` is two arrows.

The equations stay as they are. R0 needs the directions, because recoveries or deaths that are
subtracted inside an inflow are transitions, and not fewer new infections. Stochastic runs need
them because each direction has events of its own.
"""

import itertools
from collections import Counter
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_

from compartmentc.codegen.equations.indices import rebound
from compartmentc.model import expressions as e
from compartmentc.model.elements import each_of, turn_condition
from compartmentc.model.reach import nodes_reached
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Compartment, Flow, Let
from compartmentc.symbolic import algebra as a

_MOST_TERMS = 200
_DEEPEST = 40
# No model can have a name with a prime.
_FORWARD = "'forward"


@dataclass(frozen=True)
class Term:
    """The rate is a sum of terms, each `size` or its negative."""

    size: e.Expr
    # A divisor is in a tuple.
    factors: Counter
    is_negative: bool = False
    # Whether its sign comes from a bracket in a product.
    is_nested: bool = False

    @property
    def signed(self) -> e.Expr:
        return a.negate(self.size) if self.is_negative else self.size


def with_two_directions(spec: Spec) -> Spec:
    """Each flow keeps its position, and those that are split off come after them all."""
    if net_flows_of(spec):
        return spec
    flows, others, lets = [], [], []
    infections = {flow.name: [flow] for flow in spec.flows}
    for flow in spec.flows:
        forward, backward = _directions(spec, flow)
        flows.append(forward[0])
        others += [*forward[1:], *backward]
        infections[flow.name] = forward
        if backward and flow.named:
            # In terms of the two directions, so that `cumulative` counts their events.
            each = each_of(flow.loops)
            gain, loss = (a.add(*(e.Ref(x.name, each) for x in way)) for way in (forward, backward))
            clause = Clause(each, flow.loops, a.subtract(gain, loss))
            lets.append(Let(name=flow.name, dimensions=flow.dimensions, clauses=(clause,)))
    if not others:
        return spec
    stated = tuple(replace(x, name=way.name) for x in spec.infections for way in infections[x.name])
    return replace(spec, flows=(*flows, *others), lets=(*spec.lets, *lets), infections=stated)


def with_parts_of_losses(spec: Spec) -> Spec:
    """Add the terms of each loss such as `(sigma + mu)*E`, as flows that move nobody.

    One of them may be an inflow elsewhere, and the two together are then a move.
    """
    if not any(not flow.sources and _reads_state(spec, flow.rate) for flow in spec.flows):
        return spec
    parts = []
    for flow in (flow for flow in spec.flows if not flow.targets):
        terms = _summands(flow.rate)
        for k, term in enumerate(terms if 1 < len(terms) <= _MOST_TERMS else ()):
            part = replace(flow, name=f"{flow.name}'part{k}", named=False, rate=term)
            parts.append(without_ends(spec, part))
    return replace(spec, flows=(*spec.flows, *parts)) if parts else spec


def without_ends(spec: Spec, flow: Flow) -> Flow:
    """A flow with the same rate that moves nobody."""
    rate = a.choose(turn_condition(spec, flow), flow.rate)
    return replace(flow, sources=(), targets=(), rate=rate, where=None)


def net_flows_of(spec: Spec) -> list[Flow]:
    """The forward direction of each flow that `with_two_directions` has split."""
    return [flow for flow in spec.flows if flow.name.endswith(_FORWARD)]


def _directions(spec: Spec, flow: Flow) -> tuple[list[Flow], list[Flow]]:
    """The flows forward and back."""
    nodes = nodes_reached(spec, [(flow.rate, flow.loops)])
    if not any(isinstance(node, e.Negate) for node, _ in nodes):
        return [flow], []
    terms = _terms(spec, flow.rate, not flow.sources, 0)
    gains = [term for term in terms if not term.is_negative]
    back = [term for term in terms if term.is_negative and _runs_back(spec, flow, term, gains)]
    if not back:
        return [flow], []

    groups = [[term for term in terms if term not in back]]
    per_head = [term for term in gains if _degree(spec, term) == 1]
    # In an equation's right-hand side, gains by contact stand beside gains by progression.
    if not flow.sources and groups == [gains] and 0 < len(per_head) < len(gains):
        groups = [[term for term in gains if term not in per_head], per_head]
    rates = [a.add(*(term.signed for term in group)) for group in groups]
    forward = [
        replace(flow, name=flow.name + _FORWARD + "'" * k, named=False, rate=rate)
        for k, rate in enumerate(rates)
    ]
    reverse = replace(forward[0], sources=flow.targets, targets=flow.sources)
    names = (f"{flow.name}'back{k}" for k in itertools.count())
    return forward, [replace(reverse, name=next(names), rate=term.size) for term in back]


def _runs_back(spec: Spec, flow: Flow, term: Term, gains: list[Term]) -> bool:
    """Whether a negative term takes people out of the target, or only slows the flow down."""

    def counts(term: Term) -> Counter:
        refs = (x for x in term.factors.elements() if isinstance(x, e.Ref))
        return Counter(x for x in refs if isinstance(spec.quantities[x.name], Compartment))

    def ends(term: Term) -> list[bool]:
        sides = (flow.sources, flow.targets)
        return [any(end.compartment in term.factors for end in side) for side in sides]

    has_source, has_target = ends(term)
    if not flow.targets:
        return not term.is_nested and any(ends(x)[0] for x in gains)
    # In k*(total - X) the bracket counts those who are left, and the events run one way.
    if term.is_nested and not all(ends(x)[0] if flow.sources else _degree(spec, x) for x in gains):
        return False
    # Out of a bracket comes only a rate per head, as in (b*S/N - g)*I, or what one is set against.
    is_against_one = bool(flow.sources) and all(_degree(spec, x) == 1 for x in gains)
    if not has_target or (term.is_nested and _degree(spec, term) > 1 and not is_against_one):
        return False
    if not flow.sources:
        return counts(term).total() == 1 or all(counts(term) != counts(x) for x in gains)
    return not has_source or all(ends(term) != ends(x) for x in gains)


def _degree(spec: Spec, term: Term) -> int:
    """How many of its factors and divisors read a state."""
    factors = (x[0] if isinstance(x, tuple) else x for x in term.factors.elements())
    return sum(_reads_state(spec, x) for x in factors)


def _summands(expr: e.Expr) -> list[e.Expr]:
    match expr:
        case e.Add(terms):
            return [x for term in terms for x in _summands(term)]
        case e.Product(factors, divisors):
            ways = itertools.islice(itertools.product(*map(_summands, factors)), _MOST_TERMS + 1)
            return [a.multiply(*way, over=divisors) for way in ways]
    return [expr]


def _terms(spec: Spec, expr: e.Expr, opens_constants: bool, depth: int) -> list[Term]:
    """With `opens_constants`, `(b - d)*I` is two terms."""

    def inner(part: e.Expr, opens: bool = opens_constants) -> list[Term]:
        return _terms(spec, part, opens, depth + 1)

    found = None
    match expr if depth < _DEEPEST else None:
        case e.Add(terms):
            found = _with_complements([term for part in terms for term in inner(part)])
        case e.Negate(operand):
            found = [replace(x, is_negative=not x.is_negative) for x in inner(operand, False)]
        case e.Product(factors, divisors):
            parts = [_bracket(spec, x, inner(x), opens_constants) for x in factors]
            ways = itertools.islice(itertools.product(*parts), _MOST_TERMS + 1)
            found = [_product(way, divisors) for way in ways]
        case e.Sum(loops, body, where):
            found = [replace(x, size=e.Sum(loops, x.size, where)) for x in inner(body)]
        case e.If(condition, then, otherwise):
            found = [
                replace(x, size=e.If(test, x.size, a.ZERO))
                for test, branch in ((condition, then), (a.opposite(condition), otherwise))
                for x in inner(branch)
            ]
        case e.Ref(name, subscripts):
            if isinstance(let := spec.quantities[name], Let) and len(let.clauses) == 1:
                (clause,) = let.clauses
                pairs = zip(clause.subscripts, subscripts, strict=True)
                binding = {x.variable: y for x, y in pairs if isinstance(x, e.Each)}
                found = inner(rebound(spec, clause.value, binding))
    if found is None or len(found) > _MOST_TERMS:
        return [Term(expr, Counter([] if expr == a.ONE else [expr]))]
    return found


def _with_complements(terms: list[Term]) -> list[Term]:
    """In `x - p*x` or `1 - I/K` the second term is a share of the first, and stays with it."""
    kept: list[Term] = []
    for term in sorted(terms, key=lambda term: term.factors.total()):
        for place, whole in enumerate(kept):
            if whole.is_negative != term.is_negative and whole.factors <= term.factors:
                kept[place] = replace(whole, size=a.subtract(whole.size, term.size))
                break
        else:
            kept.append(term)
    return kept


def _bracket(spec: Spec, expr: e.Expr, terms: list[Term], opens_constants: bool) -> list[Term]:
    """A factor stays as it is written unless it is a difference of states, or negative."""
    signs = {term.is_negative for term in terms}
    if signs == {True} or (len(signs) == 2 and (opens_constants or _reads_state(spec, expr))):
        return [replace(term, is_nested=len(signs) == 2) for term in terms]
    common = reduce(and_, (term.factors for term in terms))
    return [Term(expr, common if len(terms) == 1 else common + Counter([expr]))]


def _reads_state(spec: Spec, expr: e.Expr) -> bool:
    nodes = (node for node, _ in nodes_reached(spec, [(expr, ())]))
    return any(isinstance(node, e.Ref) and node.name in spec.state_slices for node in nodes)


def _product(terms: tuple[Term, ...], divisors: tuple[e.Expr, ...]) -> Term:
    return Term(
        a.multiply(*(term.size for term in terms), over=divisors),
        sum((term.factors for term in terms), Counter((x,) for x in divisors)),
        sum(term.is_negative for term in terms) % 2 == 1,
        any(term.is_nested for term in terms),
    )
