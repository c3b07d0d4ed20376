"""Linear conservation laws: the left null space of the stoichiometry matrix, in exact arithmetic.

A transfer, or a flow from some compartments to others, has to balance by itself. Births, deaths
and the derivatives of variables may cancel each other, so their rates are expanded to polynomials
and each monomial has to balance.
"""

import bisect
import itertools
import math
import sys
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np

from compartmentc.model import expressions as e
from compartmentc.model.elements import expand_flow, indices_of, loops_over, net_stoichiometry
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow
from compartmentc.symbolic import algebra
from compartmentc.symbolic.scalarise import BudgetExceeded, IndexTuple, Scalariser, index_of

# The work that expanding the rates may take, in nodes and monomials.
_MAX_STEPS = 400_000
_MAX_POWER = 4

# Whole numbers stay `int`, whose arithmetic is many times faster.
Rational = int | Fraction
# A monomial lists the numbers of its unknowns, in order, each as often as its power.
Monomial = tuple[int, ...]
Polynomial = dict[Monomial, Rational]
# The coefficients of a homogeneous linear equation, by unknown.
SparseRow = Mapping[int, Rational]
# Some positions on each axis. A block holds every combination of them.
Block = tuple[tuple[int, ...], ...]
# For each axis, the positions that a term adds over, or which of the total's single labels it has.
Axes = tuple[tuple[int, ...] | int, ...]
# A total's terms as (state, weight, axes), and the dimensions of its single labels.
Pattern = tuple[tuple[tuple[str, int, Axes], ...], tuple[str, ...]]


@dataclass(frozen=True)
class Total:
    """One conserved total for each stratum of `loops` that meets `where`."""

    expr: e.Expr
    loops: tuple[e.Loop, ...] = ()
    where: e.Expr | None = None


@dataclass(frozen=True)
class ConservedTotals:
    """Independent totals, each as its weights by position in the state vector."""

    spec: Spec
    weights: tuple[dict[int, int], ...]

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def families(self) -> list[Total]:
        """The same totals as indexed expressions."""
        return _as_families(self.spec, self.weights)

    def matrix(self) -> Any:
        """A sparse array W with a row for each total, so that W @ y stays constant."""
        from scipy.sparse import csr_array

        starts = np.cumsum([0, *map(len, self.weights)])
        columns = np.array([k for row in self.weights for k in row], dtype=int)
        values = np.array([weight for row in self.weights for weight in row.values()], dtype=float)
        return csr_array((values, columns, starts), shape=(len(self), len(self.spec.state_names)))


def conserved_totals(spec: Spec) -> ConservedTotals:
    """Sound but not complete: a total that rests on a non-polynomial identity is missed."""
    one_way = [flow for flow in spec.flows if len(_signs(flow)) == 1]
    closed = [*(flow for flow in spec.flows if len(_signs(flow)) == 2), *spec.transfers]
    components = _components(spec, filter(_is_one_to_one, closed))

    equations = _balances(spec, itertools.filterfalse(_is_one_to_one, closed), components)
    try:
        equations += _cancellations(spec, one_way, components)
    except (BudgetExceeded, RecursionError):
        equations += _balances(spec, one_way, components)
        variables = (spec.state_slices[variable.name] for variable in spec.variables)
        equations += [{int(k): 1} for span in variables for k in components[span]]

    members = defaultdict(list)
    for state, component in enumerate(components.tolist()):
        members[component].append(state)
    totals = (
        dict(sorted((state, weight) for k, weight in row.items() for state in members[k]))
        for row in _null_space(equations, members)
    )
    return ConservedTotals(spec, tuple(sorted(totals, key=list)))


def _signs(flow: Flow) -> set[bool]:
    """True if some compartment gains by it, and False if some loses."""
    return {count > 0 for count in net_stoichiometry(flow).values()}


def _is_one_to_one(flow: Flow) -> bool:
    sources, targets = flow.sources, flow.targets
    return len(sources) == len(targets) == 1 and sources[0].count == targets[0].count


