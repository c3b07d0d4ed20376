"""How results are shown in Jupyter."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

from compartmentc.diagnostics import Diagnostic, brief_lines
from compartmentc.results.table import OutputTable, finite_or_none, number_text, text_table

if TYPE_CHECKING:
    import pandas

_MOST_ROWS, _ROWS_WHEN_CUT, _MOST_COLUMNS = 60, 10, 20


class ShownAsTable:
    """For a result with `to_frame`: the table, any warnings, and the summary folded away."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        notices = (_notice(str(each)) for each in getattr(self, "warnings", ()))
        return html_output([*map(_block, self._blocks()), *notices, *self._folded()])

    def _blocks(self: Any) -> Sequence[Any]:
        """Paragraphs, and tables as sheets or DataFrames."""
        return [self.to_frame()]

    def _folded(self: Any) -> list[str]:
        if not hasattr(self, "summary"):
            return []
        return [f"<details><summary>Summary</summary>{_block(_summary(self))}</details>"]


class ShownInFull(ShownAsTable):
    """For a result whose table alone would leave out the answer, which is in its summary."""

    __slots__ = ()

    def _blocks(self: Any) -> Sequence[Any]:
        return [_summary(self), *([self.to_frame()] if hasattr(self, "to_frame") else [])]

    def _folded(self) -> list[str]:
        return []


def html_output(parts: Iterable[str]) -> str:
    """The classes keep MathJax from typesetting what stands between a user's dollar signs."""
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _summary(result: Any) -> str:
    return result.summary(warnings=False) if hasattr(result, "warnings") else result.summary()


def _notice(text: str) -> str:
    return f'<div style="border-left: 4px solid #D55E00; padding-left: 0.7em">{_block(text)}</div>'


def _block(block: Any) -> str:
    if isinstance(block, str):
        return f'<pre style="white-space: pre-wrap">{escape(block)}</pre>'
    digits, blank = (
        (block.digits, block.blank) if isinstance(block, OutputTable) else (6, "undefined")
    )
    frame = block.to_frame() if isinstance(block, OutputTable) else block
    if frame.empty:
        return ""
    return frame.to_html(
        escape=True,
        index=False,
        border=0,
        na_rep=blank,
        float_format=lambda value: number_text(value, digits, blank),
        max_rows=_ROWS_WHEN_CUT if len(frame) > _MOST_ROWS else None,
        max_cols=_MOST_COLUMNS,
        show_dimensions="truncate",
    )


# MERGED
# What the results of all methods have in common.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SurveillanceResult(ShownInFull, ABC):
    warnings: tuple[Diagnostic, ...] = ()

    def summary(self, *, warnings: bool = True) -> str:
        """The findings in words and tables, then the warnings."""
        blocks = [x if isinstance(x, str) else text_table(x, truncate=True) for x in self._blocks()]
        return "\n\n".join([*blocks, *map(str, self.warnings if warnings else ())])

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, with None for what is undefined or infinite."""
        said = brief_lines(self.warnings)
        return finite_or_none({**self._fields(), "warnings": said})

    def to_frame(self) -> "pandas.DataFrame":
        """The main table."""
        return self._table().to_frame()

    def latex(self) -> str:
        """The main table for a paper, which needs the package booktabs. Warnings are comments."""
        from compartmentc.results.table import latex_table

        return latex_table(self._table(), brief_lines(self.warnings))

    def __repr__(self) -> str:
        return self.summary()

    @abstractmethod
    def _blocks(self) -> Sequence[str | OutputTable]:
        """The paragraphs and tables of the summary."""

    @abstractmethod
    def _table(self) -> OutputTable: ...

    @abstractmethod
    def _fields(self) -> dict[str, Any]: ...


def sheet_of(result: SurveillanceResult) -> OutputTable:
    return result._table()
