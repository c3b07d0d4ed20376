"""How a chunk learns that nobody waits for it any more."""

import threading
from contextvars import ContextVar

CANCEL: ContextVar[threading.Event | None] = ContextVar("cancel", default=None)


class Cancelled(BaseException):
    pass


def stop_if_cancelled() -> None:
    if (cancel := CANCEL.get()) and cancel.is_set():
        raise Cancelled