def _components(spec: Spec, flows: Iterable[Flow]) -> np.ndarray:
    """For each state, the first of its connected component in the graph of one-to-one flows.

    The states of a component have the same weight in every total, so they share one unknown.
    """
    components = np.arange(sum(spec.size(state.dimensions) for state in spec.states))
    links = [np.zeros((2, 0), dtype=int)]
    for expanded in (expand_flow(spec, flow) for flow in flows):
        sides = expanded.sources + expanded.targets
        links.append(np.array([states[expanded.exists] for _, states in sides]))
    ends = np.concatenate(links, axis=1)
    while (ends := ends[:, ends[0] != ends[1]]).size:
        np.minimum.at(components, ends.max(axis=0), ends.min(axis=0))
        while (components != components[components]).any():
            components = components[components]
        ends = components[ends]
    return components


def _endpoints(
    spec: Spec, flow: Flow, components: np.ndarray
) -> tuple[list[Rational], np.ndarray, np.ndarray]:
    """The signed count at each end, the strata that exist, and the components of their ends."""
    expanded = expand_flow(spec, flow)
    counts = [-_exact(n) for n, _ in expanded.sources] + [_exact(n) for n, _ in expanded.targets]
    states = np.array([states for _, states in expanded.sources + expanded.targets]).T
    return counts, np.flatnonzero(expanded.exists), components[states[expanded.exists]]


def _net_change(components: Sequence[int], counts: Sequence[Rational]) -> SparseRow:
    change: dict[int, Rational] = defaultdict(int)
    for component, count in zip(components, counts, strict=True):
        change[component] += count
    return change


def _balances(spec: Spec, flows: Iterable[Flow], components: np.ndarray) -> list[SparseRow]:
    equations = []
    for flow in flows:
        counts, _, ends = _endpoints(spec, flow, components)
        equations += [_net_change(row, counts) for row in np.unique(ends, axis=0).tolist()]
    return equations


def _cancellations(spec: Spec, flows: Sequence[Flow], components: np.ndarray) -> list[SparseRow]:
    """One equation for each monomial of the rates: what it adds to each component."""
    if not spec.variables and len(set().union(*map(_signs, flows))) < 2:
        return _balances(spec, flows, components)

    terms: dict[Monomial, dict[int, Rational]] = defaultdict(lambda: defaultdict(int))
    for rate, change in _rates(spec, flows, components):
        pairs = itertools.product(rate.items(), change.items())
        for (monomial, coefficient), (component, count) in pairs:
            terms[monomial][component] += coefficient * count
    return [term for term in terms.values() if any(term.values())]


def _rates(
    spec: Spec, flows: Sequence[Flow], components: np.ndarray
) -> Iterator[tuple[Polynomial, SparseRow]]:
    """Each stratum's rate with its net stoichiometry, and likewise each variable's derivative."""
    expander = _Expander(spec)
    for flow in flows:
        counts, strata, ends = _endpoints(spec, flow, components)
        shape = spec.shape(flow.dimensions)
        indices = np.transpose(np.unravel_index(strata, shape)).tolist() if shape else [()]
        for index, row in zip(indices, ends.tolist(), strict=False):
            yield expander.element(flow.name, tuple(index)), _net_change(row, counts)
    for variable in spec.variables:
        first = spec.state_slices[variable.name].start
        for state, index in enumerate(np.ndindex(spec.shape(variable.dimensions)), first):
            derivative = expander.scalariser.last_clause(variable.derivatives, index)
            yield expander.expand(derivative or algebra.ZERO), {state: 1}


@cache
def _exact(value: float) -> Rational:
    """The decimal that was written, so that 0.3 and 0.7 add up to 1."""
    number = Fraction(repr(float(value)))
    return number.numerator if number.denominator == 1 else number


