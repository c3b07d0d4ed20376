"""A forecast of the observed series, as the user gets it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.api.arguments import wrong_type
from compartmentc.api.posterior import checked_counts
from compartmentc.api.remarks import announce
from compartmentc.api.seeds import seed_of
from compartmentc.api.work_arguments import levels_of, run_count
from compartmentc.diagnostics import Diagnostic, in_brief, only_warnings
from compartmentc.inference.data import ObservedSeries
from compartmentc.inference.posterior.beliefs import Even
from compartmentc.inference.posterior.forecasting import Forecaster
from compartmentc.inference.posterior.horizon import forecast_times, hold_out
from compartmentc.inference.posterior.sampling import Sample, sample_likelihood, sample_posterior
from compartmentc.inference.problem import Problem
from compartmentc.inference.result import FitResult
from compartmentc.report.aligned import aligned
from compartmentc.report.notebook import ShownAsTable
from compartmentc.report.sheet import Column, Sheet, dates_of, finite_or_none

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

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
        sheet, last = bands_sheet(self), max(x.known.times[-1] for x in self._bands)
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
            aligned(Sheet(list(shown), list(shown.values()), digits=5, blank=""), is_whole=False),
            *([aligned(scores_sheet(self))] if self.scores else []),
            *map(str, self.warnings if warnings else ()),
        ]
        return "\n\n".join(parts)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each series and time: quantiles of the expected value and of a new one."""
        return bands_sheet(self).to_frame()

    def to_dict(self) -> dict[str, Any]:
        return {
            "source": self._source,
            "draws": self._draws,
            "seed": self.seed,
            "bands": finite_or_none(bands_sheet(self).to_dict()),
            "scores": finite_or_none(self.scores),
            "warnings": in_brief(self.warnings),
        }

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """The data, the bands and the held-out points. Returns the Axes, or an array of them."""
        from compartmentc.report.prediction_plot import LEVELS, plot_prediction

        first = min(each.known.times[0] for each in self._bands)
        times = np.linspace(first, self.t[-1], _CURVE_POINTS)
        bands = Forecaster(self._sample, self._draws).bands(times, LEVELS)
        return plot_prediction(self._sample.problem.spec, times, bands, self._held, ax)

    @property
    def _source(self) -> str:
        return "likelihood" if isinstance(self._sample.beliefs[0], Even) else "posterior"


def predict_model(
    problem: Problem,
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
    holdout, levels = run_count(holdout, "holdout", 0), levels_of(quantiles)
    draws, steps = checked_counts(draws, steps)
    times = forecast_times(problem, until, times, is_scored=holdout > 0)
    held: Sequence[ObservedSeries] = ()
    if holdout:
        (problem, held), found = hold_out(problem, holdout), None

    if priors:
        sample = sample_posterior(problem, seed_of(seed), steps)
    else:
        sample = sample_likelihood(problem, seed_of(seed), steps, found)
    prediction = Prediction(sample, draws, times, levels, held)
    told = (*found.notes, *found.warnings) if found else ()
    announce(x for x in (*prediction.notes, *prediction.warnings) if x not in told)
    return prediction


def predict_from(sample: Sample, draws: int, until: Any, times: Any, quantiles: Any) -> Prediction:
    times = forecast_times(sample.problem, until, times, is_scored=False)
    prediction = Prediction(sample, draws, times, levels_of(quantiles))
    announce(each for each in prediction.warnings if each not in sample.remarks)
    return prediction


def bands_sheet(prediction: Prediction) -> Sheet:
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
    return Sheet(list(columns), list(columns.values()), keys, blank="")


def scores_sheet(prediction: Prediction) -> Sheet:
    rows = [(x, kind, y) for x, both in prediction.scores.items() for kind, y in both.items()]
    names, kinds, scores = map(list, zip(*rows, strict=True))
    numbers = np.array([list(each.values()) for each in scores])
    return Sheet(["series", "forecast", *scores[0]], [names, kinds, *numbers.T], keys=2, digits=4)


def _header(kind: str, level: float) -> str:
    return f"{kind}_q{100 * level:.10g}"


def _values_at(times: np.ndarray, series: Sequence[ObservedSeries]) -> np.ndarray:
    by_time = (dict(zip(each.times.round(9), each.values, strict=True)) for each in series)
    return np.array([values.get(time, np.nan) for values in by_time for time in times.round(9)])
