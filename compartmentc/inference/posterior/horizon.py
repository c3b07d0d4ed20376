"""Which rows a forecast may see, and the times that it is made for."""

from dataclasses import replace
from typing import Any

import numpy as np

from compartmentc.diagnostics import refuse
from compartmentc.engine.times import end_of_run, reporting_times
from compartmentc.inference.data import ObservedSeries
from compartmentc.inference.problem import Problem

_MOST_ROWS = 100_000
_ROUNDING = 1e-6


def data_times(problem: Problem) -> np.ndarray:
    return np.unique(np.concatenate([each.times for each in problem.dataset.series]))


def hold_out(problem: Problem, count: int) -> tuple[Problem, list[ObservedSeries]]:
    """The problem without the last `count` times, and what each series has lost."""
    times, every = data_times(problem), problem.dataset.series
    if count >= len(times):
        message = f"{count} times cannot be held out of the {len(times)} in the data"
        raise refuse("E492", message, hint="Leave some to fit.")
    last = times[-count - 1]
    for each in every:
        if each.times[0] > last:
            message = f"holding out {count} times leaves no value of {each.name} to fit"
            raise refuse("E492", message, each.place(0), "Hold out fewer.")
    known = tuple(_part(each, each.times <= last) for each in every)
    held = [_part(each, each.times > last) for each in every]
    return replace(problem, dataset=replace(problem.dataset, series=known)), held


def forecast_times(problem: Problem, until: Any, times: Any, is_scored: bool) -> np.ndarray:
    """The data's times, then more at their spacing, or at the model's step if they have none."""
    spec, seen = problem.spec, data_times(problem)
    if times is not None:
        wanted = reporting_times(spec, until, times)
        _check_rows(problem, len(wanted))
        if wanted[0] < seen[0]:
            raise _too_early(problem, wanted[0], "begin", seen[0])
        return wanted

    end = seen[-1] if is_scored and until is None else end_of_run(spec, until)
    if end < seen[-1] - _ROUNDING:
        raise _too_early(problem, end, "end", seen[-1])
    gaps = np.diff(seen)
    gap = gaps.min() if len(gaps) else spec.clock.step
    if np.abs(gaps / gap - np.round(gaps / gap)).max(initial=0) > _ROUNDING:
        gap = spec.clock.step
    ahead = np.ceil((end - seen[-1]) / gap - _ROUNDING)
    _check_rows(problem, len(seen) + ahead)
    later = np.round(seen[-1] + gap * np.arange(1, ahead), 10)
    return np.concatenate([seen, later, [end] if ahead > 0 else []])


def _part(series: ObservedSeries, which: np.ndarray) -> ObservedSeries:
    return replace(
        series, times=series.times[which], values=series.values[which], rows=series.rows[which]
    )


def _check_rows(problem: Problem, times: float) -> None:
    if (rows := times * len(problem.dataset.series)) > _MOST_ROWS:
        message = f"the forecast would have {rows:,.0f} rows; the limit is {_MOST_ROWS:,}"
        raise refuse("E493", message, hint="End it sooner with --until, or choose --times.")


def _too_early(problem: Problem, time: float, verb: str, edge: float) -> Exception:
    describe = problem.spec.clock.describe
    message = f"{describe(time)} is before the data {verb}, at {describe(edge)}"
    hint = "Give a later time. To forecast the last rows from the earlier ones, use --holdout."
    return refuse("E493", message, hint=hint)
