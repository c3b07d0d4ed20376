"""A bar on standard error, if that is a terminal and the work turns out to be long."""

import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

# In seconds.
_QUIET_START, _BETWEEN_DRAWINGS = 1.0, 0.1


class Progress:
    def __init__(self, label: str, total: int | None) -> None:
        self._label, self._total, self._done = label, total, 0
        self._is_wanted = sys.stderr is not None and sys.stderr.isatty()
        self._due = time.monotonic() + _QUIET_START
        self._bar: rich.progress.Progress | None = None

    def advance(self, steps: int) -> None:
        self._done += steps
        if not self._is_wanted or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _BETWEEN_DRAWINGS
        bar = self._bar or self._open()
        bar.update(bar.task_ids[0], completed=self._done, refresh=True)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()

    def _open(self) -> "rich.progress.Progress":
        from rich import console, progress

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            console=console.Console(file=sys.stderr),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        )
        self._bar.add_task(self._label, total=self._total, completed=self._done)
        self._bar.start()
        return self._bar
