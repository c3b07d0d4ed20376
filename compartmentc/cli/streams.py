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

# A terminal obeys these characters, so a title or a label must not send them.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def prepare_streams() -> None:
    """Piped output is UTF-8. A terminal gets an escape for each letter that it lacks."""
    if sys.stdout is None:
        sys.stdout = io.StringIO()
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


def harmless(text: str) -> str:
    return _CONTROLS.sub("\N{REPLACEMENT CHARACTER}", text)


def show(pieces: Iterable[str]) -> None:
    """Write results to standard output."""
    with _writing():
        sys.stdout.writelines(map(harmless, pieces) if sys.stdout.isatty() else pieces)
        sys.stdout.flush()


def flush_output() -> None:
    with _writing():
        sys.stdout.flush()


def tell(text: str) -> None:
    """Write a note, a warning or an error to standard error."""
    if sys.stderr is None:
        return
    try:
        print(harmless(text), file=sys.stderr, flush=True)
    except OSError:
        _abandon(sys.stderr)


@contextlib.contextmanager
def remarks_shown() -> Iterator[None]:
    """Show warnings and notes as they come, each once, without Python's file and line."""
    told: set[str] = set()

    def tell_once(text: str) -> None:
        if text not in told:
            told.add(text)
            tell(text)

    def show_warning(*details: Any, **_: Any) -> None:
        warning = details[0]
        tell_once(
            str(warning) if isinstance(warning, CompartmentcWarning) else f"warning: {warning}"
        )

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


@contextlib.contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # The reader, such as `head`, may have all that it wants. Windows reports that as EINVAL.
        is_closed_pipe = isinstance(error, BrokenPipeError) or (
            error.errno == errno.EINVAL and not _is_file(sys.stdout)
        )
        _abandon(sys.stdout)
        if not is_closed_pipe:
            raise fail("E503", f"cannot write the output: {error.strerror}") from None


def _is_file(stream: TextIO) -> bool:
    try:
        return stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    except OSError:
        return False


def _abandon(stream: TextIO) -> None:
    """Send what is still buffered nowhere, or Python would try again on exit and complain."""
    with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
