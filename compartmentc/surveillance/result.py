"""What the results of all methods have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from compartmentc.diagnostics import Diagnostic, in_brief
from compartmentc.report.aligned import aligned
from compartmentc.report.notebook import ShownInFull
from compartmentc.report.sheet import Sheet, finite_or_none

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(ShownInFull, ABC):
    warnings: tuple[Diagnostic, ...] = ()

    def summary(self, *, warnings: bool = True) -> str:
        """The findings in words and tables, then the warnings."""
        blocks = [x if isinstance(x, str) else aligned(x, is_whole=False) for x in self._blocks()]
        return "\n\n".join([*blocks, *map(str, self.warnings if warnings else ())])

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, with None for what is undefined or infinite."""
        said = in_brief(self.warnings)
        return finite_or_none({**self._fields(), "warnings": said})

    def to_frame(self) -> "pandas.DataFrame":
        """The main table."""
        return self._table().to_frame()

    def latex(self) -> str:
        """The main table for a paper, which needs the package booktabs. Warnings are comments."""
        from compartmentc.report.latex_table import latex_table

        return latex_table(self._table(), in_brief(self.warnings))

    def __repr__(self) -> str:
        return self.summary()

    @abstractmethod
    def _blocks(self) -> Sequence[str | Sheet]:
        """The paragraphs and tables of the summary."""

    @abstractmethod
    def _table(self) -> Sheet: ...

    @abstractmethod
    def _fields(self) -> dict[str, Any]: ...


def sheet_of(result: Result) -> Sheet:
    return result._table()
