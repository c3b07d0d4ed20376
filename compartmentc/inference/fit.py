"""A fit, as the user gets it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.arguments import Names, PathLike, as_path, name_list
from compartmentc.diagnostics.emit import announce
from compartmentc.files import write_file
from compartmentc.inference.delta import r0_warnings
from compartmentc.inference.mle import fit
from compartmentc.inference.multistart import DEFAULT_MULTISTART, Multistart
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.result import FitResult
from compartmentc.inference.saved_fits import with_heading
from compartmentc.results.base import ShownAsTable
from compartmentc.results.table import OutputTable, dates_of, json_text

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

    from compartmentc.inference.bayes.result import Prediction
    from compartmentc.inference.bootstrap_result import Refits


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(ShownAsTable, FitResult):
    """Estimates with their uncertainty. `.estimates` can be passed on as `params`."""

    _title: str

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, with None for infinity. This is the format of a saved fit."""
        return with_heading(self._problem, super().to_dict())

    def save(self, file: PathLike, *, force: bool = False) -> None:
        """Write JSON that `model.with_params` and `--params` read."""
        write_file(as_path("file", file), [json_text(self.to_dict())], force)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each estimate and measure, with its standard error and 95% interval."""
        return estimates_table(self).to_frame()

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the data with the fitted curves. Returns the Axes, or an array of them."""
        from compartmentc.inference.plots import plot_fit

        return plot_fit(self, self._title, ax)

    def profile(self, names: Names | None = None) -> "Fit":
        """This fit with profile intervals, for all estimates and measures or for `names`.

        If a better optimum turns up on the way, the result is for that one, with a warning.
        """
        result = _as_fit(_profiled(self, names))
        announce(each for each in result.warnings if each not in self.warnings)
        return result

    def plot_profiles(self) -> Any:
        """Draw how the fit worsens away from each estimate. Profiles are made if there are none."""
        from compartmentc.inference.plots import plot_profiles

        return plot_profiles(self if self._has_chosen_profiles else self.profile(), self._title)

    def residuals(self) -> "pandas.DataFrame":
        """A row for each value fitted, with its Pearson and quantile residuals."""
        return _residuals_table(self).to_frame()

    def plot_residuals(self) -> Any:
        """Draw the quantile residuals over time, and against the normal distribution."""
        from compartmentc.inference.plots import plot_residuals

        return plot_residuals(self, self._title)

    def predict(
        self,
        until: Any = None,
        *,
        times: Any = None,
        quantiles: Any = None,
        draws: int = 4000,
        steps: int | None = None,
        seed: int | None = None,
    ) -> "Prediction":
        """Forecast the observed series, with bands from draws in proportion to the likelihood."""
        from compartmentc.inference.bayes.result import predict_model

        return predict_model(self._problem, until, times, quantiles, draws, steps, seed, found=self)

    def refit(
        self,
        runs: int = 1000,
        *,
        factor: Any = None,
        grid: Mapping[str, Any] | None = None,
        seed: int | None = None,
        by: str | None = None,
        measures: Names | None = None,
        columns: Names | None = None,
        quantiles: Any = None,
        until: Any = None,
        times: Any = None,
        threads: int | None = None,
        scheduler: Any = None,
    ) -> "Refits":
        """Fit again to data drawn from this fit, or to the data times draws from `factor`.

        `factor` is a range such as (1, 1.33), or a dictionary of ranges by observation. The refits
        with the lowest and highest measure `by` are picked out. `grid` is that of `model.fit`, and
        the other arguments are those of `model.uncertainty`.
        """
        from compartmentc.inference.bootstrap_result import RefitStudy

        study = RefitStudy(self, {"threads": threads, "scheduler": scheduler})
        layout = study.layout(measures, by, columns, until, times)
        return study.run(layout, runs, factor, grid, seed, quantiles, by, until)


def fit_model(
    problem: FitProblem, starts: Multistart = DEFAULT_MULTISTART, profile: bool | Names = False
) -> Fit:
    result = fit(problem, starts)
    if profile is not False and profile is not None:
        result = _profiled(result, None if profile is True else profile)
    found = _as_fit(result)
    announce((*found.notes, *found.warnings))
    return found


def _profiled(result: FitResult, names: Names | None) -> FitResult:
    from compartmentc.inference.profile_intervals import with_profiles

    return with_profiles(result, None if names is None else name_list("profile", names))


def _as_fit(result: FitResult) -> Fit:
    spec = result._problem.spec
    parts = {each.name: getattr(result, each.name) for each in fields(FitResult)}
    on_r0 = r0_warnings(result._problem, result._summit.point)
    parts["warnings"] += tuple(each for each in on_r0 if each not in result.warnings)
    return Fit(**parts, _title=spec.title or spec.name)


def estimates_table(result: Fit) -> OutputTable:
    rows: dict[str, tuple[float | None, ...]] = {
        name: (estimate, result.standard_errors[name], *result.intervals[name])
        for name, estimate in result.estimates.items()
    }
    remarks = {name: profile.remark for name, profile in result.profiles.items()}
    for name, each in result.measures.items():
        rows[name] = each.estimate, each.se, *(each.interval or (None, None))
        remarks[name] = each.remark
    headers = ["parameter", "estimate", "se", "low", "high", "remark"]
    numbers = np.array(list(rows.values()), dtype=float).T
    return OutputTable(headers, [list(rows), *numbers, [remarks.get(name, "") for name in rows]])


def _residuals_table(result: Fit) -> OutputTable:
    parts = (
        (each.times, each.observed, each.fitted, each.residuals.pearson, each.residuals.quantile)
        for each in result._series
    )
    times, *numbers = map(np.concatenate, zip(*parts, strict=True))
    names = [each.name for each in result._series for _ in each.times]
    dates = [] if result._clock.origin is None else [dates_of(result._clock, times)]
    headers = ["series", "t", *["date"] * len(dates), "observed", "fitted", "pearson", "quantile"]
    return OutputTable(headers, [names, times, *dates, *numbers])
