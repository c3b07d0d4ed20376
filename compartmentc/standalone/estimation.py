"""Fit a generated model to data by maximum likelihood, within bounds."""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.standalone.data_reading import DataSeries, data_warnings
from compartmentc.standalone.description import ModelInfo, Values
from compartmentc.standalone.driver import Integrator
from compartmentc.standalone.likelihoods import Score, total_score
from compartmentc.standalone.optimiser import (
    Optima,
    best_first,
    concatenate_scores,
    is_confirmed,
    maximise,
)
from compartmentc.standalone.switch_search import Switch, SwitchSearch
from compartmentc.standalone.wald import standard_errors, wald_intervals

# Starts are optimised a batch at a time, until two have reached the best fit.
_CANDIDATES, _BATCH_OF_STARTS, _MAX_STARTS = 24, 3, 12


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


class Estimator:
    """The likelihood of some data, and its multistart maximisation."""

    def __init__(
        self,
        integrator: type[Integrator],
        model: ModelInfo,
        data: list[DataSeries],
        params: Mapping | None,
        free: Iterable[str] | str,
    ) -> None:
        self.integrator, self.model, self.data = integrator, model, data
        self.params = {} if params is None else dict(params)
        self.times = np.unique(np.concatenate([series.times for series in data]))
        self.free: dict[str, tuple[str, tuple]] = {}
        for text in [free] if isinstance(free, str) else free:
            name, index = model.find(text, model.settable)
            for label, element in model.elements({name: model.settable[name]}).items():
                if element[1][: len(index)] == index:
                    self.free[label] = element
        bounds = dict.fromkeys(model.compartments, (0.0, np.inf)) | model.bounds
        limits = [bounds.get(name, (-np.inf, np.inf)) for name, _ in self.free.values()]
        self.low, self.high = np.array(limits, dtype=float).reshape(-1, 2).T

    def score(
        self, params: Mapping, by: Iterable[str], rtol: float | None = None
    ) -> tuple[Score, list[list[np.ndarray]]]:
        """The score by forward sensitivities, and the arguments for each series."""
        outputs, states, tangents = None, None, []
        runs = [self.integrator(self.model, params, name) for name in by]
        # What does not affect the states, such as a reporting rate, needs no solve.
        passive = [run for run in runs if run.by_element[0] in self.model.only_reported]
        for run in sorted(runs, key=passive.__contains__):
            if states is None or run not in passive:
                states = run.states_at(self.times, rtol)
            else:
                states[:, run.size :] = 0.0
            outputs, tangent = run.report(self.times, states)
            tangents.append((runs.index(run), tangent))
        if outputs is None:
            run = self.integrator(self.model, params)
            (outputs,) = run.report(self.times, run.states_at(self.times, rtol))

        scores, arguments = [], []
        for series in self.data:
            family, names = series.observed.family, series.observed.arguments
            index = (np.searchsorted(self.times, series.times), *series.index)
            arguments.append([outputs[name][index][None] for name in names])
            jacobians = np.zeros((len(names), 1, len(runs), len(series.times)))
            for k, tangent in tangents:
                jacobians[:, 0, k] = [tangent[name][index] for name in names]
            scores.append(family.score(series.values, arguments[-1], list(jacobians)))
        return total_score(scores), arguments

    def params_at(self, point: np.ndarray) -> Values:
        return self.params | dict(zip(self.free, point, strict=True))

    def scores(self, points: np.ndarray, by: Iterable[str], rtol: Any = None) -> Score:
        """Where the model cannot be run, the likelihood is zero."""
        scores, count = [], len(list(by))
        for point in points:
            try:
                scores.append(self.score(self.params_at(point), by, rtol)[0])
            except (ValueError, RuntimeError):
                zeros = np.zeros((1, count, count))
                scores.append(Score(np.array([-np.inf]), zeros.sum(axis=1), zeros))
        return concatenate_scores(scores)

    def scorer(self, points: np.ndarray, _: np.ndarray) -> Score:
        return self.scores(points, self.free)

    def starts(self) -> np.ndarray:
        """The model's own values, then the likeliest of some seeded others."""
        low, high = self.low, self.high
        width = np.where(np.isfinite(high - low), high - low, np.nan)
        middle = np.where(width >= 0, low + width / 2, np.clip(1.0, low + 1, high - 1))
        fallback = {x: middle[k] for k, (x, _) in enumerate(self.free.values())}
        settings = self.integrator(self.model, self.params, fallback=fallback).settings
        guess = np.array([settings[name][index] for name, index in self.free.values()])

        rng, shape = np.random.default_rng(0), (_CANDIDATES, len(guess))
        around = np.where(guess == 0, middle, guess) * rng.lognormal(0, 1, shape)
        is_outside = (around < low) | (around > high)
        is_uniform = (width >= 0) & (is_outside | (rng.random(shape) < 0.3))
        others = np.where(is_uniform, low + width * rng.random(shape), around)
        candidates = np.clip(np.vstack([guess, others]), low, high)
        order = 1 + np.argsort(-self.scores(candidates[1:], ()).loglik, kind="stable")
        return candidates[[0, *order[: _MAX_STARTS - 1]]]

    def optimise(self, starts: np.ndarray, known: float) -> Optima:
        """Where each start ends. `known` is the best log-likelihood so far."""
        return maximise(self.scorer, starts, self.low, self.high, prune=True)

    def search(self) -> Optima:
        first, *others = np.split(self.starts(), _MAX_STARTS // _BATCH_OF_STARTS)
        ends = best_first(self.optimise(first, np.inf))
        for starts in others:
            if is_confirmed(ends):
                break
            ends = best_first(ends, self.optimise(starts, ends.score.loglik[0]))
        return ends

    def search_warnings(self, optima: Optima) -> list[str]:
        if not optima.converged[0]:
            return ["the search did not converge."]
        if not is_confirmed(optima):
            return ["only one start reached this fit: there may be a better."]
        return []

    def undetermined_warning(self, name: str, information: float) -> str:
        return f"the data do not determine {name}."

    def fit(self) -> Fit:
        if not self.free:
            raise ValueError("nothing is marked to be estimated: name it in free")
        model, names, low, high = self.model, list(self.free), self.low, self.high
        optima = self.search()
        best = optima.points[0]
        # If no run succeeded, this one says why.
        score, by_series = self.score(self.params_at(best), names)
        if not np.isfinite(score.loglik[0]):
            raise RuntimeError("no values were found under which the data are possible")

        messages, sse, df = self.search_warnings(optima), 0.0, None
        for series, arguments in zip(self.data, by_series, strict=True):
            family = series.observed.family
            sse += np.sum((series.values - family.curve(arguments)) ** 2)
            if family.omits_sd(arguments):
                df = sum(len(x.values) for x in self.data) - len(names)
            if reason := family.degeneracy(series.values, arguments):
                messages.append(f"the fit of {series.name} is degenerate: {reason}.")
        information = score.information[0]
        errors = standard_errors(information, df)
        is_log = np.array([x in model.dispersions for x, _ in self.free.values()])
        intervals = wald_intervals(best, errors, low, high, df, is_log)

        for k, name in enumerate(names):
            if best[k] in (low[k], high[k]):
                side = "lower" if best[k] == low[k] else "upper"
                messages.append(
                    f"{name} sits on its {side} bound, {best[k]:g}. The bound sets "
                    "this estimate, not the data, and the standard errors are only a "
                    "guide."
                )
            elif np.isinf(errors[k]):
                messages.append(self.undetermined_warning(name, information[k, k]))
        for message in messages:
            warnings.warn(message, stacklevel=3)
        return Fit(
            dict(zip(names, best.tolist(), strict=True)),
            dict(zip(names, errors.tolist(), strict=True)),
            dict(zip(names, map(tuple, intervals.tolist()), strict=True)),
            float(score.loglik[0]),
            float(sse),
            messages + data_warnings(self.data),
        )


class SwitchingEstimator(Estimator):
    """The best of each batch of starts is improved by scans along the switches."""

    def rough_scorer(self, points: np.ndarray, _: np.ndarray) -> Score:
        return self.scores(points, self.free, rtol=1e-5)

    @functools.cached_property
    def scan(self) -> SwitchSearch:
        times, switches = np.union1d(self.model.time[0], self.times), []
        for k, (name, _) in enumerate(self.free.values()):
            if role := self.model.switches.get(name):
                rows = times[:0] if role == "level" else times
                switches.append(Switch(k, rows, role == "time"))
        scorers, bounds = (self.scorer, self.rough_scorer), (self.low, self.high)
        return SwitchSearch(*scorers, bounds, switches, coarse=True)

    def optimise(self, starts: np.ndarray, known: float) -> Optima:
        if not self.scan.switches:
            return super().optimise(starts, known)
        near = maximise(self.rough_scorer, starts, self.low, self.high, max_iter=20)
        best = self.scores(near.points, ()).loglik.argmax()
        return self.scan.improve(near.points[best], known).take(slice(1))

    def search(self) -> Optima:
        return self.scan.centre(super().search())

    def search_warnings(self, optima: Optima) -> list[str]:
        messages = super().search_warnings(optima)
        if len(self.scan.switches) > 1:
            messages.append(
                "the switches were scanned one at a time, which can miss the best fit. "
                "'compartmentc fit' searches harder."
            )
        return messages

    def undetermined_warning(self, name: str, information: float) -> str:
        if information or self.free[name][0] not in self.model.switches:
            return super().undetermined_warning(name, information)
        return (
            f"the likelihood changes in steps with {name}, if at all, so it has no "
            "standard error, and the other intervals take it as known."
        )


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