class _Expander:
    """Expands rates to polynomials with rational coefficients.

    Lets and flows are inlined. Parameters are not, since any may be set. What is not a polynomial,
    such as 1/N or exp(x), counts as a further unknown.
    """

    def __init__(self, spec: Spec) -> None:
        self.scalariser = Scalariser(spec, _MAX_STEPS)
        self._inlined = {x.name: x for x in (*spec.flows, *spec.lets)}
        self._unknowns: dict[Hashable, int] = {}
        self._cache: dict[tuple[str, IndexTuple], Polynomial] = {}

    def element(self, name: str, index: IndexTuple) -> Polynomial:
        key = name, index
        if key not in self._cache:
            quantity = self._inlined.get(name)
            definition = quantity and self.scalariser.definition(quantity, index)
            self._cache[key] = self.expand(definition) if definition else self._unknown(*key)
        return self._cache[key]

    def expand(self, expr: e.Expr) -> Polynomial:
        match expr:
            case e.Ref():
                return self.element(expr.name, index_of(expr))
            case e.Number():
                return {(): _exact(expr.value)} if expr.value else {}
            case e.Add():
                return self._sum(map(self.expand, expr.terms))
            case e.Negate():
                return self._negate(self.expand(expr.operand))
            case e.Product():
                factors = list(map(self.expand, expr.factors))
                factors += [self._reciprocal(self.expand(x)) for x in expr.divisors]
                return reduce(self._product, factors)
            case e.Power(base, e.Number(power)) if power in range(1, _MAX_POWER + 1):
                return reduce(self._product, [self.expand(base)] * int(power))
            case e.If():
                # a if c else b = b + [c] (a - b)
                condition, then, otherwise = map(self.expand, e.children(expr))
                indicator = self._unknown("indicator", frozenset(condition.items()))
                difference = self._sum([then, self._negate(otherwise)])
                return self._sum([otherwise, self._product(indicator, difference)])
        kind = [getattr(expr, field, None) for field in ("function", "operator", "operators")]
        arguments = [frozenset(self.expand(child).items()) for child in e.children(expr)]
        return self._unknown(type(expr).__name__, *kind, *arguments)

    def _unknown(self, *key: Hashable) -> Polynomial:
        return {(self._unknowns.setdefault(key, len(self._unknowns)),): 1}

    def _reciprocal(self, divisor: Polynomial) -> Polynomial:
        if divisor.keys() == {()}:
            return {(): Fraction(1, divisor[()])}
        self.scalariser.spend(len(divisor))
        return self._unknown("/", frozenset(divisor.items()))

    def _negate(self, operand: Polynomial) -> Polynomial:
        return self._product({(): -1}, operand)

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self.scalariser.spend(len(left) * len(right))
        pairs = itertools.product(left.items(), right.items())
        return self._sum({tuple(sorted(m + n)): x * y} for (m, x), (n, y) in pairs)

    def _sum(self, terms: Iterable[Polynomial]) -> Polynomial:
        total: Polynomial = defaultdict(int)
        for term in terms:
            self.scalariser.spend(len(term))
            for monomial, coefficient in term.items():
                total[monomial] += coefficient
        return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def _null_space(equations: Iterable[SparseRow], unknowns: Iterable[int]) -> list[dict[int, int]]:
    """An integer basis of the null space, by sparse Gauss-Jordan elimination."""
    solved: dict[int, dict[int, Rational]] = {}
    # For each free unknown, the pivots whose solutions may hold it.
    users: dict[int, set[int]] = defaultdict(set)
    for equation in equations:
        row = _linear_combination((solved.get(k, {k: 1}), c) for k, c in equation.items())
        if not row:
            continue
        pivot = _pivot(row, users)
        factor = -row.pop(pivot)
        solution = solved[pivot] = {k: Fraction(c, factor) for k, c in row.items()}
        rewritten = users.pop(pivot, set())
        for user in rewritten:
            coefficient = solved[user].pop(pivot, 0)
            solved[user] = _linear_combination([(solved[user], 1), (solution, coefficient)])
        for free in solution:
            users[free] |= {pivot, *rewritten}

    basis: dict[int, dict[int, Rational]] = {k: {k: 1} for k in unknowns if k not in solved}
    for pivot, solution in solved.items():
        for free, weight in solution.items():
            basis[free][pivot] = weight
    return list(map(_as_integers, basis.values()))


def _linear_combination(parts: Iterable[tuple[SparseRow, Rational]]) -> dict[int, Rational]:
    total: dict[int, Rational] = defaultdict(int)
    for row, factor in parts:
        for unknown, coefficient in row.items():
            total[unknown] += factor * coefficient
    return {unknown: coefficient for unknown, coefficient in total.items() if coefficient}


def _pivot(row: SparseRow, users: Mapping[int, set[int]]) -> int:
    """One that is alone in its sign keeps weights positive. One little used limits fill-in."""
    sides = [k for k, c in row.items() if c > 0], [k for k, c in row.items() if c < 0]
    alone = [side[0] for side in sides if len(side) == 1]
    return min(alone or row, key=lambda k: (len(users.get(k, ())), -k))


def _as_integers(weights: SparseRow) -> dict[int, int]:
    scale = math.lcm(*(weight.denominator for weight in weights.values()))
    scale = scale if weights[min(weights)] > 0 else -scale
    return {unknown: int(weight * scale) for unknown, weight in weights.items()}


