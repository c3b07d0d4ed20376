"""What `sensitivity` gives back."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from compartmentc.analysis.uncertainty.replicates import LEVEL
from compartmentc.analysis.uncertainty.sensitivity import Influences
from compartmentc.api.arguments import wrong_type
from compartmentc.diagnostics import Diagnostic, in_brief, listing, refuse, suggest
from compartmentc.report.notebook import ShownAsTable
from compartmentc.report.sensitivity_text import influences_sheet, influences_text, named_arrays
from compartmentc.report.sheet import Sheet, finite_or_none

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Sensitivity(ShownAsTable):
    """How much each drawn parameter matters to each measure.

    `result["peak_size"]` is a DataFrame with a row for each parameter, and the columns `prcc`,
    `first_order` and `total`, each with a `_low` and a `_high`.
    """

    def __init__(self, found: Influences, title: str) -> None:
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
        return self._found.losses.runs

    @property
    def failed_runs(self) -> int:
        return self._found.losses.failed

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
            "warnings": in_brief(self.warnings),
        }
        return finite_or_none(whole)

    def plot(self, *measures: str, ax: "Axes | None" = None) -> Any:
        """Bars with intervals, in a panel for each of these measures, or else for all.

        Returns the Axes, or an array of them if several.
        """
        from compartmentc.report.sensitivity_plot import plot_influences

        rows = [self._row(measure) for measure in measures or self.measures]
        return plot_influences(self._found, self._title, rows, ax)

    def _row(self, measure: str) -> int:
        if not isinstance(measure, str):
            raise wrong_type("a measure's name", measure, "text")
        if measure not in self.measures:
            hint = suggest(measure, self.measures, f"It has {listing(self.measures)}.")
            raise refuse("E801", f"the result has no measure '{measure}'", hint=hint)
        return self.measures.index(measure)


def sensitivity_sheet(result: Sensitivity) -> Sheet:
    return influences_sheet(result._found)
