"""Where a command's results go, and in what form.

Files are checked first, so that no work is done in vain.
"""

import logging
import os
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from compartmentc.arguments import as_path
from compartmentc.cli import options
from compartmentc.cli.options import Group
from compartmentc.cli.streams import show, tell
from compartmentc.diagnostics import Diagnostic, brief_lines, refuse
from compartmentc.files import check_destination, write_file

if TYPE_CHECKING:
    from compartmentc.results.base import SurveillanceResult
    from compartmentc.results.table import OutputTable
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
        table: Callable[[Any], "OutputTable"] | str | None = None,
        *,
        is_table: bool = False,
    ) -> None:
        """JSON or the main table if asked for, else the summary; then the picture.

        A result that `is_table` gives its summary only where a person will read it.
        """
        from compartmentc.results.base import output_table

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
        from compartmentc.results.base import output_table

        if (bands or not spread.measures) and not self.wants_json:
            self.table(output_table(spread, "bands"), spread.warnings)
            self.plot(spread.plot)
        else:
            self.result(spread, is_table=True)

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
            from compartmentc.cli.terminal import show_table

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
