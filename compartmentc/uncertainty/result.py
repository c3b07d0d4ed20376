"""What a summary of many runs gives back."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.arguments import wrong_type
from compartmentc.diagnostics import Diagnostic, InputError, brief_lines, listing, refuse, suggest
from compartmentc.results.base import ShownAsTable
from compartmentc.results.table import OutputTable, dates_of, finite_or_none
from compartmentc.uncertainty import text
from compartmentc.uncertainty.indices import LEVEL, SensitivityIndices
from compartmentc.uncertainty.summaries import RunSummary, Statistics, of_columns
from compartmentc.uncertainty.text import (
    SummaryLayout,
    distributions_text,
    influences_sheet,
    influences_text,
    named_arrays,
    statistics_by_name,
)

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

__all__ = ["Spread", "Statistics"]


class Spread(ShownAsTable):
    """How many runs are spread: quantile bands over time, and the distributions of measures.

    `spread["I"]` gives Statistics of the shape (time, *strata), and a measure's are (*strata).
    """

    def __init__(
        self,
        found: RunSummary,
        layout: SummaryLayout,
        *,
        seed: int,
        description: Sequence[str] = (),
        facts: Mapping[str, Any] | None = None,
    ) -> None:
        self._summary, self._layout, self._seed = found, layout, seed
        self._description, self._facts = tuple(description), dict(facts or {})

    @property
    def runs(self) -> int:
        """How many runs were made, with those that failed."""
        return self._summary.failures.runs

    @property
    def failed_runs(self) -> int:
        """How many runs failed. They are left out of every statistic."""
        return self._summary.failures.failed

    @property
    def seed(self) -> int:
        return self._seed

    @property
    def t(self) -> np.ndarray:
        """The reporting times."""
        return self._layout.times

    @property
    def dates(self) -> np.ndarray | None:
        """The reporting times as dates, or None if the model has no dates."""
        clock = self._layout.columns.spec.clock
        return None if clock.origin is None else dates_of(clock, self.t)

    @property
    def columns(self) -> list[str]:
        """The name of every element that is summarised over time."""
        return self._layout.series_names

    @property
    def measures(self) -> list[str]:
        """The name of every element that is one number for each run."""
        return self._layout.measure_names

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self._summary.remarks

    def __getitem__(self, name: str) -> Statistics:
        if not isinstance(name, str):
            raise wrong_type("a name", name, 'text such as "I"')
        if (places := self._layout.measure_places(name)) is not None:
            return of_columns(self._summary.measures, places)
        return of_columns(self._summary.series, self._layout.as_runs(np.empty(0)).positions(name))

    def __iter__(self) -> Iterator[str]:
        return iter([*self.columns, *self.measures])

    def __contains__(self, name: str) -> bool:
        try:
            self[name]
        except InputError:
            return False
        return True

    def __repr__(self) -> str:
        failed = f" ({self.failed_runs:,} failed)" if self.failed_runs else ""
        name = self._layout.columns.spec.name
        return f"<Spread of {self.runs:,} runs{failed} of {name}: {listing(self)}>"

    def summary(self, *, warnings: bool = True) -> str:
        """What was run, the distribution of each measure, and the warnings."""
        blocks = ["\n".join(self._description)] if self._description else []
        if self.measures:
            blocks.append(distributions_text(self.measures, self._summary.measures, self.runs))
        return "\n\n".join([*blocks, *map(str, self.warnings if warnings else ())])

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each measure."""
        return measures_sheet(self).to_frame()

    def bands(self) -> "pandas.DataFrame":
        """A row for each quantity and time."""
        return bands_sheet(self).to_frame()

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON: strata are written out, and None stands for undefined."""
        whole: dict[str, Any] = {
            "runs": self.runs,
            "failed_runs": self.failed_runs,
            "seed": self.seed,
        }
        whole |= {**self._facts, "measures": _by_column(self.measures, self._summary.measures)}
        if self.columns:
            whole["t"] = self.t
            if (dates := self.dates) is not None:
                whole["date"] = dates.astype(str)
            whole["bands"] = _by_column(self.columns, self._summary.series)
        whole["warnings"] = brief_lines(self.warnings)
        return finite_or_none(whole)

    def plot(self, *names: str, ax: "Axes | None" = None) -> Any:
        """Draw these quantities as bands and these measures as histograms, or else all.

        Returns the Axes, or an array of them if several.
        """
        from compartmentc.uncertainty.plots import plot_spread

        for name in names:
            self[name]
        return plot_spread(self._summary, self._layout, names, ax)


def measures_sheet(spread: Spread) -> OutputTable:
    return text.measures_sheet(spread._layout, spread._summary.measures)


def bands_sheet(spread: Spread) -> OutputTable:
    return text.bands_sheet(spread._layout, spread._summary.series)


def _by_column(names: Sequence[str], statistics: Statistics) -> dict[str, dict[str, Any]]:
    named = statistics_by_name(statistics)
    return {
        name: {key: cells[..., place] for key, cells in named.items()}
        for place, name in enumerate(names)
    }


# MERGED
# What `sensitivity` gives back.


class Sensitivity(ShownAsTable):
    """How much each drawn parameter matters to each measure.

    `result["peak_size"]` is a DataFrame with a row for each parameter, and the columns `prcc`,
    `first_order` and `total`, each with a `_low` and a `_high`.
    """

    def __init__(self, found: SensitivityIndices, title: str) -> None:
        self._found, self._title = found, title

    @property
    def parameters(self) -> list[str]:
        return list(self._found.study.varied.names)

    @property
    def measures(self) -> list[str]:
        return list(self._found.study.measures)

    @property
    def samples(self) -> int:
        """The number asked for, rounded up to suit the design."""
        return self._found.study.samples

    @property
    def runs(self) -> int:
        """How many runs were made, with those that failed."""
        return self._found.failures.runs

    @property
    def failed_runs(self) -> int:
        return self._found.failures.failed

    @property
    def seed(self) -> int:
        return self._found.study.seed

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self._found.remarks

    def __getitem__(self, measure: str) -> "pandas.DataFrame":
        import pandas

        row = self._row(measure)
        columns = {name: array[row] for name, array in named_arrays(self._found).items()}
        return pandas.DataFrame(columns, index=pandas.Index(self.parameters, name="parameter"))

    def __iter__(self) -> Iterator[str]:
        return iter(self.measures)

    def __repr__(self) -> str:
        return f"<Sensitivity of {listing(self.measures)} to {listing(self.parameters)}>"

    def summary(self, *, warnings: bool = True) -> str:
        remarks = map(str, self.warnings if warnings else ())
        return "\n\n".join([influences_text(self._found), *remarks])

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each measure and parameter."""
        return sensitivity_sheet(self).to_frame()

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, with None for undefined."""
        study, arrays = self._found.study, named_arrays(self._found)
        measures = {
            measure: {
                parameter: {name: array[row, column] for name, array in arrays.items()}
                for column, parameter in enumerate(self.parameters)
            }
            for row, measure in enumerate(self.measures)
        }
        whole = {
            "samples": self.samples,
            "runs": self.runs,
            "failed_runs": self.failed_runs,
            "seed": self.seed,
            "design": study.design,
            "varied": study.varied.described(),
            "level": LEVEL,
            "measures": measures,
            "warnings": brief_lines(self.warnings),
        }
        return finite_or_none(whole)

    def plot(self, *measures: str, ax: "Axes | None" = None) -> Any:
        """Bars with intervals, in a panel for each of these measures, or else for all.

        Returns the Axes, or an array of them if several.
        """
        from compartmentc.uncertainty.plots import plot_influences

        rows = [self._row(measure) for measure in measures or self.measures]
        return plot_influences(self._found, self._title, rows, ax)

    def _row(self, measure: str) -> int:
        if not isinstance(measure, str):
            raise wrong_type("a measure's name", measure, "text")
        if measure not in self.measures:
            hint = suggest(measure, self.measures, f"It has {listing(self.measures)}.")
            raise refuse("E801", f"the result has no measure '{measure}'", hint=hint)
        return self.measures.index(measure)


def sensitivity_sheet(result: Sensitivity) -> OutputTable:
    return influences_sheet(result._found)
