"""Hand chunks out a few at a time, and give their results back in order."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import closing
from typing import Any, Protocol, TypeVar

from compartmentc.diagnostics import refuse
from compartmentc.engine.threads import thread_count
from compartmentc.parallel.local import Threads
from compartmentc.parallel.progress import Progress

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

# In seconds. Short waits keep the bar moving, and let Ctrl-C through on Windows.
_WAIT = 0.1


class Pool(Protocol):
    @property
    def capacity(self) -> int:
        """How many chunks may be under way or waiting to be collected."""

    def submit(self, chunk: Any) -> Any: ...

    def is_done(self, ticket: Any, seconds: float) -> bool: ...

    def collect(self, ticket: Any) -> Any: ...

    def close(self) -> None: ...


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
    if isinstance(chunks, Sized):
        total = len(chunks)
    return _results(work, chunks, count, scheduler, Progress(label, total))


def spans(count: int, most: int) -> list[range]:
    """Cut `count` runs into chunks of nearly one size, whatever machine is to run them."""
    pieces = math.ceil(count / most)
    return [range(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def _results(
    work: Callable[[Any], Any],
    chunks: Iterable[Any],
    threads: int,
    scheduler: Any,
    progress: Progress,
) -> Iterator[Any]:
    with closing(_pool(work, threads, scheduler)) as pool, closing(progress):
        tickets: deque[Any] = deque()

        def oldest() -> Any:
            while not pool.is_done(tickets[0], _WAIT):
                progress.advance(0)
            progress.advance(1)
            return pool.collect(tickets.popleft())

        for chunk in chunks:
            tickets.append(pool.submit(chunk))
            while len(tickets) >= pool.capacity:
                yield oldest()
        while tickets:
            yield oldest()


def _pool(work: Callable[[Any], Any], threads: int, scheduler: Any) -> Pool:
    if scheduler is None:
        return Threads(work, threads)
    from compartmentc.parallel.cluster import Cluster

    return Cluster(work, scheduler)
