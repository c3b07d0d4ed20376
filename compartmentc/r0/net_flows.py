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
from typing import Any

import numpy as np
from scipy import sparse

from compartmentc.codegen.equations.indices import substitute_indices
from compartmentc.model import expressions
from compartmentc.model.dependencies import walk_definitions
from compartmentc.model.elements import indices_of, stratum_condition
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Compartment, Flow, Let
from compartmentc.r0.infected import Contacts, Trial
from compartmentc.symbolic import algebra

_MOST_TERMS = 200
_DEEPEST = 40
# No model can have a name with a prime.
_FORWARD = "'forward"


@dataclass(frozen=True)
class Term:
    """The rate is a sum of terms, each `size` or its negative."""

    size: expressions.Expr
    # A divisor is in a tuple.
    factors: Counter
    is_negative: bool = False
    # Whether its sign comes from a bracket in a product.
    is_nested: bool = False

    @property
    def signed(self) -> expressions.Expr:
        return algebra.negate(self.size) if self.is_negative else self.size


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
            each = indices_of(flow.loops)
            gain, loss = (
                algebra.add(*(expressions.Ref(x.name, each) for x in way))
                for way in (forward, backward)
            )
            clause = Clause(each, flow.loops, algebra.subtract(gain, loss))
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
    rate = algebra.if_else(stratum_condition(spec, flow), flow.rate)
    return replace(flow, sources=(), targets=(), rate=rate, where=None)


def net_flows_of(spec: Spec) -> list[Flow]:
    """The forward direction of each flow that `with_two_directions` has split."""
    return [flow for flow in spec.flows if flow.name.endswith(_FORWARD)]


def _directions(spec: Spec, flow: Flow) -> tuple[list[Flow], list[Flow]]:
    """The flows forward and back."""
    nodes = walk_definitions(spec, [(flow.rate, flow.loops)])
    if not any(isinstance(node, expressions.Negate) for node, _ in nodes):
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
    rates = [algebra.add(*(term.signed for term in group)) for group in groups]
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
        refs = (x for x in term.factors.elements() if isinstance(x, expressions.Ref))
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


def _summands(expr: expressions.Expr) -> list[expressions.Expr]:
    match expr:
        case expressions.Add(terms):
            return [x for term in terms for x in _summands(term)]
        case expressions.Product(factors, divisors):
            ways = itertools.islice(itertools.product(*map(_summands, factors)), _MOST_TERMS + 1)
            return [algebra.multiply(*way, over=divisors) for way in ways]
    return [expr]


def _terms(spec: Spec, expr: expressions.Expr, opens_constants: bool, depth: int) -> list[Term]:
    """With `opens_constants`, `(b - d)*I` is two terms."""

    def inner(part: expressions.Expr, opens: bool = opens_constants) -> list[Term]:
        return _terms(spec, part, opens, depth + 1)

    found = None
    match expr if depth < _DEEPEST else None:
        case expressions.Add(terms):
            found = _with_complements([term for part in terms for term in inner(part)])
        case expressions.Negate(operand):
            found = [replace(x, is_negative=not x.is_negative) for x in inner(operand, False)]
        case expressions.Product(factors, divisors):
            parts = [_bracket(spec, x, inner(x), opens_constants) for x in factors]
            ways = itertools.islice(itertools.product(*parts), _MOST_TERMS + 1)
            found = [_product(way, divisors) for way in ways]
        case expressions.Sum(loops, body, where):
            found = [replace(x, size=expressions.Sum(loops, x.size, where)) for x in inner(body)]
        case expressions.If(condition, then, otherwise):
            found = [
                replace(x, size=expressions.If(test, x.size, algebra.ZERO))
                for test, branch in ((condition, then), (algebra.logical_not(condition), otherwise))
                for x in inner(branch)
            ]
        case expressions.Ref(name, subscripts):
            if isinstance(let := spec.quantities[name], Let) and len(let.clauses) == 1:
                (clause,) = let.clauses
                pairs = zip(clause.subscripts, subscripts, strict=True)
                binding = {x.variable: y for x, y in pairs if isinstance(x, expressions.Index)}
                found = inner(substitute_indices(spec, clause.value, binding))
    if found is None or len(found) > _MOST_TERMS:
        return [Term(expr, Counter([] if expr == algebra.ONE else [expr]))]
    return found


def _with_complements(terms: list[Term]) -> list[Term]:
    """In `x - p*x` or `1 - I/K` the second term is a share of the first, and stays with it."""
    kept: list[Term] = []
    for term in sorted(terms, key=lambda term: term.factors.total()):
        for place, whole in enumerate(kept):
            if whole.is_negative != term.is_negative and whole.factors <= term.factors:
                kept[place] = replace(whole, size=algebra.subtract(whole.size, term.size))
                break
        else:
            kept.append(term)
    return kept


def _bracket(
    spec: Spec, expr: expressions.Expr, terms: list[Term], opens_constants: bool
) -> list[Term]:
    """A factor stays as it is written unless it is a difference of states, or negative."""
    signs = {term.is_negative for term in terms}
    if signs == {True} or (len(signs) == 2 and (opens_constants or _reads_state(spec, expr))):
        return [replace(term, is_nested=len(signs) == 2) for term in terms]
    common = reduce(and_, (term.factors for term in terms))
    return [Term(expr, common if len(terms) == 1 else common + Counter([expr]))]


def _reads_state(spec: Spec, expr: expressions.Expr) -> bool:
    nodes = (node for node, _ in walk_definitions(spec, [(expr, ())]))
    return any(
        isinstance(node, expressions.Ref) and node.name in spec.state_slices for node in nodes
    )


