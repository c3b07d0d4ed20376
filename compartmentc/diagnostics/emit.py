"""How warnings and notes reach the user: through `warnings`, and through `logging`."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from compartmentc.diagnostics import Diagnostic
from compartmentc.diagnostics.messages import NOTES, CompartmentcWarning

_HEARD: ContextVar[list[Diagnostic] | None] = ContextVar("heard", default=None)


def announce(diagnostics: Iterable[Diagnostic]) -> None:
    for diagnostic in diagnostics:
        if (heard := _HEARD.get()) is not None:
            heard.append(diagnostic)
            continue
        if diagnostic.severity == "note":
            # The lowest level that Python shows when logging has not been set up.
            NOTES.warning("%s", diagnostic)
        else:
            warnings.warn(CompartmentcWarning(diagnostic), stacklevel=_depth_of_user())


@contextmanager
def capture_diagnostics() -> Iterator[list[Diagnostic]]:
    """Gather what would be announced, for the caller to pass on."""
    heard: list[Diagnostic] = []
    token = _HEARD.set(heard)
    try:
        yield heard
    finally:
        _HEARD.reset(token)


def _depth_of_user() -> int:
    """How many frames up from `announce` the user's own call is."""
    frame: FrameType | None = sys._getframe(1)
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith("compartmentc."):
        frame, depth = frame.f_back, depth + 1
    return depth
