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

from compartmentc.codegen.equations.indices import substitute_indices
from compartmentc.model import expressions as e
from compartmentc.model.dependencies import walk_definitions
from compartmentc.model.elements import indices_of, stratum_condition
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Compartment, Flow, Let
from compartmentc.symbolic import algebra

_MAX_TERMS = 200
_MAX_DEPTH = 40
# No model can have a name with a prime.
_FORWARD = "'forward"


@dataclass(frozen=True)
class _Term:
    """The rate is a sum of terms, each `magnitude` or its negative."""

    magnitude: e.Expr
    # The multiset of its factors. A divisor is wrapped in a tuple.
    factors: Counter
    is_negative: bool = False
    # Whether its sign comes from a bracket in a product.
    is_nested: bool = False

    @property
    def signed(self) -> e.Expr:
        return algebra.negate(self.magnitude) if self.is_negative else self.magnitude


def with_two_directions(spec: Spec) -> Spec:
    """Split every net rate. Each flow keeps its position, and the new ones come after them all."""
    if net_flows_of(spec):
        return spec
    flows, others, lets = [], [], []
    infections = {flow.name: [flow] for flow in spec.flows}
    for flow in spec.flows:
        forward, backward = _split_flow(spec, flow)
        flows.append(forward[0])
        others += [*forward[1:], *backward]
        infections[flow.name] = forward
        if backward and flow.named:
            # In terms of the two directions, so that `cumulative` counts their events.
            subscripts = indices_of(flow.loops)
            gain, loss = (
                algebra.add(*(e.Ref(x.name, subscripts) for x in direction))
                for direction in (forward, backward)
            )
            clause = Clause(subscripts, flow.loops, algebra.subtract(gain, loss))
            lets.append(Let(name=flow.name, dimensions=flow.dimensions, clauses=(clause,)))
    if not others:
        return spec
    declared = tuple(
        replace(x, name=direction.name) for x in spec.infections for direction in infections[x.name]
    )
    return replace(spec, flows=(*flows, *others), lets=(*spec.lets, *lets), infections=declared)


def with_loss_terms(spec: Spec) -> Spec:
    """Add the terms of each loss such as `(sigma + mu)*E`, as flows that move nobody.

    One of them may be an inflow elsewhere, and the two together are then a move.
    """
    if not any(not flow.sources and _reads_state(spec, flow.rate) for flow in spec.flows):
        return spec
    parts = []
    for flow in (flow for flow in spec.flows if not flow.targets):
        terms = _summands(flow.rate)
        for k, term in enumerate(terms if 1 < len(terms) <= _MAX_TERMS else ()):
            part = replace(flow, name=f"{flow.name}'part{k}", named=False, rate=term)
            parts.append(without_ends(spec, part))
    return replace(spec, flows=(*spec.flows, *parts)) if parts else spec


def without_ends(spec: Spec, flow: Flow) -> Flow:
    """A flow with the same rate that moves nobody."""
    rate = algebra.if_else(stratum_condition(spec, flow), flow.rate)
    return replace(flow, sources=(), targets=(), rate=rate, where=None)


def net_flows_of(spec: Spec) -> list[Flow]:
    """The forward direction of each flow that `with_two_directions` has split."""
    return [flow for flow in spec.flows if flow.name.endswith(_FORWARD)]


def _split_flow(spec: Spec, flow: Flow) -> tuple[list[Flow], list[Flow]]:
    """The flows forward and back."""
    nodes = walk_definitions(spec, [(flow.rate, flow.loops)])
    if not any(isinstance(node, e.Negate) for node, _ in nodes):
        return [flow], []
    terms = _signed_terms(spec, flow.rate, not flow.sources, 0)
    gains = [term for term in terms if not term.is_negative]
    back = [
        term for term in terms if term.is_negative and _is_reverse_term(spec, flow, term, gains)
    ]
    if not back:
        return [flow], []

    groups = [[term for term in terms if term not in back]]
    per_capita = [term for term in gains if _degree(spec, term) == 1]
    # In an equation's right-hand side, gains by contact stand beside gains by progression.
    if not flow.sources and groups == [gains] and 0 < len(per_capita) < len(gains):
        groups = [[term for term in gains if term not in per_capita], per_capita]
    rates = [algebra.add(*(term.signed for term in group)) for group in groups]
    forward = [
        replace(flow, name=flow.name + _FORWARD + "'" * k, named=False, rate=rate)
        for k, rate in enumerate(rates)
    ]
    reverse = replace(forward[0], sources=flow.targets, targets=flow.sources)
    names = (f"{flow.name}'back{k}" for k in itertools.count())
    return forward, [replace(reverse, name=next(names), rate=term.magnitude) for term in back]


def _is_reverse_term(spec: Spec, flow: Flow, term: _Term, gains: list[_Term]) -> bool:
    """Whether a negative term takes people out of the target, or only slows the flow down."""

    def counts(term: _Term) -> Counter:
        refs = (x for x in term.factors.elements() if isinstance(x, e.Ref))
        return Counter(x for x in refs if isinstance(spec.quantities[x.name], Compartment))

    def ends(term: _Term) -> list[bool]:
        sides = (flow.sources, flow.targets)
        return [any(end.compartment in term.factors for end in side) for side in sides]

    has_source, has_target = ends(term)
    if not flow.targets:
        return not term.is_nested and any(ends(x)[0] for x in gains)
    # In k*(total - X) the bracket counts those who are left, and the events run one way.
    if term.is_nested and not all(ends(x)[0] if flow.sources else _degree(spec, x) for x in gains):
        return False
    # From a bracket, take only a per-capita loss, as in (b*S/N - g)*I, or the opposite of a
    # per-capita gain.
    opposes_linear = bool(flow.sources) and all(_degree(spec, x) == 1 for x in gains)
    if not has_target or (term.is_nested and _degree(spec, term) > 1 and not opposes_linear):
        return False
    if not flow.sources:
        return counts(term).total() == 1 or all(counts(term) != counts(x) for x in gains)
    return not has_source or all(ends(term) != ends(x) for x in gains)


