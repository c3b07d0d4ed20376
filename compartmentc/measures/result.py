"""The result of `measure`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.arguments import as_text
from compartmentc.diagnostics import Diagnostic, listing, only_warnings
from compartmentc.results.base import Block, Result, can_look_up
from compartmentc.results.table import OutputTable, finite_or_none, number_text, text_table

if TYPE_CHECKING:
    from compartmentc.measures.plan import MeasureColumns


class Measures(Result, Mapping[str, Any]):
    """Summary outcomes by name: each a number, or an array of the shape (*strata).

    With draws, each has the shape (run, *strata). NaN is undefined, or else the run failed.
    `to_frame()` has a row for each measure, or with draws a row for each run.
    """

    def __init__(
        self,
        columns: "MeasureColumns",
        values: np.ndarray,
        failures: Mapping[int, Diagnostic] | None = None,
        diagnostics: tuple[Diagnostic, ...] = (),
    ) -> None:
        self._diagnostics = diagnostics
        self._columns, self._values, self._failures = columns, values, failures
        values.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Failures are worded on demand by compiled code, which cannot go to another process.
        failures = None if self._failures is None else dict(self._failures)
        return Measures, (self._columns, self._values, failures, self._diagnostics)

    def __getitem__(self, name: str) -> Any:
        values = self._values[:, self._columns.find(as_text("a measure's name", name))]
        if self._has_draws:
            return values
        return float(values[0]) if values.ndim == 1 else values[0]

    def __contains__(self, name: Any) -> bool:
        return can_look_up(self.__getitem__, name)

    def get(self, name: str, default: Any = None) -> Any:
        """The measure of this name, or `default` if there is none."""
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns.requested)

    def __len__(self) -> int:
        return len(self._columns.requested)

    def __repr__(self) -> str:
        names = self._columns.names
        if self._has_draws:
            return f"<Measures of {len(self._values)} runs: {listing(names)}>"
        pairs = zip(names, map(number_text, self._values[0]), strict=True)
        return f"<Measures {listing(map('='.join, pairs))}>"

    @property
    def failed(self) -> np.ndarray:
        """For each run, whether it failed."""
        return np.isin(np.arange(len(self._values)), list(self.failures))

    @property
    def failures(self) -> Mapping[int, Diagnostic]:
        """Why each failed run failed, by its number."""
        return self._failures or {}

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """Why the numbers may be wrong, if they may be."""
        return only_warnings(self._diagnostics)

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON: strata are written out, and None stands for undefined."""
        values = self._values.T if self._has_draws else self._values[0]
        return finite_or_none(dict(zip(self._columns.names, values, strict=True)))

    @property
    def _has_draws(self) -> bool:
        return self._failures is not None

    def _blocks(self) -> list[Block]:
        return [text_table(self._table(), truncate=self._has_draws)]

    def _table(self) -> OutputTable:
        names, values = self._columns.names, self._values
        if self._has_draws:
            return OutputTable(["run", *names], [np.arange(len(values)), *values.T], digits=7)
        return OutputTable(["measure", "value"], [list(names), values[0]], digits=7)
