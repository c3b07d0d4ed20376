"""`to inf`: double the length of each run until its measures no longer change."""

import numpy as np

from compartmentc.model.expressions import Call
from compartmentc.model.spec import Spec
from compartmentc.model.trees import walk

FIRST_STEPS = 128
MOST_DOUBLINGS = 24

# Agreements in a row that settle a run: fewer when its state has come to rest as well, since a
# population that grows or cycles for ever can still have measures that converge.
_WHEN_AT_REST, _WHEN_MOVING = 2, 6
_STILL = 1e-6


class Settling:
    def __init__(self, spec: Spec, runs: int, rtol: float) -> None:
        self._begin, self._recurs = spec.clock.begin, _has_recurring_stops(spec)
        self.open = np.arange(runs)
        self._rtol = 10 * rtol
        self._agreements = np.zeros(runs, dtype=int)
        self._before: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def update(
        self,
        end: float,
        measures: np.ndarray,
        states: np.ndarray,
        next_stops: np.ndarray,
        failed: np.ndarray,
    ) -> np.ndarray:
        """Take the open runs' results at double the length. Gives their agreements in a row."""
        has_stop = np.isfinite(next_stops)
        # A run waits for what is still scheduled, unless that is just the next of an endless row.
        waiting = has_stop & ~(self._recurs & (next_stops - end < (end - self._begin) / 2))
        largest = np.abs(measures)
        if self._before is not None:
            old_measures, old_states, largest_before = self._before
            largest = np.fmax(largest, largest_before)
            with np.errstate(invalid="ignore"):
                change = np.abs(measures - old_measures)
            is_close = change <= self._rtol * np.abs(measures) + 1e-14 * largest + 1e-25
            is_same = (measures == old_measures) | (np.isnan(measures) & np.isnan(old_measures))
            agrees = (is_close | is_same).all(axis=1) & ~waiting
            self._agreements = np.where(agrees, self._agreements + 1, 0)
            is_resting = _at_rest(old_states, states) & ~has_stop
            needed = np.where(is_resting, _WHEN_AT_REST, _WHEN_MOVING)
            failed = failed | (self._agreements >= needed)

        keep, agreements = ~failed, self._agreements
        self.open, self._agreements = self.open[keep], self._agreements[keep]
        self._before = measures[keep], states[keep], largest[keep]
        return agreements


def _has_recurring_stops(spec: Spec) -> bool:
    clauses = [clause for each in spec.quantities.values() for clause in each.clauses]
    clauses += [clause for variable in spec.variables for clause in variable.slopes]
    calls = (node for clause in clauses for node in walk(clause.value) if isinstance(node, Call))
    return any(transfer.period for transfer in spec.transfers) or any(
        call.function in ("floor", "ceil", "mod") for call in calls
    )


def _at_rest(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """A tiny count that is growing may yet become an epidemic."""
    size = np.abs(after).max(axis=1, keepdims=True, initial=0)
    is_still = np.abs(after - before) <= _STILL * np.maximum(size, 1e-14)
    is_growing = np.abs(after) > np.abs(before) * (1 + _STILL) + 1e-25
    return (is_still & ~is_growing).all(axis=1)
