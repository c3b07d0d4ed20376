"""Fits and refits, against SciPy's least_squares over odeint."""

import os
import timeit
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas
from scipy.integrate import odeint
from scipy.optimize import least_squares

import compartmentc as cc
from benchmarks.timing import TOLERANCES, US, WANTED_ERROR, Table, best_times, duration
from compartmentc.inference import multistart

METHODS = "trf", "dogbox"
REFITS, FACTOR = 10_000, (1, 1.33)
# SciPy fits one data set after another, so a sample of them gives its rate.
SAMPLE = 100
TIGHTEST = 1e-13

SCHOOL = """
time 0 to 14 unit day
param beta = 1 in 0 to 5
param gamma = 0.5 in 0 to 5
init S = 762
init I = 1
S -> I : beta*S*I/763
I -> R : gamma*I
observe in_bed ~ normal(I)
fit beta, gamma
"""


@dataclass(frozen=True)
class ByHand:
    """An SIR fit as it is usually written. `times` begins with the start."""

    start: tuple[float, float]
    times: np.ndarray
    bounds: tuple[Sequence[float], Sequence[float]]

    def curve(self, p: np.ndarray, rows: int, tolerance: float) -> np.ndarray:
        size = sum(self.start)

        def slopes(y: np.ndarray, _: float, beta: float, gamma: float) -> tuple[float, float]:
            infections = beta * y[0] * y[1] / size
            return -infections, infections - gamma * y[1]

        options = {"rtol": tolerance, "atol": tolerance * self.start[1]}
        return odeint(slopes, self.start, self.times, tuple(p), **options)[-rows:, 1]

    def fit(self, data: np.ndarray, guess: np.ndarray, method: str, tolerance: float) -> Any:
        """The residuals are scaled, or the test of the gradient would stop a fit to shares."""
        size = data.max()
        return least_squares(
            lambda p: (self.curve(p, len(data), tolerance) - data) / size,
            guess,
            bounds=self.bounds,
            method=method,
            ftol=tolerance,
            xtol=tolerance,
            gtol=tolerance,
        )

    def squares(self, data: np.ndarray, points: np.ndarray) -> np.ndarray:
        curves = [self.curve(p, data.shape[1], TIGHTEST) for p in points]
        return np.sum((curves - data) ** 2, axis=1)


def run() -> list[Table]:
    warnings.simplefilter("ignore")
    folder = os.environ.get("COMPARTMENTC_OUTSIDE_DATA")
    if folder and (school := Path(folder) / "boarding_school_1978.csv").exists():
        return [_russia(), *_school(pandas.read_csv(school)["in_bed"].to_numpy(float))]
    skipped = Table("The boarding school", ["Skipped"])
    skipped.rows.append(["COMPARTMENTC_OUTSIDE_DATA has no boarding_school_1978.csv"])
    return [_russia(), skipped]


def _russia() -> Table:
    data = resources.files("compartmentc.models") / "russia_hiv_2008_2017.csv"
    fit = cc.load("hiv_russia").fit(str(data))
    infected = 436450 / 143e6
    peer = ByHand((1 - infected, infected), np.arange(10.0), ([0.1, 0.05], [3, 1]))
    table = _refit_race("The Russian series", fit, peer, FACTOR, least=30)

    with_all = {
        "With two measures and bands over 100 years": ["peak_size", "peak_year"],
        "With R0 as well, which is the default": None,
    }
    for what, measures in with_all.items():
        call = partial(fit.refit, REFITS, factor=FACTOR, seed=1, threads=1, measures=measures)
        table.remarks.append(f"{what}: {duration(min(timeit.repeat(call, number=1, repeat=2)))}")
    return table


def _school(in_bed: np.ndarray) -> list[Table]:
    model, days = cc.parse(SCHOOL), np.arange(15.0)
    data = pandas.DataFrame({"t": days[1:], "in_bed": in_bed})
    peer = ByHand((762, 1), days, ([0, 0], [5, 5]))

    tables, seconds = [], []
    for title, count in (("one start", 1), ("32 starts, which is the default", 32)):
        with mock.patch.object(multistart, "maximise", wraps=multistart.maximise) as spy:
            model.fit(data, starts=count)
        starts = spy.call_args.args[1]

        def ours(count: int = count) -> np.ndarray:
            return np.array([list(model.fit(data, starts=count).estimates.values())])

        def theirs(method: str, tolerance: float, starts: np.ndarray = starts) -> np.ndarray:
            found = [peer.fit(in_bed, start, method, tolerance) for start in starts]
            return min(found, key=lambda each: each.cost).x[None]

        squares = partial(peer.squares, in_bed[None])
        table, our_time, their_time = _race(f"The boarding school, {title}", ours, theirs, squares)
        table.judge("Against SciPy from the same starts", their_time / our_time, least=10)
        tables.append(table)
        seconds.append((our_time, their_time))

    ratio = seconds[1][0] / seconds[0][1]
    tables[1].remarks.append(f"Our 32 starts take {ratio:.3g} times as long as SciPy's one")
    return [*tables, _refit_race("The boarding school", model.fit(data), peer, None, least=10)]


def _refit_race(title: str, fit: cc.Fit, peer: ByHand, factor: Any, least: float) -> Table:
    refit = partial(fit.refit, REFITS, factor=factor, seed=1, threads=1, measures=[], columns=[])
    refits = refit()
    if refits.failed_runs:
        raise RuntimeError(f"{refits.failed_runs} refits failed")
    (data,) = (values[:SAMPLE] for values in refits.data().values())
    guess = np.array(list(fit.estimates.values()))

    table, our_time, their_time = _race(
        f"{title}, {REFITS:,} refits: time for each",
        lambda: refit().draws.to_numpy()[:SAMPLE],
        lambda method, tolerance: np.array([peer.fit(y, guess, method, tolerance).x for y in data]),
        partial(peer.squares, data),
        (REFITS, SAMPLE),
    )
    table.judge("Against SciPy", their_time / our_time, least=least)
    return table


def _race(
    title: str,
    ours: Callable[[], np.ndarray],
    theirs: Callable[[str, float], np.ndarray],
    squares: Callable[[np.ndarray], np.ndarray],
    counts: tuple[int, int] = (1, 1),
) -> tuple[Table, float, float]:
    """The table, our time and SciPy's best. An error is an excess over the least sum of squares."""
    least = np.minimum(squares(ours()), squares(theirs("trf", 1e-10)))

    def error_of(points: np.ndarray) -> float:
        return float(np.max(squares(points) / least - 1))

    calls = {US: ours}
    errors, tolerances = {US: error_of(ours())}, {US: "fixed"}
    for method in METHODS:
        name = f"SciPy, {method}"
        for tolerance in TOLERANCES:
            calls[name] = partial(theirs, method, tolerance)
            errors[name], tolerances[name] = error_of(calls[name]()), f"{tolerance:.0e}"
            if errors[name] <= WANTED_ERROR:
                break

    times = {name: each / counts[name != US] for name, each in best_times(calls).items()}
    table = Table(title, ["Fitter", "Time", "Times ours", "Error", "Tolerance"])
    for name in sorted(times, key=times.__getitem__):
        numbers = f"{times[name] / times[US]:,.1f}", f"{errors[name]:.1e}", tolerances[name]
        table.rows.append([name, duration(times[name]), *numbers])
    return table, times[US], min(each for name, each in times.items() if name != US)
