"""Chunks on this machine's threads. Compiled code runs without Python's lock."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from compartmentc.engine.cancelling import CANCEL


class Threads:
    def __init__(self, work: Callable[[Any], Any], count: int) -> None:
        self._work, self._cancel = work, threading.Event()
        self._executor = ThreadPoolExecutor(count, "compartmentc", CANCEL.set, (self._cancel,))
        self.capacity = 2 * count

    def submit(self, chunk: Any) -> Future[Any]:
        return self._executor.submit(self._work, chunk)

    def is_done(self, ticket: Future[Any], seconds: float) -> bool:
        return bool(wait([ticket], seconds).done)

    def collect(self, ticket: Future[Any]) -> Any:
        return ticket.result()

    def close(self) -> None:
        self._cancel.set()
        self._executor.shutdown(cancel_futures=True)
