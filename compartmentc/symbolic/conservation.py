"""Find the weights under which every change to the states cancels.

A transfer, or a flow from some compartments to others, has to balance by itself. Births, deaths
and the slopes of variables may cancel each other, term by term.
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

from compartmentc.model import expressions
from compartmentc.model.elements import expand_flow, indices_of, loops_over, stratum_condition
from compartmentc.model.evaluation import Environment
from compartmentc.model.expressions import children, walk
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Flow, Let
from compartmentc.symbolic import algebra
from compartmentc.symbolic.algebra import label_condition
from compartmentc.symbolic.definitions import net_stoichiometry

# MERGED
# Multiply one element's rate out, exactly, so that births can be seen to cancel deaths.
#
# Lets and flows are replaced by what they stand for. Parameters are not, since any may be set. What
# is not a polynomial, such as 1/N or exp(x), counts as a further unknown.

# A monomial lists the numbers of its unknowns, in order, each as often as its power.
Polynomial = dict[tuple[int, ...], Fraction]
Positions = Mapping[str, Any]

_MOST_STEPS = 400_000
_HIGHEST_POWER = 4
_ONE = Fraction(1)


class TooLarge(Exception):
    pass


@cache
def exact(value: float) -> Fraction:
    """The decimal that was written, so that 0.3 and 0.7 add up to 1."""
    return Fraction(repr(float(value)))


class Expansion:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._unknowns: dict[Hashable, int] = {}
        self._elements: dict[tuple[str, tuple[int, ...]], Polynomial] = {}
        self._conditions = {flow.name: stratum_condition(spec, flow) for flow in spec.flows}
        self._steps = 0

    def element(self, name: str, place: tuple[int, ...]) -> Polynomial:
        if (name, place) not in self._elements:
            match quantity := self._spec.quantities[name]:
                case Flow() if name in self._conditions:
                    at = {loop.variable: k for loop, k in zip(quantity.loops, place, strict=True)}
                    exists = self._holds(self._conditions[name], at)
                    value = self._of(quantity.rate, at) if exists else {}
                case Let():
                    value = self.clauses(quantity.clauses, place)
                case _:
                    value = self._unknown(name, place)
            self._elements[name, place] = value
        return self._elements[name, place]

    def clauses(self, clauses: Sequence[Clause], place: tuple[int, ...]) -> Polynomial:
        for clause in reversed(clauses):
            pairs = list(zip(clause.subscripts, place, strict=True))
            at = {s.variable: k - s.offset for s, k in pairs if isinstance(s, expressions.Index)}
            if all(_position(subscript, at) == k for subscript, k in pairs):
                return self._of(clause.value, at)
        return {}

    def _of(self, expr: expressions.Expr, at: Positions) -> Polynomial:
        self._spend(1)
        match expr:
            case expressions.Ref():
                return self.element(expr.name, tuple(_position(s, at) for s in expr.subscripts))
            case expressions.Number():
                return _constant(expr.value)
            case expressions.Values() | expressions.LabelValue() | expressions.LabelTest():
                return _constant(
                    float(Environment(self._spec.dimensions, positions=at).value(expr))
                )
            case expressions.Add():
                return self._total(self._of(term, at) for term in expr.terms)
            case expressions.Negate():
                return self._times({(): -_ONE}, self._of(expr.operand, at))
            case expressions.Product():
                parts = [self._of(factor, at) for factor in expr.factors]
                parts += [self._reciprocal(self._of(divisor, at)) for divisor in expr.divisors]
                return reduce(self._times, parts)
            case expressions.Power(base, expressions.Number(power)) if power in range(
                1, _HIGHEST_POWER + 1
            ):
                return reduce(self._times, [self._of(base, at)] * int(power))
            case expressions.Sum():
                return self._sum(expr, at)
            case expressions.If():
                return self._choice(expr, at)
        kind = [getattr(expr, field, None) for field in ("function", "operator", "operators")]
        parts = [self._of(child, at) for child in children(expr)]
        return self._unknown(
            type(expr).__name__, *kind, *(frozenset(part.items()) for part in parts)
        )

    def _sum(self, expr: expressions.Sum, at: Positions) -> Polynomial:
        variables = [loop.variable for loop in expr.loops]
        shape = self._spec.shape([loop.dimension for loop in expr.loops])
        turns = (
            {**at, **dict(zip(variables, place, strict=True))}
            for place in itertools.product(*map(range, shape))
        )
        return self._total(self._of(expr.body, x) for x in turns if self._holds(expr.where, x))

    def _choice(self, expr: expressions.If, at: Positions) -> Polynomial:
        if not any(
            isinstance(node, expressions.Ref | expressions.Time) for node in walk(expr.condition)
        ):
            return self._of(expr.then if self._holds(expr.condition, at) else expr.otherwise, at)
        holds = self._unknown("holds", frozenset(self._of(expr.condition, at).items()))
        gain = self._of(expressions.Add((expr.then, expressions.Negate(expr.otherwise))), at)
        return self._total([self._of(expr.otherwise, at), self._times(holds, gain)])

    def _holds(self, condition: expressions.Expr | None, at: Positions) -> bool:
        if condition is None:
            return True
        self._spend(5)
        with np.errstate(all="ignore"):
            return bool(Environment(self._spec.dimensions, positions=at).holds(condition))

    def _reciprocal(self, divisor: Polynomial) -> Polynomial:
        if divisor.keys() == {()}:
            return {(): 1 / divisor[()]}
        self._spend(len(divisor))
        return self._unknown("/", frozenset(divisor.items()))

    def _unknown(self, *key: Hashable) -> Polynomial:
        return {(self._unknowns.setdefault(key, len(self._unknowns)),): _ONE}

    def _times(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self._spend(len(left) * len(right))
        pairs = itertools.product(left.items(), right.items())
        return self._total({tuple(sorted(m + n)): x * y} for (m, x), (n, y) in pairs)

    def _total(self, parts: Iterable[Polynomial]) -> Polynomial:
        terms: dict[tuple[int, ...], list[Fraction]] = defaultdict(list)
        for part in parts:
            self._spend(len(part))
            for monomial, coefficient in part.items():
                terms[monomial].append(coefficient)
        sums = ((monomial, sum(rest, first)) for monomial, (first, *rest) in terms.items())
        return {monomial: coefficient for monomial, coefficient in sums if coefficient}

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise TooLarge


def _position(subscript: expressions.Subscript, at: Positions) -> int:
    if isinstance(subscript, expressions.Label):
        return subscript.position
    return at[subscript.variable] + subscript.offset


def _constant(value: float) -> Polynomial:
    return {(): exact(value)} if value else {}


# MERGED
# Write totals over elements as indexed expressions, such as S[age] + I[age] for each age.

Place = tuple[int, ...]
# For each axis, the positions that a block spans, or the number of the total's own label there.
Axes = tuple[Place | int, ...]
Pattern = tuple[tuple[tuple[str, int, Axes], ...], tuple[str, ...]]


@dataclass(frozen=True)
class Total:
    """One conserved total for each turn of `loops` that meets `where`."""

    expr: expressions.Expr
    loops: tuple[expressions.Loop, ...] = ()
    where: expressions.Expr | None = None


def as_families(spec: Spec, totals: Sequence[Mapping[int, int]]) -> list[Total]:
    starts = [span.start for span in spec.state_slices.values()]
    places = [
        p
        for state in spec.states
        for p in itertools.product(*map(range, spec.shape(state.dimensions)))
    ]
    alike: dict[Pattern, list[Place]] = defaultdict(list)
    for weights in totals:
        parts = defaultdict(list)
        for state, weight in weights.items():
            parts[spec.states[bisect.bisect(starts, state) - 1].name, weight].append(places[state])
        pattern, labels = _pattern(spec, parts)
        alike[pattern].append(labels)
    return [
        _family(spec, pattern, block)
        for pattern, members in alike.items()
        for block in _blocks(members)
    ]


def _blocks(places: Sequence[Place]) -> Iterator[tuple[Place, ...]]:
    """Cut places into blocks, each with every combination of some positions on each axis."""
    axes = tuple(tuple(sorted(set(axis))) for axis in zip(*places, strict=True))
    if math.prod(map(len, axes)) == len(places):
        yield axes
        return
    tails, heads = defaultdict(list), defaultdict(list)
    for place in places:
        tails[place[0]].append(place[1:])
    for head, tail in tails.items():
        heads[tuple(sorted(tail))].append(head)
    for shared, group in heads.items():
        yield from ((tuple(sorted(group)), *block) for block in _blocks(shared))


def _pattern(spec: Spec, parts: Mapping[tuple[str, int], list[Place]]) -> tuple[Pattern, Place]:
    """A total without its single labels, so that its fellows look the same, and those labels."""
    labels: dict[tuple[str, int], int] = {}
    terms = []
    for (name, weight), places in parts.items():
        for block in _blocks(places):
            axes = tuple(
                labels.setdefault((dimension, axis[0]), len(labels)) if len(axis) == 1 else axis
                for dimension, axis in zip(spec.quantities[name].dimensions, block, strict=True)
            )
            terms.append((name, weight, axes))
    return (tuple(terms), tuple(name for name, _ in labels)), tuple(k for _, k in labels)


def _family(spec: Spec, pattern: Pattern, block: tuple[Place, ...]) -> Total:
    parts, dimensions = pattern
    loops, where, own = _over(spec, loops_over(dimensions), block)

    # Compartments that are added over the same labels share one sum.
    sums = defaultdict(list)
    largest = max(abs(weight) for _, weight, _ in parts)
    for name, weight, axes in parts:
        pairs = list(zip(spec.quantities[name].dimensions, axes, strict=True))
        spans = [(dimension, axis) for dimension, axis in pairs if isinstance(axis, tuple)]
        outer = [loop.dimension for loop in loops_over(dimensions)] if loops else []
        inner = loops_over([*outer, *(dimension for dimension, _ in spans)])[len(outer) :]
        summed = iter(indices_of(inner))
        subscripts = tuple(own[axis] if isinstance(axis, int) else next(summed) for axis in axes)
        # Whole weights can outgrow a float, and any multiple of a total is conserved too.
        size = abs(weight) / largest if largest > sys.float_info.max else abs(weight)
        term = algebra.multiply(expressions.Number(size), expressions.Ref(name, subscripts))
        sums[inner, tuple(axis for _, axis in spans)].append(
            term if weight > 0 else expressions.Negate(term)
        )

    terms: list[expressions.Expr] = []
    for (inner, spanned), added in sums.items():
        terms += (
            [expressions.Sum(inner, algebra.add(*added), _over(spec, inner, spanned)[1])]
            if inner
            else added
        )
    return Total(algebra.add(*terms), loops, where)


def _over(
    spec: Spec, loops: Sequence[expressions.Loop], block: Sequence[Place]
) -> tuple[tuple[expressions.Loop, ...], expressions.Expr | None, list[expressions.Subscript]]:
    """The loops and the filter that run through a block, and the subscript on each axis."""
    kept, tests = [], []
    subscripts: list[expressions.Subscript] = []
    for loop, positions in zip(loops, block, strict=True):
        dimension = spec.dimensions[loop.dimension]
        if len(positions) == 1:
            subscripts.append(expressions.Label(positions[0], dimension.labels[positions[0]]))
            continue
        kept.append(loop)
        subscripts.append(expressions.Index(loop.variable))
        if len(positions) < len(dimension.labels):
            tests.append(label_condition(loop.variable, dimension, positions))
    return tuple(kept), algebra.logical_and(*tests) if tests else None, subscripts


# MERGED
# The exact solutions of sparse linear conditions, as small whole numbers.

Condition = Mapping[int, Fraction]


def null_space(conditions: Iterable[Condition], unknowns: Iterable[int]) -> list[dict[int, int]]:
    """A basis of the weights for which each condition adds up to 0."""
    solved: dict[int, dict[int, Fraction]] = {}
    users: dict[int, set[int]] = defaultdict(set)
    for condition in conditions:
        row = _combined((solved.get(k, {k: Fraction(1)}), c) for k, c in condition.items())
        if not row:
            continue
        pivot = _pivot(row, users)
        factor = -row.pop(pivot)
        solution = solved[pivot] = {k: c / factor for k, c in row.items()}
        rewritten = users.pop(pivot, set())
        for user in rewritten:
            share = solved[user].pop(pivot, Fraction(0))
            solved[user] = _combined([(solved[user], Fraction(1)), (solution, share)])
        for free in solution:
            users[free] |= {pivot, *rewritten}

    basis = {k: {k: Fraction(1)} for k in unknowns if k not in solved}
    for pivot, solution in solved.items():
        for free, weight in solution.items():
            basis[free][pivot] = weight
    return list(map(_whole, basis.values()))


def _combined(parts: Iterable[tuple[Condition, Fraction]]) -> dict[int, Fraction]:
    total: dict[int, Fraction] = defaultdict(Fraction)
    for row, factor in parts:
        for unknown, coefficient in row.items():
            total[unknown] += factor * coefficient
    return {unknown: coefficient for unknown, coefficient in total.items() if coefficient}


def _pivot(row: Condition, users: Mapping[int, set[int]]) -> int:
    """One that is alone in its sign keeps weights positive. One little used keeps the work low."""
    sides = [k for k, c in row.items() if c > 0], [k for k, c in row.items() if c < 0]
    alone = [side[0] for side in sides if len(side) == 1]
    return min(alone or row, key=lambda k: (len(users.get(k, ())), -k))


def _whole(weights: Condition) -> dict[int, int]:
    scale = math.lcm(*(weight.denominator for weight in weights.values()))
    scale = scale if weights[min(weights)] > 0 else -scale
    return {unknown: int(weight * scale) for unknown, weight in weights.items()}


# MERGED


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
        return as_families(self.spec, self.weights)

    def matrix(self) -> Any:
        """A sparse array W with a row for each total, so that W @ y stays constant."""
        from scipy.sparse import csr_array

        starts = np.cumsum([0, *map(len, self.weights)])
        columns = np.array([k for row in self.weights for k in row], dtype=int)
        values = np.array([weight for row in self.weights for weight in row.values()], dtype=float)
        return csr_array((values, columns, starts), shape=(len(self), len(self.spec.state_names)))


def conserved_totals(spec: Spec) -> ConservedTotals:
    """Every total that it gives is conserved. One that rests on a subtler identity is missed."""
    one_way = [flow for flow in spec.flows if len(_signs(flow)) == 1]
    closed = [*(flow for flow in spec.flows if len(_signs(flow)) == 2), *spec.transfers]
    pools = _pools(spec, filter(_is_move, closed))

    conditions = _balances(spec, itertools.filterfalse(_is_move, closed), pools)
    try:
        conditions += _cancellations(spec, one_way, pools)
    except (TooLarge, RecursionError):
        conditions += _balances(spec, one_way, pools)
        variables = (spec.state_slices[variable.name] for variable in spec.variables)
        conditions += [{int(pool): Fraction(1)} for span in variables for pool in pools[span]]

    members = defaultdict(list)
    for state, pool in enumerate(pools.tolist()):
        members[pool].append(state)
    totals = (
        dict(sorted((state, weight) for pool, weight in row.items() for state in members[pool]))
        for row in null_space(conditions, members)
    )
    return ConservedTotals(spec, tuple(sorted(totals, key=list)))


def _signs(flow: Flow) -> set[bool]:
    return {count > 0 for count in net_stoichiometry(flow).values()}


def _is_move(flow: Flow) -> bool:
    return (
        len(flow.sources) == len(flow.targets) == 1
        and flow.sources[0].count == flow.targets[0].count
    )


def _pools(spec: Spec, moves: Iterable[Flow]) -> np.ndarray:
    """For each state, the first of those that plain moves link it to. They share one weight."""
    pools = np.arange(sum(spec.size(state.dimensions) for state in spec.states))
    links = [np.zeros((2, 0), dtype=int)]
    for turns in (expand_flow(spec, flow) for flow in moves):
        links.append(
            np.array([places[turns.exists] for _, places in turns.sources + turns.targets])
        )
    ends = np.concatenate(links, axis=1)
    while (ends := ends[:, ends[0] != ends[1]]).size:
        np.minimum.at(pools, ends.max(axis=0), ends.min(axis=0))
        while (pools != pools[pools]).any():
            pools = pools[pools]
        ends = pools[ends]
    return pools


def _ends(
    spec: Spec, flow: Flow, pools: np.ndarray
) -> tuple[list[Fraction], np.ndarray, np.ndarray]:
    """What an event adds at each end, the turns that exist, and the pools of each one's ends."""
    turns = expand_flow(spec, flow)
    counts = [-exact(n) for n, _ in turns.sources] + [exact(n) for n, _ in turns.targets]
    places = np.array([places for _, places in turns.sources + turns.targets]).T
    return counts, np.flatnonzero(turns.exists), pools[places[turns.exists]]