def _product(terms: tuple[Term, ...], divisors: tuple[expressions.Expr, ...]) -> Term:
    return Term(
        algebra.multiply(*(term.size for term in terms), over=divisors),
        sum((term.factors for term in terms), Counter((x,) for x in divisors)),
        sum(term.is_negative for term in terms) % 2 == 1,
        any(term.is_nested for term in terms),
    )


# MERGED
# Find the moves that are written as an outflow and an inflow, as `A -> : m*A` and `-> B : m*A`.
#
# Equations that are copied with one line for each compartment have no other kind.

_MOST_LINES = 8
_ROUNDING = 1e-9


@dataclass(frozen=True)
class ImpliedMoves:
    # From a row's state to a column's: by contact, and without.
    by_contact: Any
    spontaneous: Any
    # The inflows that only complete a move, and those that may do so or may be births.
    arrivals: np.ndarray
    doubtful: np.ndarray


def find_implied_moves(trial: Trial, contacts: Contacts, infected: np.ndarray) -> ImpliedMoves:
    network = trial.network
    has_target = network.has_target
    is_inflow = has_target & (network.source_count == 0) & network.is_written
    by_contact = _by_contact(trial, contacts, infected, is_inflow, ~has_target)

    per_head = sparse.diags_array(1 / np.where(trial.crowd, trial.crowd, 1)) @ contacts.alone
    gains, losses = (sparse.csr_array(per_head.multiply(x)) for x in (is_inflow, ~has_target))
    gains.eliminate_zeros()
    total = gains.sum(axis=1)
    is_covered = total <= losses.multiply(network.sources).sum(axis=1) * (1 + _ROUNDING)
    to_infected, to_itself = network.entering(infected), network.targets.tocsr()
    is_renewed = gains.multiply(network.targets).sum(axis=1) > 0
    renewals, uninfected_gains = (np.unique(total[~infected & x]) for x in (is_renewed, True))

    def are_births(flows: np.ndarray, rates: np.ndarray) -> bool:
        """Whether the uninfected bear as many, or those born infected are taken from the others."""
        is_mixed = to_infected[flows].any() and not to_infected[flows].all()
        others = np.r_[0, uninfected_gains if is_mixed else renewals]
        return _is_among(rates.sum(), others, abs(rates).max())

    moves = sparse.dok_array(gains.shape, dtype=bool)
    is_unmatched, doubtful = np.zeros((2, len(is_inflow)), dtype=bool)
    for state in np.flatnonzero((np.diff(gains.indptr) > 0) & ~network.is_variable).tolist():
        flows, rates = _row(gains, state)
        is_own = np.isin(flows, _row(to_itself, state)[0])
        matched = np.zeros(len(flows), dtype=bool)
        for part in _matches(network.family[flows], rates, _row(losses, state)[1]):
            # Births that make up for deaths match them too. So does diffusion, as m*sum(I[q] - I).
            is_diffusion = is_own[part].any() and to_infected[flows[part]].all()
            if is_diffusion or not are_births(flows[part], rates[part]):
                matched |= part & ~is_own[part].all()
        is_unmatched[flows[~matched]] = True
        if is_covered[state] and not are_births(flows, rates):
            doubtful[flows[~matched & ~is_own]] |= infected[state]
        # Once infection is written in two lines, whatever else could be a move is taken as one.
        for flow in flows[matched | (rates > 0) & is_covered[state] & bool(by_contact.nnz)]:
            moves[state, flow] = True
    spontaneous = sparse.csr_array(moves.tocsr() @ network.targets.T > 0)
    return ImpliedMoves(by_contact, spontaneous, (gains.sum(axis=0) > 0) & ~is_unmatched, doubtful)


def _by_contact(
    trial: Trial, contacts: Contacts, infected: np.ndarray, inflows: np.ndarray, losses: np.ndarray
) -> Any:
    """From each uninfected state with a loss by contact, to those whose gain needs it."""
    network = trial.network
    links = sparse.dok_array((network.size, network.size), dtype=bool)
    inflows = inflows & contacts.pure & network.entering(infected)
    if inflows.any():
        crowded = trial.rates(trial.crowd)
        for state in np.flatnonzero(network.sources_of(losses & contacts.any) & ~infected):
            without = trial.rates(np.where(np.arange(network.size) == state, 0, trial.crowd))
            for end in np.flatnonzero(network.targets_of(inflows & (without < crowded))):
                links[state, end] = True
    return links.tocsr()


def _matches(lines: np.ndarray, rates: np.ndarray, losses: np.ndarray) -> list[np.ndarray]:
    """The inflows, singly or by whole lines of the file, that add up to one of the losses."""
    parts = list(np.eye(len(rates), dtype=bool)) if len(rates) <= _MOST_LINES**2 else []
    distinct = np.unique(lines)[:_MOST_LINES]
    for count in range(1, len(distinct) + 1):
        parts += [np.isin(lines, some) for some in itertools.combinations(distinct, count)]
    return [part for part in parts if _is_among(rates[part].sum(), losses[losses > 0], 0)]


def _is_among(rate: float, others: np.ndarray, size: float) -> bool:
    return bool((abs(others - rate) <= _ROUNDING * (abs(rate) + size)).any())


def _row(matrix: Any, row: int) -> tuple[np.ndarray, np.ndarray]:
    span = slice(*matrix.indptr[row : row + 2])
    return matrix.indices[span], matrix.data[span]
