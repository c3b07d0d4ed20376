"""Warnings about the population: a wrong N, a missing /N, a contact matrix not reciprocal."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.language.units import common_power, power_in
from compartmentc.model import expressions as e
from compartmentc.model.dependencies import definition_of, formulas_of, transitive_names
from compartmentc.model.elements import covered, expand_flow, net_stoichiometry, positions
from compartmentc.model.evaluation import evaluate
from compartmentc.model.expressions import free_variables, map_children, names_in, walk_in_loops
from compartmentc.model.graphs import reachable
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Compartment, Flow, Let, Parameter, Series, Variable

# The most terms of one expression that are evaluated for a warning.
_MAX_TERMS = 2_000_000

# A case that infects this many is implausible, if it would infect a few after a division by N.
_MAX_PLAUSIBLE_CASES, _MIN_CASES_IF_DIVIDED = 50.0, 0.25
_MIN_POPULATION = 10
# Each trial evaluates the rates afresh, so a large model is only sampled.
_MAX_FLOWS, _MAX_COMPARTMENTS = 12, 6

# Imbalance runs from 0 to 1. Sampling leaves about 0.1, and 0.5 is a ratio of three to one.
_SAMPLING_IMBALANCE = 0.1
_GROSS_IMBALANCE = 0.5
_EXACT_IMBALANCE = 0.02
_MAX_CONTACTS = 500


class _InitialValues:
    """Parameters, lets and compartments as declared. A value that is unknown raises KeyError."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._cache: dict[str, np.ndarray] = {}

    def of(self, name: str) -> np.ndarray:
        if name not in self._cache:
            self._cache[name] = self._compute(name)
        return self._cache[name]

    def evaluate(self, expr: e.Expr, loops: Sequence[e.Loop] = ()) -> np.ndarray:
        for nest in [loops, *(inner for _, inner in _sums_in(expr, tuple(loops)))]:
            if self.spec.size([loop.dimension for loop in nest]) > _MAX_TERMS:
                raise KeyError(expr)
        values = {name: self.of(name) for name in names_in(expr)}
        return evaluate(expr, loops, self.spec.dimensions, values)

    def _compute(self, name: str) -> np.ndarray:
        spec, quantity = self.spec, self.spec.quantities[name]
        if not isinstance(quantity, Compartment | Variable) and not covered(spec, quantity).all():
            raise KeyError(name)
        values = np.zeros(spec.shape(quantity.dimensions))
        for clause in quantity.clauses:
            places = positions(spec, quantity.dimensions, clause.subscripts, clause.loops)
            values.flat[places] = self.evaluate(clause.value, clause.loops).ravel()
        return values


class _InitialRates(_InitialValues):
    """Flows and inputs too, in the model's unit of time. `states` replace initial values."""

    def __init__(self, spec: Spec, states: Mapping[str, np.ndarray] | None = None) -> None:
        super().__init__(spec)
        self._cache.update(states or {})

    def evaluate(self, expr: e.Expr, loops: Sequence[e.Loop] = ()) -> np.ndarray:
        def at_start(node: e.Expr) -> e.Expr:
            is_time = isinstance(node, e.Time)
            return e.Number(self.spec.clock.begin) if is_time else map_children(node, at_start)

        return super().evaluate(at_start(expr), loops)

    def _compute(self, name: str) -> np.ndarray:
        quantity = self.spec.quantities[name]
        if isinstance(quantity, Series):
            return quantity.values.mean(axis=-1)
        if isinstance(quantity, Flow):
            rates = self.evaluate(quantity.rate, quantity.loops)
            return np.where(expand_flow(self.spec, quantity).exists.reshape(rates.shape), rates, 0)
        return super()._compute(name) * (quantity.scale if isinstance(quantity, Parameter) else 1)


def _sums_in(expr: e.Expr, loops: tuple[e.Loop, ...]) -> Iterator[tuple[e.Sum, tuple[e.Loop, ...]]]:
    """Each sum, with the loops that its body is in."""
    nodes = walk_in_loops(expr, loops)
    return ((node, outer + node.loops) for node, outer in nodes if isinstance(node, e.Sum))