def _change(pools: Sequence[int], counts: Sequence[Fraction]) -> Condition:
    change: dict[int, Fraction] = {}
    for pool, count in zip(pools, counts, strict=True):
        change[pool] = change[pool] + count if pool in change else count
    return change


def _balances(spec: Spec, flows: Iterable[Flow], pools: np.ndarray) -> list[Condition]:
    conditions = []
    for flow in flows:
        counts, _, ends = _ends(spec, flow, pools)
        conditions += [_change(row, counts) for row in np.unique(ends, axis=0).tolist()]
    return conditions


def _cancellations(spec: Spec, flows: Sequence[Flow], pools: np.ndarray) -> list[Condition]:
    """For each term of the rates, what it adds to each pool."""
    if not spec.variables and len(set().union(*map(_signs, flows))) < 2:
        return _balances(spec, flows, pools)

    terms: dict[tuple[int, ...], dict[int, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    for rate, change in _rates(spec, flows, pools):
        for (monomial, coefficient), (pool, count) in itertools.product(
            rate.items(), change.items()
        ):
            terms[monomial][pool] += coefficient * count
    return [term for term in terms.values() if any(term.values())]


def _rates(
    spec: Spec, flows: Sequence[Flow], pools: np.ndarray
) -> Iterator[tuple[Polynomial, Condition]]:
    expansion = Expansion(spec)
    for flow in flows:
        counts, turns, ends = _ends(spec, flow, pools)
        shape = spec.shape(flow.dimensions)
        places = zip(*np.unravel_index(turns, shape), strict=True) if shape else [()] * len(turns)
        for place, row in zip(places, ends, strict=True):
            yield (
                expansion.element(flow.name, tuple(map(int, place))),
                _change(row.tolist(), counts),
            )
    for variable in spec.variables:
        first = spec.state_slices[variable.name].start
        for state, place in enumerate(np.ndindex(spec.shape(variable.dimensions)), first):
            yield expansion.clauses(variable.derivatives, place), {state: Fraction(1)}
