"""Spread chunks of work over threads, with cooperative cancellation."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

from compartmentc.diagnostics import refuse

Work = Callable[[int, threading.Event | None], None]

# Set in a worker thread, to the event that says that its result is no longer wanted.
CANCEL: ContextVar[threading.Event | None] = ContextVar("cancel", default=None)


class Cancelled(BaseException):
    pass


def stop_if_cancelled() -> None:
    if (cancel := CANCEL.get()) and cancel.is_set():
        raise Cancelled


def thread_count(threads: int | None) -> int:
    if threads is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not isinstance(threads, int) or not 1 <= threads <= 1024:
        raise refuse("E614", f"threads cannot be {threads!r}", hint="Give a number from 1 to 1024.")
    return threads


def for_each(starts: range, work: Work, threads: int) -> None:
    """An error or Ctrl-C sets the event, at which the other threads abandon their chunks."""
    if threads == 1 or len(starts) <= 1:
        for start in starts:
            # This may itself be one chunk of a larger piece of work.
            work(start, CANCEL.get())
            stop_if_cancelled()
        return

    pending, lock, cancel = iter(starts), threading.Lock(), threading.Event()

    def worker() -> None:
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
        futures = [pool.submit(worker) for _ in range(min(threads, len(starts)) - 1)]
        try:
            worker()
            for future in futures:
                future.result()
        finally:
            cancel.set()
