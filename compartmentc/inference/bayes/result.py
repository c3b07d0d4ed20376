"""A posterior, as the user gets it."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.arguments import (
    Names,
    name_list,
    quantile_levels,
    resolve_seed,
    run_count,
    wrong_type,
)
from compartmentc.diagnostics import (
    Diagnostic,
    brief_lines,
    listing,
    only_warnings,
    refuse,
    suggest,
)
from compartmentc.diagnostics.emit import announce
from compartmentc.inference.bayes.predict import Forecaster, forecast_times, hold_out
from compartmentc.inference.bayes.sampling import (
    Derived,
    Sample,
    sample_likelihood,
    sample_posterior,
)
from compartmentc.inference.bayes.target import FlatPrior
from compartmentc.inference.data import ObservedSeries
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.result import FitResult
from compartmentc.results.base import ShownAsTable
from compartmentc.results.table import Column, OutputTable, dates_of, finite_or_none, text_table

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_STATISTICS = ("mean", "sd", "q2.5", "q50", "q97.5")
_CHECKS = ("rhat", "ess_bulk", "ess_tail")


class Posterior(ShownAsTable):
    """`posterior[name]` has the draws of a parameter, of R0 or of a measure."""

    seed: int
    converged: bool
    priors: dict[str, str]
    warnings: tuple[Diagnostic, ...]
    notes: tuple[Diagnostic, ...]

    def __init__(self, sample: Sample, derived: Derived, draws: int) -> None:
        self._sample, self._names = sample, sample.problem.unknowns.names
        points = sample.thinned(draws)
        values, remarks = derived.at(points)
        self._values = dict(zip(self._names, points.T, strict=True)) | values
        for column in self._values.values():
            column.flags.writeable = False

        self.seed = sample.seed
        self.converged = all(each.is_good for each in sample.convergence)
        self.priors = dict(zip(self._names, map(str, sample.beliefs), strict=True))
        self.warnings = tuple(x for x in (*sample.remarks, *remarks) if x.severity == "warning")
        self.notes = tuple(x for x in sample.remarks if x.severity == "note")

    def __getitem__(self, name: str) -> np.ndarray:
        if not isinstance(name, str) or name not in self._values:
            hint = suggest(str(name), self._values, f"It has {listing(self._values)}.")
            raise refuse("E489", f"the posterior has no '{name}'", hint=hint)
        return self._values[name]

    def __repr__(self) -> str:
        return (
            f"<Posterior of {listing(self._values)}{'' if self.converged else '; not converged'}>"
        )

    @property
    def draws(self) -> "pandas.DataFrame":
        """A column for each parameter, as `model.ensemble` and `model.measure` take them."""
        return draws_table(self).to_frame()[list(self._names)]

    def summary(self, *, warnings: bool = True) -> str:
        """What was sampled, the table of `to_frame`, and the notes and warnings."""
        _, ensembles, walkers, _ = self._sample.chain.shape
        lines = [
            f"{ensembles} ensembles of {walkers} walkers, {self._sample.steps:,} steps after "
            f"warm-up, with seed {self.seed}",
            *(f"  {name} ~ {prior}" for name, prior in self.priors.items()),
            "",
            text_table(summary_table(self, is_rounded=True)),
        ]
        remarks = (*self.notes, *self.warnings) if warnings else ()
        return "\n\n".join(["\n".join(lines), *map(str, remarks)])

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each quantity: mean, sd, quantiles, and for parameters R-hat and ESS."""
        return summary_table(self).to_frame()

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, without the draws."""
        return {
            "parameters": finite_or_none({x: self._rows[x] for x in self._names}),
            "measures": finite_or_none(
                {x: y for x, y in self._rows.items() if x not in self._names}
            ),
            "priors": dict(self.priors),
            "seed": self.seed,
            "steps": self._sample.steps,
            "converged": self.converged,
            "warnings": brief_lines(self.warnings),
        }

    def plot(self, *names: str) -> Any:
        """A histogram of each quantity, with its prior. Returns the Axes, or an array of them."""
        from compartmentc.inference.bayes.plots import plot_posterior

        return plot_posterior(self._sample, {name: self[name] for name in names or self._values})

    def predict(
        self, until: Any = None, *, times: Any = None, quantiles: Any = None
    ) -> "Prediction":
        """Bands for the observed series, from these draws."""

        return predict_from(self._sample, len(self[self._names[0]]), until, times, quantiles)

    @cached_property
    def _rows(self) -> dict[str, dict[str, float]]:
        """Parameters are summarised from the whole chain, which is what was checked."""
        rows = {name: _statistics(values) for name, values in self._values.items()}
        sample = self._sample
        for name, values, checks in zip(
            self._names, sample.points.T, sample.convergence, strict=True
        ):
            rows[name] = _statistics(values) | checks._asdict()
        return rows


def sample_model(
    problem: FitProblem, measures: Names | None, draws: Any, steps: Any, seed: Any
) -> Posterior:
    derived = Derived(problem, None if measures is None else name_list("measures", measures))
    draws, steps = checked_counts(draws, steps)
    posterior = Posterior(sample_posterior(problem, resolve_seed(seed), steps), derived, draws)
    announce((*posterior.notes, *posterior.warnings))
    return posterior


def checked_counts(draws: Any, steps: Any) -> tuple[int, int | None]:
    """Unless `steps` is given, the sampler keeps at least 25,600 points to draw from."""
    steps = None if steps is None else run_count(steps, "steps", 40, 10_000_000)
    return run_count(draws, "draws", 100, 25_000), steps


def summary_table(posterior: Posterior, is_rounded: bool = False) -> OutputTable:
    rows, headers = posterior._rows, (*_STATISTICS, *_CHECKS)
    table = np.array([[row.get(header, np.nan) for header in headers] for row in rows.values()])
    if is_rounded:
        table[:, -3], table[:, -2:] = table[:, -3].round(3), table[:, -2:].round()
    return OutputTable(["quantity", *headers], [list(rows), *table.T], digits=5, blank="")


def draws_table(posterior: Posterior) -> OutputTable:
    return OutputTable(list(posterior._values), list(posterior._values.values()), keys=0)


def _statistics(values: np.ndarray) -> dict[str, float]:
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return dict.fromkeys(_STATISTICS, np.nan)
    numbers = values.mean(), values.std(ddof=1), *np.quantile(values, [0.025, 0.5, 0.975])
    return dict(zip(_STATISTICS, map(float, numbers), strict=True))


# MERGED
# A forecast of the observed series, as the user gets it.

_CURVE_POINTS = 120


class Prediction(ShownAsTable):
    """Bands at the times `t`. With rows held out, `scores[series]` has "model" and "naive"."""

    t: np.ndarray
    seed: int
    scores: dict[str, Any]
    warnings: tuple[Diagnostic, ...]
    notes: tuple[Diagnostic, ...]

    def __init__(
        self,
        sample: Sample,
        draws: int,
        times: np.ndarray,
        levels: Sequence[float],
        held: Sequence[ObservedSeries] = (),
    ) -> None:
        forecaster = Forecaster(sample, draws)
        self.t, self.seed, self._levels = times, sample.seed, levels
        self._sample, self._draws, self._held = sample, forecaster.draws, held
        self._bands = forecaster.bands(times, levels)
        self.scores = forecaster.scores(held) if held else {}
        remarks = (*sample.remarks, *forecaster.remarks, *forecaster.on_runs)
        self.warnings = only_warnings(remarks)
        self.notes = tuple(each for each in remarks if each.severity == "note")

    def __repr__(self) -> str:
        end = self._sample.problem.spec.clock.describe(self.t[-1])
        return f"<Prediction of {len(self._bands)} series to {end}>"

    def summary(self, *, warnings: bool = True) -> str:
        """The outer bands after the last fitted row, the scores, and the warnings."""
        sheet, last = bands_table(self), max(x.known.times[-1] for x in self._bands)
        is_shown = np.tile((self.t > last) | (self.t[-1] <= last), len(self._bands))
        inner = [x for x in self._levels[1:-1] if x != 0.5]
        hidden = {_header(kind, x) for kind in ("expected", "new") for x in inner}
        hidden |= {"held_out", *(() if self._held else ["observed"])}
        shown = {
            header: np.array(x)[is_shown].tolist() if isinstance(x, list) else x[is_shown]
            for header, x in zip(sheet.headers, sheet.columns, strict=True)
            if header not in hidden
        }
        parts = [
            f"{self._draws:,} draws from the {self._source}, with seed {self.seed}",
            text_table(
                OutputTable(list(shown), list(shown.values()), digits=5, blank=""), truncate=True
            ),
            *([text_table(scores_table(self))] if self.scores else []),
            *map(str, self.warnings if warnings else ()),
        ]
        return "\n\n".join(parts)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each series and time: quantiles of the expected value and of a new one."""
        return bands_table(self).to_frame()

    def to_dict(self) -> dict[str, Any]:
        return {
            "source": self._source,
            "draws": self._draws,
            "seed": self.seed,
            "bands": finite_or_none(bands_table(self).to_dict()),
            "scores": finite_or_none(self.scores),
            "warnings": brief_lines(self.warnings),
        }

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """The data, the bands and the held-out points. Returns the Axes, or an array of them."""
        from compartmentc.inference.bayes.plots import LEVELS, plot_prediction

        first = min(each.known.times[0] for each in self._bands)
        times = np.linspace(first, self.t[-1], _CURVE_POINTS)
        bands = Forecaster(self._sample, self._draws).bands(times, LEVELS)
        return plot_prediction(self._sample.problem.spec, times, bands, self._held, ax)

    @property
    def _source(self) -> str:
        return "likelihood" if isinstance(self._sample.beliefs[0], FlatPrior) else "posterior"


