"""Find the weights under which every change to the states cancels.

A transfer, or a flow from some compartments to others, has to balance by itself. Births, deaths
and the slopes of variables may cancel each other, term by term.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from compartmentc.model.elements import turns_of
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow
from compartmentc.symbolic.balance import net_counts
from compartmentc.symbolic.conservation.expansion import Expansion, Polynomial, TooLarge, exact
from compartmentc.symbolic.conservation.families import Total, as_families
from compartmentc.symbolic.conservation.null_space import Condition, null_space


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
    return {count > 0 for count in net_counts(flow).values()}


def _is_move(flow: Flow) -> bool:
    return (
        len(flow.sources) == len(flow.targets) == 1
        and flow.sources[0].count == flow.targets[0].count
    )


def _pools(spec: Spec, moves: Iterable[Flow]) -> np.ndarray:
    """For each state, the first of those that plain moves link it to. They share one weight."""
    pools = np.arange(sum(spec.size(state.dimensions) for state in spec.states))
    links = [np.zeros((2, 0), dtype=int)]
    for turns in (turns_of(spec, flow) for flow in moves):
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
    turns = turns_of(spec, flow)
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
            yield expansion.clauses(variable.slopes, place), {state: Fraction(1)}