def _degree(spec: Spec, term: _Term) -> int:
    """How many of its factors and divisors read a state."""
    factors = (x[0] if isinstance(x, tuple) else x for x in term.factors.elements())
    return sum(_reads_state(spec, x) for x in factors)


def _summands(expr: e.Expr) -> list[e.Expr]:
    match expr:
        case e.Add(terms):
            return [x for term in terms for x in _summands(term)]
        case e.Product(factors, divisors):
            choices = itertools.islice(itertools.product(*map(_summands, factors)), _MAX_TERMS + 1)
            return [algebra.multiply(*choice, over=divisors) for choice in choices]
    return [expr]


def _signed_terms(spec: Spec, expr: e.Expr, expand_all: bool, depth: int) -> list[_Term]:
    """Expand a rate into a signed sum. With `expand_all`, even `(b - d)*I` is two terms."""

    def inner(part: e.Expr, expand: bool = expand_all) -> list[_Term]:
        return _signed_terms(spec, part, expand, depth + 1)

    expansion = None
    match expr if depth < _MAX_DEPTH else None:
        case e.Add(terms):
            expansion = _merge_complements([term for part in terms for term in inner(part)])
        case e.Negate(operand):
            expansion = [_negated(spec, x, depth + 1) for x in inner(operand, False)]
        case e.Product(factors, divisors):
            parts = [_factor_terms(spec, x, inner(x), expand_all) for x in factors]
            choices = itertools.islice(itertools.product(*parts), _MAX_TERMS + 1)
            expansion = [_product(choice, divisors) for choice in choices]
        case e.Sum(loops, body, where):
            expansion = [
                replace(x, magnitude=e.Sum(loops, x.magnitude, where)) for x in inner(body)
            ]
        case e.If(condition, then, otherwise):
            expansion = [
                replace(x, magnitude=e.If(test, x.magnitude, algebra.ZERO))
                for test, branch in ((condition, then), (algebra.logical_not(condition), otherwise))
                for x in inner(branch)
            ]
        case e.Ref(name, subscripts):
            if isinstance(let := spec.quantities[name], Let) and len(let.clauses) == 1:
                (clause,) = let.clauses
                pairs = zip(clause.subscripts, subscripts, strict=True)
                binding = {x.variable: y for x, y in pairs if isinstance(x, e.Index)}
                expansion = inner(substitute_indices(spec, clause.value, binding))
    if expansion is None or len(expansion) > _MAX_TERMS:
        return [_Term(expr, Counter([] if expr == algebra.ONE else [expr]))]
    return expansion


def _negated(spec: Spec, term: _Term, depth: int) -> _Term:
    """The minus sign of a hazard such as `-log(1 - p)` makes it positive, and is no direction."""

    def is_negative(factor: e.Expr | tuple[e.Expr]) -> bool:
        match factor[0] if isinstance(factor, tuple) else factor:
            case e.Call("log1p" | "expm1", (x,)):
                return all(part.is_negative for part in _signed_terms(spec, x, False, depth))
            case e.Call("log" | "log10", (e.Add((one, e.Negate())),)):
                return one == algebra.ONE
        return False

    negative = list(filter(is_negative, term.factors.elements()))
    if term.is_negative or len(negative) != 1 or isinstance(negative[0], tuple):
        return replace(term, is_negative=not term.is_negative)
    # The factor takes the sign, so that a second minus does give a direction.
    factors = term.factors - Counter(negative) + Counter([e.Negate(negative[0])])
    return replace(term, magnitude=e.Negate(term.magnitude), factors=factors)


def _merge_complements(terms: list[_Term]) -> list[_Term]:
    """In `x - p*x` or `1 - I/K` the second term is a share of the first, and stays with it."""
    merged: list[_Term] = []
    for term in sorted(terms, key=lambda term: term.factors.total()):
        for index, whole in enumerate(merged):
            if whole.is_negative != term.is_negative and whole.factors <= term.factors:
                difference = algebra.subtract(whole.magnitude, term.magnitude)
                merged[index] = replace(whole, magnitude=difference)
                break
        else:
            merged.append(term)
    return merged


def _factor_terms(spec: Spec, expr: e.Expr, terms: list[_Term], expand_all: bool) -> list[_Term]:
    """A factor stays as it is written unless it is a difference of states, or negative."""
    signs = {term.is_negative for term in terms}
    if signs == {True} or (len(signs) == 2 and (expand_all or _reads_state(spec, expr))):
        return [replace(term, is_nested=len(signs) == 2) for term in terms]
    common = reduce(and_, (term.factors for term in terms))
    return [_Term(expr, common if len(terms) == 1 else common + Counter([expr]))]


def _reads_state(spec: Spec, expr: e.Expr) -> bool:
    nodes = (node for node, _ in walk_definitions(spec, [(expr, ())]))
    return any(isinstance(node, e.Ref) and node.name in spec.state_slices for node in nodes)


def _product(terms: tuple[_Term, ...], divisors: tuple[e.Expr, ...]) -> _Term:
    return _Term(
        algebra.multiply(*(term.magnitude for term in terms), over=divisors),
        sum((term.factors for term in terms), Counter((x,) for x in divisors)),
        sum(term.is_negative for term in terms) % 2 == 1,
        any(term.is_nested for term in terms),
    )
