"""Find the likeliest node of a grid, for one data set or for many."""

from collections.abc import Iterator, Sequence

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.inference.data import Dataset
from compartmentc.inference.likelihood import Objective
from compartmentc.inference.parameters import Grid, Unknowns
from compartmentc.parallel import chunk_ranges, run_chunks, stop_if_cancelled
from compartmentc.standalone.optimiser import Optima, maximise

_NUMBERS_AT_ONCE = 200_000
_MOST_KEPT = 50_000_000
_MOST_DENSITIES = 10**10
# The gain in log-likelihood from moving half a standard error.
_NOTABLE_GAIN = 0.125


def search_grid(
    objective: Objective, data: Dataset, unknowns: Unknowns, grid: Grid
) -> tuple[Optima, list[Diagnostic]]:
    """The best node, and what is to be said of it. Of equals, the first is taken."""
    observed = [series.values[None] for series in data.series]

    def judge(numbers: range) -> tuple[float, int, int]:
        arguments = objective.arguments_at_rows(grid.nodes(numbers))
        logliks = _logliks(data, observed, arguments)[0]
        return logliks.max(), numbers[logliks.argmax()], int(_is_unsolved(arguments).sum())

    objective.prepare()
    objective.threads = 1
    logliks, numbers, unsolved = zip(
        *run_chunks(judge, _pieces(grid, data), label="Grid"), strict=True
    )
    objective.threads = None
    node = grid.nodes([numbers[np.argmax(logliks)]])

    objective.is_patient = bool(np.isinf(objective(node).loglik[0]))
    score = objective(node)
    if np.isinf(score.loglik[0]):
        raise objective.why_impossible(node[0])
    climbed = maximise(objective, node, grid.low, grid.high)
    objective.is_patient = False

    remarks = [Diagnostic("N465", f"the estimates are the best of {grid.described()}")]
    remarks += unsolved_remarks(sum(unsolved), grid)
    remarks += _node_warnings(unknowns, grid, node[0], score.loglik[0], climbed)
    return Optima(node, score, np.array([True])), remarks


class SolvedGrid:
    """Every node is solved once, and is then held against any number of data sets."""

    def __init__(self, objective: Objective, data: Dataset, grid: Grid) -> None:
        self._data, self._grid = data, grid
        parts = [objective.arguments_at_rows(grid.nodes(piece)) for piece in _pieces(grid, data)]
        self._arguments = [np.concatenate(each, axis=1) for each in zip(*parts, strict=True)]
        self.unsolved = int(_is_unsolved(self._arguments).sum())

        self._tree = None
        if _is_least_squares(data):
            from scipy.spatial import KDTree

            curves = self._data.series[0].family.transform(self._arguments[0][0])
            self._usable = np.flatnonzero(np.isfinite(curves).all(axis=1))
            if len(self._usable):
                self._tree = KDTree(curves[self._usable], leafsize=32, balanced_tree=False)

    def best(self, observed: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The best node for each data set, and its log-likelihood. A series is [data set, row]."""
        numbers = self._likeliest(observed) if self._tree is None else self._nearest(observed[0])
        loglik = np.zeros(len(numbers))
        for series, values, arguments in zip(
            self._data.series, observed, self._arguments, strict=True
        ):
            chosen = list(arguments[:, numbers])
            loglik += series.family.log_density(values, chosen).sum(axis=-1)
        return self._grid.nodes(numbers), np.where(np.isfinite(loglik), loglik, -np.inf)

    def _nearest(self, observed: np.ndarray) -> np.ndarray:
        """Under least squares the likeliest curve is the nearest, which a tree finds exactly."""
        assert self._tree is not None
        return self._usable[
            self._tree.query(np.nan_to_num(self._data.series[0].family.transform(observed)))[1]
        ]

    def _likeliest(self, observed: Sequence[np.ndarray]) -> np.ndarray:
        count = len(observed[0])
        numbers, highest = np.zeros(count, dtype=int), np.full(count, -np.inf)
        most = max(1, _NUMBERS_AT_ONCE // (count * self._data.points))
        for first in range(0, self._grid.size, most):
            stop_if_cancelled()
            arguments = [each[:, first : first + most] for each in self._arguments]
            logliks = _logliks(self._data, observed, arguments)
            is_better = logliks.max(axis=1) > highest
            numbers[is_better] = first + logliks.argmax(axis=1)[is_better]
            highest[is_better] = logliks.max(axis=1)[is_better]
        return numbers


def check_grid_work(grid: Grid, data: Dataset, runs: int) -> None:
    kept = grid.size * sum(len(x.values) * len(x.observation.arguments) for x in data.series)
    hint = "Take longer steps, or leave the grid out: the optimiser is far quicker."
    if kept > _MOST_KEPT:
        message = f"the grid's curves hold {kept:,} numbers; the limit for refits is {_MOST_KEPT:,}"
        raise refuse("E467", message, hint=hint)
    if (work := runs * grid.size * data.points) > _MOST_DENSITIES and not _is_least_squares(data):
        message = f"refits times nodes times values is {work:.3g}; the limit is {_MOST_DENSITIES:g}"
        raise refuse("E467", message, hint=hint)


def unsolved_remarks(count: int, grid: Grid) -> list[Diagnostic]:
    message = f"the model fails at {count:,} of the {grid.size:,} nodes, which are passed over"
    hint = "To see why, simulate with the values of a corner of the grid."
    return [Diagnostic("W467", message, hint=hint)] if count else []


def _is_least_squares(data: Dataset) -> bool:
    return len(data.series) == 1 and data.series[0].omits_sd


def _pieces(grid: Grid, data: Dataset) -> list[range]:
    return chunk_ranges(grid.size, max(64, _NUMBERS_AT_ONCE // data.points))


def _is_unsolved(arguments: Sequence[np.ndarray]) -> np.ndarray:
    return np.isnan(arguments[0]).all(axis=(0, 2))


def _logliks(
    data: Dataset, observed: Sequence[np.ndarray], arguments: Sequence[np.ndarray]
) -> np.ndarray:
    """As [data set, node]."""
    total = sum(
        series.family.log_density(values[:, None], list(at_nodes)).sum(axis=-1)
        for series, values, at_nodes in zip(data.series, observed, arguments, strict=True)
    )
    return np.where(np.isfinite(total), total, -np.inf)


def _node_warnings(
    unknowns: Unknowns, grid: Grid, node: np.ndarray, loglik: float, climbed: Optima
) -> Iterator[Diagnostic]:
    # An edge that is also a bound has a warning of its own.
    at_edge = ((node == grid.low) | (node == grid.high)) & (grid.low < grid.high)
    at_edge &= (node != unknowns.low) & (node != unknowns.high)
    if at_edge.any():
        message = f"the best node is on the grid's edge: {_values(unknowns, node, at_edge)}"
        yield Diagnostic("W465", message, hint="A better fit may lie beyond. Widen the grid.")
    if (higher := climbed.score.loglik[0]) > loglik + _NOTABLE_GAIN:
        values = _values(unknowns, climbed.points[0], grid.low < grid.high)
        message = (
            f"a better fit lies between the nodes: {values} "
            f"(log-likelihood {higher:.2f} against {loglik:.2f})"
        )
        hint = "The steps chose the estimates, and the intervals are off. Leave the grid out."
        yield Diagnostic("W466", message, hint=hint)


def _values(unknowns: Unknowns, point: np.ndarray, which: np.ndarray) -> str:
    return listing(f"{unknowns.names[k]} = {point[k]:.4g}" for k in np.flatnonzero(which))