def predict_model(
    problem: FitProblem,
    until: Any,
    times: Any,
    quantiles: Any,
    draws: Any,
    steps: Any,
    seed: Any,
    *,
    holdout: Any = 0,
    priors: Any = False,
    found: FitResult | None = None,
) -> Prediction:
    """`found` is a fit to all the rows, so it is of no use if any are held out."""
    if not isinstance(priors, bool):
        raise wrong_type("priors", priors, "True or False")
    holdout, levels = run_count(holdout, "holdout", 0), quantile_levels(quantiles)
    draws, steps = checked_counts(draws, steps)
    times = forecast_times(problem, until, times, is_scored=holdout > 0)
    held: Sequence[ObservedSeries] = ()
    if holdout:
        (problem, held), found = hold_out(problem, holdout), None

    if priors:
        sample = sample_posterior(problem, resolve_seed(seed), steps)
    else:
        sample = sample_likelihood(problem, resolve_seed(seed), steps, found)
    prediction = Prediction(sample, draws, times, levels, held)
    told = (*found.notes, *found.warnings) if found else ()
    announce(x for x in (*prediction.notes, *prediction.warnings) if x not in told)
    return prediction


def predict_from(sample: Sample, draws: int, until: Any, times: Any, quantiles: Any) -> Prediction:
    times = forecast_times(sample.problem, until, times, is_scored=False)
    prediction = Prediction(sample, draws, times, quantile_levels(quantiles))
    announce(each for each in prediction.warnings if each not in sample.remarks)
    return prediction


