"""Fit a generated model to data by maximum likelihood, within bounds."""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from compartmentc.standalone.data_reading import DataSeries, data_warnings
from compartmentc.standalone.description import ModelInfo, Values
from compartmentc.standalone.driver import Integrator
from compartmentc.standalone.likelihoods import Score, total_score
from compartmentc.standalone.optimiser import (
    Optima,
    best_first,
    concatenate_optima,
    is_confirmed,
    maximise,
)
from compartmentc.standalone.switch_search import Switch, SwitchSearch

# MERGED
# Standard errors and Wald intervals from the information matrix.

# Below this, an eigenvalue of the scaled information is the solver's error.
SINGULAR_EIGENVALUE = 1e-11


def principal_directions(
    information: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scale that makes the diagonal 1, then the eigenvalues and eigenvectors."""
    scale = np.sqrt(np.diag(information))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(information / scale[:, None] / scale)
    return scale, values, vectors


def standard_errors(information: np.ndarray, points: int | None = None) -> np.ndarray:
    """Infinite for a parameter that the data do not determine.

    If an sd was left out, give the number of data `points`: the variance is then
    divided by the degrees of freedom, as in least squares.
    """
    count = len(information)
    if points is not None and points <= count:
        return np.full(count, np.inf)
    scale, values, vectors = principal_directions(information)
    flat = values < SINGULAR_EIGENVALUE
    variances = (vectors[:, ~flat] ** 2 / values[~flat]).sum(axis=1)
    if points is not None:
        variances *= points / (points - count)
    is_lost = (vectors[:, flat] ** 2).sum(axis=1) > 1e-8
    return np.where(is_lost, np.inf, np.sqrt(variances) / scale)


def wald_intervals(
    estimates: np.ndarray,
    errors: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    points: int | None = None,
    logarithmic: np.ndarray | bool = False,
) -> np.ndarray:
    """95% intervals as [parameter, 2], cut at the bounds; with `points`, Student's.

    `logarithmic` marks those, such as an sd, that are symmetric in the logarithm.
    """
    freedom = None if points is None else max(points - len(estimates), 1)
    quantile = ndtri(0.975) if freedom is None else stdtrit(freedom, 0.975)
    reach = np.outer([-1, 1], quantile * errors)
    with np.errstate(all="ignore"):
        by_ratio = estimates * np.exp(reach / estimates)
    ends = np.where(logarithmic & (estimates > 0), by_ratio, estimates + reach)
    return np.clip(ends, low, high).T


# MERGED

# Starts are climbed a few at a time, until two have reached the best fit.
CANDIDATES, CLIMBS, MOST_CLIMBS = 24, 3, 12


@dataclass(frozen=True)
class Fit:
    """Estimates, standard errors and 95% intervals by name, in the declared units."""

    estimates: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    loglik: float
    sse: float
    warnings: list[str]

    def summary(self) -> str:
        width = max(9, *map(len, self.estimates))
        lines = [f"{'parameter':<{width}}      estimate    std. error  95% interval"]
        for name, estimate in self.estimates.items():
            error, (low, high) = self.standard_errors[name], self.intervals[name]
            numbers = f"{estimate:14.7g}{error:14.4g}  {low:.5g} to {high:.5g}"
            lines.append(f"{name:<{width}}{numbers}")
        lines += ["", f"log-likelihood {self.loglik:.7g}, SSE {self.sse:.7g}"]
        return "\n".join(lines + [f"Warning: {text}" for text in self.warnings])


class Likelihood:
    """The likelihood of some data, as a function of the free parameters."""

    def __init__(
        self,
        kind: type[Integrator],
        model: ModelInfo,
        data: list[DataSeries],
        params: Mapping | None,
        free: Iterable[str] | str,
    ) -> None:
        self.kind, self.model, self.data = kind, model, data
        self.params = {} if params is None else dict(params)
        self.times = np.unique(np.concatenate([series.times for series in data]))
        self.free: dict[str, tuple[str, tuple]] = {}
        for text in [free] if isinstance(free, str) else free:
            name, place = model.find(text, model.settable)
            for each, found in model.elements({name: model.settable[name]}).items():
                if found[1][: len(place)] == place:
                    self.free[each] = found
        bounds = dict.fromkeys(model.compartments, (0.0, np.inf)) | model.bounds
        limits = [bounds.get(name, (-np.inf, np.inf)) for name, _ in self.free.values()]
        self.low, self.high = np.array(limits, dtype=float).reshape(-1, 2).T

    def score(
        self,
        params: Mapping,
        by: Iterable[str],
        rtol: float | None = None,
    ) -> tuple[Score, float]:
        """The log-likelihood with its exact gradient, and the sum of squares."""
        series, states, changes = None, None, []
        runs = [self.kind(self.model, params, name) for name in by]
        # What the states never feel, such as a reporting rate, needs no run of its own.
        unfelt = [run for run in runs if run.by_element[0] in self.model.only_reported]
        for run in sorted(runs, key=unfelt.__contains__):
            if states is None or run not in unfelt:
                states = run.states_at(self.times, rtol)
            else:
                states[:, run.size :] = 0.0
            series, change = run.report(self.times, states)
            changes.append((runs.index(run), change))
        if series is None:
            run = self.kind(self.model, params)
            (series,) = run.report(self.times, run.states_at(self.times, rtol))

        scores, sse = [], 0.0
        for each in self.data:
            family, names = each.observed.family, each.observed.arguments
            index = (np.searchsorted(self.times, each.times), *each.place)
            arguments = [series[name][index][None] for name in names]
            slopes = np.zeros((len(names), 1, len(runs), len(each.times)))
            for k, change in changes:
                slopes[:, 0, k] = [change[name][index] for name in names]
            scores.append(family.score(each.values, arguments, list(slopes)))
            sse += np.sum((each.values - family.curve(arguments)) ** 2)
        return total_score(scores), float(sse)

    def at(self, point: np.ndarray) -> Values:
        return self.params | dict(zip(self.free, point, strict=True))

    def scores(self, points: np.ndarray, by: Iterable[str], rtol: Any = None) -> Score:
        """Where the model cannot be run, the likelihood is zero."""
        found, count = [], len(list(by))
        for point in points:
            try:
                found.append(self.score(self.at(point), by, rtol)[0])
            except (ValueError, RuntimeError):
                nothing = np.zeros((1, count, count))
                found.append(Score(np.array([-np.inf]), nothing.sum(axis=1), nothing))
        return Score(*map(np.concatenate, zip(*found, strict=True)))

    def scorer(self, points: np.ndarray, _: np.ndarray) -> Score:
        return self.scores(points, self.free)

    def starts(self) -> np.ndarray:
        """The model's own values, then the likeliest of some seeded others."""
        low, high = self.low, self.high
        width = np.where(np.isfinite(high - low), high - low, np.nan)
        middle = np.where(width >= 0, low + width / 2, np.clip(1.0, low + 1, high - 1))
        fallback = {x: middle[k] for k, (x, _) in enumerate(self.free.values())}
        settings = self.kind(self.model, self.params, fallback=fallback).settings
        guess = np.array([settings[name][place] for name, place in self.free.values()])

        random, shape = np.random.default_rng(0), (CANDIDATES, len(guess))
        around = np.where(guess == 0, middle, guess) * random.lognormal(0, 1, shape)
        is_outside = (around < low) | (around > high)
        is_even = (width >= 0) & (is_outside | (random.random(shape) < 0.3))
        others = np.where(is_even, low + width * random.random(shape), around)
        candidates = np.clip(np.vstack([guess, others]), low, high)
        order = 1 + np.argsort(-self.scores(candidates[1:], ()).loglik, kind="stable")
        return candidates[[0, *order[: MOST_CLIMBS - 1]]]

    def climb(self, starts: np.ndarray, known: float) -> Optima:
        """Where each start ends. `known` is the best log-likelihood so far."""
        return maximise(self.scorer, starts, self.low, self.high, competing=True)

    def search(self) -> Optima:
        first, *others = np.split(self.starts(), MOST_CLIMBS // CLIMBS)
        ends = best_first(self.climb(first, np.inf))
        for starts in others:
            if is_confirmed(ends):
                break
            ends = best_first(concatenate_optima([ends, self.climb(starts, ends.score.loglik[0])]))
        return ends

    def doubts_about(self, optima: Optima) -> list[str]:
        if not optima.converged[0]:
            return ["the search did not converge."]
        if not is_confirmed(optima):
            return ["only one start reached this fit: there may be a better."]
        return []

    def why_no_error(self, name: str, information: float) -> str:
        return f"the data do not determine {name}."

    def fit(self) -> Fit:
        if not self.free:
            raise ValueError("nothing is marked to be estimated: name it in free")
        model, names, low, high = self.model, list(self.free), self.low, self.high
        optima = self.search()
        best = optima.points[0]
        # If no run succeeded, this one says why.
        score, sse = self.score(self.at(best), names)
        if not np.isfinite(score.loglik[0]):
            raise RuntimeError("no values were found under which the data are possible")

        laws = [series.observed for series in self.data]
        has_no_sd = any(x.family.omits_sd(x.arguments) for x in laws)
        points = sum(len(series.values) for series in self.data) if has_no_sd else None
        errors = standard_errors(score.information[0], points)
        spreads = np.array([name in model.spreads for name, _ in self.free.values()])
        intervals = wald_intervals(best, errors, low, high, points, spreads)

        cautions = self.doubts_about(optima)
        for k, name in enumerate(names):
            if best[k] in (low[k], high[k]):
                side = "lower" if best[k] == low[k] else "upper"
                cautions.append(
                    f"{name} sits on its {side} bound, {best[k]:g}. The bound sets "
                    "this estimate, not the data, and the standard errors are only a "
                    "guide."
                )
            elif np.isinf(errors[k]):
                cautions.append(self.why_no_error(name, score.information[0, k, k]))
        for caution in cautions:
            warnings.warn(caution, stacklevel=3)

        def named(values: Iterable) -> Values:
            return dict(zip(names, values, strict=True))

        spans = named(map(tuple, intervals.tolist()))
        found = named(best.tolist()), named(errors.tolist()), spans
        cautions += data_warnings(self.data)
        return Fit(*found, float(score.loglik[0]), sse, cautions)


def fit_from_command_line(fit: Callable[..., Fit]) -> None:
    parser = argparse.ArgumentParser(description="Fit the model to a CSV file.")
    pairs: Any = {"action": "append", "default": [], "metavar": "NAME=VALUE"}
    parser.add_argument("data", help="the CSV file")
    parser.add_argument("--set", **pairs, help="a parameter's value or first guess")
    parser.add_argument("--column", **pairs, help="the column for an observed name")
    parser.add_argument("--free", nargs="+", metavar="NAME", help="what to estimate")
    parser.add_argument("--time-column", metavar="NAME")
    parser.add_argument("--dated", choices=["start", "end"], help="of a row's period")
    options = parser.parse_args()
    params = dict(pair.partition("=")[::2] for pair in options.set)
    columns = dict(pair.partition("=")[::2] for pair in options.column)
    layout = {"column": columns, "time_column": options.time_column}
    layout["dated"] = options.dated
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            print(fit(options.data, params, free=options.free, **layout).summary())
    except (ValueError, OSError, RuntimeError) as error:
        parser.exit(1 if isinstance(error, RuntimeError) else 2, f"error: {error}\n")


# MERGED
# Fit a generated model that has switches.


class SwitchingLikelihood(Likelihood):
    """The best of each few climbs goes on by scans along the switches."""

    def roughly(self, points: np.ndarray, _: np.ndarray) -> Score:
        return self.scores(points, self.free, rtol=1e-5)

    @functools.cached_property
    def scan(self) -> SwitchSearch:
        times, switches = np.union1d(self.model.time[0], self.times), []
        for k, (name, _) in enumerate(self.free.values()):
            if role := self.model.switches.get(name):
                rows = times[:0] if role == "level" else times
                switches.append(Switch(k, rows, role == "time"))
        bounds = self.low, self.high
        return SwitchSearch(self.scorer, self.roughly, bounds, switches, coarse=True)

    def climb(self, starts: np.ndarray, known: float) -> Optima:
        if not self.scan.switches:
            return super().climb(starts, known)
        near = maximise(self.roughly, starts, self.low, self.high, rounds=20).points
        best = self.scores(near, ()).loglik.argmax()
        return self.scan.improved(near[best], known).chosen(slice(1))

    def search(self) -> Optima:
        return self.scan.centred(super().search())

    def doubts_about(self, optima: Optima) -> list[str]:
        doubts = super().doubts_about(optima)
        if len(self.scan.switches) > 1:
            doubts.append(
                "the switches were scanned one at a time, which can miss the best fit. "
                "'compartmentc fit' searches harder."
            )
        return doubts

    def why_no_error(self, name: str, information: float) -> str:
        if information or self.free[name][0] not in self.model.switches:
            return super().why_no_error(name, information)
        return (
            f"the likelihood changes in steps with {name}, if at all, so it has no "
            "standard error, and the other intervals take it as known."
        )
