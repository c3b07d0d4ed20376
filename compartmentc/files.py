"""Atomic file writing: a failure leaves no partial file, and an existing file unchanged."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from compartmentc.diagnostics import fail, refuse

FORCE_HINT = "Choose another name, or replace it with --force (in Python, force=True)."


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces it if no exception is raised."""
    temporary = path.with_name(f".{os.urandom(6).hex()}{path.suffix}")
    try:
        yield temporary
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def check_destination(path: Path, force: bool) -> None:
    """Refuse a path that cannot be written, or that holds a file which is not to be replaced."""
    if os.path.isdir(path):
        raise refuse("E502", f"'{path}' is a folder", hint="Give the name of a file.")
    if os.path.isfile(path) and not force:
        raise refuse("E501", f"'{path}' exists already", hint=FORCE_HINT)
    if _is_stream(path):
        return
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise refuse("E502", f"there is no folder '{path.parent}'", hint="Create it first.")
    if not os.access(folder, os.W_OK):
        raise refuse("E502", f"the folder '{path.parent}' is read-only", hint="Choose another.")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason = "a file has that name" if os.path.isfile(folder) else error.strerror
        raise refuse("E502", f"cannot create the folder '{folder}': {reason}") from None


def write_file(path: Path, chunks: Iterable[str | bytes], force: bool = False) -> None:
    """Write a file whole or not at all. Text is written as UTF-8."""
    check_destination(path, force)
    try:
        if _is_stream(path):
            _write(path, chunks)
            return
        # A symbolic link stays a link, and the file it points to is replaced.
        target = Path(os.path.realpath(path))
        with replacing(target) as temporary:
            _write(temporary, chunks)
            if target.exists():
                check_destination(path, force)
                shutil.copymode(target, temporary)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise fail("E503", f"cannot write '{path}': {error.strerror}") from None


def _is_stream(path: Path) -> bool:
    """Whether this is a device or a pipe, which is written to and must never be replaced."""
    return os.path.exists(path) and not os.path.isfile(path)


def _write(path: Path, chunks: Iterable[str | bytes]) -> None:
    with path.open("wb") as file:
        for piece in chunks:
            file.write(piece if isinstance(piece, bytes) else piece.encode(errors="replace"))