def counters_in_total(spec: Spec) -> Iterator[Diagnostic]:
    """Warn if the implicit N includes a compartment that only counts events or deaths."""
    total = next((let for let in spec.lets if let.implicit), None)
    if total is None:
        return
    arrows = spec.flows + spec.transfers
    # A transfer to the outside may only set a counter back to 0.
    moves = [*spec.flows, *(x for x in spec.transfers if x.targets)]
    with_outflow = {name for arrow in moves for name in _decreased(arrow)}
    inflows: dict[str, list[Flow]] = defaultdict(list)
    for arrow in arrows:
        for name in sorted(_increased(arrow) - with_outflow):
            inflows[name].append(arrow)

    onward = [arrow for arrow in moves if arrow.sources and arrow.targets]
    move_rates = {e.Ref(arrow.name) for arrow in onward} | {arrow.rate for arrow in onward}
    dying = {name for flow in spec.flows if not flow.targets for name in _decreased(flow)}
    counters = [
        x
        for x in inflows
        if all(_is_counter(spec, arrow, x, move_rates, dying) for arrow in inflows[x])
    ]
    # Of `S -> V + Doses`, one is the people, and the arrow does not tell which.
    ambiguous = [
        name
        for name in counters
        if any(arrow.sources and _increased(arrow) <= set(counters) for arrow in inflows[name])
        and all(len(_increased(arrow)) > 1 for arrow in inflows[name])
    ]
    counters += [
        x for x in _death_compartments(spec, with_outflow, dying, inflows) if x not in counters
    ]
    if counters:
        certain = [name for name in counters if name not in ambiguous]
        named = listing([*certain, " or ".join(ambiguous)] if ambiguous else certain)
        people = [x.name for x in spec.compartments if x.name not in counters]
        example = " + ".join([*people[:8], "..."] if ambiguous or len(people) > 8 else people)
        message = f"N includes {named}, which only counts, so N never settles at the number alive"
        hint = f"Define N as the living population: let N = {example}"
        yield Diagnostic("W312", message, total.place, hint)


def _is_counter(
    spec: Spec, arrow: Flow, name: str, move_rates: set[e.Expr], dying: set[str]
) -> bool:
    """Whether the arrow adds to this compartment beside moving someone, or to record a rate."""
    if arrow.sources or len(arrow.targets) > 1:
        return sum(_changes(arrow).values()) > 0 and len(arrow.targets) > 1
    if arrow.rate in move_rates:
        return True
    # `I -> : g*I` and `-> R : g*I` are one move, written in two lines.
    read = set(transitive_names(spec, [arrow.rate], opaque="N")) & set(spec.state_slices)
    return bool(read) and read.isdisjoint({name, *dying, *(x.name for x in spec.variables)})


def _death_compartments(
    spec: Spec, with_outflow: set[str], dying: set[str], inflows: dict[str, list[Flow]]
) -> Iterator[str]:
    """With births, a compartment that nobody leaves while all the others lose people."""
    if not any(not flow.sources and _increased(flow) & with_outflow for flow in spec.flows):
        return
    for name, arrows in inflows.items():
        feeders = {x for arrow in arrows for x in _decreased(arrow)}
        if with_outflow <= dying | feeders and (dying or len(feeders) > 2):
            yield name


def _changes(arrow: Flow) -> dict[str, float]:
    changes: dict[str, float] = defaultdict(float)
    for compartment, count in net_stoichiometry(arrow).items():
        changes[compartment.name] += count
    return changes


def _increased(arrow: Flow) -> set[str]:
    return {name for name, change in _changes(arrow).items() if change > 0}


def _decreased(arrow: Flow) -> set[str]:
    return {name for name, change in _changes(arrow).items() if change < 0}


def undivided_rates(spec: Spec, order: list[str]) -> Iterator[Diagnostic]:
    """`beta*S*I` is right for shares, or with a small beta, so it is judged by its numbers."""
    degrees = {x.name: 1.0 for x in spec.compartments}
    for name in order:
        if definition := formulas_of(spec.quantities.get(name)):
            degrees[name] = common_power(definition, degrees)
    superlinear = (flow for flow in spec.flows if not power_in(flow.rate, degrees) <= 1)
    start = _InitialRates(spec)
    for flow in islice(filter(_increased, superlinear), _MAX_FLOWS):
        # A value that is missing leaves nothing to judge by.
        with contextlib.suppress(KeyError, RecursionError), np.errstate(all="ignore"):
            yield from islice(_undivided(spec, flow, start), 1)


