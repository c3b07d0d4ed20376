"""Where a command's results go, and in what form.

Files are checked first, so that no work is done in vain.
"""

import logging
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text
from typer import Option

from compartmentc.arguments import as_path
from compartmentc.cli import options
from compartmentc.cli.options import Group
from compartmentc.cli.streams import harmless, show, tell
from compartmentc.diagnostics import Diagnostic, brief_lines, refuse
from compartmentc.files import check_destination, write_file
from compartmentc.results.base import output_table
from compartmentc.results.table import Column, OutputTable, python_values

if TYPE_CHECKING:
    from compartmentc.results.base import SurveillanceResult
    from compartmentc.uncertainty.result import Spread

_PICTURES = (".png", ".svg", ".pdf")
# Text under one of these names would be a file that nothing can open.
_NOT_TEXT = (*_PICTURES, ".jpg", ".xlsx", ".xls", ".ods", ".docx", ".parquet", ".gz", ".zip")


def draw_without_windows() -> None:
    # Matplotlib remarks on its font cache and on a read-only home, and copes with both.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    # The user's choice of window system is for windows, and may not even be installed here.
    os.environ["MPLBACKEND"] = "agg"


class Destination:
    def __init__(
        self,
        output: str | None,
        force: bool,
        json: bool = False,
        plot: str | None = None,
        latex: bool = False,
    ) -> None:
        self.file = None if output in (None, "-") else as_path("--output", output)
        self.picture = None if plot is None else as_path("--plot", plot)
        self.force = force
        self.suffix = self.file.suffix.lower() if self.file else ""
        self.wants_json = json or self.suffix == ".json"
        self.wants_latex = latex or self.suffix == ".tex"

        if self.suffix in _NOT_TEXT:
            hint = "Results are text: name the file .csv, .tsv, .json, .tex or .txt."
            raise refuse("E507", f"cannot write a {self.suffix} file with --output", hint=hint)
        if self.picture and self.picture.suffix.lower() not in _PICTURES:
            hint = "End its name with .png, .svg or .pdf."
            raise refuse("E507", f"cannot draw a picture as '{self.picture}'", hint=hint)
        for path in filter(None, (self.file, self.picture)):
            check_destination(path, force)

    @property
    def is_terminal(self) -> bool:
        return self.file is None and sys.stdout.isatty()

    @property
    def wants_table(self) -> bool:
        return self.wants_latex or self.suffix in (".csv", ".tsv")

    @property
    def is_for_reading(self) -> bool:
        return self.is_terminal or self.suffix == ".txt"

    def result(
        self,
        result: Any,
        table: Callable[[Any], OutputTable] | str | None = None,
        *,
        is_table: bool = False,
    ) -> None:
        """JSON or the main table if asked for, else the summary; then the picture.

        A result that `is_table` gives its summary only where a person will read it.
        """
        if self.wants_json:
            self.json(result.to_dict())
        elif self.wants_table or (is_table and not self.is_for_reading):
            self.table(
                table(result) if callable(table) else output_table(result, table), result.warnings
            )
        else:
            # The warnings are on the screen already, but a saved summary must keep them.
            self.text(result.summary(warnings=not self.is_terminal))
        self.plot(lambda: result.plot())

    def spread(self, spread: "Spread", bands: bool) -> None:
        """The measures, unless the bands are asked for or are all that there is."""
        from compartmentc.uncertainty.result import bands_sheet, measures_sheet

        if (bands or not spread.measures) and not self.wants_json:
            self.table(bands_sheet(spread), spread.warnings)
            self.plot(spread.plot)
        else:
            self.result(spread, measures_sheet, is_table=True)

    def statistics(self, result: "SurveillanceResult") -> None:
        self.result(result)

    def text(self, text: str) -> None:
        self._send([text.rstrip("\n") + "\n"])

    def json(self, value: dict[str, Any], warnings: Iterable[Diagnostic] = ()) -> None:
        """Numbers by name get the key "warnings" only if there are some."""
        from compartmentc.results.table import json_text

        if lines := brief_lines(warnings):
            value = value | {"#warnings" if "warnings" in value else "warnings": lines}
        self._send([json_text(value)])

    def table(self, sheet: "OutputTable", warnings: Iterable[Diagnostic] = ()) -> None:
        if self.wants_json:
            self.json(sheet.to_dict(), warnings)
        elif self.wants_latex:
            from compartmentc.results.table import latex_table

            self.text(latex_table(sheet, brief_lines(warnings)))
        elif self.is_terminal:
            show_table(sheet)
        else:
            self._send(sheet.csv("\t" if self.suffix == ".tsv" else ","))

    def plot(self, draw: Callable[[], Any]) -> None:
        if self.picture is None:
            return
        draw_without_windows()
        from compartmentc.results.style import figure_bytes

        write_file(self.picture, [figure_bytes(draw(), self.picture.suffix)], self.force)
        tell(f"Wrote {self.picture}")

    def _send(self, pieces: Iterable[str]) -> None:
        if self.file is None:
            show(pieces)
        else:
            write_file(self.file, pieces, self.force)
            tell(f"Wrote {self.file}")


