"""Search in the parameters that decide where a model switches.

In a switch time the likelihood has a kink or a jump at every row of the data, so a
climb stays near where it began. Each such parameter is therefore held at many values
while the others climb, and the search goes on from the peaks of that profile.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from compartmentc.standalone.likelihoods import Score
from compartmentc.standalone.optimiser import (
    SAME_OPTIMUM,
    Optima,
    Scorer,
    best_first,
    concatenate_optima,
    maximise,
)

_MOST_SWEEPS = 8
_HELD_ROUNDS, _FREE_ROUNDS = 10, 40
# In log-likelihood: the solver's error, and a lag that leaves an optimum of no use.
LOGLIK_NOISE, MAX_LOGLIK_GAP = 1e-5, 20.0
# Near the best value so far, in steps of the whole scan.
_CLOSE = np.array([1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1, 3 / 2, 2])


class Switch(NamedTuple):
    """The parameter's `place`, and the data's `times` if it helps to set a time.

    A smooth parameter can be scanned too, but is never held to end a climb.
    """

    place: int
    times: np.ndarray
    is_time: bool
    is_smooth: bool = False


class SwitchSearch:
    """A quicker, `rough` scorer may draw the profiles. `coarse` is for slow scorers."""

    def __init__(
        self,
        scorer: Scorer,
        rough: Scorer,
        bounds: tuple[np.ndarray, np.ndarray],
        switches: list[Switch],
        seed: int = 0,
        coarse: bool = False,
    ) -> None:
        self.scorer, self.rough, (self.low, self.high) = scorer, rough, bounds
        self.switches = [x for x in switches if self.low[x.place] < self.high[x.place]]
        places = [switch.place for switch in self.switches if not switch.is_smooth]
        self.is_switch = np.isin(np.arange(len(self.low)), places)
        nodes = int(np.clip(256 // max(len(self.switches), 1), 16, 64))
        self.nodes, self.close = (24, _CLOSE[1::2]) if coarse else (nodes, _CLOSE)
        self.peaks, self.rounds = (2, 3) if coarse else (6, _HELD_ROUNDS)
        self.coarse, self.random = coarse, np.random.default_rng(seed)

    def improved(self, start: np.ndarray, known: float = np.inf) -> Optima:
        """The best optimum that scans lead to from `start`, then others on the way.

        They stop at the `known` log-likelihood, from which they have been made before.
        """
        bounds = self.low, self.high
        found, unchanged = maximise_piecewise(self.scorer, start[None], *bounds, self.is_switch), 0
        for switch in self.switches * _MOST_SWEEPS:
            before = found.score.loglik[0]
            if unchanged == len(self.switches) or abs(before - known) < SAME_OPTIMUM:
                break
            peaks = self._peaks(switch, found.points[0])
            if self.coarse:
                near = best_first(maximise(self.rough, peaks, *bounds, rounds=8))
                peaks = near.points[:1]
            more = maximise_piecewise(self.scorer, peaks, *bounds, self.is_switch, rounds=100)
            found = best_first(concatenate_optima([found, more]))
            has_gained = found.score.loglik[0] > before + SAME_OPTIMUM
            unchanged = 0 if has_gained else unchanged + 1
        loglik = found.score.loglik
        return found.chosen(loglik >= loglik[0] - MAX_LOGLIK_GAP)

    def centred(self, optima: Optima) -> Optima:
        """Where a range of a switch fits best, as between two rows, take its middle."""
        point, top = optima.points[0].copy(), optima.score.loglik[0]
        is_flat = np.diag(optima.score.information[0]) == 0
        for k in np.flatnonzero(self.is_switch & is_flat).tolist():
            middle = (self._edge(point, k, -1) + self._edge(point, k, 1)) / 2
            point[k] = float(f"{middle:.7g}") if np.isfinite(middle) else point[k]
        score = self.scorer(point[None], np.zeros(1, dtype=int))
        if not abs(score.loglik[0] - top) < LOGLIK_NOISE:
            return optima
        first = Optima(point[None], score, optima.converged[:1])
        return concatenate_optima([first, optima.chosen(slice(1, None))])

    def _edge(self, point: np.ndarray, k: int, sign: int) -> float:
        """How far the likelihood stays the same. NaN if that is as far as the bound."""
        steps = np.append(0, (abs(point[k]) or 1.0) * 2.0 ** np.arange(-20, 12))
        values = np.clip(point[k] + sign * steps, self.low[k], self.high[k])
        for _ in range(7):
            points = _moved(point, k, values)
            loglik = self.scorer(points, np.arange(len(points))).loglik
            if not (first := np.argmax(~(np.abs(loglik - loglik[0]) < LOGLIK_NOISE))):
                return np.nan
            values = np.linspace(values[first - 1], values[first], 17)
        return float(values[0])

    def _along(self, switch: Switch, point: np.ndarray) -> np.ndarray:
        value = point[switch.place]
        low, high = self.low[switch.place], self.high[switch.place]
        nodes = _spread(switch, value, low, high, self.nodes, self.random)
        step = np.sort(np.abs(nodes - value))[:4].max() / 2
        close = step * self.close
        # The best range can be narrow. Many values are tried with the rest held too.
        fine = np.clip(value + step * np.linspace(-2, 2, 2 * self.nodes), low, high)
        tried = self.rough(_moved(point, switch.place, fine), np.arange(len(fine)))
        best = fine[tried.loglik.argmax()]
        nodes = np.hstack([nodes, value, best, value - close, value + close])
        return _moved(point, switch.place, np.unique(np.clip(nodes, low, high)))

    def _held(self, switch: Switch, starts: np.ndarray) -> Optima:
        held = np.arange(starts.shape[1]) == switch.place
        bounds = self.low, self.high
        return maximise(self.rough, starts, *bounds, rounds=self.rounds, held=held)

    def _peaks(self, switch: Switch, point: np.ndarray) -> np.ndarray:
        starts = self._along(switch, point)
        reordered = self._reordered(switch, starts[::2], point)
        found = self._held(switch, np.vstack([starts, reordered]))
        loglik, others = np.split(found.score.loglik, [len(starts)])
        beside = np.pad(loglik, 1, constant_values=-np.inf)
        is_peak = (loglik > beside[:-2] + 1e-6) & (loglik >= beside[2:] - 1e-6)
        peaks = np.flatnonzero(is_peak)
        peaks = peaks[np.argsort(-loglik[peaks], kind="stable")][: self.peaks]
        chosen = [loglik.argmax(), *peaks, *len(starts) + np.argsort(-others)[:2]]
        return found.points[list(dict.fromkeys(chosen))]

    def _reordered(
        self,
        switch: Switch,
        starts: np.ndarray,
        point: np.ndarray,
    ) -> np.ndarray:
        """The same times in other roles: one switch may sit where another belongs."""
        places = [each.place for each in self.switches if each.is_time]
        if not switch.is_time or len(places) < 2:
            return starts[:0]
        ranks = np.argsort(np.argsort(point[places]))
        reordered = starts.copy()
        for row in reordered:
            times = np.sort(row[places])[ranks]
            if (times == row[places]).all():
                other = self.random.choice([x for x in places if x != switch.place])
                row[[switch.place, other]] = row[[other, switch.place]]
            else:
                row[places] = times
        return reordered


def maximise_piecewise(
    scorer: Scorer,
    starts: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    is_switch: np.ndarray,
    *,
    rounds: int = 400,
    held: np.ndarray | None = None,
) -> Optima:
    """`maximise`, but a run that a kink or a jump halts goes on with switches held."""
    if not is_switch.any():
        return maximise(scorer, starts, low, high, rounds=rounds, held=held)
    held = np.broadcast_to(False if held is None else held, starts.shape)
    found = maximise(scorer, starts, low, high, rounds=_FREE_ROUNDS, held=held)
    singly = np.diag(is_switch)[is_switch] if 1 < is_switch.sum() <= 4 else []
    for switches in [*singly, is_switch]:
        rows = np.flatnonzero(~found.converged & np.isfinite(found.score.loglik))
        if not len(rows):
            break
        more = maximise(
            partial(_score_rows, scorer, rows),
            found.points[rows],
            low,
            high,
            rounds=rounds if switches is is_switch else _HELD_ROUNDS,
            held=held[rows] | switches,
        )
        found.points[rows], found.converged[rows] = more.points, more.converged
        for part, new in zip(found.score, more.score, strict=True):
            part[rows] = new
    return found


def _moved(point: np.ndarray, place: int, values: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(point)) == place, values[:, None], point)


def _score_rows(
    scorer: Scorer,
    rows: np.ndarray,
    points: np.ndarray,
    runs: np.ndarray,
) -> Score:
    return scorer(points, rows[runs])


def _spread(
    switch: Switch,
    value: float,
    low: float,
    high: float,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Values over the whole range: evenly, between rows, and by orders of size."""
    shares = (np.arange(count // 2) + random.random()) / (count // 2)
    size, times = abs(value) or 1.0, switch.times
    first, last = min(0.0, 3 * value), 3 * size
    between = (times[1:] + times[:-1]) / 2
    between = between[(low < between) & (between < high)]
    if len(between) > count:
        rows = (np.arange(count) + random.random()) * len(between) / count
        between = between[rows.astype(int)]
    if switch.is_time:
        # After the last row a switch has no effect.
        first, last = max(low, min(times[0], value)), min(high, times[-1])
        others = shares[:0]
        shares = shares[:: 1 + 4 * len(between) // count]
    else:
        first = low if np.isfinite(low) else first
        last = high if np.isfinite(high) else last
        others = np.copysign(size, value) * 10 ** (6 * shares - 3)
    nodes = np.hstack([first + (last - first) * shares, between, others])
    return np.unique(np.clip(nodes, low, high))
