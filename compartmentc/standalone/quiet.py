"""Ignore a library's warnings without losing those of other threads."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class ThreadPattern(threading.local):
    """Matches no message, except in the thread that gives it a `match` of its own."""

    match: Any = re.compile("(?!)").match


@contextmanager
def ignoring_warnings(message: str = "", module: str = "") -> Iterator[None]:
    """Ignore this thread's warnings whose message and module begin so.

    `catch_warnings` restores all the filters of the process, so when two threads
    overlap, the one that ends last leaves the other's "ignore" in place for good.
    """
    pattern = ThreadPattern()
    pattern.match = re.compile(message).match
    entry = ("ignore", pattern, Warning, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Someone else's `catch_warnings` may have copied the list meanwhile.
        del pattern.match
        current: Any = warnings.filters
        for filter_list in (filters, current):
            with suppress(ValueError):
                filter_list.remove(entry)
