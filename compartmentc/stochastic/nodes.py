"""A graph of single numbers, built a whole family of nodes at a time.

A number is known by its address in one memory: the state, slopes and work area, then the nodes.
"""

from dataclasses import dataclass

import numpy as np

from compartmentc.stochastic import operations as op

# In operands. A larger graph would cost more to build than it saves.
MOST_OPERANDS = 8_000_000


class NoGraph(Exception):
    """The rates are too many to write out, or use a function that nodes lack."""


@dataclass(frozen=True)
class Graph:
    """As the walker's job describes it. `values` are the nodes' first contents."""

    values: np.ndarray
    records: np.ndarray
    operands: np.ndarray
    readers: np.ndarray
    first_queued: np.ndarray
    tree_depth: int


def firsts(counts: np.ndarray) -> np.ndarray:
    """Where each group of these sizes begins, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


class Nodes:
    def __init__(self, start: int) -> None:
        self._start, self._end, self._operand_count = start, start, 0
        # Operation, operands, and for each node their number, its value and its target.
        self._families: list[tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]] = []
        self.zero = start
        self._add(op.LITERAL, np.empty(0, dtype=int), np.zeros(1, dtype=int))

    def literals(self, values: np.ndarray) -> np.ndarray:
        addresses = np.full(len(values), self.zero)
        distinct, which = np.unique(values[values != 0], return_inverse=True)
        nothing, counts = np.empty(0, dtype=int), np.zeros(len(distinct), dtype=int)
        addresses[values != 0] = self._add(op.LITERAL, nothing, counts, values=distinct)[which]
        return addresses

    def apply(self, operation: int, *operands: np.ndarray) -> np.ndarray:
        counts = np.full(len(operands[0]), len(operands))
        return self._add(operation, np.column_stack(operands).ravel(), counts)

    def copy(self, sources: np.ndarray, targets: np.ndarray) -> None:
        self._add(op.ADD, sources, np.ones(len(sources), dtype=int), targets=targets)

    def sums(self, terms: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
        """For each of `count` owners the sum of its terms, in their order, without the zeros."""
        kept = np.flatnonzero(terms != self.zero)
        kept = kept[np.argsort(owners[kept], kind="stable")]
        terms, owners = terms[kept], owners[kept]
        totals = np.full(count, self.zero)
        while len(terms):
            sizes = np.bincount(owners, minlength=count)
            is_last = sizes[owners] == 1
            totals[owners[is_last]] = terms[is_last]
            ranks = (np.arange(len(terms)) - firsts(sizes)[owners])[~is_last]
            terms, owners = terms[~is_last], owners[~is_last]
            opens = np.flatnonzero(ranks % op.BRANCHES == 0)
            terms, owners = (
                self._add(op.ADD, terms, np.diff(opens, append=len(terms))),
                owners[opens],
            )
        return totals

    def finish(self, rates: np.ndarray, people: int) -> Graph:
        """Close the graph with the tree that adds these rates up."""
        sums, depth = rates, 0
        while depth == 0 or len(sums) > 1:
            sizes = np.diff(np.arange(0, len(sums), op.BRANCHES), append=len(sums))
            sums, depth = self._add(op.ADD_RATES, sums, sizes), depth + 1

        kinds, *parts = zip(*self._families, strict=True)
        operands, counts, values, targets = map(np.concatenate, parts)
        order = self._by_first_use(rates)
        moved = np.append(np.arange(self._start), self._start + np.argsort(order))
        owners = np.repeat(moved[self._start :] - self._start, counts)
        by_owner = np.argsort(owners, kind="stable")
        operands, owners, counts = moved[operands[by_owner]], owners[by_owner], counts[order]

        records = np.zeros((people + len(counts), op.RECORD), dtype=np.int32)
        own = records[people:]
        own[:, op.OPERATION] = np.repeat(kinds, [len(each) for each in parts[1]])[order]
        own[:, op.TARGET], own[:, op.LEVEL] = moved[targets[order]], self._levels()[order]
        own[:, op.FIRST_OPERAND], own[:, op.END_OPERAND] = firsts(counts)[:-1], np.cumsum(counts)

        # Only compartments and nodes change with an event.
        is_node = operands >= self._start
        changes = is_node | (operands < people)
        sources = np.where(is_node, operands - self._start + people, operands)[changes]
        readers = people + owners[changes][np.argsort(sources, kind="stable")]
        bounds = firsts(np.bincount(sources, minlength=len(records)))
        records[:, op.FIRST_READER], records[:, op.END_READER] = bounds[:-1], bounds[1:]
        links = operands.astype(np.int32), readers.astype(np.int32)
        return Graph(values[order], records, *links, firsts(np.bincount(own[:, op.LEVEL])), depth)

    def _by_first_use(self, rates: np.ndarray) -> np.ndarray:
        """The nodes of one rate side by side, which spares the cache. Operands still come first."""
        first_use, end = np.full(self._end, len(rates)), self._end
        np.minimum.at(first_use, rates, np.arange(len(rates)))
        for _, operands, counts, _, _ in reversed(self._families):
            np.minimum.at(
                first_use, operands, np.repeat(first_use[end - len(counts) : end], counts)
            )
            end -= len(counts)
        return np.argsort(first_use[self._start :], kind="stable")

    def _levels(self) -> np.ndarray:
        levels, first = np.zeros(self._end, dtype=np.int64), self._start
        for _, operands, counts, _, _ in self._families:
            if len(operands):
                highest = np.maximum.reduceat(levels[operands], firsts(counts)[:-1])
                levels[first : first + len(counts)] = highest + 1
            first += len(counts)
        return levels[self._start :].copy()

    def _add(
        self,
        operation: int,
        operands: np.ndarray,
        counts: np.ndarray,
        values: np.ndarray | None = None,
        targets: np.ndarray | None = None,
    ) -> np.ndarray:
        addresses = np.arange(self._end, self._end + len(counts))
        self._end += len(counts)
        self._operand_count += len(operands)
        if self._operand_count > MOST_OPERANDS:
            raise NoGraph
        if len(counts):
            values = np.zeros(len(counts)) if values is None else values
            targets = addresses if targets is None else targets
            self._families.append((operation, operands, counts, values, targets))
        return addresses