def bands_table(prediction: Prediction) -> OutputTable:
    bands, clock = prediction._bands, prediction._sample.problem.spec.clock
    times = np.tile(prediction.t, len(bands))
    names = [each.known.name for each in bands for _ in prediction.t]
    columns: dict[str, Column] = {"series": names, "t": times}
    if clock.origin is not None:
        columns["date"] = dates_of(clock, times)
    keys = len(columns)

    columns["observed"] = observed = _values_at(prediction.t, [x.known for x in bands])
    if prediction._held:
        held = _values_at(prediction.t, prediction._held)
        columns["observed"] = np.where(np.isnan(held), observed, held)
        columns["held_out"] = (~np.isnan(held)).astype(int)
    for kind in ("expected", "new"):
        quantiles = np.hstack([getattr(each, kind) for each in bands])
        columns |= {_header(kind, x): y for x, y in zip(prediction._levels, quantiles, strict=True)}
    return OutputTable(list(columns), list(columns.values()), keys, blank="")


def scores_table(prediction: Prediction) -> OutputTable:
    rows = [(x, kind, y) for x, both in prediction.scores.items() for kind, y in both.items()]
    names, kinds, scores = map(list, zip(*rows, strict=True))
    numbers = np.array([list(each.values()) for each in scores])
    return OutputTable(
        ["series", "forecast", *scores[0]], [names, kinds, *numbers.T], keys=2, digits=4
    )


def _header(kind: str, level: float) -> str:
    return f"{kind}_q{100 * level:.10g}"


def _values_at(times: np.ndarray, series: Sequence[ObservedSeries]) -> np.ndarray:
    by_time = (dict(zip(each.times.round(9), each.values, strict=True)) for each in series)
    return np.array([values.get(time, np.nan) for values in by_time for time in times.round(9)])
