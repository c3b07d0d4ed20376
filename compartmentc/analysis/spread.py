"""Summarise many runs chunk by chunk, keeping count of those that failed or gave no number."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.analysis.summaries import Part, Statistics, Tally
from compartmentc.diagnostics import (
    ComputationError,
    Diagnostic,
    found_in,
    listing,
    one_of_each,
    only_warnings,
    refuse,
)

# The runs that a tally may hold at once, however many cells they have, and the numbers in them.
_HELD_RUNS, _MOST_HELD = 2048, 100_000_000
_OUTLINE = 1000


@dataclass(frozen=True)
class Losses:
    """How many runs were made, how many of them failed, and why the first of those did."""

    runs: int = 0
    failed: int = 0
    reason: Diagnostic | None = None
    # The remarks on the runs that did not fail.
    heard: tuple[Diagnostic, ...] = ()

    def __add__(self, later: "Losses") -> "Losses":
        reason = self.reason or later.reason
        heard = one_of_each(self.heard, later.heard)
        return Losses(self.runs + later.runs, self.failed + later.failed, reason, heard)

    def remarks(self, consequence: str) -> list[Diagnostic]:
        """A warning if some runs failed. If all did, that is an error."""
        warnings = list(found_in("at least one run", only_warnings(self.heard)))
        if self.reason is None:
            return warnings
        if self.failed == self.runs:
            raise ComputationError(self.reason)
        message = (
            f"{self.failed:,} of {self.runs:,} runs failed, {consequence}. "
            f"The first: {self.reason.message} ({self.reason.code})"
        )
        hint = "Runs seldom fail at random. Mend the cause, or narrow the ranges."
        return [Diagnostic("W688", message, self.reason.place, hint), *warnings]


@dataclass(frozen=True)
class Portion:
    """What a chunk sends back."""

    series: Part
    measures: Part
    losses: Losses

    @staticmethod
    def of(
        series: np.ndarray,
        measures: np.ndarray,
        failed: np.ndarray,
        reason: Diagnostic | None,
        heard: tuple[Diagnostic, ...] = (),
    ) -> "Portion":
        """`series` is [run, time, column] and `measures` is [run, column]."""
        if failed.any():
            series = np.where(failed[:, None, None], np.nan, series)
            measures = np.where(failed[:, None], np.nan, measures)
        losses = Losses(len(failed), int(failed.sum()), reason, heard)
        return Portion(Part.of(series), Part.of(measures), losses)


@dataclass(frozen=True)
class Gathered:
    series: Statistics
    measures: Statistics
    # Evenly spaced quantiles of each measure, as [level, column]: a sample to draw a histogram of.
    outlines: np.ndarray
    losses: Losses
    remarks: tuple[Diagnostic, ...]


def check_room(cells: int, runs: int) -> None:
    most = _MOST_HELD // min(max(runs, 64), _HELD_RUNS)
    if cells > most:
        message = f"each run has {cells:,} numbers to summarise; the limit is {most:,}"
        raise refuse("E690", message, hint="Ask for fewer --columns or --times.")


def gather(
    portions: Iterable[Portion], levels: Sequence[float], measure_names: Sequence[str] = ()
) -> Gathered:
    """A measure that has a name in `measure_names` draws a warning if it is ever undefined."""
    series, measures, losses = Tally(), Tally(), Losses()
    try:
        for portion in portions:
            series.add(portion.series)
            measures.add(portion.measures)
            losses += portion.losses
    finally:
        # After Ctrl-C, this is what stops the chunks that are under way.
        getattr(portions, "close", lambda: None)()

    remarks = losses.remarks("and are left out")
    over_time, overall = series.statistics(levels), measures.statistics(levels)
    finished = losses.runs - losses.failed
    lacking = dict(zip(measure_names, finished - overall.count, strict=False))
    # What no run has, such as an incidence before the first period is over, biases nothing.
    if (partly := over_time.count[over_time.count > 0]).size:
        lacking["an output, at some times,"] = finished - partly.min()
    remarks += undefined_remarks(lacking, finished, "and is summarised over the others")

    points = min(finished, _OUTLINE)
    outlines = measures.statistics(((np.arange(points) + 0.5) / points).tolist()).quantiles
    return Gathered(over_time, overall, outlines, losses, tuple(remarks))


def undefined_remarks(lacking: dict[str, int], runs: int, consequence: str) -> list[Diagnostic]:
    cases = [f"{name} in {count:,}" for name, count in lacking.items() if name and count]
    if not cases:
        return []
    message = f"a value is undefined in some of {runs:,} runs, {consequence}: {listing(cases)}"
    hint = "A condition may never come true, or a ratio may be 0/0. Say what it is to be then."
    return [Diagnostic("W689", message, hint=hint)]
