"""Where a command's results go. Files are checked first, so that no work is done in vain."""

import logging
import os
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import path_of
from compartmentc.cli.streams import show, tell
from compartmentc.diagnostics import refuse
from compartmentc.files import check_destination, write_file

if TYPE_CHECKING:
    from compartmentc.report.sheet import Sheet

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
        self, output: str | None, force: bool, json: bool = False, plot: str | None = None
    ) -> None:
        self.file = None if output in (None, "-") else path_of("--output", output)
        self.picture = None if plot is None else path_of("--plot", plot)
        self.force = force
        self.suffix = self.file.suffix.lower() if self.file else ""
        self.wants_json = json or self.suffix == ".json"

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
        return self.suffix in (".csv", ".tsv")

    def text(self, text: str) -> None:
        self._send([text.rstrip("\n") + "\n"])

    def json(self, value: dict[str, Any]) -> None:
        from compartmentc.report.sheet import json_text

        self._send([json_text(value)])

    def table(self, sheet: "Sheet") -> None:
        if self.wants_json:
            self.json(sheet.to_dict())
        elif self.is_terminal:
            from compartmentc.cli.terminal import show_table

            show_table(sheet)
        else:
            self._send(sheet.csv("\t" if self.suffix == ".tsv" else ","))

    def plot(self, draw: Callable[[], Any]) -> None:
        if self.picture is None:
            return
        draw_without_windows()
        from compartmentc.report.style import picture_bytes

        write_file(self.picture, [picture_bytes(draw(), self.picture.suffix)], self.force)
        tell(f"Wrote {self.picture}")

    def _send(self, pieces: Iterable[str]) -> None:
        if self.file is None:
            show(pieces)
        else:
            write_file(self.file, pieces, self.force)
            tell(f"Wrote {self.file}")
