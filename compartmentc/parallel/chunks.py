"""Submit chunks to a pool a few at a time, and yield their results in order, with progress."""

import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing
from typing import TYPE_CHECKING, Any, TypeVar

from compartmentc.diagnostics import refuse
from compartmentc.engine.threads import CANCEL, thread_count

if TYPE_CHECKING:
    import rich.progress

    from compartmentc.parallel.cluster import Cluster

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

# In seconds. Short waits keep the bar moving, and let Ctrl-C through on Windows.
_POLL_INTERVAL = 0.1
# In seconds: before the bar first shows, and between its updates.
_DELAY, _REFRESH_INTERVAL = 1.0, 0.1


def run_chunks(
    work: Callable[[Chunk], Result],
    chunks: Iterable[Chunk],
    *,
    threads: int | None = None,
    scheduler: Any = None,
    label: str = "",
    total: int | None = None,
) -> Iterator[Result]:
    """`work(chunk)` for each chunk. `scheduler` is a Dask client or an address.

    Several threads call the same `work` at once, and a cluster gets a pickled copy, so it must
    keep nothing from one chunk for the next. `total` counts chunks that have no length.
    """
    if scheduler is not None and threads is not None:
        hint = "The workers of a cluster have their own threads."
        raise refuse("E680", "give either threads or a scheduler, not both", hint=hint)
    count = thread_count(threads)
    progress = Progress(label, len(chunks) if isinstance(chunks, Sized) else total)

    # A generator apart, so that the arguments are checked at the call.
    def results() -> Iterator[Result]:
        with closing(_pool(work, count, scheduler)) as pool, closing(progress):
            futures: deque[Any] = deque()

            def oldest() -> Any:
                while not pool.is_done(futures[0], _POLL_INTERVAL):
                    progress.advance(0)
                progress.advance(1)
                return pool.collect(futures.popleft())

            for chunk in chunks:
                futures.append(pool.submit(chunk))
                while len(futures) >= pool.capacity:
                    yield oldest()
            while futures:
                yield oldest()

    return results()


def runs_per_chunk(numbers_per_run: int) -> int:
    """The most runs that a chunk may have: 1536, and 1.5 million numbers in its results."""
    return max(1, min(1536, 1_500_000 // max(1, numbers_per_run)))


def chunk_ranges(count: int, max_size: int) -> list[range]:
    """Cut `count` runs into chunks of nearly one size, whatever machine is to run them."""
    chunk_count = math.ceil(count / max_size)
    return [
        range(count * i // chunk_count, count * (i + 1) // chunk_count) for i in range(chunk_count)
    ]


def _pool(work: Callable[[Any], Any], threads: int, scheduler: Any) -> "_ThreadPool | Cluster":
    if scheduler is None:
        return _ThreadPool(work, threads)
    from compartmentc.parallel.cluster import Cluster

    return Cluster(work, scheduler)


class _ThreadPool:
    """This machine's threads, with the interface of `Cluster`. Compiled code releases the GIL."""

    def __init__(self, work: Callable[[Any], Any], count: int) -> None:
        self._work, self._cancel = work, threading.Event()
        self._executor = ThreadPoolExecutor(count, "compartmentc", CANCEL.set, (self._cancel,))
        # How many chunks may be under way or waiting to be collected.
        self.capacity = 2 * count

    def submit(self, chunk: Any) -> Future[Any]:
        return self._executor.submit(self._work, chunk)

    def is_done(self, future: Future[Any], seconds: float) -> bool:
        return bool(wait([future], seconds).done)

    def collect(self, future: Future[Any]) -> Any:
        return future.result()

    def close(self) -> None:
        self._cancel.set()
        self._executor.shutdown(cancel_futures=True)


class Progress:
    """A bar on standard error, if that is a terminal and the work turns out to be long."""

    def __init__(self, label: str, total: int | None) -> None:
        self._label, self._total, self._done = label, total, 0
        self._is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._next_refresh = time.monotonic() + _DELAY
        self._bar: rich.progress.Progress | None = None

    def advance(self, steps: int) -> None:
        self._done += steps
        if not self._is_terminal or time.monotonic() < self._next_refresh:
            return
        self._next_refresh = time.monotonic() + _REFRESH_INTERVAL
        bar = self._bar or self._open()
        bar.update(bar.task_ids[0], completed=self._done, refresh=True)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()

    def _open(self) -> "rich.progress.Progress":
        from rich import console, progress

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            console=console.Console(file=sys.stderr),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        )
        self._bar.add_task(self._label, total=self._total, completed=self._done)
        self._bar.start()
        return self._bar
