"""Search for a window or a pulse, whose position, length and strength are all unknown.

A short window improves the fit only within a row or two of its place, and only at about its own
length, so a scan along one parameter passes it by. Here lengths that double are tried at every
position, and then the two ends of the best window are moved row by row.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from compartmentc.inference.likelihood import Objective
from compartmentc.inference.problem import FitProblem
from compartmentc.model.dependencies import pulse_parameters
from compartmentc.standalone.optimiser import (
    SAME_OPTIMUM,
    Optima,
    best_first,
    concatenate_optima,
    maximise,
)
from compartmentc.standalone.switch_search import (
    LOGLIK_NOISE,
    MAX_LOGLIK_GAP,
    SwitchSearch,
    maximise_piecewise,
)

# For all the windows of a model together. A window takes about three for each row of the data.
_MOST_TRIALS = 12_000
# Among more times than this, one with no length or end of its own is taken for a change point.
_FEW_TIMES = 4
_LENGTHS = 2 ** np.arange(8)
_MOST_SWEEPS, _MOST_MOVES, _PEAKS = 3, 6, 8
# In rows: how far both ends are moved at once, and how far the first is moved alone.
_NEAR = np.arange(-2, 2.5, 0.5)
_FAR = np.array([3, 4, 5, 6, 8, 11, 16, -3, -4, -5, -6, -8, -11, -16])

_pulses_of = lru_cache(maxsize=8)(pulse_parameters)


class Window(NamedTuple):
    """The places of the unknowns. `extent` is a length, or a second time if `is_end`."""

    position: int
    extent: int | None = None
    is_end: bool = False


class WindowSearch:
    """It has no `windows` unless some unknown sets the time of a switch or of a smooth pulse."""

    def __init__(self, problem: FitProblem, objective: Objective) -> None:
        self._objective, self._unknowns = objective, problem.unknowns
        self._bounds = problem.unknowns.low, problem.unknowns.high
        self._rows = np.union1d(problem.spec.clock.begin, objective.times)
        self._between = (self._rows[1:] + self._rows[:-1]) / 2
        self._scale = np.array([getattr(each, "scale", 1.0) for each in problem.unknowns.owners])
        windows = _windows_of(problem) if len(self._rows) > 2 else []
        self.windows = [each for each in windows if self._trials(each).size]
        with_length = [x for x in self.windows if x.extent is not None and not x.is_end]
        self._sharp = [x for x in with_length if problem.unknowns.is_switch[x.position]]
        trials = sum(len(self._trials(each)[0]) for each in self.windows)
        self._stride = 1 + trials // _MOST_TRIALS
        self.omission = "a short window was not tried at every row" * (self._stride > 1)

    def improved(self, found: Optima, scan: SwitchSearch, known: float) -> Optima:
        """As `SwitchSearch.improved`, from the optima that it found."""
        unchanged = 0
        for window in self.windows * _MOST_SWEEPS:
            before = found.score.loglik[0]
            if unchanged == len(self.windows) or abs(before - known) < SAME_OPTIMUM:
                break
            trials = self._trials(window)[:, :: self._stride]
            found = self._with(found, window, self._placed(window, found.points[0], *trials))
            for _ in range(0 if window.extent is None else _MOST_MOVES):
                top = found.score.loglik[0]
                found = self._with(found, window, self._nearby(window, found.points[0]))
                if found.score.loglik[0] < top + SAME_OPTIMUM:
                    break
            unchanged += 1
            if found.score.loglik[0] > before + SAME_OPTIMUM:
                unchanged = 0
                if scan.switches:
                    found = best_first(
                        concatenate_optima([found, scan.improved(found.points[0], known)])
                    )
        return found.chosen(found.score.loglik >= found.score.loglik[0] - MAX_LOGLIK_GAP)

    def centred(self, optima: Optima) -> Optima:
        """Where only the rows inside a window matter, put its ends midway between rows."""
        for window in self._sharp:
            point = self._placed(window, optima.points[0], *self._ends(window, optima.points[0]))
            score = self._objective(point := np.clip(point, *self._bounds))
            is_flat = not np.diag(optima.score.information[0])[window.position]
            if is_flat and abs(score.loglik[0] - optima.score.loglik[0]) < LOGLIK_NOISE:
                first = Optima(point, score, optima.converged[:1])
                optima = concatenate_optima([first, optima.chosen(slice(1, None))])
        return optima

    def with_same_rows(self, point: np.ndarray, place: int, value: float) -> list[np.ndarray]:
        """Points with this value of a position or a length, whose window keeps its end or middle.

        No climb finds them where the likelihood is flat between rows.
        """
        points, aim = [], value * self._scale[place]
        for window in (each for each in self._sharp if place in each[:2]):
            first, last = self._ends(window, point)
            if place == window.position:
                first[:] = aim
            else:
                first, last = (first + last - aim) / 2, (first + last + aim) / 2
            points += list(self._placed(window, point, first, last))
        return points

    def _ends(self, window: Window, point: np.ndarray) -> np.ndarray:
        """Each is moved to midway between its rows. Shaped [end, 1]."""
        ends = np.cumsum((point * self._scale)[[window.position, window.extent]])
        before = np.searchsorted(self._rows[1:-1], ends)
        is_inside = (self._rows[0] < ends) & (ends < self._rows[-1])
        return np.where(is_inside, self._between[before], ends)[:, None]

    def _with(self, found: Optima, window: Window, starts: np.ndarray) -> Optima:
        """The rest are fitted briefly at each start, then longer at the best, and then all."""
        held = np.isin(np.arange(starts.shape[1]), [x for x in window[:2] if x is not None])
        starts = np.unique(np.clip(starts, *self._bounds), axis=0)
        for rounds, kept in (2, max(len(starts) // 8, 4 * _PEAKS)), (8, None):
            tried = maximise(
                self._objective.roughly, starts, *self._bounds, rounds=rounds, held=held
            )
            tried = best_first(tried).chosen(slice(kept))
            starts = tried.points
        # Starts that take in the same rows fit alike, and one of them is enough.
        with np.errstate(invalid="ignore"):
            is_new = ~(np.abs(np.diff(tried.score.loglik, prepend=np.inf)) < 1e-4)
        peaks, is_switch = starts[is_new][:_PEAKS], self._unknowns.is_switch
        more = maximise_piecewise(self._objective, peaks, *self._bounds, is_switch, rounds=100)
        return best_first(concatenate_optima([found, more]))

    def _trials(self, window: Window) -> np.ndarray:
        """First and last times within the bounds. A window of n rows begins at every n/2-th."""
        count, parts = len(self._between), []
        edges = np.append(self._between, 2 * self._rows[-1] - self._between[-1])
        low, high = (each * self._scale for each in self._bounds)
        places = np.flatnonzero(
            (low[window.position] < self._rows[1:]) & (self._rows[:-1] < high[window.position])
        )
        for rows in [1] if window.extent is None else _LENGTHS[count > _LENGTHS]:
            first = places[:: max(rows // 2, 1)]
            parts.append(edges[[first, np.minimum(first + rows, count)]])
        return np.hstack(parts)

    def _nearby(self, window: Window, point: np.ndarray) -> np.ndarray:
        assert window.extent is not None
        first, extent = (point * self._scale)[[window.position, window.extent]]
        row = np.diff(self._rows)[np.searchsorted(self._rows[1:-1], first)]
        early, late = (each.ravel() for each in np.meshgrid(_NEAR, _NEAR))
        early, late = np.hstack([early, _FAR, 0 * _FAR]), np.hstack([late, 0 * _FAR, _FAR])
        last = extent if window.is_end else first + extent
        return self._placed(window, point, first + row * early, last + row * late)

    def _placed(
        self, window: Window, point: np.ndarray, first: np.ndarray, last: np.ndarray
    ) -> np.ndarray:
        points = np.tile(point, (len(first), 1))
        points[:, window.position] = first / self._scale[window.position]
        if window.extent is not None:
            extent = last if window.is_end else last - first
            points[:, window.extent] = extent / self._scale[window.extent]
        return points


def _windows_of(problem: FitProblem) -> list[Window]:
    """The unknowns that may form a window. A wrong pair only costs time."""
    unknowns = problem.unknowns
    centres, widths = _pulses_of(problem.spec)
    owners = [each.name for each in unknowns.owners]
    is_free = unknowns.low < unknowns.high
    is_time = is_free & (unknowns.is_time | [name in centres for name in owners])
    is_timed = is_free & (unknowns.is_timed | [name in widths for name in owners])
    times = np.flatnonzero(is_time).tolist()
    lengths = np.flatnonzero(is_timed & ~is_time).tolist()
    strata = [name.partition("[")[2] for name in unknowns.names]

    def go_together(first: int, second: int) -> bool:
        is_shared = not strata[first] or not strata[second] or len(times) <= _FEW_TIMES
        return first != second and (is_shared or strata[first] == strata[second])

    windows = []
    # In T - W < t < T + W neither is plainly a time, so each is tried as the position.
    for k in times or lengths:
        own = [Window(k, other) for other in lengths if go_together(k, other)]
        # Two times are tried in both orders, more as declared, and many only with the next.
        others = [other for other in times if go_together(k, other)]
        if len(others) > 1:
            later = [other for other in others if other > k]
            others = later if len(others) < _FEW_TIMES else later[:1]
        own += [Window(k, other, is_end=True) for other in others]
        windows += own or [Window(k)] * (len(times or lengths) <= _FEW_TIMES)
    return windows