def _as_families(spec: Spec, totals: Sequence[Mapping[int, int]]) -> list[Total]:
    """Group totals that differ only in their labels, as in S[age] + I[age] for each age."""
    starts = [span.start for span in spec.state_slices.values()]
    indices = [index for x in spec.states for index in np.ndindex(spec.shape(x.dimensions))]
    by_pattern: dict[Pattern, list[IndexTuple]] = defaultdict(list)
    for weights in totals:
        parts = defaultdict(list)
        for state, weight in weights.items():
            parts[spec.states[bisect.bisect(starts, state) - 1].name, weight].append(indices[state])
        pattern, labels = _pattern(spec, parts)
        by_pattern[pattern].append(labels)
    return [_family(spec, x, block) for x in by_pattern for block in _blocks(by_pattern[x])]


def _blocks(indices: Sequence[IndexTuple]) -> Iterator[Block]:
    """Partition index tuples into Cartesian products."""
    axes = tuple(tuple(sorted(set(axis))) for axis in zip(*indices, strict=True))
    if math.prod(map(len, axes)) == len(indices):
        yield axes
        return
    tails, heads = defaultdict(list), defaultdict(list)
    for index in indices:
        tails[index[0]].append(index[1:])
    for head, tail in tails.items():
        heads[tuple(sorted(tail))].append(head)
    for shared, group in heads.items():
        yield from ((tuple(sorted(group)), *block) for block in _blocks(shared))


def _pattern(
    spec: Spec, parts: Mapping[tuple[str, int], list[IndexTuple]]
) -> tuple[Pattern, IndexTuple]:
    """A total with its single labels abstracted, and those labels."""
    labels: dict[tuple[str, int], int] = {}
    terms = []
    for (name, weight), indices in parts.items():
        for block in _blocks(indices):
            axes = tuple(
                labels.setdefault((dimension, axis[0]), len(labels)) if len(axis) == 1 else axis
                for dimension, axis in zip(spec.quantities[name].dimensions, block, strict=True)
            )
            terms.append((name, weight, axes))
    return (tuple(terms), tuple(name for name, _ in labels)), tuple(k for _, k in labels)


def _family(spec: Spec, pattern: Pattern, block: Block) -> Total:
    parts, dimensions = pattern
    loops, where, labels = _loops_over_block(spec, loops_over(dimensions), block)

    # Compartments that are added over the same labels share one sum.
    sums = defaultdict(list)
    outer = dimensions if loops else ()
    largest = max(abs(weight) for _, weight, _ in parts)
    for name, weight, axes in parts:
        pairs = list(zip(spec.quantities[name].dimensions, axes, strict=True))
        spans = [(dimension, axis) for dimension, axis in pairs if isinstance(axis, tuple)]
        inner = loops_over([*outer, *(dimension for dimension, _ in spans)])[len(outer) :]
        summed = iter(indices_of(inner))
        subscripts = tuple(labels[x] if isinstance(x, int) else next(summed) for x in axes)
        # Integer weights can overflow a float, and any multiple of a total is conserved too.
        size = abs(weight) / largest if largest > sys.float_info.max else abs(weight)
        term = algebra.multiply(e.Number(size), e.Ref(name, subscripts))
        sums[inner, tuple(axis for _, axis in spans)].append(term if weight > 0 else e.Negate(term))

    terms: list[e.Expr] = []
    for (inner, spanned), added in sums.items():
        _, condition, _ = _loops_over_block(spec, inner, spanned)
        terms += [e.Sum(inner, algebra.add(*added), condition)] if inner else added
    return Total(algebra.add(*terms), loops, where)


def _loops_over_block(
    spec: Spec, loops: Sequence[e.Loop], block: Block
) -> tuple[tuple[e.Loop, ...], e.Expr | None, list[e.Subscript]]:
    """The loops and the filter that run through a block, and the subscript on each axis."""
    open_loops, tests = [], []
    subscripts: list[e.Subscript] = []
    for loop, positions in zip(loops, block, strict=True):
        dimension = spec.dimensions[loop.dimension]
        if len(positions) == 1:
            subscripts.append(e.Label(positions[0], dimension.labels[positions[0]]))
            continue
        open_loops.append(loop)
        subscripts.append(e.Index(loop.variable))
        if len(positions) < len(dimension.labels):
            tests.append(algebra.label_condition(loop.variable, dimension, positions))
    return tuple(open_loops), algebra.logical_and(*tests) if tests else None, subscripts
