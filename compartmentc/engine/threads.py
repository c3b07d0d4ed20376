"""Spread chunks of work over the cores."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

from compartmentc.diagnostics import refuse

# MERGED
# How a chunk learns that nobody waits for it any more.

CANCEL: ContextVar[threading.Event | None] = ContextVar("cancel", default=None)


class Cancelled(BaseException):
    pass


def stop_if_cancelled() -> None:
    if (cancel := CANCEL.get()) and cancel.is_set():
        raise Cancelled


# MERGED

Work = Callable[[int, threading.Event | None], None]


def thread_count(asked: int | None) -> int:
    if asked is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not isinstance(asked, int) or not 1 <= asked <= 1024:
        raise refuse("E614", f"threads cannot be {asked!r}", hint="Give a number from 1 to 1024.")
    return asked


def for_each(starts: range, work: Work, threads: int) -> None:
    """An error or Ctrl-C sets the event, at which the other threads give up their chunks."""
    if threads == 1 or len(starts) <= 1:
        for start in starts:
            # This may itself be one chunk of a larger piece of work.
            work(start, CANCEL.get())
            stop_if_cancelled()
        return

    pending, lock, cancel = iter(starts), threading.Lock(), threading.Event()

    def keep_working() -> None:
        try:
            while not cancel.is_set():
                with lock:
                    start = next(pending, None)
                if start is None:
                    return
                work(start, cancel)
        except BaseException:
            cancel.set()
            raise

    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(keep_working) for _ in range(min(threads, len(starts)) - 1)]
        try:
            keep_working()
            for helper in helpers:
                helper.result()
        finally:
            cancel.set()
