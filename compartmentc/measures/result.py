"""What `measure` gives back."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.arguments import wrong_type
from compartmentc.diagnostics import Diagnostic, InputError, listing, only_warnings
from compartmentc.results.base import ShownAsTable
from compartmentc.results.table import OutputTable, finite_or_none, number_text, text_table

if TYPE_CHECKING:
    import pandas

    from compartmentc.measures.plan import MeasureColumns


class Measures(ShownAsTable, Mapping[str, Any]):
    """The measures by name: each a number, or an array of the shape (*strata).

    With draws, each has the shape (run, *strata). NaN is undefined, or else the run failed.
    """

    def __init__(
        self,
        columns: "MeasureColumns",
        table: np.ndarray,
        failures: Mapping[int, Diagnostic] | None = None,
        remarks: tuple[Diagnostic, ...] = (),
    ) -> None:
        self._remarks = remarks
        self._columns, self._table, self._failures = columns, table, failures
        table.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Failures are worded on demand by compiled code, which cannot go to another process.
        failures = None if self._failures is None else dict(self._failures)
        return Measures, (self._columns, self._table, failures, self._remarks)

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise wrong_type("a measure's name", name, "text")
        values = self._table[:, self._columns.find(name)]
        if self._has_draws:
            return values
        return float(values[0]) if values.ndim == 1 else values[0]

    def __contains__(self, name: Any) -> bool:
        try:
            self[name]
        except InputError:
            return False
        return True

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns.requested)

    def __len__(self) -> int:
        return len(self._columns.requested)

    def __repr__(self) -> str:
        names = self._columns.names
        if self._has_draws:
            return f"<Measures of {len(self._table)} runs: {listing(names)}>"
        pairs = zip(names, map(number_text, self._table[0]), strict=True)
        return f"<Measures {listing(map('='.join, pairs))}>"

    @property
    def failed(self) -> np.ndarray:
        """For each run, whether it failed."""
        return np.isin(np.arange(len(self._table)), list(self.failures))

    @property
    def failures(self) -> Mapping[int, Diagnostic]:
        """Why each failed run failed, by its number."""
        return self._failures or {}

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """Why the numbers may be wrong, if they may be."""
        return only_warnings(self._remarks)

    def summary(self, *, warnings: bool = True) -> str:
        table = text_table(measures_sheet(self), truncate=self._has_draws)
        return "\n\n".join([table, *map(str, self.warnings if warnings else ())])

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each measure; with draws, a row for each run and a column for each measure."""
        return measures_sheet(self).to_frame()

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON: strata are written out, and None stands for undefined."""
        values = self._table.T if self._has_draws else self._table[0]
        return finite_or_none(dict(zip(self._columns.names, values, strict=True)))

    @property
    def _has_draws(self) -> bool:
        return self._failures is not None


def measures_sheet(measures: Measures) -> OutputTable:
    names, table = measures._columns.names, measures._table
    if measures._has_draws:
        return OutputTable(["run", *names], [np.arange(len(table)), *table.T], digits=7)
    return OutputTable(["measure", "value"], [list(names), table[0]], digits=7)
