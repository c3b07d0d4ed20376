"""A fit, as the user gets it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.api.arguments import Names, PathLike, path_of
from compartmentc.api.remarks import announce
from compartmentc.api.saved_fits import with_heading
from compartmentc.files import write_file
from compartmentc.inference.fit import fit
from compartmentc.inference.problem import Problem
from compartmentc.inference.result import FitResult
from compartmentc.report.sheet import Sheet, json_text

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

    from compartmentc.api.refits import Refits


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(FitResult):
    """Estimates with their uncertainty. `.estimates` can be passed on as `params`."""

    _title: str

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, with None for infinity. This is the format of a saved fit."""
        return with_heading(self._problem, super().to_dict())

    def save(self, file: PathLike, *, force: bool = False) -> None:
        """Write JSON that `model.with_params` and `--params` read."""
        write_file(path_of("file", file), [json_text(self.to_dict())], force)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each estimate, with its standard error and 95% interval."""
        return estimates_sheet(self).to_frame()

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the data with the fitted curves. Returns the Axes, or an array of them."""
        from compartmentc.report.fit_plot import plot_fit

        return plot_fit(self, self._title, ax)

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
        client: Any = None,
    ) -> "Refits":
        """Fit again to data drawn from this fit, or to the data times draws from `factor`.

        `factor` is a range such as (1, 1.33), or a dictionary of ranges by observation. The refits
        with the lowest and highest measure `by` are picked out. `grid` is that of `model.fit`, and
        the other arguments are those of `model.uncertainty`.
        """
        from compartmentc.api.refit_study import RefitStudy

        study = RefitStudy(self, {"threads": threads, "client": client})
        layout = study.layout(measures, by, columns, until, times)
        return study.run(layout, runs, factor, grid, seed, quantiles, by, until)


def fit_model(problem: Problem) -> Fit:
    result = fit(problem)
    announce((*result.notes, *result.warnings))
    return Fit(**vars(result), _title=problem.spec.title or problem.spec.name)


def estimates_sheet(result: Fit) -> Sheet:
    rows = [
        (estimate, result.standard_errors[name], *result.intervals[name])
        for name, estimate in result.estimates.items()
    ]
    headers = ["parameter", "estimate", "standard_error", "low", "high"]
    return Sheet(headers, [list(result.estimates), *np.array(rows).T])
