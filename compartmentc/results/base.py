"""The protocol that all results share: text summary, JSON, main table and notebook display."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeAlias

from compartmentc.diagnostics import Diagnostic, InputError, brief_lines
from compartmentc.results.table import (
    OutputTable,
    finite_or_none,
    latex_table,
    number_text,
    text_table,
)

if TYPE_CHECKING:
    import pandas

# A paragraph or a table.
Block: TypeAlias = str | OutputTable

_MAX_ROWS, _ROWS_WHEN_TRUNCATED, _MAX_COLUMNS = 60, 10, 20


class Result(ABC):
    """A subclass gives `warnings` (a field or a property), `_blocks`, `_table` and `_fields`."""

    __slots__ = ()

    # What Jupyter shows before the warnings: the main table (with the summary folded away below),
    # the summary and then the main table, or the summary's blocks with its tables as HTML.
    _notebook: ClassVar[Literal["table", "summary", "blocks"]] = "table"
    # Whether `print` shows the summary, or else the one-line repr.
    _prints_summary: ClassVar[bool] = False

    if TYPE_CHECKING:

        @property
        def warnings(self) -> tuple[Diagnostic, ...]: ...

    def summary(self, *, warnings: bool = True) -> str:
        """The result in words and tables, then the warnings."""
        return summary_text(self._blocks(), self.warnings if warnings else ())

    def to_dict(self) -> dict[str, Any]:
        """The result and its warnings, as the command line gives them in JSON."""
        return self._fields() | {"warnings": brief_lines(self.warnings)}

    def to_frame(self) -> "pandas.DataFrame":
        """The main table, which the command line gives as CSV."""
        return self._table().to_frame()

    def __str__(self) -> str:
        return self.summary() if self._prints_summary else repr(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary(warnings=False).splitlines()[0]}>"

    def _repr_html_(self) -> str:
        warnings = [_warning_html(warning) for warning in self.warnings]
        if self._notebook == "blocks":
            return html_output([*map(_block_html, filter(None, self._blocks())), *warnings])
        summary, table = _block_html(self.summary(warnings=False)), _frame_html(self.to_frame())
        if self._notebook == "summary":
            return html_output([summary, table, *warnings])
        folded = f"<details><summary>Summary</summary>{summary}</details>"
        return html_output([table, *warnings, folded])

    @abstractmethod
    def _blocks(self) -> Sequence[Block]:
        """The paragraphs and tables of the summary."""

    @abstractmethod
    def _table(self) -> OutputTable:
        """The main table."""

    def _other_tables(self) -> Mapping[str, Callable[[], OutputTable]]:
        """Builders of the further tables that a command can write, by name."""
        return {}

    def _fields(self) -> dict[str, Any]:
        """The JSON keys other than "warnings". By default, the columns of the main table."""
        return self._table().to_dict()


def output_table(result: Result, name: str | None = None) -> OutputTable:
    """The main table of a result, or another by name, for the command line and for reports."""
    return result._table() if name is None else result._other_tables()[name]()


def can_look_up(look_up: Callable[[str], object], name: str) -> bool:
    """For `name in result`: whether the name is accepted, in any spelling."""
    try:
        look_up(name)
    except InputError:
        return False
    return True


def summary_text(blocks: Iterable[Block], diagnostics: Iterable[Diagnostic] = ()) -> str:
    """Join blocks with blank lines, dropping empty paragraphs and truncating long tables."""
    texts = (x if isinstance(x, str) else text_table(x, truncate=True) for x in blocks)
    return "\n\n".join([*filter(None, texts), *map(str, diagnostics)])


def html_output(parts: Iterable[str]) -> str:
    """The classes keep MathJax from typesetting what stands between a user's dollar signs."""
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _warning_html(warning: Diagnostic) -> str:
    text = _block_html(str(warning))
    return f'<div style="border-left: 4px solid #D55E00; padding-left: 0.7em">{text}</div>'


def _block_html(block: Block) -> str:
    if isinstance(block, str):
        return f'<pre style="white-space: pre-wrap">{escape(block)}</pre>'
    return _frame_html(block.to_frame(), block.digits, block.blank)


def _frame_html(frame: "pandas.DataFrame", digits: int = 6, blank: str = "undefined") -> str:
    if frame.empty:
        return ""
    return frame.to_html(
        escape=True,
        index=False,
        border=0,
        na_rep=blank,
        float_format=lambda value: number_text(value, digits, blank),
        max_rows=_ROWS_WHEN_TRUNCATED if len(frame) > _MAX_ROWS else None,
        max_cols=_MAX_COLUMNS,
        show_dimensions="truncate",
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SurveillanceResult(Result):
    """A result that shows its whole summary at the prompt, and has a table for a paper."""

    _notebook = "blocks"

    warnings: tuple[Diagnostic, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, with None for what is undefined or infinite."""
        return finite_or_none(super().to_dict())

    def latex(self) -> str:
        """The main table for a paper, which needs the package booktabs. Warnings are comments."""
        return latex_table(self._table(), brief_lines(self.warnings))

    def __repr__(self) -> str:
        return self.summary()
