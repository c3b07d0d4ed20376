"""How results are shown in Jupyter."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from compartmentc.report.aligned import number_text
from compartmentc.report.sheet import Sheet

_MOST_ROWS, _ROWS_WHEN_CUT, _MOST_COLUMNS = 60, 10, 20


class ShownAsTable:
    """For a result with `to_frame`: the table, any warnings, and the summary folded away."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        notices = (_notice(str(each)) for each in getattr(self, "warnings", ()))
        return shown([*map(_block, self._blocks()), *notices, *self._folded()])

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


def shown(parts: Iterable[str]) -> str:
    """The classes keep MathJax from typesetting what stands between a user's dollar signs."""
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _summary(result: Any) -> str:
    return result.summary(warnings=False) if hasattr(result, "warnings") else result.summary()


def _notice(text: str) -> str:
    return f'<div style="border-left: 4px solid #D55E00; padding-left: 0.7em">{_block(text)}</div>'


def _block(block: Any) -> str:
    if isinstance(block, str):
        return f'<pre style="white-space: pre-wrap">{escape(block)}</pre>'
    digits, blank = (block.digits, block.blank) if isinstance(block, Sheet) else (6, "undefined")
    frame = block.to_frame() if isinstance(block, Sheet) else block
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
