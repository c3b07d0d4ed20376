"""What refitting to many data sets gives back."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.analysis.spread import Gathered
from compartmentc.api.spread import Spread
from compartmentc.diagnostics import refuse
from compartmentc.inference.refitting import Refitted, Refitter
from compartmentc.inference.result import FitResult
from compartmentc.report.aligned import aligned
from compartmentc.report.sheet import Column, Sheet, finite_or_none
from compartmentc.report.spread_layout import Layout

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Refits(Spread):
    """How estimates, measures and curves are spread over fits to made-up data sets.

    `refits["beta"]` gives Statistics, as do measures, columns and `refits["init I"]`.
    """

    def __init__(
        self,
        found: Gathered,
        layout: Layout,
        fit: FitResult,
        refitter: Refitter,
        refitted: Refitted,
        table: np.ndarray,
        ranking: int | None,
        on_bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        description = [f"{found.losses.runs:,} refits, with seed {refitter.seed}"]
        description.append(f"  to {refitter.errors.described()}")
        facts = refitter.errors.facts()
        if refitter.grid is not None:
            description.append(f"  on {refitter.grid.described()}")
            facts["grid"] = refitter.grid.axes
        facts |= {
            "estimates": fit.estimates,
            "on_bounds": {k: list(x) for k, x in on_bounds.items()},
        }
        super().__init__(found, layout, seed=refitter.seed, description=description, facts=facts)

        self._fit, self._refitter, self._table, self._ranking = fit, refitter, table, ranking
        self._numbers = np.flatnonzero(refitted.converged)
        self._points, self._loglik = refitted.points[self._numbers], refitted.loglik[self._numbers]

    @property
    def draws(self) -> "pandas.DataFrame":
        """A row of estimates for each refit that succeeded, for `ensemble` or `measure`."""
        import pandas

        return pandas.DataFrame(self._points, columns=list(self._fit.estimates), copy=True)

    @property
    def by(self) -> str | None:
        """The measure by which `lowest` and `highest` are chosen."""
        return None if self._ranking is None else self.measures[self._ranking]

    @property
    def lowest(self) -> dict[str, float]:
        """The estimates under which the measure `by` is lowest. They can be passed as `params`."""
        return self._estimates_of("lowest")

    @property
    def highest(self) -> dict[str, float]:
        """The estimates under which the measure `by` is highest."""
        return self._estimates_of("highest")

    def table(self) -> "pandas.DataFrame":
        """A row for each refit that succeeded: its measures, estimates and log-likelihood."""
        return refits_sheet(self).to_frame()

    def data(self) -> dict[str, np.ndarray]:
        """The made-up values of each series, as [refit, time], in the order of `draws`."""
        chunks = map(self._refitter.data_sets, self._refitter.chunks(self.runs))
        drawn = (np.vstack(parts)[self._numbers] for parts in zip(*chunks, strict=True))
        return {each.name: values for each, values in zip(self._fit._series, drawn, strict=True)}

    def __repr__(self) -> str:
        return super().__repr__().replace("Spread", "Refits", 1)

    def summary(self, *, warnings: bool = True) -> str:
        """What was refitted, the spread, the two extreme refits, and the warnings."""
        blocks = [super().summary(warnings=False)]
        if extremes := self._extremes():
            columns: list[Column] = [self.measures, *self._table[list(extremes.values())]]
            sheet = Sheet([f"by {self.by}", *extremes], columns, digits=6, blank="undefined")
            blocks.append(aligned(sheet))
        return "\n\n".join([*blocks, *map(str, self.warnings if warnings else ())])

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON: that of a Spread, with the two extreme refits."""
        extremes = {
            end: dict(zip(self.measures, self._table[row].tolist(), strict=True))
            for end, row in self._extremes().items()
        }
        return super().to_dict() | {"by": self.by, "extremes": finite_or_none(extremes)}

    def plot(self, *names: str, ax: "Axes | None" = None) -> Any:
        """Draw the data with the fitted and the extreme forecasts, then histograms and bands.

        With names, draw only those. Returns the Axes, or an array of them if several.
        """
        from compartmentc.report.refit_plot import plot_refits

        if names:
            return super().plot(*names, ax=ax)
        points = {f"{end} {self.by}": self._points[row] for end, row in self._extremes().items()}
        return plot_refits(self._fit, points, self._found, self._layout, ax)

    def _extremes(self) -> dict[str, int]:
        if self._ranking is None or np.isnan(values := self._table[:, self._ranking]).all():
            return {}
        return {"lowest": int(np.nanargmin(values)), "highest": int(np.nanargmax(values))}

    def _estimates_of(self, end: str) -> dict[str, float]:
        if not (extremes := self._extremes()):
            hint = "Add a measure to the model, and name it with by=..."
            raise refuse("E801", "no measure has a value by which to rank the refits", hint=hint)
        return dict(zip(self._fit.estimates, self._points[extremes[end]].tolist(), strict=True))


def refits_sheet(refits: Refits) -> Sheet:
    headers = ["run", *refits.measures, "log-likelihood"]
    return Sheet(headers, [refits._numbers, *refits._table.T, refits._loglik])