def _undivided(spec: Spec, flow: Flow, start: _InitialRates) -> Iterator[Diagnostic]:
    read = [x for x in transitive_names(spec, [flow.rate], opaque="N") if x in spec.state_slices]
    read = [x for x in read if isinstance(spec.quantities[x], Compartment)]
    initial = {name: start.of(name) for name in spec.state_slices}
    for name in islice((x for x in read if x not in _decreased(flow)), _MAX_COMPARTMENTS):
        size = max((float(initial[x].mean()) for x in read if x != name), default=0)
        if not size >= _MIN_POPULATION:
            continue
        one_more = _InitialRates(spec, initial | {name: initial[name] + 1})
        exits = [x for x in spec.flows if name in _decreased(x)]
        infects, *leaves = (
            float((one_more.of(x.name) - start.of(x.name)).sum()) / initial[name].size
            for x in [flow, *exits]
        )
        # A case that never ends is followed for a tenth of the run.
        run = (spec.clock.end or math.inf) - spec.clock.begin
        cases = infects / (sum(leaves) or (10 / run if 0 < run < math.inf else 1))
        is_implausible = cases > max(_MAX_PLAUSIBLE_CASES, _MIN_CASES_IF_DIVIDED * size)
        if is_implausible and _leads_to(spec, flow, name):
            span = "" if exits else " early in the run"
            message = f"at this rate each one in {name} would infect about {cases:,.0f}{span}"
            hint = (
                "Is '/N' missing? With a rate of contact, write beta*S*I/N. "
                "beta*S*I is for shares of the population, or for a beta per pair of people."
            )
            yield Diagnostic("W313", message, flow.place, hint)


def _leads_to(spec: Spec, flow: Flow, name: str) -> bool:
    """Whether those whom the flow moves add to this compartment, if only by infecting others."""
    onward: dict[str, set[str]] = defaultdict(set)
    for owner in spec.lets + spec.flows:
        for read in (x for formula in formulas_of(owner) for x in names_in(formula)):
            onward[read].add(owner.name)
    onward.update({x.name: onward[x.name] | _increased(x) for x in spec.flows})
    return name in reachable(_increased(flow), onward.__getitem__)


def reciprocity_warnings(spec: Spec) -> Iterator[Diagnostic]:
    """Warn of a contact matrix under which one group meets another more than it is met.

    In `sum(C[a, b]*I[b]/N[b] for b in age)`, N[a]*C[a, b] and N[b]*C[b, a] count the same meetings.
    Mixing proportions, mobility and transmission rates obey no such rule, so only a clear case is
    reported.
    """
    formulas = {x.name: definition_of(x) for x in spec.lets + spec.flows}
    start, reported = _InitialValues(spec), set()
    for owner, clauses in formulas.items():
        for total, loops in (x for clause in clauses for x in _sums_in(*clause)):
            for matrix, met in _matrices(spec, total):
                # A missing value or a change with time leaves nothing to judge by.
                with contextlib.suppress(KeyError, RecursionError):
                    sizes = _group_sizes(start, total.body, loops, matrix.subscripts[met])
                    if sizes is None or matrix.name in reported:
                        continue
                    has_risk = _has_risk_per_contact(spec, formulas, owner)
                    if warning := _reciprocity_warning(start, matrix.name, met, sizes, has_risk):
                        reported.add(matrix.name)
                        yield warning


