"""How warnings and notes reach the user: through `warnings`, and through `logging`."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from compartmentc.diagnostics import Diagnostic
from compartmentc.diagnostics.messages import NOTES, CompartmentcWarning

_CAPTURED: ContextVar[list[Diagnostic] | None] = ContextVar("captured", default=None)


def announce(diagnostics: Iterable[Diagnostic]) -> None:
    """Issue warnings and log notes, unless `capture_diagnostics` is collecting them."""
    for diagnostic in diagnostics:
        if (captured := _CAPTURED.get()) is not None:
            captured.append(diagnostic)
            continue
        if diagnostic.severity == "note":
            # The lowest level that Python shows when logging has not been set up.
            NOTES.warning("%s", diagnostic)
        else:
            warnings.warn(CompartmentcWarning(diagnostic), stacklevel=_user_stacklevel())


@contextmanager
def capture_diagnostics() -> Iterator[list[Diagnostic]]:
    """Collect what would be announced, for the caller to pass on."""
    captured: list[Diagnostic] = []
    token = _CAPTURED.set(captured)
    try:
        yield captured
    finally:
        _CAPTURED.reset(token)


def _user_stacklevel() -> int:
    """How many frames up from `announce` the user's own call is."""
    frame: FrameType | None = sys._getframe(1)
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith("compartmentc."):
        frame, depth = frame.f_back, depth + 1
    return depth
