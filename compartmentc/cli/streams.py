"""Standard output and standard error, which may be closed, full or not in UTF-8."""

import contextlib
import errno
import io
import logging
import os
import re
import stat
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

from compartmentc.diagnostics import fail
from compartmentc.diagnostics.messages import NOTES, CompartmentcWarning

# Control characters, which a title or a label must not send to a terminal.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def prepare_streams() -> None:
    """Piped output is UTF-8. A terminal gets an escape for each character that it lacks."""
    if sys.stdout is None:
        sys.stdout = io.StringIO()
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


def replace_controls(text: str) -> str:
    return _CONTROLS.sub("\N{REPLACEMENT CHARACTER}", text)


def show(chunks: Iterable[str]) -> None:
    """Write results to standard output, and flush it."""
    try:
        sys.stdout.writelines(map(replace_controls, chunks) if sys.stdout.isatty() else chunks)
        sys.stdout.flush()
    except OSError as error:
        # The reader, such as `head`, may have all that it wants. Windows reports that as EINVAL.
        is_closed_pipe = isinstance(error, BrokenPipeError) or (
            error.errno == errno.EINVAL and not _is_file(sys.stdout)
        )
        _redirect_to_null(sys.stdout)
        if not is_closed_pipe:
            raise fail("E503", f"cannot write the output: {error.strerror}") from None


def tell(text: str) -> None:
    """Write a note, a warning or an error to standard error."""
    if sys.stderr is None:
        return
    try:
        print(replace_controls(text), file=sys.stderr, flush=True)
    except OSError:
        _redirect_to_null(sys.stderr)


@contextlib.contextmanager
def print_diagnostics() -> Iterator[None]:
    """Show warnings and notes as they come, each once, without Python's file and line."""
    printed: set[str] = set()

    def tell_once(text: str) -> None:
        if text not in printed:
            printed.add(text)
            tell(text)

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        prefix = "" if isinstance(message, CompartmentcWarning) else "warning: "
        tell_once(f"{prefix}{message}")

    def show_note(record: logging.LogRecord) -> bool:
        tell_once(record.getMessage())
        return False

    NOTES.addFilter(show_note)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CompartmentcWarning)
            warnings.showwarning = show_warning
            yield
    finally:
        NOTES.removeFilter(show_note)


def _is_file(stream: TextIO) -> bool:
    try:
        return stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    except OSError:
        return False


def _redirect_to_null(stream: TextIO) -> None:
    """Discard what is still buffered, or Python would retry the write on exit and complain."""
    with contextlib.suppress(OSError), open(os.devnull, "w") as null:
        os.dup2(null.fileno(), stream.fileno())