Latex = Annotated[bool, Option("--latex", help="Give the main table as LaTeX.")]


def _numbers(
    json: options.Json = False, output: options.Output = None, force: options.Force = False
) -> Destination:
    return Destination(output, force, json)


def _numbers_and_plot(
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> Destination:
    return Destination(output, force, json, plot)


def _statistics(
    latex: Latex = False,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> Destination:
    return Destination(output, force, json, latex=latex)


def _statistics_and_plot(
    plot: options.Plot = None,
    latex: Latex = False,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> Destination:
    return Destination(output, force, json, plot, latex)


Numbers = Annotated[Destination, Group(_numbers)]
NumbersAndPlot = Annotated[Destination, Group(_numbers_and_plot)]
Statistics = Annotated[Destination, Group(_statistics)]
StatisticsAndPlot = Annotated[Destination, Group(_statistics_and_plot)]


# MERGED
# A table for a person to read. A wide one is wrapped into blocks, and a huge one is cut short.

_MOST_ROWS = 400
_ROWS_AT_EACH_END = 20
_MOST_BLOCKS = 6
_GAP = 3


def show_table(sheet: OutputTable) -> None:
    console = Console(file=sys.stdout, color_system=None, highlight=False)
    blocks = list(islice(_blocks(sheet, console.width), _MOST_BLOCKS))
    with console.capture() as captured:
        for block in blocks:
            console.print(_table(sheet, block), end="")
    show(line.rstrip() + "\n" for line in captured.get().splitlines()[1:-1])

    if sheet.length > _MOST_ROWS or max(blocks[-1]) < len(sheet.headers) - 1:
        size = f"{sheet.length} rows and {len(sheet.headers)} columns"
        tell(f"This is part of a table of {size}. For all of it, add -o FILE.csv.")


def _blocks(sheet: OutputTable, width: int) -> Iterator[dict[int, list[str]]]:
    """As many columns as fit, by position, each block starting with the keys."""
    keys = {position: _cells(sheet, position) for position in range(sheet.keys)}
    block = dict(keys)
    for position in range(sheet.keys, len(sheet.headers)):
        cells = _cells(sheet, position)
        needed = sum(max(map(cell_len, each)) + _GAP for each in (*block.values(), cells)) + 1
        if (
            needed > width
            and len(block) > len(keys)
            and not isinstance(sheet.columns[position], list)
        ):
            yield block
            block = dict(keys)
        block[position] = cells
    yield block


def _table(sheet: OutputTable, block: dict[int, list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for position, cells in block.items():
        is_text = isinstance(sheet.columns[position], list)
        table.add_column(Text(cells[0]), justify="left" if is_text else "right", overflow="fold")
    for row in islice(zip(*block.values(), strict=True), 1, None):
        table.add_row(*map(Text, row))
    return table


def _cells(sheet: OutputTable, position: int) -> list[str]:
    """The header, then the cells that are shown."""
    column = sheet.columns[position]
    # Times such as 2008.25 need more digits to be told apart than results need to be read.
    digits = 10 if position < sheet.keys else sheet.digits

    def texts(part: Column) -> list[str]:
        return [_text(cell, digits, sheet.blank) for cell in python_values(part)]

    header = harmless(sheet.headers[position])
    if len(column) <= _MOST_ROWS:
        return [header, *texts(column)]
    return [header, *texts(column[:_ROWS_AT_EACH_END]), "...", *texts(column[-_ROWS_AT_EACH_END:])]


def _text(cell: str | float, digits: int, blank: str) -> str:
    if isinstance(cell, str):
        return harmless(cell)
    if math.isnan(cell):
        return blank
    return f"{cell:.0f}" if 10 ** (digits - 1) <= abs(cell) < 1e12 else f"{cell:.{digits}g}"