def _reciprocity_warning(
    start: _InitialValues, name: str, met: int, sizes: np.ndarray, has_risk: bool
) -> Diagnostic | None:
    """`met` is the matrix's axis for those who are met."""
    spec, contacts = start.spec, start.of(name) if met == 1 else start.of(name).T
    totals, meetings = contacts.sum(axis=1), sizes[:, None] * contacts
    are_shares = np.allclose(totals, 1, 0.02) or np.allclose(totals, 100, 0.02)
    if are_shares or not (np.isfinite(meetings) & (meetings >= 0)).all():
        return None

    imbalance, transposed = _imbalance(contacts, sizes), _imbalance(contacts.T, sizes)
    are_counts = has_risk and contacts.max() > 1 and totals.max() < _MAX_CONTACTS
    are_counts = are_counts and bool(contacts.diagonal().all())
    is_transposed = imbalance > _SAMPLING_IMBALANCE + 2 * transposed and (
        are_counts or transposed < _EXACT_IMBALANCE
    )
    if not is_transposed and not (are_counts and imbalance > _GROSS_IMBALANCE):
        return None

    quantity = spec.quantities[name]
    labels = spec.dimensions[quantity.dimensions[0]].labels
    excess = (meetings - meetings.T) * (np.outer(sizes, sizes) > 0)
    a, b = np.unravel_index(excess.argmax(), excess.shape)
    message = (
        f"the contact matrix {name} is far from reciprocal for this population: '{labels[a]}' "
        f"has {meetings[a, b]:,.7g} contacts with '{labels[b]}' in all, but '{labels[b]}' has "
        f"{meetings[b, a]:,.7g} with '{labels[a]}'"
    )
    hint = (
        f"Its transpose fits, so it is probably transposed. As {name} is used here, a "
        f"{'row' if met == 1 else 'column'} holds the contacts of one person of that group."
        if is_transposed
        else "Check that the matrix and the group sizes are for the same population."
    )
    return Diagnostic("W724", message, quantity.place, hint)


def _imbalance(contacts: np.ndarray, sizes: np.ndarray) -> float:
    """sum|M - M^T|/(2 sum M) off the diagonal, where M[a, b] = N[a]*C[a, b]."""
    between = (np.outer(sizes, sizes) > 0) & ~np.eye(len(sizes), dtype=bool)
    meetings = sizes[:, None] * contacts * between
    return float(abs(meetings - meetings.T).sum() / (2 * meetings.sum() or 1))


def _matrices(spec: Spec, total: e.Sum) -> Iterator[tuple[e.Ref, int]]:
    """The square matrices that a sum runs along one axis of, each with that axis."""
    summed = [e.Index(loop.variable) for loop in total.loops]
    for factor in _parts(total.body)[0]:
        if isinstance(factor, e.Ref) and len(factor.subscripts) == 2:
            rows, columns = spec.quantities[factor.name].dimensions
            is_summed = [subscript in summed for subscript in factor.subscripts]
            if rows == columns and sum(is_summed) == 1:
                yield factor, is_summed.index(True)


def _parts(expr: e.Expr) -> tuple[list[e.Expr], list[e.Expr]]:
    """Factors and divisors, through any brackets."""
    if not isinstance(expr, e.Product):
        return [expr], []
    factors, divisors = zip(*map(_parts, expr.factors), strict=True)
    return list(chain(*factors)), list(chain(expr.divisors, *divisors))


def _group_sizes(
    start: _InitialValues, term: e.Expr, loops: Sequence[e.Loop], met: e.Subscript
) -> np.ndarray | None:
    """What the infected of each group are divided by, added up over any other strata."""
    if not isinstance(met, e.Index):
        return None
    factors, divisors = _parts(term)
    if by_group := [x for x in divisors if met.variable in free_variables(x)]:
        used = [loop for loop in loops if loop.variable in free_variables(by_group[0])]
        used.sort(key=lambda loop: loop.variable != met.variable)
        sizes = start.evaluate(by_group[0], used)
        return sizes.reshape(len(sizes), -1).sum(axis=1) if len(by_group) == 1 else None

    for factor in (x for x in factors if isinstance(x, e.Ref) and met in x.subscripts):
        let = start.spec.quantities[factor.name]
        if isinstance(let, Let) and len(let.clauses) == 1:
            clause = let.clauses[0]
            inner = clause.subscripts[factor.subscripts.index(met)]
            if (inner_sizes := _group_sizes(start, clause.value, clause.loops, inner)) is not None:
                return inner_sizes
    return None


def _has_risk_per_contact(spec: Spec, formulas: dict[str, list[e.ExprInLoops]], owner: str) -> bool:
    """Without another parameter on the way to a flow, the matrix holds transmission rates."""
    reads = {name: {x for expr, _ in formulas[name] for x in names_in(expr)} for name in formulas}
    users = reachable([owner], lambda used: (name for name in reads if used in reads[name]))
    read = (spec.quantities[name] for user in users for name in reads[user])
    return any(isinstance(x, Parameter) and not x.dimensions for x in read)
